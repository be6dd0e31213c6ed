"""Any model as an unfitted scikit-learn classifier."""

from sklearn.base import BaseEstimator

from neurofm.decoders.config import ClassicalConfig
from neurofm.decoders.model import Model
from neurofm.training.run import Run


def make_estimator(model: Model, seed: int, run: Run | None = None) -> BaseEstimator:
    if isinstance(model.config, ClassicalConfig):
        return model.config.pipeline.estimator()
    from neurofm.training.finetuning import NetworkClassifier  # Lightning is slow to import

    return NetworkClassifier(model.config, model.checkpoint, seed, run)
