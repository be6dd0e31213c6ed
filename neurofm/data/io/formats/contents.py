"""From a file's contents, in any format, and what a source says of it, to a `Recording`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from neurofm.config.settings import Settings
from neurofm.data.io.limits import check_size
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.electrodes import (
    Position,
    bare,
    canonical,
    montage_positions,
    registered,
    standard_positions,
)
from neurofm.signal.layout import Layout, could_be_eeg, layout
from neurofm.signal.recording import BREAK, Event, Origin, Recording, RecordingInfo

_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3, "none": 1.0}
_SPELLINGS = {"milli": "m", "micro": "u", "nano": "n", "volts": "v", "volt": "v", "\u03bc": "u"}
_CAP_SIZES = (16, 32, 33, 64, 65, 128, 129, 160)
ArrayName = Literal["X", "y", "fs", "ch_names", "trial", "classes", "V"]
Mark = tuple[float, float, str]
"""An annotation's onset and duration, in seconds, and its name."""


def microvolts_in(unit: str) -> float | None:
    """How many microvolts one `unit` is, or None if it is no unit of voltage."""
    name = unit.strip().casefold()  # this also makes the micro sign a Greek mu
    for long, short in _SPELLINGS.items():
        name = name.replace(long, short)
    return _MICROVOLTS.get(name)


class FileOptions(Settings):
    """A manifest's columns about one file. docs/data.md describes them."""

    sfreq: PositiveFloat | None = None
    unit: str | None = None
    channels: tuple[str, ...] | None = None
    rename: tuple[str, ...] | None = None  # a name for each channel, or `old=new` pairs
    trigger_mask: PositiveInt | None = Field(None, lt=2**62)
    bads: tuple[str, ...] = ()
    reference: str | None = None
    montage: str | None = None
    events: Path | None = Field(None, exclude=True)  # where it lies does not change what it says
    xdf_stream: str | None = None  # its name or its number
    arrays: dict[ArrayName, str] = Field(default_factory=dict)  # from our name to the file's
    types: dict[str, str] = Field(default_factory=dict)  # MNE's, by label
    event_names: dict[str, str] = Field(default_factory=dict)  # from the file's name to ours

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and microvolts_in(unit) is None:
            raise ValueError(f"'{unit}' is not one of V, mV, uV, nV and none.")
        return unit

    @field_validator("montage")
    @classmethod
    def _known_montage(cls, montage: str | None) -> str | None:
        if montage is not None:
            montage_positions(montage)
        return montage

    @property
    def scale(self) -> float | None:
        """Microvolts per stored number, if the unit is given."""
        return microvolts_in(self.unit) if self.unit else None


@dataclass(frozen=True)
class Contents:
    """What a reader found. `read(rows, start, stop)` gives float32 microvolts as (row, time)."""

    labels: Sequence[str]
    sfreq: float
    n_samples: int
    read: Callable[[list[int], int, int], Array]
    types: Sequence[str | None] | None = None  # MNE's, where the format declares them
    events: Sequence[Event] = ()
    breaks: Sequence[int] = ()  # samples that do not follow the one before in time
    bads: Sequence[str] = ()
    positions: Mapping[str, Position] = field(default_factory=dict)
    unread: Sequence[str] = ()  # labels that the reader already left out
    mains: float | None = None
    first_sample: int = 0  # MNE's number for it, from which MNE's event files count
    to_sample: Callable[[float], int] | None = None  # from seconds, where time is uneven
    cut: bool = False
    codes: Array | None = None
    began: datetime | None = None
    picks: Sequence[str] | None = None  # in place of the options' `channels`, which named its own
    is_renamed: bool = False  # whether the reader has applied the options' `rename`
    notes: Sequence[str] = ()

    def sample_at(self, seconds: float) -> int:
        """The sample at a time since the first one, by the file's own clock if it has one."""
        return self.to_sample(seconds) if self.to_sample else round(seconds * self.sfreq)

    def events_at(self, marks: Iterable[Mark]) -> list[Event]:
        return [Event(self.sample_at(at), round(n * self.sfreq), str(e)) for at, n, e in marks]


def array_reader(samples: Array, scales: Array | float) -> Callable[[list[int], int, int], Array]:
    """`Contents.read` for (row, time) in memory. `scales` gives microvolts per unit of each row."""
    gains = np.broadcast_to(scales, len(samples))[:, None]
    return lambda rows, start, stop: (samples[rows, start:stop] * gains[rows]).astype(np.float32)


def choose_channels(
    labels: Sequence[str], types: Sequence[str | None] | None, origin: Origin, options: FileOptions
) -> Layout:
    """The channels to store: those that the options name, or else those that look like EEG."""
    if origin.modality == "fmri":
        found = Layout(dict(enumerate(labels)), {}, standard=False)
    else:
        declared = zip(labels, types or [None] * len(labels), strict=True)
        found = layout(labels, [options.types.get(label, kind) for label, kind in declared])
    if options.channels:
        rows = [row for name in options.channels for row in rows_named(name, labels)]
        name = canonical if found.standard else bare
        eeg = {row: found.eeg.get(row) or name(labels[row]) for row in rows}
        eog = {row: label for row, label in found.eog.items() if row not in eeg}
        found = Layout(eeg, eog, found.standard, found.reference)
    if not found.eeg:
        raise InputError(
            f"none of its channels ({joined(labels, 6)}) is EEG; "
            "if some are, name them as `channels` in a manifest"
        )
    return found


def marked_breaks(events: Sequence[Event]) -> list[int]:
    """The samples at which events mark a jump in time."""
    edges = [event for event in events if BREAK.fullmatch(event.name)]
    skips = [at + n for at, n, name in edges if name.upper() == "BAD_ACQ_SKIP"]
    return [*(event.onset for event in edges), *skips]


