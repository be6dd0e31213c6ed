"""Bringing sessions to a common mean covariance and scale, from their unlabelled trials."""

from typing import Literal, NamedTuple

import numpy as np
from einops import rearrange
from scipy.linalg import block_diag

from neurofm.config.settings import Settings
from neurofm.signal import Array
from neurofm.signal.covariance import CovarianceEstimator, blocks, covariances
from neurofm.signal.geometry import chart_at_mean
from neurofm.signal.trial_info import Signals

_EMPTY = 1e-9  # of the largest variance. An average reference leaves such a direction


class Affine(NamedTuple):
    """Maps (..., channel, time) to the same shape."""

    matrix: Array
    offset: Array

    def __call__(self, X: Array) -> Array:
        return self.matrix.astype(np.float32) @ X + self.offset.astype(np.float32)[:, None]


class Alignment(Settings):
    """What a model takes from each session.

    Attributes:
        method: Whiten by the session's arithmetic mean covariance (He and Wu 2020), or by its
            Riemannian one (Zanini et al. 2018).
        zscore: Then give each channel zero mean and unit variance over the session.
        covariances: Recentre an SPD network's input on the session's Riemannian mean.
        batch_norm: Take a network's batch-norm statistics from the session that it decodes.
    """

    method: Literal["euclidean", "riemann"] | None = None
    zscore: bool = False
    covariances: bool = False
    batch_norm: bool = False

    @property
    def maps_signals(self) -> bool:
        return bool(self.method) or self.zscore

    @property
    def adapts(self) -> bool:
        return self != Alignment()

    def estimate(self, X: Signals, n_bands: int = 1) -> Affine:
        """The map for trials (trial, channel, time). Each band of a bank is whitened alone."""
        matrix = np.eye(X.shape[1])
        if self.method:
            matrix = block_diag(*map(_whitener, self._means(X, n_bands)))
        if not self.zscore:
            return Affine(matrix, np.zeros(len(matrix)))
        sums = np.zeros((2, len(matrix)))
        for block in blocks(X):
            aligned = matrix @ block if self.method else block
            sums += aligned.sum(axis=(0, 2)), np.einsum("nct,nct->c", aligned, aligned)
        mean, square = sums / (len(X) * X.shape[2])
        gain = _inverse_root(square - mean**2)
        return Affine(gain[:, None] * matrix, -gain * mean)

    def _means(self, X: Signals, n_bands: int) -> list[Array]:
        # Shrinkage would leave a part of a session's own mixing in. A geometric mean of singular
        # covariances needs it, though.
        singular = n_bands > 1 or X.shape[2] < 2 * X.shape[1]
        estimator: CovarianceEstimator = (
            "oas" if self.method == "riemann" and singular else "sample"
        )
        parts = (rearrange(block, "n (b c) t -> b n c t", b=n_bands) for block in blocks(X))
        bands = np.concatenate([covariances(part, estimator) for part in parts], axis=1)
        if self.method == "riemann":
            return [chart_at_mean(band).point for band in bands]
        return list(bands.mean(axis=1))


def _whitener(covariance: Array) -> Array:
    values, axes = np.linalg.eigh(covariance)
    return (axes * _inverse_root(values)) @ axes.T


def _inverse_root(variances: Array) -> Array:
    """Zero where there is no signal, which would otherwise be blown up."""
    return np.where(variances > _EMPTY * variances.max(), variances, np.inf) ** -0.5
