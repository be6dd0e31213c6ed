"""Marks: a few hashes by which a recording is known again after it has been edited.

A mark is the hash of 64 steps of one channel, each taken only as up or down. So it does not change
with the channel's name, unit or offset, and seldom with rounding. A channel keeps its smallest
marks, wherever they lie. A copy with fewer channels, or that is cropped, joined to others or saved
in another format, therefore shares some with its original. A filtered or resampled one does not.
"""

import base64
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurofm.data.order import mixed
from neurofm.signal import Array
from neurofm.signal.recording import Recording, RecordingInfo

MARK = np.dtype([("hash", "<u8"), ("sample", "<i8")])
"""A mark, and the sample of its recording at which it starts."""

FEWEST_SHARED = 2
"""Recordings that share this many marks share their signal."""

# Stored marks can be compared only while these stay as they are.
_N_STEPS = 64
# Quick steps fit into a trial of 1 s. Slow ones span whole cycles of the mains, at 50 or 60 Hz.
_STEPS_A_SECOND = (80, 10)
_OPENING = (True, True, False, True, False, False, True, False)  # a mark's first steps; True is up
_MOST_LEVEL = 16  # steps that go neither up nor down
_MOST_REPEATED = 0.6  # the steps' correlation with themselves, at any lag

# A recording and each of its channels keep so many marks, or if more, one for so many seconds.
_IN_A_RECORDING, _SECONDS_IN_A_RECORDING = 128, 10
_IN_A_CHANNEL, _SECONDS_IN_A_CHANNEL = 4, 300
_MOST_IN_A_MODEL = 2**20
_LARGEST_HASH = 2**64 - 1


class MarkFinder:
    """Finds a raw recording's marks, a block at a time."""

    def __init__(self, info: RecordingInfo) -> None:
        self._spans = np.array(info.spans)
        self._strides = {max(1, int(info.sfreq / rate + 0.25)) for rate in _STEPS_A_SECOND}
        seconds = info.n_samples / info.sfreq
        in_all = max(_IN_A_RECORDING, seconds / _SECONDS_IN_A_RECORDING)
        in_each = max(_IN_A_CHANNEL, seconds / _SECONDS_IN_A_CHANNEL)
        self._quota = int(max(in_each, in_all / len(info.channels)))
        # The marks so far, by row and then by hash.
        self._rows, self._marks = np.empty(0, int), np.empty(0, MARK)
        # For each row, the hash that a new mark must be under to be kept.
        self._bounds = np.full(len(info.channels), _LARGEST_HASH, np.uint64)

    def add(self, start: int, block: Array) -> None:
        """Look through the samples (channel, time) from `start` on. EOG is passed over."""
        signal = np.ascontiguousarray(block[: len(self._bounds)])
        for stride in self._strides:
            if signal.shape[1] > _N_STEPS * stride:
                self._search(start, signal, stride)

    def marks(self) -> Array:
        """Those found so far, by ascending hash."""
        return self._marks[np.unique(self._marks["hash"], return_index=True)[1]]

    def _search(self, start: int, signal: Array, stride: int) -> None:
        """Keep the smallest marks whose steps are `stride` samples long."""
        ups = _stretches(signal[:, stride:] > signal[:, :-stride], stride)
        rows, starts = _openings(ups)
        span = np.searchsorted(self._spans[:, 0], start + starts, side="right") - 1
        inside = (span >= 0) & (start + starts + _N_STEPS * stride < self._spans[span, 1])
        rows, starts = rows[inside], starts[inside]
        hashes = mixed(bits := _packed(ups[rows, starts]))

        # The smallest eighth mostly fill each row, and the others then need no closer look.
        is_small = hashes < _LARGEST_HASH // 8
        for part in (is_small, ~is_small):
            chosen = np.flatnonzero(part & (hashes < self._bounds[rows]))
            chosen = chosen[~_repeats(bits[chosen])]
            samples = starts[chosen, None] + stride * np.arange(_N_STEPS + 1)
            values = signal[rows[chosen, None], samples]
            moves = (values[:, 1:] > values[:, :-1]) | (values[:, 1:] < values[:, :-1])
            chosen = chosen[moves.sum(axis=1) >= _N_STEPS - _MOST_LEVEL]
            marks = np.empty(len(chosen), MARK)
            marks["hash"], marks["sample"] = hashes[chosen], start + starts[chosen]
            self._keep(rows[chosen], marks)

    def _keep(self, rows: Array, marks: Array) -> None:
        rows, marks = np.append(self._rows, rows), np.append(self._marks, marks)
        order = np.lexsort((marks["hash"], rows))
        rows, marks = rows[order], marks[order]
        is_new = np.ones(len(rows), bool)
        is_new[1:] = (rows[1:] != rows[:-1]) | (marks["hash"][1:] != marks["hash"][:-1])
        rows, marks = rows[is_new], marks[is_new]
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        self._rows, self._marks = rows[ranks < self._quota], marks[ranks < self._quota]
        is_last = ranks == self._quota - 1
        self._bounds[rows[is_last]] = marks["hash"][is_last]


