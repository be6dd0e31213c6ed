"""Avalanche transition matrices (Corsi et al. 2024)."""

import numpy as np
from pydantic import Field, PositiveFloat

from neurofm.baselines.sharing import shared
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import blocks
from neurofm.signal.trial_info import Signals, TrialInfo


class Avalanches(Step):
    """A trial's transition matrix, as a vector.

    Attributes:
        threshold: A channel is active where its z-score within the trial passes this, either way.
        duration: The fewest samples in an avalanche, which lasts while any channel is active.
    """

    TAKES, GIVES, LEARNS = ("signals",), "vectors", False
    PARADIGMS = ("motor-imagery", "recording", "intervals")

    threshold: PositiveFloat = 2.0
    duration: int = Field(2, ge=2)

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return transition_matrices(X, self.threshold, self.duration).reshape(len(X), -1)


def transition_matrices(X: Signals, threshold: float, duration: int) -> Array:
    """(trial, i, j): the probability that j is active a sample after i, averaged over avalanches.

    Within an avalanche, it is counted over the samples that have a next one. A row is zero if its
    channel is active at none of them, and a trial with no avalanche gives zeros.
    """
    matrices = np.zeros((len(X), X.shape[1], X.shape[1]))
    for matrix, active in zip(matrices, _active(X, threshold), strict=True):
        _transitions(active, duration, matrix)
    return matrices


@shared
def _active(X: Signals, threshold: float) -> Array:
    """(trial, time, channel)."""
    active = np.empty((len(X), X.shape[2], X.shape[1]), bool)
    x, ones = np.empty(active.shape[1:]), np.ones(X.shape[2])  # one trial stays in the cache
    trials = (trial for block in blocks(X, None) for trial in block)
    for out, trial in zip(active, trials, strict=True):
        x[...] = trial.T
        x -= trial[:, 0].astype(float)  # so a flat channel is exactly zero
        x -= ones @ x / len(x)
        x *= x
        np.greater(x, threshold**2 * (ones @ x) / len(x), out=out)
    return active


def _transitions(active: Array, duration: int, out: Array) -> None:
    edges = np.flatnonzero(np.diff(active.any(axis=1), prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    starts, steps = edges[::2][lengths >= duration], lengths[lengths >= duration] - 1
    if not len(starts):
        return
    firsts = np.cumsum(steps) - steps
    times = np.arange(steps.sum()) + np.repeat(starts - firsts, steps)
    now = active[times].astype(float)
    shares = 1 / (np.maximum(np.add.reduceat(now, firsts), 1) * len(starts))
    now *= np.repeat(shares, steps, axis=0)
    np.matmul(now.T, active[times + 1].astype(float), out=out)
