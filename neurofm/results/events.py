"""Scores of detected events, as SzCORE gives them for seizures.

An event is its start and its end, in seconds.
"""

from collections.abc import Iterable, Sequence

import numpy as np

Interval = tuple[float, float]

_SHORTEST_GAP, _LONGEST, _BEFORE, _AFTER = 90, 300, 30, 60
_DAY = 24 * 3600


def event_counts(true: Iterable[Interval], found: Iterable[Interval]) -> tuple[int, int, int]:
    """For one recording: its true events, how many of those were found, and the false alarms."""
    events, alarms = _tidied(true), _tidied(found)
    widened = [(start - _BEFORE, end + _AFTER) for start, end in events]
    hits = [each for each in widened if _overlaps(each, alarms)]
    return len(events), len(hits), sum(not _overlaps(each, hits) for each in alarms)


def event_scores(counts: Iterable[tuple[int, int, int]], seconds: float) -> dict[str, float]:
    """Over several recordings, which last so many seconds together."""
    events, hits, false = np.sum(list(counts), axis=0).tolist()
    return {
        "event_sensitivity": hits / events if events else np.nan,
        "event_precision": hits / (hits + false) if hits + false else np.nan,
        "event_f1": 2 * hits / (events + hits + false) if events + false else np.nan,
        "false_alarms_per_day": false * _DAY / seconds,
    }


def _tidied(events: Iterable[Interval]) -> list[Interval]:
    """Those that are close together are merged, and then long ones are split."""
    merged: list[Interval] = []
    for start, end in sorted(events):
        if merged and start - merged[-1][1] < _SHORTEST_GAP:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((start, end))
    starts = ((np.arange(a, b, _LONGEST).tolist() or [a], b) for a, b in merged)
    return [(at, min(at + _LONGEST, end)) for each, end in starts for at in each]


def _overlaps(one: Interval, others: Sequence[Interval]) -> bool:
    """By a tenth of a second or more, which is SzCORE's resolution."""
    first, last = (round(10 * each) for each in one)
    return any(max(first, round(10 * a)) < min(last, round(10 * b)) for a, b in others)