def _stretches(steps: Array, stride: int) -> Array:
    """A view (channel, start, step) of the steps that follow one another from each sample."""
    return sliding_window_view(steps, (_N_STEPS - 1) * stride + 1, axis=1)[:, :, ::stride]


def _openings(ups: Array) -> tuple[Array, Array]:
    """The rows and samples at which `_OPENING` starts. It picks about one sample in 250."""
    matches = np.ones(ups.shape[:2], bool)
    for own, steps in zip(matches, ups, strict=True):  # a row at a time stays in the cache
        for step, is_up in enumerate(_OPENING):
            own &= steps[:, step] if is_up else ~steps[:, step]
    return np.divmod(np.flatnonzero(matches), ups.shape[1])


def _packed(steps: Array) -> Array:
    """Each row of 64 steps as one number."""
    return np.packbits(steps.ravel(), bitorder="little").view("<u8")


def _repeats(bits: Array) -> Array:
    """Whether the steps have a pattern, as in mains, a ramp or a test signal. Anyone's may."""
    lags = np.arange(1, _N_STEPS // 2 + 1, dtype=np.uint64)[:, None]
    differing = np.bitwise_count((bits ^ (bits >> lags)) << lags)
    return (np.abs(1 - differing * (2 / (_N_STEPS - lags))) > _MOST_REPEATED).any(axis=0)


def find_marks(recording: Recording) -> Array:
    finder = MarkFinder(recording.info)
    for start, block in recording.blocks():
        finder.add(start, block)
    return finder.marks()


def sharing_pairs(marks: Sequence[Array]) -> list[tuple[int, int]]:
    """Pairs of recordings, by position, that link all of those which share their signal."""
    hashes = np.concatenate([np.empty(0, np.uint64), *(each["hash"] for each in marks)])
    owners = np.repeat(np.arange(len(marks)), [len(each) for each in marks])
    _, first, same = np.unique(hashes, return_index=True, return_inverse=True)
    earliest = owners[first][same]
    links = np.column_stack([earliest, owners])[earliest != owners]
    pairs, counts = np.unique(links, axis=0, return_counts=True)
    return [(one, other) for one, other in pairs[counts >= FEWEST_SHARED].tolist()]


def as_text(*hashes: Array) -> str:
    """Marks' hashes as a model keeps them. Of a huge corpus's, the smallest stand for the rest."""
    kept = np.unique(np.concatenate(hashes))[:_MOST_IN_A_MODEL]
    return base64.b64encode(kept.astype("<u8").tobytes()).decode()


def from_text(text: str) -> Array:
    """The ascending hashes that `as_text` was given."""
    return np.frombuffer(base64.b64decode(text), "<u8")


def shares_signal(marks: Array, hashes: Array) -> bool:
    """Whether a recording's marks are found among some ascending hashes."""
    before, after = (np.searchsorted(hashes, marks["hash"], side) for side in ("left", "right"))
    return int(np.count_nonzero(after > before)) >= FEWEST_SHARED
