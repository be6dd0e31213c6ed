"""EDF, EDF+ and BDF files.

MNE reads the samples. It does not give the patient field, and it trusts or repairs a header that
disagrees with its file, so the header is also read and checked here.
"""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.io.edf.edf import RawEDF

from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    check_size,
    choose_channels,
    microvolts_in,
)
from neurofm.data.io.formats.mne_raw import mixed_rates_note, raw_contents, reading
from neurofm.data.recording import Event, Origin
from neurofm.errors import InputError
from neurofm.signal import Array

_FIELDS = {"label": (0, 16), "unit": (96, 8), "samples": (216, 8)}  # offset and width, per signal
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_TRIGGERS = ("status", "trigger")


@dataclass(frozen=True)
class EdfHeader:
    """An EDF header. `samples` counts each signal's in a record, and `width` a sample's bytes."""

    patient: str
    discontinuous: bool
    n_records: int
    record_seconds: float
    labels: list[str]
    units: list[str]
    samples: list[int]
    width: int

    def offset(self, record: int, signal: int = 0) -> int:
        """Where a signal's samples begin in a record, in bytes from the start of the file."""
        before = record * sum(self.samples) + sum(self.samples[:signal])
        return 256 * (1 + len(self.labels)) + self.width * before


def read_edf_header(path: Path) -> EdfHeader:
    """Read the header, and refuse one that claims more than its file holds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1")
        try:
            n_signals, n_records = int(_trim(fixed[252:256])), int(_trim(fixed[236:244]))
            seconds = float(_trim(fixed[244:252]).replace(",", "."))
            rest = file.read(256 * max(n_signals, 0)).decode("latin-1")
            labels, units, counts = (_column(rest, n_signals, *at) for at in _FIELDS.values())
            samples = [int(count) for count in counts]
        except ValueError:
            raise InputError("it has no valid EDF header; copy or export it again") from None
    if not samples or min(samples) < 1 or not 0 < seconds < math.inf or n_records < -1:
        raise InputError("its EDF header describes no signal; copy or export it again")
    width = 3 if fixed.startswith("\xff") else 2
    held = max(0, size - 256 * (1 + n_signals)) // (width * sum(samples))
    if n_records > held:
        raise InputError(
            f"it is truncated: its header claims {n_records * seconds:g} s, and it holds "
            f"{held * seconds:g} s; copy it again"
        )
    check_size(n_signals, min(samples) / seconds, held * min(samples))
    discontinuous = fixed[192:197] in ("EDF+D", "BDF+D")
    return EdfHeader(
        _trim(fixed[8:88]), discontinuous, held, seconds, labels, units, samples, width
    )


def _column(text: str, n_signals: int, offset: int, width: int) -> list[str]:
    starts = range(offset * n_signals, (offset + width) * n_signals, width)
    return [_trim(text[start : start + width]) for start in starts]


def _trim(field: str) -> str:
    return field.partition("\0")[0].strip()


def read_edf(path: Path, origin: Origin, options: FileOptions) -> Contents:
    """Only the wanted channels are opened, since MNE resamples all to the fastest one's rate."""
    header = read_edf_header(path)
    labels = [label for label in header.labels if label not in _ANNOTATIONS]
    chosen = choose_channels(labels, None, origin, options)
    wanted = {labels[row] for row in (*chosen.eeg, *chosen.eog)}
    signals = [n for n, label in enumerate(header.labels) if label in wanted]
    opened = sorted({*signals, *_triggers(header)})
    with reading() as warned:
        raw = _open(path, header, [header.labels[n] for n in opened])
    scales, notes = _scales(raw, [header.units[n] for n in opened], options)
    rates = {header.samples[n] / header.record_seconds for n in opened}
    if len(rates) > 1:
        notes.append(mixed_rates_note(rates))
    if header.discontinuous:  # MNE misplaces its annotations, which are read again below
        warned = [note for note in warned if "annotation" not in note]
    contents = replace(
        raw_contents(raw, scales, typed=False),
        labels=[header.labels[n] for n in opened],  # MNE numbers a repeated label
        unread=[
            label
            for n, label in enumerate(header.labels)
            if n not in opened and label not in _ANNOTATIONS
        ],
        notes=[*notes, *warned],
    )
    return _with_gaps(contents, path, header) if header.discontinuous else contents


def _triggers(header: EdfHeader) -> list[int]:
    return [n for n, label in enumerate(header.labels) if label.lower() in _TRIGGERS]


def _open(path: Path, header: EdfHeader, labels: list[str]) -> mne.io.BaseRaw:
    is_bdf = header.width == 3
    if is_bdf != (path.suffix.lower() == ".bdf"):
        raise InputError(f"it is in {'BDF' if is_bdf else 'EDF'} format; give it that ending")
    # `read_raw_edf` refuses the ending .rec, which its class does not look at.
    reader = RawEDF if path.suffix.lower() == ".rec" else mne.io.read_raw_edf
    read = partial(mne.io.read_raw_bdf if is_bdf else reader, path, include=labels)
    try:
        return read()
    except Exception as error:
        if "invalid byte" not in str(error):
            raise
        return read(encoding="latin1")  # older systems do not write annotations in UTF-8


def _scales(raw: mne.io.BaseRaw, units: list[str], options: FileOptions) -> tuple[Array, list[str]]:
    """Microvolts per unit of MNE's values. MNE takes a unit that it does not know for volts."""
    applied = np.asarray(raw._raw_extras[0]["units"], dtype=float)
    known = [options.scale or microvolts_in(unit) for unit in units]
    kinds = raw.get_channel_types()
    unknown = {
        u
        for u, scale, kind in zip(units, known, kinds, strict=True)
        if not scale and kind != "stim"
    }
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

    moved = [Event(to_sample(at), round(n * contents.sfreq), name) for at, n, name in events]
    breaks = ((jumps + 1) * per_record).tolist()
    return replace(contents, events=moved, breaks=breaks, to_sample=to_sample)


def _annotations(path: Path, header: EdfHeader) -> tuple[Array, list[tuple[float, float, str]]]:
    """Each record's start, and each annotation's onset, duration and text, in seconds."""
    signals = [n for n, label in enumerate(header.labels) if label in _ANNOTATIONS]
    starts, events = [], []
    with path.open("rb") as file:
        for record in range(header.n_records):
            text = ""
            for signal in signals:
                file.seek(header.offset(record, signal))
                text += file.read(header.samples[signal] * header.width).decode(errors="replace")
            lists = re.findall(r"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)", text)
            if not lists:
                raise InputError("it is discontinuous (EDF+D), but a record has no time")
            starts.append(float(lists[0][0]))
            events += [
                (float(onset), float(duration or 0), name)
                for onset, duration, names in lists
                for name in filter(None, names.split("\x14"))
            ]
    return np.array(starts), events
