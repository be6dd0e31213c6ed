"""A saved model, ready to decode."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from neurofm.baselines.pipeline import within
from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.spec import ModelSpec, saved_checkpoint
from neurofm.data.trials import task_for
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Estimator
from neurofm.estimators.factory import on_device
from neurofm.signal.recording import RecordingInfo
from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)


def saved_classifier(
    spec: str | Path, trust_code: bool, task: str | None = None, *, causal: bool = False
) -> Checkpoint:
    return as_classifier(saved_checkpoint(spec, trust_code), task, causal=causal)


def as_classifier(checkpoint: Checkpoint, task: str | None, *, causal: bool = False) -> Checkpoint:
    """A trained model under one of its heads, with its recipe's causal form if that is asked."""
    checkpoint = _under_head(checkpoint, task)
    metadata = checkpoint.metadata
    if not causal or metadata.input.recipe.filter == "causal":
        return checkpoint
    if metadata.input.task.kind.is_evoked:
        raise InputError(
            f"{checkpoint.source} decodes a waveform that causal filters would shift, and was "
            "trained without them. Run finetune again with --recipe.filter causal."
        )
    log.warning(
        "%s was trained without causal filters, and now gets them. The protocol replay-swap "
        "measures the cost, and finetune's --recipe.filter causal avoids the mismatch.",
        checkpoint.source,
    )
    return replace(checkpoint, metadata=metadata.causal())


def _under_head(checkpoint: Checkpoint, task: str | None) -> Checkpoint:
    """A model as the classifier of one task. By default, that is its first."""
    saved = checkpoint.metadata
    if not saved.heads:
        raise InputError(f"{checkpoint.source} is only pretrained. Run finetune on it first.")
    number = saved.head_number(task)
    if saved.is_fitted:
        return checkpoint
    if task is None and len(saved.heads) > 1:
        log.info(
            "Using the head for %s. --task can name %s.", saved.tasks[0], joined(saved.tasks[1:])
        )
    config = saved.model.as_network()
    schedule = config.finetuning.replace(strategy="encoder", pooling="mean")
    metadata = saved.replace(model=config.replace(finetuning=schedule))
    arrays = checkpoint.arrays()
    head = {f"heads.0.{name}": each for name, each in within(arrays, f"heads.{number}").items()}
    return replace(
        checkpoint, metadata=metadata.with_input(saved.heads[number]), loaded=arrays | head
    )


def backbone_estimator(
    checkpoint: Checkpoint, task: Task | float, infos: Sequence[RecordingInfo], device: str
) -> Estimator:
    """A network that is only pretrained, as a decoder that can embed a task's windows.

    A number stands for windows of so many seconds, one after another.
    """
    from neurofm.checkpoints.loading import load_weights
    from neurofm.estimators.neural import NeuralEstimator

    config = checkpoint.metadata.model.as_network()
    if config.network.FITS_IN_ONE_PASS:
        raise InputError(
            f"{checkpoint.source} has no features of its own. Run finetune on it first."
        )
    schedule = config.finetuning.replace(strategy="linear", saved_strategy=None)
    model = ModelSpec(config.replace(finetuning=schedule), checkpoint)
    if isinstance(task, Task):
        task, closed = task_for(task, infos)
    else:
        classes = {"first": ("first",), "second": ("second",)}  # for a head that is never used
        task = Task(name="windows", paradigm="recording", classes=classes, window=(0, task))
        closed = False
    metadata = model.metadata(task, infos, closed)
    info = metadata.input.trial_info()
    estimator = NeuralEstimator(metadata, info, trainer=on_device(config, device))
    load_weights(estimator.model, checkpoint, estimator.model.body_names())
    return estimator
