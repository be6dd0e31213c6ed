"""FUCONE (Corsi et al. 2022): a stack of classifiers on covariance and two coherences."""

import numpy as np
from pydantic import Field

from neurofm.baselines.linear import Logistic
from neurofm.baselines.riemann import Tangent
from neurofm.baselines.step import State, Step, inner_splits
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.covariance import blocks, covariances
from neurofm.signal.trial_info import TrialInfo, TrialOrigins

_N_FOLDS = 5


class Connectivity(Step):
    """(trial, 3, channel, channel): covariance, instantaneous coherence and imaginary coherence.

    The coherences are means over the band, from half-overlapping windows of about a second.
    """

    TAKES, GIVES, LEARNS = ("signals",), "stacks", False

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return np.concatenate([_connectivity(block, info) for block in blocks(X)])


def _connectivity(X: Array, info: TrialInfo) -> Array:
    from pyriemann.geometry.base import nearest_sym_pos_def
    from pyriemann.geometry.covariance import cross_spectrum

    (low, high), nyquist = info.band or (None, None), info.sfreq / 2
    window = min(round(info.sfreq), info.n_times // 2)
    spectra, hertz = cross_spectrum(X, window, 0.5, low, min(high or nyquist, nyquist), info.sfreq)
    if not len(hertz):
        raise InputError("The trials are too short for coherence in this band.")
    power = np.einsum("nccf->ncf", spectra).real
    products = np.maximum(power[:, :, None] * power[:, None], 1e-200)
    parts = [(part**2 / products).mean(axis=-1) for part in (spectra.real, spectra.imag)]
    return np.stack([covariances(X), *map(nearest_sym_pos_def, parts)], axis=1)


class Stack(Step):
    """Tangent space and an elastic net on each matrix; another on their held-out probabilities.

    Attributes:
        l1_ratio: The share of the elastic nets' penalty that is L1.
    """

    TAKES, GIVES = ("stacks",), "scores"
    MAY_SQUEEZE = True

    l1_ratio: float = Field(0.15, ge=0, le=1)

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        return self.fit_last(X, y, TrialOrigins.unknown(len(y)), info)

    def fit_last(self, X: Array, y: Array, origins: TrialOrigins, info: TrialInfo) -> State:
        folds = inner_splits(y, origins, info.fold_seed, _N_FOLDS)
        parts = [
            (test, self._chances(self._members(X[train], y[train], info), X[test], info))
            for train, test in folds
        ]
        rows, chances = (np.concatenate(each) for each in zip(*parts, strict=True))
        final = Logistic(l1_ratio=self.l1_ratio).fit(chances[np.argsort(rows)], y, info)
        return self._members(X, y, info) | {f"final_{key}": each for key, each in final.items()}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        final = {key: state[f"final_{key}"] for key in ("weights", "bias")}
        return Logistic().apply(final, self._chances(state, X, info), info)

    def _members(self, X: Array, y: Array, info: TrialInfo) -> State:
        states = []
        for matrices in X.swapaxes(0, 1):
            tangent, vectors = Tangent().fit_apply(matrices, y, info)
            states.append(tangent | Logistic(l1_ratio=self.l1_ratio).fit(vectors, y, info))
        return {key: np.stack([state[key] for state in states]) for key in states[0]}

    def _chances(self, state: State, X: Array, info: TrialInfo) -> Array:
        from scipy.special import softmax

        columns = []
        for number, matrices in enumerate(X.swapaxes(0, 1)):
            own = {key: state[key][number] for key in ("reference", "weights", "bias")}
            scores = Logistic().apply(own, Tangent().apply(own, matrices, info), info)
            columns.append(softmax(scores, axis=1)[:, int(scores.shape[1] == 2) :])
        return np.hstack(columns)
