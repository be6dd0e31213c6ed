"""Classical pipelines, with MOABB's settings as the defaults."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from neurofm.settings import Settings


def _on_covariances(**steps: BaseEstimator) -> Pipeline:
    """In float32, the small eigenvalues of a nearly singular covariance would be noise."""
    first = {"float64": FunctionTransformer(np.float64), "covariance": Covariances("oas")}
    return Pipeline(list((first | steps).items()))


class TangentSpaceLR(Settings):
    """Logistic regression on covariances in the tangent space at their Riemannian mean."""

    type: Literal["ts-lr"]
    C: PositiveFloat = 1.0

    def estimator(self) -> Pipeline:
        linear = LogisticRegression(C=self.C, max_iter=1000)
        return _on_covariances(tangent=TangentSpace(metric="riemann"), linear=linear)


class CspLDA(Settings):
    """Linear discriminant analysis on the log variance under common spatial patterns."""

    type: Literal["csp-lda"]
    n_filters: PositiveInt = 6

    def estimator(self) -> Pipeline:
        return _on_covariances(csp=CSP(self.n_filters), linear=LinearDiscriminantAnalysis())


PipelineConfig = Annotated[TangentSpaceLR | CspLDA, Field(discriminator="type")]
