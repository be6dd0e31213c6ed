"""A user's own scikit-learn classifier, as a pipeline's last step."""

import numpy as np
from pydantic import Field
from sklearn.base import BaseEstimator, clone

from neurofm.baselines.linear import per_class
from neurofm.baselines.step import State, Step
from neurofm.errors import InputError
from neurofm.imports import IMPORT_PATH, accepted, call, find
from neurofm.settings import Options
from neurofm.signal import Array
from neurofm.signal.context import Context


class OwnEstimator(Step):
    """`type` names an estimator, or a class or function that makes one from the `options`."""

    TAKES, GIVES = ("signals", "covariances", "vectors"), "scores"

    type: str = Field(pattern=IMPORT_PATH)
    options: Options

    def fit(self, X: Array, y: Array, context: Context) -> State:
        if isinstance(found := find(self.type), BaseEstimator):
            estimator = clone(found).set_params(**self.options)
        else:
            facts = {"sfreq": context.sfreq, "channels": context.channels}
            estimator = call(self.type, **accepted(self.type, facts) | self.options)
        if not hasattr(estimator, "fit") or not hasattr(estimator, "predict"):
            raise InputError(f"{self.type} must give a scikit-learn classifier.")
        settings = estimator.get_params() if isinstance(estimator, BaseEstimator) else {}
        for name, value in settings.items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                estimator.set_params(**{name: context.seed})
        estimator.fit(np.array(X, dtype=float), y)  # a copy, since other models share X
        return {"estimator": estimator}

    def apply(self, state: State, X: Array, context: Context) -> Array:
        estimator, X = state["estimator"], np.array(X, dtype=float)
        if hasattr(estimator, "decision_function"):
            return per_class(estimator.decision_function(X))
        if hasattr(estimator, "predict_proba"):
            return np.log(np.maximum(estimator.predict_proba(X), 1e-300))
        return np.eye(len(context.classes))[estimator.predict(X)]
