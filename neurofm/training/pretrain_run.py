"""A pretraining run, from stored recordings to a saved backbone.

`pretrain` and `benchmark --pretrain` both come here.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from neurofm.baselines.pipeline import within
from neurofm.checkpoints.backbones import Backbone, build_backbone, take_head
from neurofm.checkpoints.config import NetworkConfig
from neurofm.checkpoints.metadata import ModelMetadata
from neurofm.checkpoints.networks import machine_memory, start_from
from neurofm.checkpoints.spec import ModelSpec
from neurofm.data.batch import collate
from neurofm.data.cutting import check_positions
from neurofm.data.order import key
from neurofm.data.selection import StoredRecording
from neurofm.data.store.derive import with_recipe
from neurofm.data.store.reader import Store
from neurofm.data.tasks import Task
from neurofm.data.trial_dataset import TrialDataset
from neurofm.data.trials import find_trials
from neurofm.data.window_dataset import WindowDataset
from neurofm.errors import InputError, joined
from neurofm.models.architecture import SUPERVISED
from neurofm.objectives.supervised import WithLabels
from neurofm.training.callbacks import HealthWarnings
from neurofm.training.data import EEGDataModule
from neurofm.training.launch import resources
from neurofm.training.loop import train_module
from neurofm.training.pretraining import PretrainModule, build_objective
from neurofm.training.probe import Probe
from neurofm.training.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PretrainingData:
    """What a backbone is pretrained on.

    Attributes:
        weights: Each store's share of the windows, and of the trials. By default, as its size.
        tasks: Each store's labelled task, or None for one that gives only windows.
        left_out: Recordings of `training` or `validation` that must not be read.
    """

    stores: Sequence[Store]
    training: list[StoredRecording]
    validation: list[StoredRecording]
    weights: Sequence[float] | None = None
    tasks: Sequence[Task | None] = ()
    left_out: Sequence[StoredRecording] = ()

    def of(self, store: Store, items: Sequence[StoredRecording]) -> list[StoredRecording]:
        return [item for item in items if item.store is store and item not in self.left_out]


def pretrain_run(
    start: ModelSpec, data: PretrainingData, run: Run, seed: int, probe: Probe | None = None
) -> None:
    """Pretrain in the run's folder. All is built and checked before that is touched."""
    config, devices = start.pretrainable(), run.trainer_config
    schedule, network = config.pretraining, config.network
    torch.manual_seed(key(seed, "weights"))
    backbone = build_backbone(config)
    if start.checkpoint:
        start_from(backbone, start.checkpoint, prefix=network.PREFIX)
    # Most networks' settings name Neuro-GPT's objective, only because it is the default.
    unsuited = schedule.objective == "next-token" and "next-token" not in network.OBJECTIVES
    only_labels = any(data.tasks) and (schedule.objective == SUPERVISED or unsuited)
    objective = None if only_labels else build_objective(config, backbone)
    if people := sorted({f"{item.subject} of {item.corpus}" for item in data.validation}):
        log.info("Holding out %s to validate on.", joined(people))

    train, val, trained_on = list[Any](), list[Any](), set[str]()
    if objective and not getattr(objective, "takes_trials", False):
        windows, watched, trained_on = _windows(config, data, run)
        train, val = [windows], [watched]
    elif not any(data.tasks) or not all(data.tasks):
        raise InputError("This objective takes only trials. Give each store a --task.")
    seen = start.seen.including([*data.training, *data.validation], schedule.time_split)
    inputs: Any = {"channels": config.recipe.channels or (), "sfreq": config.recipe.sfreq or 0}
    run.metadata = ModelMetadata(model=config, **inputs, seen=seen)
    if any(data.tasks):
        trials, held, without = _trials(config, data)
        train, val, trained_on = train + trials, val + held, trained_on | without
        objective, tasks = _with_labels(config, backbone, objective, trials)
        run.metadata = run.metadata.replace(tasks=tasks)
        if start.checkpoint and start.checkpoint.metadata.tasks:
            saved = start.checkpoint.metadata, within(start.checkpoint.arrays(), "heads")
            for head, task in zip(objective.heads.values(), tasks, strict=True):
                take_head(head, list(task.classes or ()), *saved)
        if config.takes_positions:  # its first head serves as a classifier, which has a usual cap
            run.metadata = run.metadata.replace(**trials[0].info.montage._asdict())
    assert objective is not None

    module = (run.module_class or PretrainModule)(objective)
    module.use(Backbone(backbone, run.metadata), {})
    module.probe, module.trained_on = probe, trained_on
    batches = EEGDataModule(
        train,
        val,
        batch_size=schedule.batch_size,
        seed=seed,
        workers=resources(devices).workers,
        val_samples=schedule.val_windows,
        steps=schedule.steps,
    )
    size = schedule.batch_size // (devices.n_ranks * devices.accumulate)
    if size * sum(each[0].signal.nbytes for each in batches.samples.values()) > machine_memory():
        raise InputError(
            f"A device's {size:,} samples of a step do not fit in memory. Lower "
            "--pretraining.batch_size, or raise --trainer.accumulate."
        )
    with run.open():
        arrays = train_module(module, batches, devices, run, [HealthWarnings()])
        if run.writes:
            run.save(arrays)
            log.info(
                "Pretrained %s on %d recordings, into %s.",
                config.name,
                len(data.training),
                run.folder,
            )


