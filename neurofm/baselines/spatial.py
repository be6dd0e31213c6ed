"""Spatial filters: common spatial patterns for rhythms, and XDAWN for evoked responses."""

import warnings

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from neurofm.baselines.sharing import shared
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import blocks, covariances
from neurofm.signal.paradigms import EVOKED
from neurofm.signal.trial_info import TrialInfo


class CSP(Step):
    """The log variance under common spatial patterns, in each band if there are several.

    Attributes:
        n_filters: How many spatial filters are kept.
        tikhonov: Above 0, regularised CSP (Lotte and Guan 2011), in square microvolts. Each
            class then gets half of `n_filters`, against the mean of the others.
    """

    TAKES, GIVES = ("covariances", "stacks"), "vectors"

    n_filters: PositiveInt = 6
    tikhonov: NonNegativeFloat = 0.0

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        bands = X.reshape(len(X), -1, *X.shape[-2:]).swapaxes(0, 1)
        return {"filters": np.stack([self._filters(band, y) for band in bands])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        filters = state["filters"]
        projected = filters @ X.reshape(len(X), -1, *X.shape[-2:])
        return np.log(np.sum(projected * filters, axis=-1)).reshape(len(X), -1)

    def _filters(self, X: Array, y: Array) -> Array:
        from scipy.linalg import eigh

        if not self.tikhonov:
            return _all_filters(X, y)[: self.n_filters]
        means = np.stack([X[y == label].mean(axis=0) for label in np.unique(y)])
        others = (means.sum(axis=0) - means) / (len(means) - 1) + self.tikhonov * np.eye(X.shape[1])
        best = (eigh(mean, rest)[1].T[::-1] for mean, rest in zip(means, others, strict=True))
        return np.vstack([filters[: max(1, self.n_filters // 2)] for filters in best])


@shared
def _all_filters(X: Array, y: Array) -> Array:
    from pyriemann import spatialfilters

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Convergence not reached")  # of its fixed 20 sweeps
        return spatialfilters.CSP(X.shape[1]).fit(X, y).filters_


class Xdawn(Step):
    """Filters that raise each class's mean response above the rest (Rivet et al. 2009).

    Attributes:
        n_filters: For each class.
        templates: Put the filtered mean responses above each trial, for its covariance.
        last_class: Filter for the last class alone: the target, or c-VEP's bit 1.
    """

    TAKES, GIVES = ("signals",), "signals"
    PARADIGMS = EVOKED

    n_filters: PositiveInt = 4
    templates: bool = False
    last_class: bool = False

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from pyriemann import spatialfilters

        X = np.asarray(X, dtype=float)
        baseline = covariances(np.hstack(list(X)), "sample")  # pyRiemann's own can be singular
        classes = np.unique(y)[-1:] if self.last_class else None
        fitted = spatialfilters.Xdawn(self.n_filters, classes, baseline_cov=baseline).fit(X, y)
        return {"filters": fitted.filters_} | ({"means": fitted.evokeds_} if self.templates else {})

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        filtered = np.concatenate([state["filters"] @ block for block in blocks(X)])
        return _under(state["means"], filtered) if self.templates else filtered


class Templates(Step):
    """Each class's mean response, or its first `svd` components, above each trial."""

    TAKES, GIVES = ("signals",), "signals"
    PARADIGMS = EVOKED

    svd: PositiveInt | None = None

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from pyriemann.estimation import ERPCovariances

        return {"means": ERPCovariances(svd=self.svd).fit(np.asarray(X, dtype=float), y).P_}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return _under(state["means"], np.asarray(X))


def _under(templates: Array, X: Array) -> Array:
    return np.concatenate([np.broadcast_to(templates, (len(X), *templates.shape)), X], axis=1)
