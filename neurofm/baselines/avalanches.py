"""Avalanche transition matrices (Corsi et al. 2024)."""

from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from neurofm.baselines.sharing import shared
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.context import Context
from neurofm.signal.covariance import blocks


class Avalanches(Step):
    """A trial's transition matrix, as a vector.

    Attributes:
        threshold: A channel is active where its z-score within the trial passes this, either way.
        duration: The fewest samples in an avalanche, which lasts while any channel is active.
    """

    TAKES, GIVES, LEARNS = ("signals",), "vectors", False
    PARADIGMS = ("motor-imagery", "recording")

    threshold: PositiveFloat = 2.0
    duration: int = Field(2, ge=2)

    def apply(self, state: State, X: Array, context: Context) -> Array:
        return transition_matrices(X, self.threshold, self.duration).reshape(len(X), -1)


def transition_matrices(X: Any, threshold: float, duration: int) -> Array:
    """(trial, i, j): the probability that j is active a sample after i, averaged over avalanches.

    Within an avalanche, it is counted over the samples that have a next one. A row is zero if its
    channel is active at none of them, and a trial with no avalanche gives zeros.
    """
    return np.stack([_transitions(active, duration) for active in _active(X, threshold)])


@shared
def _active(X: Any, threshold: float) -> Array:
    """(trial, time, channel)."""
    parts = []
    for block in blocks(X):
        centred = block - block.mean(axis=2, keepdims=True)
        spread = np.sqrt(np.einsum("nct,nct->nc", centred, centred) / block.shape[2])
        live = np.ptp(block, axis=2) > 0
        parts.append(np.abs(centred) > np.where(live, threshold * spread, np.inf)[..., None])
    return np.ascontiguousarray(np.concatenate(parts).swapaxes(1, 2))


def _transitions(active: Array, duration: int) -> Array:
    edges = np.flatnonzero(np.diff(active.any(axis=1), prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    starts, steps = edges[::2][lengths >= duration], lengths[lengths >= duration] - 1
    if not len(starts):
        return np.zeros((active.shape[1],) * 2)
    firsts = np.cumsum(steps) - steps
    times = np.arange(steps.sum()) + np.repeat(starts - firsts, steps)
    now = active[times].astype(float)
    counts = np.maximum(np.add.reduceat(now, firsts), 1) * len(starts)
    return (now / np.repeat(counts, steps, axis=0)).T @ active[times + 1].astype(float)
