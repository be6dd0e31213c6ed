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

    Attributes:
        n_harmonics: The multiples of each frequency that it looks for, the first included.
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
        return {"threshold": _idle_threshold(self._correlations(X, info), y, info, (0, 1))}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return _with_idle(self._correlations(X, info), state["threshold"], info)

    def _correlations(self, X: Array, info: TrialInfo) -> Array:
        """(trial, class), with zeros for a class that has no stimulus."""
        bases, found = _basis(np.asarray(X, dtype=float)), np.zeros((len(X), len(info.classes)))
        time = np.arange(info.n_times) / info.sfreq
        for label, name in enumerate(info.classes):
            if hertz := frequency(name):
                phases = 2 * np.pi * hertz * np.arange(1, self.n_harmonics + 1)[:, None] * time
                found[:, label] = _correlation(bases, np.vstack([np.sin(phases), np.cos(phases)]))
        return found


class FilterBankCCA(CCA):
    """CCA in each band of a bank, as a weighted sum of squares (Chen et al. 2015).

    EEG has more power at some frequencies, so CCA leans to those. Each frequency therefore loses
    what it scores in the training trials of the other classes.
    """

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        evidence = self._evidence(X, info)
        usual = np.array([own[y != label].mean() for label, own in enumerate(evidence.T)])
        state = {"usual": usual, "quiet": _lower_mean(evidence), "count": np.array([len(X)])}
        return state | {"threshold": _idle_threshold(evidence - usual, y, info, (-1, 1))}

    def adapted(self, state: State, X: Array, info: TrialInfo) -> State:
        """A frequency's usual score follows its lower scores, which come from other classes."""
        share = len(X) / (len(X) + state["count"][0])
        change = _lower_mean(self._evidence(X, info)) - state["quiet"]
        return state | {"usual": state["usual"] + share * change}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return _with_idle(self._evidence(X, info) - state["usual"], state["threshold"], info)

    def _evidence(self, X: Array, info: TrialInfo) -> Array:
        bands = _centred_bands(X, info).swapaxes(0, 1)
        squares = [self._correlations(band, info) ** 2 for band in bands]
        return np.tensordot(_band_weights(info.n_bands), squares, 1)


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
        weights = _SHARPNESS * _band_weights(info.n_bands)
        return einsum(trials, means, weights, "n b v, k b v, b -> n k")


def _is_idle(info: TrialInfo) -> Array:
    return np.array([not frequency(name) for name in info.classes])


def _idle_threshold(evidence: Array, y: Array, info: TrialInfo, limits: tuple[int, int]) -> Array:
    """The evidence below which the class with no stimulus wins, to classify these trials best."""
    if not (is_idle := _is_idle(info)).any():
        return np.zeros(1)
    evidence = np.where(is_idle, limits[0], evidence)
    order = np.argsort(best := evidence.max(axis=1))
    gains = is_idle[y].astype(int) - (evidence.argmax(axis=1) == y)
    edges = np.concatenate([limits[:1], (best[order][1:] + best[order][:-1]) / 2, limits[1:]])
    return edges[[np.cumsum([0, *gains[order]]).argmax()]]


def _with_idle(evidence: Array, threshold: Array, info: TrialInfo) -> Array:
    return _SHARPNESS * np.where(_is_idle(info), threshold, evidence)


def _lower_mean(evidence: Array) -> Array:
    """Each column's mean over its lower half."""
    return np.sort(evidence, axis=0)[: (len(evidence) + 1) // 2].mean(axis=0)


def _band_weights(n_bands: int) -> Array:
    """Higher harmonics are weaker. These are the weights of Chen et al. 2015, over their sum."""
    weights = np.arange(1, n_bands + 1) ** -1.25 + 0.25
    return weights / weights.sum()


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
