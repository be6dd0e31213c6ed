"""LDA for evoked responses, with a noise that is the same at all times of a trial."""

import numpy as np

from neurofm.baselines.linear import per_class
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import blocks
from neurofm.signal.paradigms import EVOKED
from neurofm.signal.trial_info import TrialInfo


class ToeplitzLDA(Step):
    """Block-Toeplitz LDA (Sosulski and Tangermann 2022).

    The covariance of all the samples is shrunk, as by Ledoit and Wolf. Then each lag's blocks are
    averaged, and tapered to nothing at the longest lag.
    """

    TAKES, GIVES = ("signals",), "scores"
    PARADIGMS = EVOKED

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        X = np.asarray(X, dtype=float)
        means = np.stack([X[y == label].mean(axis=0) for label in np.unique(y)])
        shares = np.unique(y, return_counts=True)[1] / len(y)
        residuals = X - means[np.unique(y, return_inverse=True)[1]]
        return _solved({"means": means, "shares": shares, **_noise(residuals)})

    def adapted(self, state: State, X: Array, info: TrialInfo) -> State:
        """The noise of the labelled and the unlabelled trials, each weighted by their number."""
        if len(X) < 2:
            return state
        X = np.asarray(X, dtype=float)
        more = _noise(X - X.mean(axis=0))
        share = more["count"] / (state["count"] + more["count"])
        return _solved(state | {"lags": (1 - share) * state["lags"] + share * more["lags"]})

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        scores = [np.tensordot(block, state["weights"], ((1, 2), (1, 2))) for block in blocks(X)]
        return per_class(np.concatenate(scores) + state["bias"])


def _noise(residuals: Array) -> State:
    """The shrunk and tapered covariance of each lag, as (lag, channel, channel)."""
    n_trials, n_chans, n_times = residuals.shape
    variances = residuals.var(axis=0)
    share = _shrinkage(residuals / np.sqrt(np.where(variances > 0, variances, 1)))
    lags = np.stack(
        [
            np.tensordot(residuals[..., lag:], residuals[..., : n_times - lag], ((0, 2), (0, 2)))
            for lag in range(n_times)
        ]
    )
    lags *= (1 - share) / (n_trials * n_times)  # not over each lag's own count, which is the taper
    floor = 1e-10 * variances.mean() + 1e-100  # for a flat channel
    lags[0] += np.diag(share * variances.mean(axis=1)) + floor * np.eye(n_chans)
    return {"lags": lags * n_trials / (n_trials - 1), "count": np.array([n_trials])}


def _shrinkage(standardised: Array) -> float:
    """The share of the way to a diagonal covariance that is expected to fit best."""
    vectors = standardised.reshape(len(standardised), -1)
    n_trials, n_features = vectors.shape
    gram = vectors @ vectors.T if n_trials < n_features else vectors.T @ vectors
    norms, energy = np.sum(vectors**2, axis=1), np.sum(gram**2)
    variance = (np.sum(norms**2) - energy / n_trials) / (n_trials - 1)
    distance = energy - norms.sum() ** 2 / n_features
    return float(np.clip(n_trials * variance / distance, 1e-10, 1)) if distance > 0 else 1.0


def _solved(state: State) -> State:
    from scipy.linalg import solve

    lags, means = state["lags"], state["means"]
    n_classes, n_chans, n_times = means.shape
    times = np.arange(n_times)
    both_ways = np.concatenate([lags[:0:-1].mT, lags])
    covariance = both_ways[times[:, None] - times + n_times - 1].transpose(2, 0, 3, 1)
    size = n_chans * n_times
    columns = means.reshape(n_classes, size).T
    weights = solve(covariance.reshape(size, size), columns, assume_a="pos").T.reshape(means.shape)
    bias = np.log(state["shares"]) - np.sum(weights * means, axis=(1, 2)) / 2
    return state | {"weights": weights, "bias": bias}
