"""Stretches of a signal, each as its samples [start, stop)."""

from collections.abc import Iterable

import numpy as np

from neurofm.signal import Array

Span = tuple[int, int]


def runs(mask: Array, offset: int = 0) -> list[Span]:
    """The stretches in which a mask is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def without(spans: Iterable[Span], gaps: Iterable[Span]) -> tuple[Span, ...]:
    """What is left of `spans` when `gaps`, which may overlap, are cut out."""
    left, gaps = [], sorted(set(gaps))
    for start, stop in spans:
        for gap_start, gap_stop in gaps:
            if gap_start < stop and gap_stop > start:
                left.append((start, gap_start))
                start = gap_stop
        left.append((start, stop))
    return tuple((start, stop) for start, stop in left if start < stop)
