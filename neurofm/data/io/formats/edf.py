"""EDF, EDF+ and BDF files.

MNE reads the samples. It does not give the patient field, and it trusts or repairs a header that
disagrees with its file, so the header is also read and checked here.
"""

import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import mne
import numpy as np
from mne.io.edf.edf import RawEDF

from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    Mark,
    choose_channels,
    microvolts_in,
)
from neurofm.data.io.formats.mne_raw import raw_contents, reading
from neurofm.data.io.formats.naming import renamed
from neurofm.data.io.formats.triggers import EMOTIV, TRIGGER
from neurofm.data.io.limits import check_size
from neurofm.data.io.tables import to_number
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recording import CUT_SHORT, Origin
from neurofm.text import to_text

_FIELDS = {"label": (0, 16), "unit": (96, 8), "samples": (216, 8)}  # offset and width, per signal
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_TIMED_LIST = re.compile(r"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


@dataclass(frozen=True)
class EdfHeader:
    """An EDF header. `samples` counts each signal's in a record, and `width` a sample's bytes."""

    patient: str
    began: datetime | None
    is_cut_short: bool
    discontinuous: bool
    n_records: int
    record_seconds: float
    labels: list[str]
    units: list[str]
    samples: list[int]
    width: int


def read_edf_header(path: Path) -> EdfHeader:
    """Read the header, and refuse one that claims more than its file holds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1")
        try:
            n_signals, n_records = int(_trim(fixed[252:256])), int(_trim(fixed[236:244]))
            seconds = to_number(_trim(fixed[244:252])) or 0
            rest = file.read(256 * max(n_signals, 0)).decode("latin-1")
            labels, units, counts = (_column(rest, n_signals, *at) for at in _FIELDS.values())
            samples = [int(count) for count in counts]
        except ValueError:
            raise InputError("it has no valid EDF header; copy or export it again") from None
    if labels and set(labels) <= set(_ANNOTATIONS):
        raise InputError("it holds only annotations; name it as `events` in a manifest")
    if not samples or min(samples) < 1 or not 0 < seconds < math.inf or n_records < -1:
        raise InputError("its EDF header describes no signal; copy or export it again")
    width = 3 if fixed.startswith("\xff") else 2
    held = max(0, size - 256 * (1 + n_signals)) // (width * sum(samples))
    if n_records > held + 1:  # a recorder that is switched off may not finish its last
        raise InputError(
            f"it is truncated: its header claims {n_records * seconds:g} s, and it holds "
            f"{held * seconds:g} s; copy it again"
        )
    check_size(n_signals, min(samples) / seconds, held * min(samples))
    discontinuous = fixed[192:197] in ("EDF+D", "BDF+D")
    about = _trim(fixed[8:88]), start_of(fixed), n_records > held
    return EdfHeader(*about, discontinuous, held, seconds, labels, units, samples, width)


def start_of(header: str) -> datetime | None:
    """When a recording began, if its header's date and time are possible."""
    try:
        return datetime.strptime(header[168:184], "%d.%m.%y%H.%M.%S")
    except ValueError:
        return None


@contextmanager
def as_mne_takes(path: Path) -> Iterator[Path]:
    """The file; or if MNE would fail on its header, a stand-in with a mended one and no samples.

    The stand-in has the file's size, and takes no room where the file system has sparse files.
    """
    with path.open("rb") as file:
        header = bytearray(file.read(256))
        header += file.read(256 * (n_signals := int(_trim(header[252:].decode("latin-1")))))
    mended = header.copy()
    for at in range(256, 256 + 16 * n_signals, 16):
        label = _trim(header[at : at + 16].decode("latin-1")).encode("latin-1")
        if label != header[at : at + 16].strip():  # it is padded with NULs, or no-break spaces
            mended[at : at + 16] = label.ljust(16)
    clock = re.fullmatch(rb" *(-?\d+)\. *(-?\d+)\. *(-?\d+) *", header[176:184])
    parts = zip(map(int, clock.groups()), (24, 60, 60), strict=True) if clock else ()
    if not all(0 <= part < end for part, end in parts):
        mended[176:184] = b"00.00.00"
    if mended == header:
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        (stand_in := Path(scratch, path.name)).write_bytes(mended)
        os.truncate(stand_in, path.stat().st_size)
        yield stand_in


def _column(text: str, n_signals: int, offset: int, width: int) -> list[str]:
    starts = range(offset * n_signals, (offset + width) * n_signals, width)
    return [_trim(text[start : start + width]) for start in starts]


def _trim(field: str) -> str:
    return field.partition("\0")[0].strip()


def read_edf(path: Path, origin: Origin, options: FileOptions) -> Contents:
    """Only the wanted channels are opened, since MNE resamples all to the fastest one's rate."""
    header = read_edf_header(path)
    signals = [n for n, label in enumerate(header.labels) if label not in _ANNOTATIONS]
    names = dict(zip(signals, renamed([header.labels[n] for n in signals], options), strict=True))
    chosen = choose_channels(list(names.values()), None, origin, options)
    wanted = {header.labels[signals[row]] for row in (*chosen.eeg, *chosen.eog)}
    wanted.update(filter(TRIGGER.fullmatch, header.labels))
    opened = [n for n in signals if header.labels[n] in wanted]
    with as_mne_takes(path) as readable, reading() as warned:
        raw = _open(readable, header, [header.labels[n] for n in opened])
        raw.filenames = [path]
    if len(raw.ch_names) != len(opened):
        raise InputError("its EDF header's labels are damaged; copy or export it again")
    scales, notes = _scales(raw, [header.units[n] for n in opened], options)
    rates = {header.samples[n] / header.record_seconds for n in opened}
    if len(rates) > 1:
        listed = joined(f"{rate:g}" for rate in sorted(rates))
        notes.append(f"its channels mix {listed} Hz; the slower are upsampled")
    if header.discontinuous:  # MNE misplaces its annotations, which are read again below
        warned = [note for note in warned if "annotation" not in note]
    if header.is_cut_short:
        notes.append(CUT_SHORT)
    contents = raw_contents(raw, scales, options.trigger_mask, typed=False)
    contents = replace(
        contents,
        labels=[names[n] for n in opened],  # MNE numbers a repeated label
        unread=[name for n, name in names.items() if n not in opened],
        began=header.began,
        is_renamed=True,
        notes=[*notes, *warned, *contents.notes],
    )
    if readable != path and len(signals) < len(header.labels):  # the stand-in had no annotations
        events = contents.events_at(_annotations(path, header)[1])
        contents = replace(contents, events=[*events, *contents.events])
    return _with_gaps(contents, path, header) if header.discontinuous else contents


def _open(path: Path, header: EdfHeader, labels: list[str]) -> mne.io.BaseRaw:
    is_bdf = header.width == 3
    if is_bdf != (path.suffix.lower() == ".bdf"):
        raise InputError(f"it is in {'BDF' if is_bdf else 'EDF'} format; give it that ending")
    # `read_raw_edf` refuses the ending .rec, which its class does not look at.
    reader = RawEDF if path.suffix.lower() == ".rec" else mne.io.read_raw_edf
    ports = [label for label in labels if TRIGGER.fullmatch(label) and not EMOTIV.fullmatch(label)]
    # Latin-1 keeps the annotations' bytes as they are, whichever encoding they turn out to have.
    read = mne.io.read_raw_bdf if is_bdf else reader
    raw = read(path, include=labels, stim_channel=ports, encoding="latin1")
    raw.annotations.rename({text: _decoded(text) for text in raw.annotations.description})
    # A port's codes are the stored numbers. Emotiv's are scaled, as a signal is.
    markers = list(filter(EMOTIV.fullmatch, raw.ch_names))
    raw._raw_extras[0]["units"][np.isin(raw.ch_names, markers)] = 1
    return raw.set_channel_types(dict.fromkeys(markers, "stim"), on_unit_change="ignore")


@lru_cache(maxsize=1024)
def _decoded(annotation: str) -> str:
    return to_text(annotation.encode("latin-1")) or annotation


def _scales(raw: mne.io.BaseRaw, units: list[str], options: FileOptions) -> tuple[Array, list[str]]:
    """Microvolts per unit of MNE's values. MNE takes a unit that it does not know for volts."""
    applied = np.asarray(raw._raw_extras[0]["units"], dtype=float)
    known = [options.scale or microvolts_in(unit) for unit in units]
    signals = [n for n, kind in enumerate(raw.get_channel_types()) if kind != "stim"]
    unknown = {units[n] for n in signals if not known[n]}
    notes = [f"its header's unit '{unit}' was taken as microvolts" for unit in sorted(unknown)]
    return np.array([scale or 1.0 for scale in known]) / applied, notes


def _with_gaps(contents: Contents, path: Path, header: EdfHeader) -> Contents:
    """EDF+D: MNE joins the records as if no time passed between them, which misplaces events."""
    starts, events = _annotations(path, header)
    per_record = contents.n_samples // header.n_records
    jumps = np.flatnonzero(np.abs(np.diff(starts) - header.record_seconds) > 0.5 / contents.sfreq)
    if not len(jumps):
        return contents

    def to_sample(seconds: float) -> int:
        record = max(0, int(np.searchsorted(starts, seconds + 1e-9)) - 1)
        within = round((seconds - starts[record]) * contents.sfreq)
        return record * per_record + within if within < per_record else -1  # in a gap

    contents = replace(contents, to_sample=to_sample)
    has_triggers = any(map(TRIGGER.fullmatch, header.labels))
    breaks, texts = ((jumps + 1) * per_record).tolist(), {name for _, _, name in events}
    triggers = [each for each in contents.events if each.name not in texts and has_triggers]
    return replace(contents, events=[*contents.events_at(events), *triggers], breaks=breaks)


def _annotations(path: Path, header: EdfHeader) -> tuple[Array, list[Mark]]:
    """Each record's start, and each annotation's onset, duration and text.

    Times are in seconds from the first sample, which may lie a fraction after the header's start.
    """
    n_bytes = np.array(header.samples) * header.width
    shape, first = (header.n_records, n_bytes.sum()), 256 * (1 + len(header.labels))
    is_text = np.repeat(np.isin(header.labels, _ANNOTATIONS), n_bytes)
    starts, events = [], []
    for record in np.memmap(path, "u1", "r", first, shape)[:, is_text]:
        if not (lists := _TIMED_LIST.findall(record.tobytes().decode("latin-1"))):
            raise InputError("it is in EDF+ format, but a record has no time")
        starts.append(float(lists[0][0]))
        for onset, duration, names in lists:
            at, seconds = float(onset) - starts[0], float(duration or 0)
            events += [(at, seconds, _decoded(name)) for name in names.split("\x14") if name]
    return np.array(starts) - starts[0], events
