"""A recording's quality: the state of each channel in each tick, and what follows from those."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from neurofm.config.settings import Settings
from neurofm.errors import joined
from neurofm.signal import Array
from neurofm.signal.spans import Span, runs, without


class State(IntEnum):
    """What one channel is like in one tick. Stores hold these numbers, so they never change."""

    SOUND = 0
    GAP = 1  # its samples are not numbers
    ODD = 2  # it alone is unlike its usual self. That is only drawn
    LOUD = 3  # far larger than usual, but a head can do that
    CRACKLING = 4  # a brief swing that no other channel shares
    HISSING = 5  # noisier than the rest, as from muscle, but there is EEG under it
    UNLIKE_NEIGHBOURS = 6
    FLAT = 7
    CLIPPED = 8
    POPS = 9
    NOISY = 10
    MAINS = 11
    BRIDGED = 12
    WHITE_NOISE = 13

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


FIRST_FAULT = State.FLAT
"""From this state on, a signal is not used. `MILD` ones are only named."""

MILD = (State.CRACKLING, State.HISSING, State.UNLIKE_NEIGHBOURS)
NO_EEG = (State.FLAT, State.BRIDGED, State.WHITE_NOISE)
"""If most channels are in one of these states, nothing of a head is left in the signal."""

NO_EEG_IN_WORDS = "no EEG"

MARKED_BAD = "marked bad"
"""The fault of a channel that a file or a manifest rules out, or that is mostly NaN."""

_LASTING = 0.8  # of a channel's ticks

SUMMARY = ("size", "range", "high", "mains", "agreement", "bridge", "slope")
"""The measures whose medians are kept. `slope` is the dB by which 2 to 8 Hz tops 31 to 45 Hz."""


class Verdict(Settings):
    """What is wrong with a recording.

    Attributes:
        faults: The name of each faulty channel's fault.
        bads: Those of them that are not to be read. The others have a fault that is mild or
            brief, that a filter removes, or that most channels share.
        unusable: The fault that takes nearly all of the recording, if there is one.
    """

    faults: dict[str, str] = {}  # noqa: RUF012
    bads: tuple[str, ...] = ()
    unusable: str = ""

    def bads_in_words(self) -> str:
        return joined(f"{name} ({self.faults[name]})" for name in self.bads)

    def in_words(self) -> str:
        """As in `noisy: C3; pops: Fp1 and Fp2`."""
        if self.unusable:
            return f"{self.unusable}: most channels"
        kinds = dict.fromkeys(self.faults.values())
        channels = ([name for name, own in self.faults.items() if own == kind] for kind in kinds)
        return "; ".join(f"{kind}: {joined(c, 4)}" for kind, c in zip(kinds, channels, strict=True))


class WindowQuality(NamedTuple):
    """The share of a window's channels and ticks that are sound, and why it has no answer."""

    quality: float
    reason: str


