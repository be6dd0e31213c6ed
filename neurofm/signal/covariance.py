"""Covariances of many trials at once. scikit-learn's estimators take one at a time."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from neurofm.signal import Array
from neurofm.signal.trial_info import Signals

CovarianceEstimator = Literal["oas", "ledoit-wolf", "sample"]

_RIDGE = 1e-10  # the least shrinkage, which keeps a singular covariance positive definite
_BLOCK_VALUES = 2**19


def blocks(X: Signals, dtype: type | None = float) -> Iterator[Array]:
    """Trials, a few at a time, so that work on them stays in the cache."""
    size = max(1, _BLOCK_VALUES // int(np.prod(X.shape[1:])))
    return (np.asarray(X[at : at + size], dtype) for at in range(0, len(X), size))


def covariances(X: Array, estimator: CovarianceEstimator = "oas") -> Array:
    """Map (..., channel, time) to positive definite (..., channel, channel)."""
    X = X - X.mean(axis=-1, keepdims=True)
    n_chans, n_times = X.shape[-2:]
    sample = X @ X.mT / n_times
    power = np.trace(sample, axis1=-2, axis2=-1) / n_chans
    energy = np.einsum("...ij,...ij->...", sample, sample)
    if estimator == "oas":
        share = _ratio(
            energy + (n_chans * power) ** 2, (n_times + 1) * (energy - n_chans * power**2)
        )
    elif estimator == "ledoit-wolf":
        share = ledoit_wolf_share(np.einsum("...ct,...ct->...t", X, X), energy, n_chans)
    else:
        share = np.zeros_like(power)
    share = np.maximum(share, _RIDGE)
    sample *= (1 - share)[..., None, None]
    np.einsum("...ii->...i", sample)[...] += np.maximum(share * power, 1e-100)[..., None]
    return sample


def ledoit_wolf_share(norms: Array, energy: Array, n_features: int) -> Array:
    """The shrinkage, from each centred sample's squared norm and their covariance's."""
    noise = (np.mean(norms**2, axis=-1) - energy) / norms.shape[-1]
    return _ratio(noise, energy - norms.mean(axis=-1) ** 2 / n_features)


def delay_embedding(X: Array, order: int, lag: int) -> Array:
    """Stack `order` copies of (..., channel, time), each `lag` samples on from the last.

    As in MOABB, the copies are `order * lag` samples shorter than the trial.
    """
    if order == 1:
        return X
    length = X.shape[-1] - order * lag
    return np.concatenate([X[..., at : at + length] for at in range(0, order * lag, lag)], axis=-2)


def _ratio(above: Array, below: Array) -> Array:
    return np.clip(np.divide(above, below, out=np.ones_like(above), where=below > 0), 0, 1)
