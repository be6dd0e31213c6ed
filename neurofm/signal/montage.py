"""Matrices that take one set of electrodes to another."""

from collections.abc import Sequence

import numpy as np

from neurofm.signal import Array
from neurofm.signal.headmodel import lead_field
from neurofm.signal.positions import Position

NEIGHBOUR_RADIUS = 0.05  # metres
_NOISE = 1e-2  # sensor noise, as a share of the mean signal variance


def montage_map(source: Sequence[Position], target: Sequence[Position]) -> Array:
    """Weights (target, source) that estimate the potentials at `target` from those at `source`.

    The minimum-norm inverse takes the measured potentials to the cortex, and the forward model
    takes them back: G_t G_s' (G_s G_s' + noise I)^-1. Both are taken against the mean of the
    source electrodes, which is then added back. Each row so sums to one, and the estimate has
    the recording's own reference.
    """
    n = len(source)
    gains = lead_field((*source, *target)).reshape(n + len(target), -1)
    gains = gains - gains[:n].mean(axis=0)
    covariance = gains @ gains[:n].T
    noise = _NOISE * np.trace(covariance[:n]) / n * np.eye(n)
    weights = np.linalg.solve(covariance[:n] + noise, covariance[n:].T).T
    return weights - weights.mean(axis=1, keepdims=True) + 1 / n


def neighbour_map(source: Sequence[Position], target: Sequence[Position]) -> Array:
    """Weights (target, source): the mean of the sources within 5 cm, by inverse distance.

    A target with no such neighbour has a row of zeros.
    """
    distance = np.linalg.norm(np.array(target)[:, None] - np.array(source), axis=2)
    weights = (distance <= NEIGHBOUR_RADIUS) / np.maximum(distance, 1e-9)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
