"""Linear models, and a user's own scikit-learn estimator, as a pipeline's last step."""

import warnings
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat

from neurofm.baselines.step import Split, State, Step
from neurofm.config.imports import IMPORT_PATH, accepted, call, find
from neurofm.config.settings import Options
from neurofm.errors import InputError, warn_once
from neurofm.signal import Array
from neurofm.signal.covariance import ledoit_wolf_share
from neurofm.signal.trial_info import TrialInfo

_MANY_TRIALS = 500  # with fewer, scikit-learn's default solver is quick enough
_JITTER = 1e-10  # of a trial's squared norm. Tangent vectors sum to zero, and so are dependent
_TOLERANCE = 1e-6  # on the gradient


def per_class(decisions: Array) -> Array:
    """Scores (trial, class), from scikit-learn's single column for two classes or from more."""
    decisions = decisions.reshape(len(decisions), -1)
    return decisions * [-0.5, 0.5] if decisions.shape[1] == 1 else decisions


class _Linear(Step):
    TAKES, GIVES = ("vectors",), "scores"

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return per_class(X @ state["weights"].T + state["bias"])


class LDA(_Linear):
    """Linear discriminant analysis, with or without Ledoit and Wolf's shrinkage.

    Attributes:
        shrinkage: Shrink the covariance, as suits many features and few trials.
    """

    shrinkage: bool = False

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        if self.shrinkage:
            return dict(zip(("weights", "bias"), shrinkage_lda(X, y), strict=True))
        fitted = LinearDiscriminantAnalysis().fit(X, y)
        return {"weights": fitted.coef_, "bias": fitted.intercept_}


