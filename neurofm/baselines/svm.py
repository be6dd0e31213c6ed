"""Support vector machines. libsvm gets a kernel that BLAS has computed, once for a whole search."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import PositiveFloat

from neurofm.baselines.linear import per_class
from neurofm.baselines.step import Split, State, Step
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from sklearn.svm import SVC

_MOST_TRIALS = 10_000  # whose kernel is held in memory


class SVM(Step):
    """A support vector machine, as `SVC`. With more than two classes, the scores are its votes.

    Attributes:
        C: The inverse of the penalty's strength.
        kernel: Gaussian or linear.
    """

    TAKES, GIVES = ("vectors",), "scores"
    MAY_SQUEEZE = True

    C: PositiveFloat = 1.0
    kernel: Literal["rbf", "linear"] = "rbf"

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn.svm import SVC

        gamma = _gamma(X)
        if len(X) > _MOST_TRIALS:
            support, weights, bias = _solve(SVC(C=self.C, kernel=self.kernel, gamma=gamma), X, y)
        else:
            kernel = _kernel(X, X, gamma if self.kernel == "rbf" else None)
            support, weights, bias = _solve(SVC(C=self.C, kernel="precomputed"), kernel, y)
        if self.kernel == "linear":
            return {"weights": weights @ X[support], "bias": bias}
        return {"weights": weights, "bias": bias, "support": X[support], "gamma": np.array([gamma])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return _votes(_decisions(state, X))

    def margins(self, state: State, X: Array, info: TrialInfo) -> Array:
        """Each class's mean margin against the others."""
        first, second = _pairs(n_classes := len(info.classes))
        return _decisions(state, X) @ (second - first) / n_classes

    @classmethod
    def held_out_scores(
        cls, candidates: Sequence[Self], X: Array, y: Array, split: Split, info: TrialInfo
    ) -> list[Array]:
        from sklearn.svm import SVC

        train, test = split
        if len(train) > _MOST_TRIALS:
            return super().held_out_scores(candidates, X, y, split, info)
        products = X @ X.T
        norms = np.diag(products)
        kernels = {"linear": products}
        if any(each.kernel == "rbf" for each in candidates):
            kernels["rbf"] = np.exp(-_gamma(X[train]) * (norms[:, None] + norms - 2 * products))
        scores = {}
        for name, kernel in kernels.items():
            among, across = kernel[np.ix_(train, train)], kernel[np.ix_(test, train)]
            is_bound = True  # once no weight is held back by C, a larger C changes nothing
            for bound in sorted({each.C for each in candidates if each.kernel == name}):
                if is_bound:
                    machine = SVC(C=bound, kernel="precomputed")
                    support, weights, bias = _solve(machine, among, y[train])
                    is_bound = np.abs(weights).max() >= bound
                scores[name, bound] = _votes(across[:, support] @ weights.T + bias)
        return [scores[each.kernel, each.C] for each in candidates]


def _decisions(state: State, X: Array) -> Array:
    """(trial, pair): the case for each pair's second class."""
    if "support" in state:
        X = _kernel(X, state["support"], state["gamma"][0])
    return X @ state["weights"].T + state["bias"]


def _pairs(n_classes: int) -> Array:
    """(2, pair, class): marks each pair's first class, and its second."""
    return np.eye(n_classes)[np.array(np.triu_indices(n_classes, 1))]


def _gamma(X: Array) -> float:
    variance = np.vdot(X, X) / X.size - X.mean() ** 2
    return float(1 / (X.shape[1] * variance)) if variance > 0 else 1.0


def _kernel(X: Array, others: Array, gamma: float | None) -> Array:
    products = X @ others.T
    if gamma is None:
        return products
    norms = np.einsum("nf,nf->n", X, X)[:, None] + np.einsum("nf,nf->n", others, others)
    return np.exp(-gamma * (norms - 2 * products))


def _solve(machine: "SVC", X: Array, y: Array) -> tuple[Array, Array, Array]:
    """The support's rows, and the weights and bias of each pair's case for its second class."""
    import sklearn

    with sklearn.config_context(skip_parameter_validation=True):
        machine.fit(X, y)
    if (n_classes := len(machine.classes_)) == 2:
        return machine.support_, machine.dual_coef_, machine.intercept_
    labels, dual = y[machine.support_], machine.dual_coef_
    weights = [
        dual[second - 1] * (labels == first) + dual[first] * (labels == second)
        for first, second in combinations(range(n_classes), 2)
    ]
    return machine.support_, -np.array(weights), -machine.intercept_


def _votes(decisions: Array) -> Array:
    if decisions.shape[1] == 1:
        return per_class(decisions)
    n_classes = round((1 + np.sqrt(1 + 8 * decisions.shape[1])) / 2)
    first, second = _pairs(n_classes)
    return (decisions < 0) @ first + (decisions >= 0) @ second
