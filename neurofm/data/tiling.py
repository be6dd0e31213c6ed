"""Windows that follow one another: over a whole recording, or over its labelled intervals."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from neurofm.signal.recording import RecordingInfo

Interval = tuple[int, int, int]
"""An annotation's onset and duration in samples, and its class."""


def over_recording(info: RecordingInfo, length: int, first: int = 0) -> list[int]:
    """The onset of each whole window, which starts `first` samples later.

    If none fits, it gives one that does not, so that the loss is counted.
    """
    return [n for a, b in info.spans for n in range(a, b - first - length + 1, length)] or [0]


def over_intervals(
    marks: Sequence[Interval], first: int, length: int, lost: Counter[str]
) -> list[tuple[int, int]]:
    """The windows that fit into each annotation, as (onset, class).

    A window that starts before its annotation is one of context, so each annotation gets one.
    """
    found: dict[int, int] = {}
    for at, duration, y in sorted(marks, key=lambda mark: mark[2]):
        count = max((duration + 1 - first) // length, first < 0)  # a sample's grace, for rounding
        if count < 1:
            lost["are annotations shorter than the window"] += 1
        for onset in range(at, at + count * length, length):
            if found.setdefault(onset, y) != y:
                lost["are also of a class that is listed earlier"] += 1
    return sorted(found.items())


def by_overlap(
    info: RecordingInfo, marks: Sequence[Interval], length: int, default: int
) -> list[tuple[int, int]]:
    """Windows over the whole recording, each with the class that overlaps it most."""
    onsets = np.array(over_recording(info, length))
    overlaps = np.zeros((len(onsets), 1 + max([default, *(y for _, _, y in marks)])))
    for at, duration, y in marks:
        end = at + max(duration, 1)
        near = slice(*np.searchsorted(onsets, [at - length + 1, end]))
        overlaps[near, y] += np.minimum(onsets[near] + length, end) - np.maximum(onsets[near], at)
    overlaps[:, default] = 0.5  # less than one sample of any other class
    return list(zip(onsets.tolist(), overlaps.argmax(axis=1).tolist(), strict=True))
