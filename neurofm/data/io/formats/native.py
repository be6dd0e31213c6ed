"""The makers' formats, through one table of MNE's readers."""

import re
import struct
import subprocess
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from unittest.mock import patch

import mne
import numpy as np

from neurofm.config.imports import optional
from neurofm.data.io.formats.arrays import check_matlab_size, locked_events
from neurofm.data.io.formats.contents import Contents, FileOptions, microvolts_in
from neurofm.data.io.formats.edf import read_edf_header
from neurofm.data.io.formats.mne_raw import epochs_contents, has_mixed_rates, raw_contents, reading
from neurofm.data.io.limits import (
    MOST_CHANNELS,
    check_size,
    check_unpacked_size,
    first_bytes,
)
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import electrode
from neurofm.signal.recording import Origin
from neurofm.text import to_text

Opened: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs
_TRUNCATED = "it is truncated: it holds less than its header claims; copy it again"


class Format(NamedTuple):
    """How one maker's files are read.

    Attributes:
        parts: The endings of the other files, with the same stem, that belong to a recording.
        typed: It says which channels are EEG. Otherwise MNE only assumes so.
        volts: What one of the numbers that MNE gives is. A few of its readers give microvolts.
    """

    open: Callable[[Path], Opened]
    parts: tuple[str, ...] = ()
    typed: bool = False
    volts: float = 1


def read_native(path: Path, origin: Origin, options: FileOptions) -> Contents:
    suffix = ".fif" if path.suffix.lower() == ".gz" else path.suffix.lower()
    kind = FORMATS[suffix]
    check_header(path)
    with reading() as notes:
        opened = kind.open(path)
    if any("Invalid tag" in note for note in notes):  # MNE would give the part before the end
        raise InputError(_TRUNCATED)
    if isinstance(opened, mne.BaseEpochs):
        scale = options.scale / (1 if suffix == ".fif" else 1e-6) if options.scale else 1e6
        contents = epochs_contents(opened, scale, typed=kind.typed)
        return replace(contents, notes=[*notes, *contents.notes])
    check_size(len(opened.ch_names), opened.info["sfreq"], int(opened.n_times))
    _check_complete(opened)
    scales = np.full(len(opened.ch_names), 1e6 * kind.volts)
    if options.scale:
        scales = options.scale / _volts_per_number(opened, suffix) * kind.volts
    contents = raw_contents(opened, scales, options.trigger_mask, typed=kind.typed)
    if suffix in (".vhdr", ".ahdr", ".lay", ".dat") and _ends_within_a_sample(path, opened):
        notes.append("it is cut short within a sample, so its end may be missing")
    width = opened._raw_extras[0].get("n_bytes", 0) if suffix == ".cnt" else 0
    if 0 < width * len(opened.ch_names) * opened.n_times < 0.9 * path.stat().st_size - 2**16:
        notes.append("it holds more than its header counts, and the rest is left out")
    if suffix == ".vhdr" and not contents.events and not path.with_suffix(".vmrk").exists():
        notes = [note for note in notes if "marker" not in note.lower()]
        notes.append("its .vmrk file is missing, so it has no markers")
    if suffix in (".vhdr", ".ahdr") and renamed_parts(path):
        notes.append("its header names files that are gone, so those with its own name were read")
    return replace(contents, notes=[*notes, *contents.notes])


def named_parts(path: Path) -> list[Path]:
    """The files that a header names, which need not have its own stem."""
    if path.suffix.lower() not in (".vhdr", ".ahdr", ".lay"):
        return []
    fields = _fields(path)
    names = (fields[key] for key in ("datafile", "markerfile", "file") if fields.get(key))
    return [path.parent / re.split(r"[\\/]", name)[-1] for name in names]


def renamed_parts(path: Path) -> dict[str, Any]:
    """MNE's `overrides` for BrainVision files that were renamed, while their header was not."""
    fields, found = _fields(path), {}
    for key, field in {"data_fname": "datafile", "marker_fname": "markerfile"}.items():
        named = path.parent / fields.get(field, "")
        own = path.with_suffix(named.suffix)
        if named.suffix and own.is_file() and not (named.exists() and own.samefile(named)):
            if named.exists():
                raise InputError(
                    f"its header names {named.name}, and {own.name} lies beside it; correct the "
                    "header, or move away the one that is not its own"
                )
            found[key] = own.name
    return found


def _fields(path: Path) -> dict[str, str]:
    """A text header's `key=value` lines."""
    text = to_text(first_bytes(path, 2**22).replace(b"\0", b"\n"))
    pairs = re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*)", text, re.MULTILINE)
    return {key.lower(): value.strip() for key, value in pairs}


def _brainvision(path: Path) -> Opened:
    return mne.io.read_raw_brainvision(path, overrides=renamed_parts(path) or None)


def _fif(path: Path) -> Opened:
    try:
        return mne.io.read_raw_fif(path)
    except ValueError as error:
        if "No raw data" not in str(error):
            raise
    check_unpacked_size(path, copies=4)
    return mne.read_epochs(path, preload=False)


