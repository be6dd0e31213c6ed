"""Takes a recording's quality as its samples pass, a few minutes of them at a time."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from neurofm.preprocessing.quality.faults import hums, states_of
from neurofm.preprocessing.quality.measures import TINY, Measures, Meter, Ticks, can_measure
from neurofm.signal import Array
from neurofm.signal.quality import (
    FIRST_FAULT,
    MARKED_BAD,
    MILD,
    SUMMARY,
    Quality,
    State,
    Verdict,
    commonest,
)
from neurofm.signal.recording import LARGEST_VALUE, Recording, RecordingInfo

_TICKS_IN_A_PART = 300  # which are judged together
_MOST_FAULTY = 0.2  # of a good channel's ticks
_TICKS_IN_A_TRIAL, _FEWEST_TRIALS = 10, 3
_WORTH_NAMING = 0.05  # of a channel's ticks
_NEARLY_ALL = 0.8  # of a recording's ticks


class QualitySurvey:
    """What the blocks of a recording have shown so far. How they are cut changes nothing."""

    def __init__(self, info: RecordingInfo) -> None:
        self._info, self._meter = info, Meter(info)
        self._starts = self._meter.starts(info.spans)
        self._follows = ~np.isin(self._starts, [start for start, _ in info.spans])
        n_parts = max(1, round(len(self._starts) / _TICKS_IN_A_PART))
        self._part_ends = np.linspace(0, len(self._starts), n_parts + 1).astype(int)[1:].tolist()
        self._is_trusted = ~np.isin(info.channels, info.bads)
        self._tail = np.empty((len(info.channels), 0), np.float32)
        self._n_ticks, self._waiting = 0, list[Ticks]()
        self._states, self._summaries = list[Array](), list[Array]()

    def add(self, start: int, block: Array) -> None:
        """Take in the samples (channel, time) from `start` on. EOG is passed over."""
        block, length = block[: len(self._tail)], self._meter.length
        seam = np.hstack([self._tail, block[:, :length]])  # for ticks that reach into two blocks
        self._take(seam, start - self._tail.shape[1])
        self._take(block, start)
        self._tail = np.hstack([self._tail, block[:, -length:]])[:, -length:]

    def quality(self, bads: Sequence[str]) -> Quality:
        """That of the whole recording, once it has all been added. `bads` are bad already."""
        info, states = self._info, np.hstack(self._states)
        is_trusted = ~np.isin(info.channels, bads)
        summary = np.median(self._summaries, axis=0).astype(np.float32)
        verdict = _verdict(info.channels, states, summary, is_trusted)
        is_read = is_trusted & ~np.isin(info.channels, verdict.bads)
        ticks = self._starts, self._meter.length
        return Quality(info.channels, info.sfreq, *ticks, states, summary, is_read, verdict)

    def _take(self, signal: Array, start: int) -> None:
        """Measure the ticks that end within a signal, and judge each part that they complete."""
        last_start = start + signal.shape[1] - self._meter.length
        n_complete = int(np.searchsorted(self._starts, last_start, side="right"))
        while self._n_ticks < n_complete:
            part_end = self._part_ends[len(self._states)]
            new = slice(self._n_ticks, min(n_complete, part_end))
            with np.errstate(all="ignore"):  # of gaps
                ticks = self._meter.ticks(signal, self._starts[new] - start, self._follows[new])
            self._waiting.append(ticks)
            self._n_ticks = new.stop
            if self._n_ticks == part_end:
                self._judge(Ticks.joined(self._waiting))
                self._waiting = []

    def _judge(self, ticks: Ticks) -> None:
        is_gap = ~(ticks.range < LARGEST_VALUE)
        ticks.waves[is_gap], ticks.range[is_gap], ticks.is_flat[is_gap] = 0, 0, True
        measures = self._meter.measures(ticks)
        # What is usual for a recording is what it is like while it has a signal.
        has_signal = ~ticks.is_flat[self._is_trusted].all(axis=0)
        states = np.full(is_gap.shape, State.FLAT, np.uint8)
        if has_signal.any() and not has_signal.all():
            measures = Measures(*(each[:, has_signal] for each in measures))
        usual = measures.usual()
        if has_signal.any():
            states[:, has_signal] = states_of(measures, usual, self._is_trusted)
        states[is_gap] = State.GAP
        self._states.append(states)
        self._summaries.append(_summary(usual))


def measure(recording: Recording) -> Quality | None:
    """A recording's quality, or None if it has none to measure, as fMRI has not."""
    if not can_measure(recording.info):
        return None
    survey = QualitySurvey(recording.info)
    for start, block in recording.blocks():
        survey.add(start, block)
    return survey.quality(recording.info.bads)