def assemble(contents: Contents, origin: Origin, options: FileOptions) -> Recording:
    """Pick and name the channels, and join the file's facts with the source's."""
    labels, n = contents.labels, contents.n_samples
    check_size(len(labels), contents.sfreq, n)
    if options.sfreq and abs(options.sfreq / contents.sfreq - 1) > 1e-3:
        raise InputError(
            f"its header gives {contents.sfreq:g} Hz and the manifest {options.sfreq:g}; "
            "correct or empty the manifest's `sfreq`"
        )
    if contents.picks is not None:
        options = options.replace(channels=contents.picks or None)
    chosen = choose_channels(labels, contents.types, origin, options)
    names = _without_copies({**chosen.eeg, **chosen.eog}, contents)
    eeg = {row: name for row, name in names.items() if row in chosen.eeg}
    bad_rows = [row for name in options.bads for row in rows_named(name, labels, contents.unread)]
    bad_rows += [row for row, label in enumerate(labels) if label in contents.bads]
    events = [Event(at, span, options.event_names.get(e, e)) for at, span, e in contents.events]
    inside = sorted(event for event in events if 0 <= event.onset < n)
    notes = list(contents.notes)
    typed = zip(labels, contents.types or (), strict=False)
    odd = [label for row, (label, kind) in enumerate(typed) if kind == "eeg" and row not in names]
    if (odd := [each for each in odd if could_be_eeg(each)]) and not options.channels:
        notes.append(f"left out {joined(odd, 4)}: typed as EEG, but no electrode has that name")
    if len(inside) < len(events):
        notes.append("left out events that lie outside the signal")
    breaks = (*contents.breaks, *marked_breaks(contents.events))
    edges = sorted({0, n, *(at for at in breaks if 0 < at < n)})
    if len(edges) > 2 and not contents.cut:
        notes.append("it has pauses or joins, which no filter, window or trial will cross")
    first = contents.events[0] if contents.cut else None
    whole_trial = first and (-first.onset / contents.sfreq or 0, first.duration / contents.sfreq)
    mains, window = origin.mains or contents.mains, origin.trial_window or whole_trial
    info = RecordingInfo(
        **dict(origin.replace(mains=mains, trial_window=window)),
        sfreq=contents.sfreq,
        n_samples=n,
        channels=tuple(eeg.values()),
        eog=tuple(name for row, name in names.items() if row not in eeg),
        bads=tuple(name for row, name in names.items() if row in bad_rows),
        ignored=(*(v for row, v in enumerate(labels) if row not in names), *contents.unread),
        positions=_positions(eeg, chosen.standard, contents, options),
        reference=options.reference or chosen.reference,
        events=tuple(dict.fromkeys(inside)),
        spans=tuple(pairwise(edges)),
        cut=contents.cut,
        notes=tuple(notes),
    )
    return Recording(info, partial(contents.read, list(names)), contents.codes)


def rows_named(name: str, labels: Sequence[str], unread: Sequence[str] = ()) -> list[int]:
    for spell in (str, lambda label: canonical(label).lower()):
        if rows := [row for row, label in enumerate(labels) if spell(label) == spell(name)]:
            return rows
    if canonical(name).lower() in (canonical(label).lower() for label in unread):
        return []
    raise InputError(f"the manifest names a channel '{name}', but it has {joined(labels, 30)}")


def _without_copies(names: dict[int, str], contents: Contents) -> dict[int, str]:
    """Drop a channel that repeats another's name and samples. Refuse one that repeats the name."""
    first: dict[str, int] = {}
    for row, name in names.items():
        if first.setdefault(name, row) != row:
            pair = contents.read([first[name], row], 0, min(contents.n_samples, 100_000))
            if not np.array_equal(pair[0], pair[1], equal_nan=True):
                raise InputError(
                    f"two different channels are both named {name}; rename one, or leave both "
                    "out by listing the others as `channels` in a manifest"
                )
    return {row: name for name, row in first.items()}


def _check_count(names: list[str], montage: list[str], title: str) -> None:
    """Numbered caps of other sizes have the same names at other places. Some may be missing."""
    numbered = [name for name in names if name[-1].isdecimal()]
    is_larger = len(set(numbered) - set(montage)) > max(1, len(numbered) // 10)
    is_whole_cap = set(numbered) == set(montage[: len(numbered)]) and len(numbered) in _CAP_SIZES
    if is_larger or (is_whole_cap and len(numbered) < len(montage) - 4):
        raise InputError(
            f"it has {len(numbered)} numbered electrodes, and the montage {title} has "
            f"{len(montage)}; name the montage of its cap, or pick its `channels`"
        )


def _positions(
    eeg: dict[int, str], standard: bool, contents: Contents, options: FileOptions
) -> dict[str, Position] | None:
    """The montage's positions, or else the file's. None where only the 10-05 names tell."""
    if options.montage:
        known = {k.lower(): v for k, v in montage_positions(options.montage).items()}
        places = {name: known.get(bare(contents.labels[row]).lower()) for row, name in eeg.items()}
        if not any(places.values()):
            raise InputError(f"none of its channels is in the montage {options.montage}")
        if not standard and not options.channels:
            _check_count([name.lower() for name in places], list(known), options.montage)
    elif standard and not any(contents.labels[row] in contents.positions for row in eeg):
        return None
    else:
        places = {name: contents.positions.get(contents.labels[row]) for row, name in eeg.items()}
    # The file's are fitted first, so that they share a frame with those that the names fill in.
    fitted = registered({name: at for name, at in places.items() if at})
    usual = standard_positions() if standard else {}
    return {name: at for name in places if (at := fitted.get(name) or usual.get(name))}
