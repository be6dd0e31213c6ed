"""Covariances, their tangent space, and the classifiers that work by Riemannian distance."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from einops import rearrange
from pydantic import PositiveInt

from neurofm.baselines.linear import shrinkage_lda
from neurofm.baselines.sharing import Pool, shared
from neurofm.baselines.step import Kind, Split, State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import CovarianceEstimator, blocks, covariances, delay_embedding
from neurofm.signal.geometry import Chart, chart_at, chart_at_mean, rough_mean, squared_distances
from neurofm.signal.trial_info import Signals, TrialInfo

_SEARCH_TOLERANCE = 1e-2  # for the means of inner folds, and a pool's


class Covariance(Step):
    """Each trial's covariance; above `order` 1, the augmented one (Carrara and Papadopoulo 2024).

    Attributes:
        estimator: How the covariance is shrunk. `sample` leaves it as it is.
        order: How many delayed copies of the channels are stacked.
        lag: The samples from each copy to the next.
        per_band: A covariance for each band of a bank, rather than one across them.
        limit: As in MOABB, pass over an order or lag above 5 with more than 60 channels, and
            above 3 with more than 100.
    """

    TAKES, GIVES, LEARNS = ("signals",), "covariances", False

    estimator: CovarianceEstimator = "oas"
    order: PositiveInt = 1
    lag: PositiveInt = 1
    per_band: bool = False
    limit: bool = False

    @property
    def gives(self) -> Kind:
        return "stacks" if self.per_band else "covariances"

    def effective(self, info: TrialInfo) -> Self | None:
        most = 3 if info.n_chans > 100 else 5 if info.n_chans > 60 else np.inf
        if self.order == 1:
            return self.replace(lag=1)
        too_large = self.limit and max(self.order, self.lag) > most
        return None if too_large or self.order * self.lag > info.n_times - 2 else self

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        n_bands = info.n_bands if self.per_band else None
        return trial_covariances(X, self.estimator, self.order, self.lag, n_bands)


@shared
def trial_covariances(
    X: Signals, estimator: CovarianceEstimator, order: int, lag: int, n_bands: int | None
) -> Array:
    size = order * X.shape[1] // (n_bands or 1)
    out, at = np.empty((len(X), *([n_bands] if n_bands else []), size, size)), 0
    for block in blocks(X):
        signals = rearrange(block, "n (b c) t -> n b c t", b=n_bands) if n_bands else block
        out[at : at + len(block)] = covariances(delay_embedding(signals, order, lag), estimator)
        at += len(block)
    return out


class Tangent(Step):
    """The tangent space at the training trials' Riemannian mean, or one for each band, joined."""

    TAKES, GIVES = ("covariances", "stacks"), "vectors"
    NEEDS_CLASSES = False

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        return self.fit_apply(X, y, info)[0]

    def fit_apply(self, X: Array, y: Array, info: TrialInfo) -> tuple[State, Array]:
        return _state_and_vectors(X, [_mean_and_vectors(band) for band in _bands(X)])

    def fit_apply_in(self, pool: Pool, X: Array, y: Array, info: TrialInfo) -> tuple[State, Array]:
        found = []
        for band, own in enumerate(_bands(X)):
            start = pool.through(_chart_near_mean, band).values.take(pool.rows)
            found.append(_mean_and_vectors_from(own, *start))
        return _state_and_vectors(X, found)

    def adapted(self, state: State, X: Array, info: TrialInfo) -> State:
        """The mean moves towards that of the unlabelled trials, by their share of all."""
        from pyriemann.geometry.geodesic import geodesic_riemann

        share = len(X) / (len(X) + state["count"][0])
        pairs = zip(_bands(state["reference"][None]), _bands(X), strict=True)
        moved = [geodesic_riemann(old[0], chart_at_mean(new).point, share) for old, new in pairs]
        return state | {"reference": np.reshape(moved, X.shape[1:])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        references = state["reference"] if X.ndim == 4 else [state["reference"]]
        return _joined([_vectors(*pair) for pair in zip(references, _bands(X), strict=True)])

    def on_folds(
        self, inputs: Sequence[Array], y: Array, splits: Sequence[Split], info: TrialInfo
    ) -> list[Array]:
        if inputs[0] is not inputs[-1]:
            return super().on_folds(inputs, y, splits, info)
        trains = [train for train, _ in splits]
        by_band = [_fold_vectors(band, *trains) for band in _bands(inputs[0])]
        return [_joined(fold) for fold in zip(*by_band, strict=True)]


def _bands(X: Array) -> list[Array]:
    """Each band's covariances (trial, channel, channel)."""
    return [X] if X.ndim == 3 else [np.ascontiguousarray(band) for band in X.swapaxes(0, 1)]


def _joined(vectors: Sequence[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else np.hstack(vectors)


def _state_and_vectors(X: Array, by_band: Sequence[tuple[Array, Array]]) -> tuple[State, Array]:
    references, vectors = zip(*by_band, strict=True)
    state = {"reference": np.reshape(references, X.shape[1:]), "count": np.array([len(X)])}
    return state, _joined(vectors)


def _chart_near_mean(X: Array, band: int) -> Chart:
    return chart_at_mean(_bands(X)[band], tolerance=_SEARCH_TOLERANCE)


@shared
def _mean_and_vectors_from(matrices: Array, *start: Any) -> tuple[Array, Array]:
    chart = chart_at_mean(matrices, start=Chart(*start))
    return chart.point, chart.vectors


@shared
def _mean_and_vectors(matrices: Array) -> tuple[Array, Array]:
    chart = chart_at_mean(matrices)
    return chart.point, chart.vectors


@shared
def _vectors(reference: Array, matrices: Array) -> Array:
    return chart_at(reference, matrices).vectors


@shared
def _fold_vectors(matrices: Array, *trains: Array) -> tuple[Array, ...]:
    """The folds' means lie close together, so one chart is a good start for them all."""
    start = chart_at(rough_mean(matrices), matrices)
    return tuple(
        chart_at_mean(matrices, train, start, _SEARCH_TOLERANCE).vectors for train in trains
    )


class MDM(Step):
    """The class whose Riemannian mean is nearest (Barachant et al. 2012)."""

    TAKES, GIVES = ("covariances",), "scores"

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        return {"means": np.stack([chart_at_mean(X[y == label]).point for label in np.unique(y)])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return -np.stack([squared_distances(mean, X) for mean in state["means"]], axis=1)


class FgMDM(Step):
    """MDM, after keeping only the tangent directions that LDA finds (Barachant et al. 2010).

    With two classes one direction is left. Its matrices commute, so distances are plain ones.
    """

    TAKES, GIVES = ("vectors",), "scores"

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        weights, _ = shrinkage_lda(X, y)
        basis = np.linalg.svd(weights, full_matrices=False)[2][: len(weights) - 1]
        if len(basis) == 1:
            return {
                "basis": basis,
                "means": np.stack([X[y == k].mean(0) @ basis.T for k in (0, 1)]),
            }
        return {"basis": basis, **MDM().fit(_filtered(X, basis), y, info)}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        if len(basis := state["basis"]) == 1:
            return -((X @ basis.T - state["means"].T) ** 2)
        return MDM().apply(state, _filtered(X, basis), info)


def _filtered(vectors: Array, basis: Array) -> Array:
    from pyriemann.geometry.base import expm
    from pyriemann.geometry.tangentspace import unupper

    return expm(unupper(vectors @ basis.T @ basis))
