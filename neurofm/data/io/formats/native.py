"""GDF, BrainVision, EEGLAB and FIF files, through MNE's readers."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from neurofm.data.io.formats.contents import MOST_CHANNELS, Contents, FileOptions
from neurofm.data.io.formats.edf import read_edf_header
from neurofm.data.io.formats.mne_raw import has_mixed_rates, raw_contents, reading
from neurofm.data.recording import Origin
from neurofm.errors import InputError
from neurofm.signal import Array


def read_native(path: Path, origin: Origin, options: FileOptions) -> Contents:
    suffix = path.suffix.lower()
    check_header(path)
    with reading() as notes:
        raw = mne.io.read_raw_fif(path) if suffix in (".fif", ".gz") else mne.io.read_raw(path)
    if any("Invalid tag" in note for note in notes):  # MNE would give the part before the end
        raise _truncated()
    _check_complete(raw)
    scales = options.scale / _volts_per_number(raw, suffix) if options.scale else None
    contents = raw_contents(raw, scales, typed=suffix in (".fif", ".gz"))
    if suffix == ".vhdr" and not contents.events and not path.with_suffix(".vmrk").exists():
        notes = [note for note in notes if "marker" not in note.lower()]
        notes.append("its .vmrk file is missing, so it has no markers")
    return replace(contents, notes=notes)


def check_header(path: Path) -> None:
    """Refuse the claims that MNE would allocate memory for, or pass over, before it sees them."""
    if path.suffix.lower() == ".vhdr":
        _check_brainvision(path)
    elif path.suffix.lower() == ".gdf":
        _check_gdf(path)
    elif path.suffix.lower() in (".edf", ".bdf"):
        read_edf_header(path)


def _check_complete(raw: mne.io.BaseRaw) -> None:
    last_record = int(raw._raw_extras[0]["max_samp"]) if has_mixed_rates(raw) else 1
    try:
        with reading():
            raw.get_data(picks=[0], start=max(0, raw.n_times - last_record))
    except InputError:
        raise _truncated() from None


def _truncated() -> InputError:
    return InputError("it is truncated: it holds less than its header claims; copy it again")


def _check_brainvision(path: Path) -> None:
    with path.open(encoding="latin-1") as file:
        pairs = re.findall(r"^(\w+)\s*=\s*(.*?)\s*$", file.read(2**22), re.MULTILINE)
    fields = {key.lower(): value for key, value in pairs}
    counts = (fields.get(key, "") for key in ("numberofchannels", "datapoints"))
    n_channels, n_samples = (int(count) if count.isdecimal() else 0 for count in counts)
    if n_channels > MOST_CHANNELS:
        raise InputError(f"it claims {n_channels} channels, and the limit is {MOST_CHANNELS}")
    samples = path.parent / fields.get("datafile", "")
    width = 4 if fields.get("binaryformat", "").endswith("32") else 2
    if samples.is_file() and samples.stat().st_size < n_channels * n_samples * width:
        raise _truncated()


def _check_gdf(path: Path) -> None:
    with path.open("rb") as file:
        fixed = file.read(256).ljust(256, b"\0")
    n_records, n_channels = struct.unpack("<q8xH2x", fixed[236:])
    if n_channels * (256 + max(n_records, 0)) > path.stat().st_size:  # at a byte a record
        raise _truncated()


def _volts_per_number(raw: mne.io.BaseRaw, suffix: str) -> Array:
    """The unit that MNE took each channel's stored numbers to have."""
    if suffix == ".gdf":
        return np.asarray(raw._raw_extras[0]["units"], dtype=float)
    if suffix == ".vhdr":
        return np.array([channel["range"] for channel in raw.info["chs"]])
    return np.full(len(raw.ch_names), 1e-6 if suffix == ".set" else 1.0)
