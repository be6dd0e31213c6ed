"""Fitting any model, as a scikit-learn classifier, to some of a task's trials."""

from collections.abc import Sequence
from typing import Any

from sklearn.base import BaseEstimator

from neurofm.data.cutting import cut_trials
from neurofm.data.splits import validation_trials
from neurofm.data.streaming import StreamedTrials
from neurofm.data.trials import Trials
from neurofm.decoders.config import ClassicalConfig, NetworkConfig
from neurofm.decoders.model import Model
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.run import Run


def make_estimator(model: Model, seed: int, run: Run | None = None) -> BaseEstimator:
    if isinstance(model.config, ClassicalConfig):
        return model.config.pipeline.estimator()
    from neurofm.training.finetuning import NetworkClassifier  # Lightning is slow to import

    return NetworkClassifier(model.config, model.checkpoint, seed, run)


def streams(model: Model, trials: Trials) -> bool:
    """Networks read the windows of a `recording` task from the shards, a batch at a time."""
    return isinstance(model.config, NetworkConfig) and trials.task.paradigm == "recording"


def model_input(trials: Trials, recipe: Recipe, streamed: bool) -> Any:
    return StreamedTrials(trials, recipe) if streamed else cut_trials(trials, recipe)


def fit_arguments(
    model: Model, trials: Trials, rows: Array, val_subjects: Sequence[str] | None = None
) -> dict[str, Array]:
    """What `fit` needs besides X and y: which of `rows` to validate on, if any."""
    config = model.config
    if isinstance(config, NetworkConfig) and (config.finetuning.patience or val_subjects):
        return {
            "held_out": validation_trials(trials, rows, config.finetuning.val_share, val_subjects)
        }
    return {}