@dataclass(frozen=True, eq=False)
class Quality:
    """All that is kept of a recording's measures. Samples are those of the raw signal.

    Attributes:
        starts, length: Each tick's first sample, and how many it has.
        states: (channel, tick), each a `State`.
        summary: (channel, measure), in the order of `SUMMARY`.
        is_read: For each channel, whether it is neither marked bad nor found to be.
    """

    channels: tuple[str, ...]
    sfreq: float
    starts: Array
    length: int
    states: Array
    summary: Array
    is_read: Array
    verdict: Verdict

    def with_bads(self, bads: Collection[str]) -> "Quality":
        """The same, with these channels found bad too."""
        verdict = self.verdict.replace(bads=tuple(dict.fromkeys([*self.verdict.bads, *bads])))
        return replace(
            self, verdict=verdict, is_read=self.is_read & ~np.isin(self.channels, [*bads])
        )

    def lenient(self) -> "Quality":
        """The same, but only a channel whose fault hardly ever stops is found bad.

        That is for a task that looks for events. A seizure may clip, and a pop may be a class.
        """
        shares = dict(zip(self.channels, np.mean(self.states >= FIRST_FAULT, axis=1), strict=True))
        spared = [name for name in self.verdict.bads if shares[name] < _LASTING]
        verdict = self.verdict.replace(bads=tuple(n for n in self.verdict.bads if n not in spared))
        return replace(self, verdict=verdict, is_read=self.is_read | np.isin(self.channels, spared))

    def faulty_ticks(self) -> Array:
        """For each tick, whether a channel that is read has a fault."""
        if self.verdict.unusable:
            return np.ones(len(self.starts), bool)
        return np.any(self.states[self.is_read] >= FIRST_FAULT, axis=0)

    def loud_ticks(self) -> Array:
        return np.any(self.states[self.is_read] == State.LOUD, axis=0)

    def sound_share(self) -> float:
        """The share of its channels and ticks that can be used."""
        return float(self.is_read.mean() * (1 - self.faulty_ticks().mean()))

    def touches(self, ticks: Array, extents: Array) -> Array:
        """For each stretch [start, stop), given as (n, 2), whether one of some ticks lies in it."""
        counts = np.concatenate([[0], np.cumsum(ticks)])
        first, stop = self._ticks_of(extents)
        return counts[stop] > counts[first]

    def sound_spans(self, spans: Sequence[Span], sfreq: float) -> tuple[Span, ...]:
        """What is left of some spans, which count samples at `sfreq`, without the faulty ticks."""
        if self.verdict.unusable:
            return ()
        ratio, starts = sfreq / self.sfreq, self.starts
        stretches = [(starts[a], starts[b - 1] + self.length) for a, b in runs(self.faulty_ticks())]
        return without(spans, [(round(a * ratio), round(b * ratio)) for a, b in stretches])

    def of_windows(
        self, extents: Array, used: Collection[str], *, tolerant: bool
    ) -> list[WindowQuality]:
        """The quality of each stretch [start, stop), for a model that reads some of the channels.

        Args:
            tolerant: Only a window that holds no EEG has no answer. That suits a model which may
                be looking for the very thing that seems a fault.
        """
        rows = np.flatnonzero([name in used for name in self.channels])
        found = []
        for first, stop in zip(*self._ticks_of(extents), strict=True):
            states = self.states[:, first:stop]
            if self.verdict.unusable or not states.size:
                quality = 0.0 if self.verdict.unusable else np.nan
            else:
                quality = float(np.mean((states < FIRST_FAULT) & self.is_read[:, None]))
            found.append(WindowQuality(quality, self._reason(states[rows], rows, tolerant)))
        return found

    def _reason(self, states: Array, rows: Array, tolerant: bool) -> str:
        if self.verdict.unusable in [each.words for each in NO_EEG]:
            return f"{NO_EEG_IN_WORDS}: {self.verdict.unusable}"
        if not (is_faulty := states >= FIRST_FAULT).any():
            return ""
        if (is_empty := np.isin(states, NO_EEG)).mean() > 0.5:
            return f"{NO_EEG_IN_WORDS}: {commonest(states[is_empty]).words}"
        # A pop or a burst outweighs all else in a window. Other faults only hide a part of it.
        is_gross = np.isin(states, (State.POPS, State.NOISY))
        blamed = is_gross if is_gross.any() or is_faulty.mean() <= 0.5 else is_faulty
        if tolerant or not blamed.any():
            return ""
        names = [self.channels[row] for row in rows[blamed.any(axis=1)]]
        return f"{commonest(states[blamed]).words}: {joined(names, 4)}"

    def _ticks_of(self, extents: Array) -> tuple[Array, Array]:
        """The ticks [first, stop) that overlap each stretch."""
        first = np.searchsorted(self.starts + self.length, extents[:, 0], side="right")
        return first, np.maximum(first, np.searchsorted(self.starts, extents[:, 1]))


def commonest(states: Array) -> State:
    return State(int(np.bincount(states.ravel()).argmax()))


@dataclass
class Tally:
    """The quality of many recordings, summed."""

    n_recordings: int = 0
    n_unusable: int = 0
    n_channels: int = 0
    n_bad_channels: int = 0
    n_humming: int = 0
    seconds: float = 0
    faulty_seconds: float = 0

    def add(self, quality: Quality | None) -> None:
        if quality is None:
            return
        self.n_recordings += 1
        self.n_humming += State.MAINS.words in quality.verdict.faults.values()
        self.n_channels += len(quality.channels)
        self.n_bad_channels += int(np.sum(~quality.is_read))
        if quality.verdict.unusable:
            self.n_unusable += 1
            return
        tick = quality.length / quality.sfreq
        self.seconds += tick * len(quality.starts)
        self.faulty_seconds += tick * int(quality.faulty_ticks().sum())

    def in_words(self) -> str:
        n_all, share = self.n_recordings, self.faulty_seconds / (self.seconds or 1)
        parts = {
            f"{self.n_unusable} of {n_all} recordings are faulty all through": self.n_unusable,
            f"{self.n_bad_channels} of {self.n_channels} channels are bad": self.n_bad_channels,
            f"{100 * share:.2g}% of the time has a fault": self.faulty_seconds,
            f"{self.n_humming} of {n_all} recordings have strong mains": self.n_humming,
        }
        return "; ".join(words for words, count in parts.items() if count) or "no fault was found"