def _windows(
    config: NetworkConfig, data: PretrainingData, run: Run
) -> tuple[WindowDataset, WindowDataset, set[str]]:
    """The windows to train on and to watch, and the corpora that have nobody held out."""
    recipe, sides = config.recipe, []
    workers = run.trainer_config.workers or None
    if config.takes_positions:
        check_positions((item.info() for item in data.training + data.validation), recipe)
    held = {item[2:] for item in data.validation}  # all but where a recording lies
    for store in data.stores:
        mine = data.of(store, data.training + data.validation)
        ready = with_recipe(mine, recipe, run.cache.folder, workers, data.left_out)
        sides.append([[item for item in ready if (item[2:] in held) == s] for s in (False, True)])
    training = [own for own, _ in sides]
    watched = [item for _, own in sides for item in own]
    trained_on = {item.dataset for own in training for item in own} - {i.dataset for i in watched}
    watched += [item for own in training for item in own if item.dataset in trained_on]
    windows = partial(
        WindowDataset.from_recordings,
        recipe=recipe,
        lengths=config.network.window_lengths(recipe.sfreq or 0),
        share=config.pretraining.time_split or 1,
        by_channel=config.network.takes == "single",
        alignment=config.alignment if config.takes_positions else None,
    )
    first = windows(training, weights=data.weights)
    first.tell_of_channels()
    return first, windows([watched]), trained_on


def _trials(
    config: NetworkConfig, data: PretrainingData
) -> tuple[list[TrialDataset], list[TrialDataset], set[str]]:
    """Each store's trials to train on and to watch, and the corpora that have nobody held out."""
    training, watched, trained_on = [], [], set[str]()
    for place, (store, task) in enumerate(zip(data.stores, data.tasks, strict=True)):
        if task is None:
            continue
        if task.regression:
            raise InputError(f"pretrain takes classes, and task {task.name} is a regression.")
        try:
            trials = find_trials(data.of(store, data.training + data.validation), task)
            metadata = ModelSpec(config).metadata(trials.task, trials.infos, trials.closed)
        except InputError as error:
            raise type(error)(f"In {store.name}: {error}") from None
        whole = TrialDataset.from_trials(trials, metadata.model.recipe, config.alignment)
        whole.weight = data.weights[place] if data.weights else None
        held = np.array([item in data.validation for item in trials.items])[
            trials.table["recording"]
        ]
        if held.all():
            raise InputError(f"Everyone with trials in {store.name} is held out for validation.")
        training.append(whole.take(np.flatnonzero(~held)))
        watched.append(whole.take(np.flatnonzero(held)) if held.any() else training[-1])
        trained_on |= set() if held.any() else {"+".join(whole.names), *whole.names}
    return training, watched, trained_on


def _with_labels(
    config: NetworkConfig,
    backbone: nn.Module,
    unlabelled: nn.Module | None,
    trials: Sequence[TrialDataset],
) -> tuple[WithLabels, tuple[Task, ...]]:
    """The objective with a head for each task, and those tasks. Equal classes share a head."""
    tasks = {each.classes: each.trials.task for each in reversed(trials) if each.trials}
    order = list(dict.fromkeys(each.classes for each in trials))
    with torch.no_grad():
        example = collate([trials[0][0]] * 2)
        width = config.network.encode(backbone.eval(), example).shape[2]
    heads = [nn.Linear(width, len(classes)) for classes in order]
    head_of = [order.index(each.classes) for each in trials]
    if len(trials) == 1:  # one store's trials are numbered by the data sets in it
        head_of *= len(trials[0].names)
    weight, encode = config.pretraining.label_weight, config.network.encode
    counts = [np.zeros(len(classes)) for classes in order]
    for each in trials:
        np.add.at(counts[order.index(each.classes)], each.targets, 1)
    objective = WithLabels(
        backbone,
        encode,
        heads,
        head_of,
        counts,
        unlabelled,
        weight,
        equal_priors=config.equal_priors,
    )
    return objective, tuple(tasks[classes] for classes in order)
