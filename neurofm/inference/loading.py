"""A saved model, ready to decode."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.spec import ModelSpec, saved_checkpoint
from neurofm.data.recording import RecordingInfo
from neurofm.data.tasks import Task
from neurofm.data.trials import task_for
from neurofm.errors import InputError
from neurofm.estimators.base import Estimator
from neurofm.estimators.factory import on_device

log = logging.getLogger(__name__)

EVOKED = ("p300", "cvep")


def saved_model(spec: str | Path, trust_code: bool, *, causal: bool = False) -> Checkpoint:
    """A trained model, with its recipe's causal form if that is asked for."""
    checkpoint = saved_checkpoint(spec, trust_code)
    if not causal or checkpoint.metadata.causal() == checkpoint.metadata:
        return checkpoint
    if (heads := checkpoint.metadata.heads) and heads[0].paradigm in EVOKED:
        raise InputError(
            f"{spec} decodes a waveform that causal filters would shift, and was trained without "
            "them. Run finetune again with --recipe.filter causal."
        )
    log.warning(
        "%s was trained without causal filters, and now gets them. The protocol replay-swap "
        "measures the cost, and finetune's --recipe.filter causal avoids the mismatch.",
        spec,
    )
    return replace(checkpoint, metadata=checkpoint.metadata.causal())


def backbone_estimator(
    checkpoint: Checkpoint, task: Task | float, infos: Sequence[RecordingInfo], device: str
) -> Estimator:
    """A network that is only pretrained, as a decoder that can embed a task's windows.

    A number stands for windows of so many seconds, one after another.
    """
    from neurofm.checkpoints.networks import start_from
    from neurofm.estimators.neural import NeuralEstimator

    config = checkpoint.metadata.model.as_network()
    model = ModelSpec(
        config.replace(finetuning=config.finetuning.replace(strategy="linear", saved_strategy=None))
    )
    if isinstance(task, Task):
        task, closed = task_for(task, infos)
    else:
        classes = {"first": ("first",), "second": ("second",)}  # for a head that is never used
        task = Task(name="windows", paradigm="recording", classes=classes, window=(0, task))
        closed = False
    metadata = model.metadata(task, infos, closed)
    estimator = NeuralEstimator(metadata, metadata.trial_info(), trainer=on_device(config, device))
    start_from(estimator.network, checkpoint, estimator.network.body_names())
    return estimator
