"""A recording: what is known about it, and a way to read any part of it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from pydantic import Field, PositiveFloat

from neurofm.config.settings import Settings
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage, Position, position_of, registered, standard_positions
from neurofm.signal.quality import Quality
from neurofm.signal.spans import Span

BLOCK_VALUES = 2**24
"""The most values held at once (64 MiB). It bounds memory, and the size of a stored segment."""

VALUES_IN_CACHE = 2**17
"""Work on so many at a time stays in a processor's cache."""

LARGEST_VALUE = 1e15
"""No amplifier gives more, in any unit. Such a value marks a gap, and would overflow a filter."""

BREAK = re.compile(r"EDGE( boundary)?|boundary|New Segment(/.*)?|BAD_ACQ_SKIP", re.IGNORECASE)
"""The names that MNE, EEGLAB and BrainVision give to a jump in time."""

CODE_PREFIX = "code_"
"""Names the event of a c-VEP trial, where a recording also has an event for each frame."""

UNLABELLED = "trial"
"""Names the event of a trial that came cut, with no label."""

CUT_SHORT = "it is cut short: its last record is incomplete, and is left out"
"""The note of a recording that `--strict` refuses."""

GUESSED = "subject_from"
"""The key of a recording's `meta` that says its subject is only a file's or a folder's name."""


class Event(NamedTuple):
    """A marker or an annotation. Onset and duration count samples."""

    onset: int
    duration: int
    name: str


class Origin(Settings):
    """Where a recording comes from. A person is identified by `corpus` and `subject`."""

    path: str
    corpus: str
    dataset: str
    subject: str = Field(min_length=1)
    session: str = "1"
    run: str | None = None
    label: str | None = None
    split: str | None = None
    modality: Literal["eeg", "fmri"] = "eeg"
    mains: float | None = Field(None, ge=10)
    simulated: bool = False
    trial_window: tuple[float, float] | None = None  # the data set's own, in seconds
    meta: dict[str, str | int | float | None] = Field(default_factory=dict)


class RecordingInfo(Origin):
    """All that is stored about a recording, apart from its samples.

    Attributes:
        channels: The EEG channels, or the regions of an fMRI table.
        bads: Channels that are marked bad, flat or mostly NaN; and those of `found_bad`.
        found_bad: Channels whose quality is too poor. They are stored apart from the rest.
        ignored: The file's other channels, which are not stored.
        positions: Electrode positions, if the file or a manifest gives them. Else 10-05 names do.
        spans: The stretches [start, stop) that are continuous and finite. No filter, window or
            trial reaches from one into the next.
        cut: Whether the spans are trials that came already cut.
        fingerprint: A hash of the raw signal that ignores the channels' names and order.
        notes: What was found or done that a user should know.
    """

    sfreq: PositiveFloat
    n_samples: int
    channels: tuple[str, ...]
    eog: tuple[str, ...] = ()
    bads: tuple[str, ...] = ()
    found_bad: tuple[str, ...] = Field((), exclude=True)
    ignored: tuple[str, ...] = ()
    positions: dict[str, Position] | None = None
    reference: str | None = None
    events: tuple[Event, ...] = ()
    spans: tuple[Span, ...]
    cut: bool = False
    fingerprint: str = ""
    notes: tuple[str, ...] = ()

    def with_found_bad(self, names: Sequence[str]) -> "RecordingInfo":
        """The same, with these channels as the ones that were found bad."""
        if not names and not self.found_bad:
            return self
        marked = {*self.bads} - {*self.found_bad}
        found = tuple(name for name in names if name in self.channels and name not in marked)
        bads = tuple(name for name in (*self.channels, *self.eog) if name in {*marked, *found})
        return self.replace(bads=bads, found_bad=found)

    def montage(self, channels: Sequence[str]) -> Montage:
        """Some channels, as recorded or derived, with their positions."""
        places = self.placed()
        return Montage(tuple(channels), tuple(position_of(name, places) for name in channels))

    def placed(self) -> dict[str, Position]:
        """Where its single electrodes sit on the template head, as far as that is known."""
        try:
            known = standard_positions() if self.positions is None else registered(self.positions)
        except InputError as error:
            raise InputError(f"Cannot use {self.path}: {error}.") from None
        return {name: known[name] for name in self.channels if name in known}


@dataclass(frozen=True)
class Recording:
    """A signal and its description. `read` gives microvolts as (`channels` then `eog`, time)."""

    info: RecordingInfo
    read: Callable[[int, int], Array]
    codes: Array | None = None  # (code, time): one cycle of each c-VEP stimulus
    marks: Array | None = None  # of the raw signal, once it is scanned; see marks.py
    quality: Quality | None = None  # likewise

    @property
    def block_samples(self) -> int:
        return BLOCK_VALUES // (len(self.info.channels) + len(self.info.eog))

    def blocks(self, span: Span | None = None) -> Iterator[tuple[int, Array]]:
        """Yield (start, samples) over a span, or over the whole recording."""
        first, stop = span or (0, self.info.n_samples)
        for start in range(first, stop, self.block_samples):
            yield start, self.read(start, min(start + self.block_samples, stop))

    def screened(self, *, lenient: bool = False) -> "Recording":
        """The same raw recording, with the channels that its quality rules out marked bad."""
        if self.quality is None:
            return self
        quality = self.quality.lenient() if lenient else self.quality
        return replace(self, info=self.info.with_found_bad(quality.verdict.bads), quality=quality)

    def cached(self) -> "Recording":
        """The same recording, held in memory if it is small, for work that reads it twice."""
        if self.info.n_samples > 2 * self.block_samples:
            return self
        samples = self.read(0, self.info.n_samples)
        return replace(self, read=lambda start, stop: samples[:, start:stop])
