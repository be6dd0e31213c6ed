"""The estimator for a model's settings, new or as it was saved."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.config.trainer import TrainerConfig
from neurofm.data.selection import check_known
from neurofm.data.splits import of_subjects, table_origins, validation_split
from neurofm.errors import InputError
from neurofm.estimators.base import ClassicalEstimator, Estimator
from neurofm.estimators.cvep import CodeEstimator, Frames
from neurofm.models.metadata import ModelMetadata
from neurofm.models.settings import ModelConfig
from neurofm.signal import Array
from neurofm.signal.trial_info import FOLD_SEED, TrialOrigins

if TYPE_CHECKING:
    from neurofm.training.run import Run


def make_estimator(
    metadata: ModelMetadata,
    checkpoint: Checkpoint | None = None,
    codes: Array | None = None,
    seed: int = 0,
    fold_seed: int = FOLD_SEED,
    run: "Run | None" = None,
    trainer: TrainerConfig | None = None,
) -> Estimator:
    """An estimator that is not fitted yet.

    Args:
        checkpoint: Weights for a network to start from.
        codes: The c-VEP codes as (class, frame), if the classes are those.
        run: The folder in which a network's training is recorded, and can resume.
        trainer: The device that a network runs on, and how it trains there.
    """
    info = metadata.input.trial_info(seed, fold_seed)
    frames = None if codes is None else Frames(metadata.input.task, info, codes)
    inner: Estimator
    if metadata.model.KIND == "classical":
        inner = ClassicalEstimator(metadata, frames.info if frames else info)
    else:
        from neurofm.estimators.neural import NeuralEstimator  # a classical model needs no torch
        from neurofm.estimators.one_pass import OnePassEstimator

        in_one_pass = metadata.model.as_network().network.FITS_IN_ONE_PASS
        cls = OnePassEstimator if in_one_pass else NeuralEstimator
        inner = cls(metadata, frames.info if frames else info, checkpoint, run, trainer)
    estimator = CodeEstimator(metadata, info, frames, inner) if frames else inner
    estimator.saved = inner.saved
    return estimator


def load_estimator(checkpoint: Checkpoint, device: str = "auto") -> Estimator:
    """The estimator of a saved classifier."""
    arrays, trainer = checkpoint.arrays(), on_device(checkpoint.metadata.model, device)
    estimator = make_estimator(checkpoint.metadata, codes=arrays.get("codes"), trainer=trainer)
    try:
        estimator.restore(arrays)
    except (KeyError, TypeError) as error:
        raise checkpoint.damaged(f"it does not fit its config.json ({error})") from None
    return estimator


def on_device(config: ModelConfig, device: str) -> TrainerConfig:
    """The settings that put a model on a device."""
    trainer = TrainerConfig.build({"device": device}, "The device")
    if config.KIND == "classical" and device not in ("auto", "cpu"):
        raise InputError(f"{config.name} is a classical model. It runs on the CPU, not {device}.")
    return trainer


def training_origins(
    config: ModelConfig,
    table: pd.DataFrame,
    grouping: Sequence[str],
    val_subjects: Sequence[str] | None = None,
    kept: Collection[str] = (),
    *,
    for_threshold: bool = False,
) -> TrialOrigins:
    """A network that stops early, searches, or is given subjects to validate on, has some held out.

    Those are the trials of the data's validation split, if it has one.

    Args:
        for_threshold: The model needs a threshold for rare events. Any model then takes the
            subjects that it is given, and a network holds some out if there are enough.
    """
    schedule = config.schedule
    marked = validation_split(table) if "split" in table else np.zeros(len(table), bool)
    if val_subjects:
        marked = of_subjects(table, val_subjects)
    origins = partial(table_origins, table, grouping, named=val_subjects, kept=kept)
    if schedule and (schedule.validates or (not for_threshold and (val_subjects or marked.any()))):
        return origins(share=schedule.val_share)
    if for_threshold and (val_subjects or marked.any()):  # they may well have no event
        check_known("subject with trials", val_subjects or (), table.get("subject", ()))
        return origins()._replace(held_out=marked, reserved=marked)
    if for_threshold and schedule:
        with suppress(InputError):  # too few have events
            return origins(share=schedule.val_share)
    return origins()