def _eeglab(path: Path) -> Opened:
    check_matlab_size(path)
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    if (samples := path.with_suffix(".fdt")).exists():
        check_unpacked_size(samples, copies=4)
    epochs = mne.read_epochs_eeglab(path)
    if any("/" in name for name in epochs.event_id):  # MNE joins the names of a trial's events
        names = locked_events(path)
        epochs.event_id = {name: code for code, name in enumerate(dict.fromkeys(names))}
        epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    return epochs


def _cnt(path: Path) -> Opened:
    """ANT's, or else Neuroscan's. The latter's positions are only those of a drawing."""
    if first_bytes(path, 4) in (b"RIFF", b"RF64"):
        return _ant(path)
    try:
        raw = mne.io.read_raw_cnt(path)
    except RuntimeError as error:  # its header need not tell how wide a sample is
        if "data_format" not in str(error):
            raise
        (n_channels,) = struct.unpack_from("<H", start := first_bytes(path, 2**20), 370)
        body = start[900 + 75 * n_channels :][: 2**14]
        words = np.frombuffer(body, "<i2", len(body) // 2).astype(float)
        width = "int32" if words[1::2].std() < words[::2].std() / 20 else "int16"
        # Other bytes may follow the samples, so the header's count holds if they fit.
        n_samples, end = struct.unpack_from("<i18xi", start, 864)
        room = (end - 900 - 75 * n_channels) // (n_channels * np.dtype(width).itemsize)
        recount = path.stat().st_size < 2e9 and not 0 < n_samples <= room
        raw = mne.io.read_raw_cnt(path, data_format=width, recompute_n_samples=recount)
    return raw.set_montage(None)


def _ant(path: Path) -> Opened:
    """Its C library ends the process on a damaged file, and on one with no date of birth."""
    optional("antio", "formats", "ANT's .cnt")
    trial = (
        "import sys, antio; file = antio.read_cnt(sys.argv[1]); n = file.get_sample_count(); "
        "file.get_samples(n - 1, n)"
    )
    if subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True).returncode:
        raise InputError("it is truncated or damaged, or no file of ANT's; copy it again")
    with patch("antio.parser.read_subject_info", return_value=("", "", 0, None)):
        return mne.io.read_raw_ant(path)


def _egi(path: Path) -> Opened:
    """Its events are annotations, so its channels of them would give each twice."""
    if path.is_dir():
        optional("mffpy", "formats", "EGI's .mff")
    else:
        header = first_bytes(path, 36).ljust(36, b"\0")
        n_channels, n_samples, n_events = struct.unpack(">22xh6xih", header)
        if 2 * (n_channels + n_events) * n_samples > path.stat().st_size:
            raise InputError(_TRUNCATED)
    with redirect_stdout(None):  # mffpy prints of files that it does not need
        raw = mne.io.read_raw_egi(path)
    if path.is_file() and (facts := raw._raw_extras[0])["bits"] and facts["value_range"]:
        raw._cals *= 1e-6  # the header's range is in microvolts, which MNE takes for volts
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return raw.drop_channels([name for name, kind in kinds if kind == "stim"])


def _whole(read: Callable[..., mne.io.BaseRaw], path: Path) -> mne.io.BaseRaw:
    """For the readers that are right only from the first sample on."""
    check_unpacked_size(path, copies=4)
    raw = read(path)
    if 2 * len(raw.ch_names) * raw.n_times > path.stat().st_size:
        raise InputError(_TRUNCATED)
    return raw.load_data()


def _nihon(path: Path) -> Opened:
    """MNE takes every name with a Z, such as CZ, for no electrode's."""
    if not re.match(rb"EEG-|QI-|DAE-", first_bytes(path, 4)):
        raise InputError("it is not Nihon Kohden's; if it is BrainVision's, its .vhdr is missing")
    for part in map(path.with_suffix, (".21E", ".LOG")):
        if not part.exists() and path.with_suffix(part.suffix.lower()).exists():
            raise InputError(f"MNE would miss its {part.suffix.lower()}; rename it to {part.name}")
    raw = _whole(mne.io.read_raw_nihon, path)
    return raw.set_channel_types({name: "eeg" for name in raw.ch_names if electrode(name)})


def _eximia(path: Path) -> Opened:
    """It has no header, and only its size shows that it is whole."""
    if path.stat().st_size % (64 * 2):
        raise InputError("it is truncated, or not eXimia's 64 channels; copy it again")
    return mne.io.read_raw_eximia(path)


def _enobio(path: Path) -> Opened:
    optional("defusedxml", "formats", "Enobio's .nedf")
    return _whole(mne.io.read_raw_nedf, path)


def _curry(path: Path) -> Opened:
    optional("curryreader", "formats", "A Curry file")
    check_unpacked_size(path, copies=2)  # MNE reads it whole to find its header
    for header in map(path.with_suffix, (".cdt.dpa", ".cdt.dpo", ".dap")):
        fields = _fields(header)
        if fields.get("datasamporder") == "CHAN":
            raise InputError("it is stored channel by channel; save it multiplexed, in Curry")
        _check_claims(path, fields.get("numchannels"), fields.get("numsamples"), width=2)
    return mne.io.read_raw_curry(path)


