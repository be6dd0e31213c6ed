"""Classical pipelines, with MOABB's settings as the defaults."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline

from neurofm.settings import Settings


class TangentSpaceLR(Settings):
    """Logistic regression on covariances in the tangent space at their Riemannian mean."""

    type: Literal["ts-lr"]
    C: PositiveFloat = 1.0

    def estimator(self) -> Pipeline:
        return Pipeline(
            [
                ("covariance", Covariances("oas")),
                ("tangent", TangentSpace(metric="riemann")),
                ("linear", LogisticRegression(C=self.C, max_iter=1000)),
            ]
        )


class CspLDA(Settings):
    """Linear discriminant analysis on the log variance under common spatial patterns."""

    type: Literal["csp-lda"]
    n_filters: PositiveInt = 6

    def estimator(self) -> Pipeline:
        return Pipeline(
            [
                ("covariance", Covariances("oas")),
                ("csp", CSP(nfilter=self.n_filters)),
                ("linear", LinearDiscriminantAnalysis()),
            ]
        )


PipelineConfig = Annotated[TangentSpaceLR | CspLDA, Field(discriminator="type")]