class Logistic(_Linear):
    """Logistic regression. An `l1_ratio` above 0 makes it an elastic net.

    Attributes:
        C: The inverse of the penalty's strength.
    """

    MAY_SQUEEZE = True

    C: PositiveFloat = 1.0
    l1_ratio: float = Field(0.0, ge=0, le=1)

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression

        if not self.l1_ratio and _MANY_TRIALS <= len(X) < X.shape[1]:
            return _wide_logistic(X, y, self.C)
        model = LogisticRegression(
            C=self.C,
            l1_ratio=self.l1_ratio,
            solver="saga" if self.l1_ratio else "lbfgs",
            max_iter=1000,
            random_state=info.fold_seed,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(X, y)
        if model.n_iter_.max() >= model.max_iter:  # MOABB's cap is a part of its method
            warn_once("Logistic regression stopped at 1,000 iterations, before it had converged.")
        return {"weights": model.coef_, "bias": model.intercept_}


def _wide_logistic(X: Array, y: Array, C: float) -> State:
    """Logistic regression with more features than trials, as in a large cap's tangent space.

    The weights lie in the trials' span, so it is fitted to their coordinates there. Newton's method
    then reaches the optimum in half the time that L-BFGS takes to stop near it.
    """
    from scipy.linalg import cholesky, solve_triangular
    from sklearn.linear_model import LogisticRegression

    X = np.asarray(X, float)
    gram = X @ X.T
    gram.flat[:: len(X) + 1] += _JITTER * (gram.trace() / len(X) or 1)
    coordinates = cholesky(gram, lower=True, overwrite_a=True)
    model = LogisticRegression(C=C, solver="newton-cg", tol=_TOLERANCE)
    with warnings.catch_warnings(action="ignore"):  # its line search may end at rounding
        model.fit(coordinates, y)
    of_trials = solve_triangular(coordinates, model.coef_.T, lower=True, trans="T")
    return {"weights": of_trials.T @ X, "bias": model.intercept_}


class Ridge(Step):
    """Ridge regression, for a task whose label is a number.

    Attributes:
        alpha: The penalty's strength.
    """

    TAKES, GIVES, NEEDS_CLASSES = ("vectors",), "scores", False

    alpha: PositiveFloat = 1.0

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn import linear_model

        if not info.regression:
            raise InputError("ridge is for a regression. For classes, use logistic or lda.")
        fitted = linear_model.Ridge(self.alpha).fit(X, y)
        return {"weights": fitted.coef_, "bias": np.array([fitted.intercept_])}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        return X @ state["weights"][:, None] + state["bias"]

    @classmethod
    def held_out_scores(
        cls, candidates: Sequence[Self], X: Array, y: Array, split: Split, info: TrialInfo
    ) -> list[Array]:
        """One Gram matrix serves every penalty: that of the trials, or of the features if fewer."""
        train, test = split
        mean, level = X[train].mean(axis=0, dtype=float), y[train].mean()
        centred, target, held = X[train] - mean, y[train] - level, X[test] - mean
        if len(train) < X.shape[1]:
            gram, held = centred @ centred.T, held @ centred.T
        else:
            gram, target = centred.T @ centred, centred.T @ target
        penalised = (gram + each.alpha * np.eye(len(gram)) for each in candidates)
        return [held @ np.linalg.solve(each, target[:, None]) + level for each in penalised]


def shrinkage_lda(X: Array, y: Array) -> tuple[Array, Array]:
    """Each class's weights and bias, as from scikit-learn's `solver="lsqr", shrinkage="auto"`.

    The covariance is diag(ridge) + rows' rows. With fewer trials than features, as in a tangent
    space, Woodbury's identity solves it in a thousandth of the time.
    """
    means, parts, ridge = [], [], np.zeros(X.shape[1])
    for label in np.unique(y):
        means.append((own := X[y == label]).mean(axis=0))
        centred = own - means[-1]
        scale = np.where(np.ptp(own, axis=0), centred.std(axis=0), 1)
        unit = centred / scale
        gram = unit @ unit.T if len(own) < X.shape[1] else unit.T @ unit
        norms = np.sum(unit**2, axis=1)
        share = np.maximum(
            1e-10, ledoit_wolf_share(norms, np.sum((gram / len(own)) ** 2), X.shape[1])
        )
        parts.append(centred * np.sqrt((1 - share) / len(X)))
        ridge += len(own) / len(X) * share * (norms.mean() / X.shape[1] or 1) * scale**2
    rows, centres = np.vstack(parts), np.array(means)
    if len(rows) < X.shape[1]:
        scaled = rows / ridge
        inner = np.linalg.solve(np.eye(len(rows)) + scaled @ rows.T, scaled @ centres.T)
        weights = centres / ridge - inner.T @ scaled
    else:
        weights = np.linalg.solve(rows.T @ rows + np.diag(ridge), centres.T).T
    priors = np.array([len(part) for part in parts]) / len(X)
    return weights, np.log(priors) - np.sum(weights * centres, axis=1) / 2


class OwnEstimator(Step):
    """`type` names an estimator, or a class or function that makes one from the `options`."""

    TAKES, GIVES = ("signals", "covariances", "vectors"), "scores"
    NEEDS_CLASSES = False

    type: str = Field(pattern=IMPORT_PATH)
    options: Options

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        from sklearn.base import BaseEstimator, clone

        if isinstance(found := find(self.type), BaseEstimator):
            estimator = clone(found).set_params(**self.options)
        else:
            facts = {"sfreq": info.sfreq, "channels": info.channels}
            estimator = call(self.type, **accepted(self.type, facts) | self.options)
        if not hasattr(estimator, "fit") or not hasattr(estimator, "predict"):
            raise InputError(f"{self.type} must give a scikit-learn classifier.")
        settings = estimator.get_params() if isinstance(estimator, BaseEstimator) else {}
        for name, value in settings.items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                estimator.set_params(**{name: info.seed})
        estimator.fit(np.array(X, dtype=float), y)  # a copy, since other models share X
        return {"estimator": estimator}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        estimator, X = state["estimator"], np.array(X, dtype=float)
        if info.regression:
            return np.reshape(estimator.predict(X), (-1, 1))
        if hasattr(estimator, "decision_function"):
            return per_class(estimator.decision_function(X))
        if hasattr(estimator, "predict_proba"):
            return np.log(np.maximum(estimator.predict_proba(X), 1e-300))
        return np.eye(len(info.classes))[estimator.predict(X)]
