"""SSVEP classifiers that correlate a trial with a reference for each class."""

from typing import Self

import numpy as np
from einops import einsum, rearrange
from pydantic import PositiveInt

from neurofm.baselines.step import State, Step
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.covariance import covariances
from neurofm.signal.paradigms import FLICKERING
from neurofm.signal.trial_info import LOWEST_STIMULUS, TrialInfo, frequency

_SHARPNESS = 10  # correlations differ by tenths, and their softmax is to look like a choice


class _Correlator(Step):
    TAKES, GIVES = ("signals",), "scores"
    PARADIGMS = FLICKERING


class CCA(_Correlator):
    """Canonical correlation with sines and cosines (Lin et al. 2006).

    A class with no stimulus wins below the threshold that classifies the training trials best.
    """

    n_harmonics: PositiveInt = 3

    def effective(self, info: TrialInfo) -> Self:
        hertz = [each for name in info.classes if (each := frequency(name))]
        if len(hertz) < len(info.classes) - 1 or min(hertz) <= LOWEST_STIMULUS:
            raise InputError(
                "cca needs classes that are named by their frequency in Hz, and gets "
                f"{joined(info.classes)}. Set --task.classes, as in '{{13: 1, 17: 2}}'."
            )
        return self

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        idle = [label for label, name in enumerate(info.classes) if not frequency(name)]
        if not idle:
            return {"threshold": np.zeros(1)}
        found = self.apply({"threshold": np.zeros(1)}, X, info) / _SHARPNESS
        order = np.argsort(best := found.max(axis=1))
        gains = (y == idle[0]).astype(int) - (found.argmax(axis=1) == y)
        edges = np.concatenate([[0], (best[order][1:] + best[order][:-1]) / 2, [1]])
        return {"threshold": edges[[np.cumsum([0, *gains[order]]).argmax()]]}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        bases, columns = _basis(np.asarray(X, dtype=float)), []
        time = np.arange(info.n_times) / info.sfreq
        for hertz in map(frequency, info.classes):
            if hertz is None:
                columns.append(np.full(len(X), state["threshold"][0]))
                continue
            phases = 2 * np.pi * hertz * np.arange(1, self.n_harmonics + 1)[:, None] * time
            columns.append(_correlation(bases, np.vstack([np.sin(phases), np.cos(phases)])))
        return _SHARPNESS * np.stack(columns, axis=1)


class MsetCCA(_Correlator):
    """Canonical correlation with what a class's training trials share (Zhang et al. 2014)."""

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from scipy.linalg import eigh

        bases = _basis(np.asarray(X, dtype=float))
        # Over orthonormal bases, the sum of correlations peaks at the first singular vector.
        stacks = (np.vstack(list(bases[y == label])) for label in np.unique(y))
        last = [info.n_times - 1] * 2
        return {"shared": np.stack([eigh(b.T @ b, subset_by_index=last)[1].T for b in stacks])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        bases = _basis(np.asarray(X, dtype=float))
        return _SHARPNESS * np.stack(
            [_correlation(bases, each) for each in state["shared"]], axis=1
        )


class TRCA(_Correlator):
    """Ensemble task-related component analysis, over a bank's bands (Nakanishi et al. 2018)."""

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        bands = _centred_bands(X, info)
        classes = [bands[y == label] for label in np.unique(y)]
        filters = [[_reproducible(own[:, b]) for own in classes] for b in range(info.n_bands)]
        return {"filters": np.array(filters), "means": np.stack([own.mean(0) for own in classes])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        trials, means = (
            _unit(rearrange(state["filters"] @ each, "n b f t -> n b (f t)"))
            for each in (_centred_bands(X, info), state["means"])
        )
        weights = np.arange(1, info.n_bands + 1) ** -1.25 + 0.25
        weights *= _SHARPNESS / weights.sum()
        return einsum(trials, means, weights, "n b v, k b v, b -> n k")


def _reproducible(trials: Array) -> Array:
    """The filter whose output covaries most from trial to trial."""
    from scipy.linalg import eigh

    summed = covariances(trials.sum(axis=0), "sample")
    within = covariances(trials, "sample").sum(axis=0)
    best = eigh(summed, within)[1][:, -1]
    return best / np.linalg.norm(best)


def _centred_bands(X: Array, info: TrialInfo) -> Array:
    bands = rearrange(np.asarray(X, dtype=float), "n (b c) t -> n b c t", b=info.n_bands)
    return bands - bands.mean(axis=-1, keepdims=True)


def _basis(X: Array) -> Array:
    """Orthonormal rows that span those of (..., row, time), and zeros for any that add nothing."""
    _, values, rows = np.linalg.svd(X - X.mean(axis=-1, keepdims=True), full_matrices=False)
    return rows * (values > 1e-5 * values[..., :1])[..., None]


def _correlation(bases: Array, reference: Array) -> Array:
    return np.linalg.svd(bases @ _basis(reference).T, compute_uv=False)[:, 0]


def _unit(X: Array) -> Array:
    return X / np.maximum(np.linalg.norm(X, axis=-1, keepdims=True), 1e-100)
