"""Plain features of signals, and choosing among features."""

from typing import Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from neurofm.baselines.step import State, Step
from neurofm.signal import Array
from neurofm.signal.covariance import blocks
from neurofm.signal.trial_info import TrialInfo


class LogVariance(Step):
    """Each channel's log variance. It leaves out the first `skip` channels."""

    TAKES, GIVES, LEARNS = ("signals",), "vectors", False

    skip: NonNegativeInt = 0

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        variances = np.concatenate([block[:, self.skip :].var(axis=2) for block in blocks(X)])
        return np.log(np.maximum(variances, 1e-12 * variances.max(axis=1, keepdims=True) + 1e-100))


class Means(LogVariance):
    """Each channel's mean in each of `n_bins` stretches of the trial, and its log variance."""

    n_bins: PositiveInt = 20

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        edges = np.unique(np.linspace(0, X.shape[2], self.n_bins + 1).astype(int))
        sums = [np.add.reduceat(block[:, self.skip :], edges[:-1], axis=2) for block in blocks(X)]
        means = [each / np.diff(edges) for each in sums]
        return np.hstack([np.concatenate(means).reshape(len(X), -1), super().apply(state, X, info)])


class Flatten(Step):
    TAKES, GIVES, LEARNS = ("signals", "covariances"), "vectors", False

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return np.asarray(X, dtype=float).reshape(len(X), -1)


class Standardise(Step):
    TAKES, GIVES, NEEDS_CLASSES = ("vectors",), "vectors", False

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        return {"mean": X.mean(axis=0), "scale": np.where(np.ptp(X, axis=0), X.std(axis=0), 1)}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return (X - state["mean"]) / state["scale"]


class Select(Step):
    """The features with the most mutual information with the label.

    `mrmr` (Ding and Peng 2005) adds, each time, the feature with the highest F statistic over its
    mean correlation with those already chosen.

    Attributes:
        method: How the features are ranked.
        n_features: How many are kept.
    """

    TAKES, GIVES = ("vectors",), "vectors"

    method: Literal["mutual-information", "mrmr"] = "mutual-information"
    n_features: PositiveInt = 10

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn.feature_selection import mutual_info_classif

        if self.method == "mrmr":
            return {"columns": _mrmr(X, y, min(self.n_features, X.shape[1]))}
        information = mutual_info_classif(X, y, random_state=info.fold_seed)
        return {"columns": np.sort(np.argsort(information, kind="stable")[-self.n_features :])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return X[:, state["columns"]]


def _mrmr(X: Array, y: Array, count: int) -> Array:
    from sklearn.feature_selection import f_classif

    relevance = np.nan_to_num(f_classif(X, y)[0])
    redundancy = np.maximum(np.nan_to_num(np.abs(np.corrcoef(X.T))), 1e-3)
    chosen = [int(relevance.argmax())]
    while len(chosen) < count:
        merit = relevance / redundancy[chosen].mean(axis=0)
        merit[chosen] = -1
        chosen.append(int(merit.argmax()))
    return np.sort(chosen)