def _summary(usual: Measures) -> Array:
    shape = usual.shape + TINY
    slope = 10 * (np.log10(shape[..., 0]) - np.log10(shape[..., -1]))
    named = usual._asdict() | {"slope": slope}
    return np.hstack([named[name] for name in SUMMARY])


def _verdict(
    channels: tuple[str, ...], states: Array, summary: Array, is_trusted: Array
) -> Verdict:
    has_signal = ~np.isin(states[is_trusted], (State.FLAT, State.GAP)).all(axis=0)
    if not has_signal.any():
        return Verdict(faults=dict.fromkeys(channels, State.FLAT.words), unusable=State.FLAT.words)
    states = states[:, has_signal]
    is_bad = _is_bad(states, is_trusted)
    does_hum = hums(*(summary[:, SUMMARY.index(name)] for name in ("mains", "size")))
    names = map(_fault, states, is_bad, is_trusted, does_hum)
    is_faulty = states[is_trusted] >= FIRST_FAULT
    is_unusable = np.mean(is_faulty.mean(axis=0) > 0.5) > _NEARLY_ALL
    too_many = 2 * is_bad.sum() > is_trusted.sum()  # to be estimated from the rest
    return Verdict(
        faults={channel: name for channel, name in zip(channels, names, strict=True) if name},
        bads=() if too_many else tuple(compress(channels, is_bad)),
        unusable=commonest(states[is_trusted][is_faulty]).words if is_unusable else "",
    )


def _is_bad(states: Array, is_trusted: Array) -> Array:
    """A channel is to blame only for faults that most of the others do not have at that time."""
    is_faulty = (states >= FIRST_FAULT) & (states != State.WHITE_NOISE)  # which is the whole cap's
    is_shared = is_faulty[is_trusted].mean(axis=0) > 0.5
    return is_trusted & _is_often(is_faulty[:, ~is_shared])


def _fault(states: Array, is_bad: bool, is_trusted: bool, does_hum: bool) -> str:
    """The name of one channel's worst fault, or nothing."""
    if is_trusted and states.max() <= State.LOUD:  # as most are, so this saves most of the work
        return State.MAINS.words if does_hum else ""
    is_faulty, is_mild = states >= FIRST_FAULT, np.isin(states, MILD)
    if not is_trusted and is_faulty.mean() <= 0.5:
        return MARKED_BAD
    if is_bad or is_faulty.mean() > _WORTH_NAMING:
        return commonest(states[is_faulty]).words
    if State.POPS in states:
        return State.POPS.words
    if is_mild.mean() > _WORTH_NAMING:
        return commonest(states[is_mild]).words
    return State.MAINS.words if does_hum else ""


def _is_often(is_faulty: Array) -> Array:
    """For each channel, whether its faults take much of the time, or would spoil most trials."""
    n_channels, n_ticks = is_faulty.shape
    n_trials = n_ticks // _TICKS_IN_A_TRIAL
    trials = is_faulty[:, : n_trials * _TICKS_IN_A_TRIAL]
    n_spoilt = trials.reshape(n_channels, n_trials, _TICKS_IN_A_TRIAL).any(axis=2).sum(axis=1)
    spoils_most = (n_spoilt >= _FEWEST_TRIALS) & (2 * n_spoilt > n_trials)
    return spoils_most | (is_faulty.sum(axis=1) > max(_MOST_FAULTY * n_ticks, 2))
