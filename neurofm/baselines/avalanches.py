"""Avalanche transition matrices (Corsi et al. 2024)."""

import numpy as np
from pydantic import Field, PositiveFloat

from neurofm.baselines.sharing import shared
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import blocks
from neurofm.signal.paradigms import ONGOING
from neurofm.signal.trial_info import Signals, TrialInfo

_SEARCHED = (2, 3, 4, 5, 6, 7, 8)  # the paper's durations, which cost little more together than one
_MOST_VALUES = 2**21  # in one duration's matrices, for all seven to be held


class Avalanches(Step):
    """A trial's transition matrix, as a vector.

    Attributes:
        threshold: A channel is active where its z-score within the trial passes this, either way.
        duration: The fewest samples in an avalanche, which lasts while any channel is active.
    """

    TAKES, GIVES, LEARNS = ("signals",), "vectors", False
    PARADIGMS = ONGOING

    threshold: PositiveFloat = 2.0
    duration: int = Field(2, ge=2)

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return transition_matrices(X, self.threshold, self.duration).reshape(len(X), -1)


def transition_matrices(X: Signals, threshold: float, duration: int) -> Array:
    """(trial, i, j): the probability that j is active a sample after i, averaged over avalanches.

    Within an avalanche, it is counted over the samples that have a next one. A row is zero if its
    channel is active at none of them, and a trial with no avalanche gives zeros.
    """
    together = duration in _SEARCHED and len(X) * X.shape[1] ** 2 <= _MOST_VALUES
    durations = _SEARCHED if together else (duration,)
    return _by_duration(X, threshold, durations)[durations.index(duration)]


@shared
def _by_duration(X: Signals, threshold: float, durations: tuple[int, ...]) -> Array:
    """(duration, trial, i, j). Each of the ascending `durations` adds to the sum of the next."""
    matrices = np.zeros((len(durations), len(X), X.shape[1], X.shape[1]))
    actives = (trial for block in blocks(X, None) for trial in _sizes(block) > threshold)
    for trial, active in enumerate(actives):
        lengths, shares, following = _avalanches(active)
        counts = np.searchsorted(-lengths, -np.array(durations), side="right")
        ends = np.append(0, np.cumsum(lengths - 1))[counts]
        total, done = np.zeros(matrices.shape[2:]), 0
        for place in np.flatnonzero(counts)[::-1]:
            total += shares[done : ends[place]].T @ following[done : ends[place]]
            np.multiply(total, 1 / counts[place], out=matrices[place, trial])
            done = ends[place]
    return matrices


@shared
def _sizes(X: Array) -> Array:
    """Absolute z-scores, as (trial, time, channel)."""
    x = X - X[..., :1].astype(float)  # so a flat channel is exactly zero
    spread = x.std(axis=2, keepdims=True)
    sizes = np.abs(x - x.mean(axis=2, keepdims=True)) / np.where(spread > 0, spread, 1)
    return np.ascontiguousarray(sizes.mT)


def _avalanches(active: Array) -> tuple[Array, Array, Array]:
    """The lengths of a trial's avalanches, longest first, and two rows for each step within them.

    Those are each channel's share of its activity in that avalanche, and what is active next.
    """
    edges = np.flatnonzero(np.diff(active.any(axis=1), prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > 1)]
    starts, steps = edges[::2][order], lengths[order] - 1
    firsts = np.cumsum(steps) - steps
    times = np.arange(steps.sum()) + np.repeat(starts - firsts, steps)
    now = active[times]
    shares = np.repeat(1 / np.maximum(np.add.reduceat(now, firsts, dtype=int), 1), steps, axis=0)
    return lengths[order], shares * now, active[times + 1].astype(float)
