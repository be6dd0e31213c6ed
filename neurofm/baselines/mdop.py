"""A delay embedding chosen from the dynamics, by maximising derivatives on projection.

Nichkawde 2013, as Carrara and Papadopoulo 2024 apply it.
"""

from typing import Any

import numpy as np
from pydantic import PositiveInt

from neurofm.baselines.riemann import trial_covariances
from neurofm.baselines.sharing import shared
from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import CovarianceEstimator
from neurofm.signal.trial_info import TrialInfo

_FALSE_GROWTH = 2  # of a neighbour's distance (Hegger and Kantz 1999)
_FEW_FALSE = 0.05
_MOST_POINTS, _MOST_TRIALS = 1000, 200


class MDOP(Step):
    """Augmented covariances, with the mean order and lag that the training trials call for.

    Attributes:
        estimator: As for `covariance`.
        most_order, most_lag: The largest that it may choose.
    """

    TAKES, GIVES = ("signals",), "covariances"

    estimator: CovarianceEstimator = "oas"
    most_order: PositiveInt = 10
    most_lag: PositiveInt = 10

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        most_lag = max(1, min(self.most_lag, X.shape[2] // (2 * self.most_order)))
        rows = range(0, len(X), 1 + len(X) // _MOST_TRIALS)
        found = [delays(np.asarray(X[row]), most_lag, self.most_order) for row in rows]
        order = np.mean([len(each) for each in found])
        lag = np.mean([each.mean() for each in found])
        return {"order": np.array([round(order)]), "lag": np.array([round(lag)])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        order, lag = self.findings(state).values()
        return trial_covariances(X, self.estimator, order, lag, None)

    def findings(self, state: State) -> dict[str, Any]:
        return {key: int(state[key][0]) for key in ("order", "lag")}


@shared
def delays(signal: Array, most_lag: int, most_cycles: int) -> Array:
    """The delay of each cycle, for (channel, time). Their number is the embedding's dimension.

    A cycle tries the delay along which nearest neighbours part the most (the beta statistic).
    If that shows few of them to be false, the embedding was whole already, and the cycle is
    the last.
    """
    spread = signal.std(axis=1, keepdims=True)
    series = ((signal - signal.mean(axis=1, keepdims=True)) / np.where(spread, spread, 1)).T
    n = len(series) - most_lag
    asked = np.arange(0, n, 1 + n // _MOST_POINTS)
    points, found = series[:n].astype(float), list[int]()
    neighbours, distances = _nearest(points, asked, most_lag)
    while len(found) < min(most_cycles, most_lag):
        lags = [lag for lag in range(1, most_lag + 1) if lag not in found]
        apart = [np.linalg.norm(series[asked + k] - series[neighbours + k], axis=1) for k in lags]
        found.append(lags[int(np.log(np.array(apart) + 1e-12).mean(axis=1).argmax())])
        points, before = np.hstack([points, series[found[-1] : found[-1] + n]]), distances
        neighbours, distances = _nearest(points, asked, most_lag)
        if np.mean(distances > _FALSE_GROWTH * before) < _FEW_FALSE:
            break
    return np.array(found)


def _nearest(points: Array, asked: Array, theiler: int) -> tuple[Array, Array]:
    """Each asked point's nearest one that is over `theiler` samples away, and its distance."""
    norms = np.sum(points**2, axis=1)
    squares = norms[asked, None] + norms - 2 * points[asked] @ points.T
    squares[np.abs(asked[:, None] - np.arange(len(points))) <= theiler] = np.inf
    return squares.argmin(axis=1), np.sqrt(np.maximum(squares.min(axis=1), 0))