def _dat(path: Path) -> Opened:
    if b"HeaderLen" in first_bytes(path, 80):
        return _bci2000(path)
    if path.with_suffix(".dap").exists():
        return _curry(path)
    raise InputError("it is not BCI2000's, and has no Curry .dap or Persyst .lay beside it")


def _bci2000(path: Path) -> Opened:
    """MNE gives the converter's numbers, without the header's names, offsets and gains."""
    check_unpacked_size(path, copies=8)
    header = first_bytes(path, 2**20).decode("latin-1")
    _check_claims(path, next(iter(re.findall(r"SourceCh= *(\d+)", header)), None), "1", width=2)
    raw = mne.io.read_raw_bci2k(path, preload=True)

    def listed(name: str) -> list[str]:
        found = re.search(rf"\b{name}= *(\d+) ([^\r\n]*)", header)
        return found[2].split()[: int(found[1])] if found else []

    gains = [re.fullmatch(r"(.*[\d.])(?:mu)?(\D*)", each) for each in listed("SourceChGain")]
    volts = [
        1e-6 * float(m[1]) * (1 if "mu" in m[0] else microvolts_in(m[2]) or 1) for m in gains if m
    ]
    if len(volts) != len(raw.ch_names) - ("STI 014" in raw.ch_names):
        raise InputError("its header has no SourceChGain for each channel")
    offsets = np.array(listed("SourceChOffset") or ["0"], float)[:, None]
    raw._data[: len(volts)] = (raw._data[: len(volts)] - offsets) * np.array(volts)[:, None]
    return raw.rename_channels(dict(zip(raw.ch_names, listed("ChannelNames"), strict=False)))


FORMATS = {
    ".gdf": Format(mne.io.read_raw_gdf),
    ".vhdr": Format(_brainvision, (".eeg", ".vmrk")),
    ".ahdr": Format(_brainvision, (".eeg", ".amrk")),
    ".set": Format(_eeglab, (".fdt",)),
    ".fif": Format(_fif, typed=True),
    ".cnt": Format(_cnt, (".evt", ".seg")),
    ".raw": Format(_egi),
    ".mff": Format(_egi),
    ".eeg": Format(_nihon, (".21e", ".pnt", ".log", ".cmt", ".cn2", ".cn3", ".11d", ".evt")),
    ".lay": Format(mne.io.read_raw_persyst, (".dat",)),
    ".cdt": Format(_curry, (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo")),
    ".dat": Format(_dat, (".dap", ".rs3", ".cef", ".ceo")),
    ".data": Format(partial(mne.io.read_raw_nicolet, ch_type="eeg"), (".head",)),
    ".nedf": Format(_enobio, (".info",)),
    ".nxe": Format(_eximia, volts=1e-6),
}


def check_header(path: Path) -> None:
    """Refuse the claims that MNE would allocate memory for, or pass over, before it sees them."""
    if path.suffix.lower() in (".vhdr", ".ahdr"):
        fields = _fields(path)
        samples = path.parent / renamed_parts(path).get("data_fname", fields.get("datafile", ""))
        width = 4 if fields.get("binaryformat", "").endswith("32") else 2
        _check_claims(samples, fields.get("numberofchannels"), fields.get("datapoints"), width)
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
        raise InputError(_TRUNCATED) from None


def _ends_within_a_sample(path: Path, raw: mne.io.BaseRaw) -> bool:
    """The only sign of truncation where a header gives no length."""
    if path.with_suffix(".dap").exists() or _fields(path).get("dataformat") == "ASCII":
        return False
    header = re.search(rb"HeaderLen= *(\d+)", first_bytes(path, 80))
    return bool((raw.filenames[0].stat().st_size - int(header[1] if header else 0)) % raw.n_times)


def _check_claims(samples: Path, channels: str | None, length: str | None, width: int) -> None:
    """A text header's counts, against the limit and the file of samples of `width` bytes."""
    n_channels, n_samples = (int(n) if n and n.isdecimal() else 0 for n in (channels, length))
    if n_channels > MOST_CHANNELS:
        raise InputError(f"it claims {n_channels} channels, and the limit is {MOST_CHANNELS}")
    if samples.is_file() and samples.stat().st_size < n_channels * n_samples * width:
        raise InputError(_TRUNCATED)


def _check_gdf(path: Path) -> None:
    with path.open("rb") as file:
        fixed = file.read(256).ljust(256, b"\0")
    n_records, n_channels = struct.unpack("<q8xH2x", fixed[236:])
    if n_channels * (256 + max(n_records, 0)) > path.stat().st_size:  # at a byte a record
        raise InputError(_TRUNCATED)


def _volts_per_number(raw: mne.io.BaseRaw, suffix: str) -> Array:
    """The unit that MNE took each channel's stored numbers to have, after the header's gain."""
    if suffix == ".gdf":
        return np.asarray(raw._raw_extras[0]["units"], dtype=float)
    if suffix in (".vhdr", ".ahdr"):
        return np.array([channel["range"] for channel in raw.info["chs"]])
    return np.full(len(raw.ch_names), 1.0 if suffix == ".fif" else 1e-6)
