"""A pretraining run, from stored recordings to a saved backbone.

`pretrain` and `benchmark --pretrain` both come here.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from neurofm.baselines.pipeline import within
from neurofm.checkpoints.loading import load_weights
from neurofm.checkpoints.spec import ModelSpec
from neurofm.data.batch import collate
from neurofm.data.derive import with_recipe
from neurofm.data.order import key
from neurofm.data.selection import StoredRecording
from neurofm.data.spoilt import tell_quality
from neurofm.data.store.reader import Store
from neurofm.data.trial_dataset import TrialDataset
from neurofm.data.window_dataset import WindowDataset
from neurofm.errors import InputError, joined
from neurofm.migrate import unique_name
from neurofm.models.building import build_backbone, machine_memory
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import Model
from neurofm.models.settings import SUPERVISED
from neurofm.models.state import set_weights
from neurofm.objectives.choosing import build_objective, suited_objectives
from neurofm.objectives.supervised import WithLabels
from neurofm.preprocessing.channels import check_positions
from neurofm.preprocessing.input_spec import InputSpec, find_head
from neurofm.signal.tasks import Task
from neurofm.training.callbacks import HealthWarnings
from neurofm.training.data import EEGDataModule
from neurofm.training.launch import resources
from neurofm.training.loop import train_module
from neurofm.training.pretraining import PretrainModule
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
    schedule = config.pretraining
    torch.manual_seed(key(seed, "weights"))
    backbone = build_backbone(config)
    if start.checkpoint:
        load_weights(backbone, start.checkpoint, part="backbone")
    seen = start.seen.including([*data.training, *data.validation], schedule.time_split)
    model = Model(backbone, ModelMetadata(model=config, seen=seen))
    # Most networks' settings name Neuro-GPT's objective, only because it is the default.
    unsuited = schedule.objective == "next-token" and "next-token" not in suited_objectives(
        backbone
    )
    only_labels = any(data.tasks) and (schedule.objective == SUPERVISED or unsuited)
    objective = None if only_labels else build_objective(config, backbone)
    if people := sorted({f"{item.subject} of {item.corpus}" for item in data.validation}):
        log.info("Holding out %s to validate on.", joined(people))

    tell_quality([item for item in data.training if item not in data.left_out])
    train, val, trained_on = list[Any](), list[Any](), set[str]()
    if objective and not getattr(objective, "takes_trials", False):
        windows, watched, trained_on = _windows(model, data, run)
        train, val = [windows], [watched]
    elif not any(data.tasks) or not all(data.tasks):
        raise InputError("This objective takes only trials. Give each store a --task.")
    if any(data.tasks):
        trials, held, without = _trials(start, data)
        train, val, trained_on = train + trials, val + held, trained_on | without
        head_of = _add_heads(model, trials, start, run.resumed_heads)
        objective = _with_labels(model, objective, trials, head_of)
    assert objective is not None
    run.metadata = model.metadata
    module = (run.module_class or PretrainModule)(objective, model)
    module.probe = probe
    batches = EEGDataModule(
        train,
        val,
        batch_size=schedule.batch_size,
        seed=seed,
        workers=resources(devices).workers,
        val_samples=schedule.val_windows,
        steps=schedule.steps,
        nodes=devices.nodes,
        trained_on=trained_on,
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
    model: Model, data: PretrainingData, run: Run
) -> tuple[WindowDataset, WindowDataset, set[str]]:
    """The windows to train on and to watch, and the corpora that have nobody held out."""
    recipe, workers = model.config.recipe, run.trainer_config.workers or None
    if model.config.takes_positions:
        check_positions((item.info() for item in data.training + data.validation), recipe)
    held_out = {item.identity for item in data.validation}
    training: list[list[StoredRecording]] = []  # for each store
    watched: list[StoredRecording] = []
    for store in data.stores:
        mine = data.of(store, data.training + data.validation)
        ready = with_recipe(mine, recipe, run.cache.folder, workers, data.left_out)
        training.append([item for item in ready if item.identity not in held_out])
        watched += [item for item in ready if item.identity in held_out]
    trained_on = {item.dataset for own in training for item in own} - {i.dataset for i in watched}
    watched += [item for own in training for item in own if item.dataset in trained_on]
    if not all(training) and data.weights:
        raise InputError("A folder has a weight, but no recording is left to train on.")
    if not any(training):
        raise InputError("The recipe fits none of the chosen recordings.")
    recordings = [item for own in training for item in own]
    windows = WindowDataset(recordings, model=model, weights=data.weights)
    if watched == recordings and not data.weights:  # nobody is held out
        return windows, windows, trained_on
    return windows, WindowDataset(watched, model=model), trained_on


def _trials(
    start: ModelSpec, data: PretrainingData
) -> tuple[list[TrialDataset], list[TrialDataset], set[str]]:
    """Each store's trials to train on and to watch, and the corpora that have nobody held out."""
    training, watched, trained_on = [], [], set[str]()
    for place, (store, task) in enumerate(zip(data.stores, data.tasks, strict=True)):
        if task is None:
            continue
        if task.regression:
            raise InputError(f"pretrain takes classes, and task {task.name} is a regression.")
        try:
            whole = TrialDataset(data.of(store, data.training + data.validation), task, model=start)
        except InputError as error:
            raise type(error)(f"In {store.name}: {error}") from None
        whole.weight = data.weights[place] if data.weights else None
        is_held = np.array([item in data.validation for item in whole.trials.items])
        held = is_held[whole.trials.table["recording"]]
        if held.all():
            raise InputError(f"Everyone with trials in {store.name} is held out for validation.")
        training.append(whole.take(np.flatnonzero(~held)))
        watched.append(whole.take(np.flatnonzero(held)) if held.any() else training[-1])
        trained_on |= set() if held.any() else {"+".join(whole.names), *whole.names}
    return training, watched, trained_on


def _add_heads(
    model: Model, trials: Sequence[TrialDataset], start: ModelSpec, resumed: Sequence[InputSpec]
) -> list[int]:
    """Give the model a head for each task, and say which is each data set's."""
    heads: list[InputSpec] = []
    head_of: list[int] = []
    # A run that began with one head for each set of classes keeps those.
    by_classes = len(resumed) == len({each.classes for each in trials})
    for spec in (each.input for each in trials):
        alike = (n for n, head in enumerate(heads) if head.classes == spec.classes)
        same = [n for n in alike if by_classes or heads[n].task.covers(spec.task)]
        head_of.append(same[0] if same else len(heads))
        if not same:
            name = unique_name(spec.task.name, [head.task.name for head in heads])
            heads.append(spec.replace(task=spec.task.replace(name=name)))
    with torch.no_grad():
        width = model.eval().tokens(collate([trials[0][0]] * 2)).shape[2]
    model.metadata = model.metadata.replace(heads=tuple(heads))
    for number, head in enumerate(heads):
        model.heads[str(number)] = layer = nn.Linear(width, len(head.classes))
        known = find_head(start.heads, head.task)
        if start.checkpoint and not start.checkpoint.metadata.is_fitted and known is not None:
            rows = [start.heads[known].classes.index(name) for name in head.classes]
            saved = within(start.checkpoint.arrays(), f"heads.{known}")
            set_weights(layer, {name: each[rows] for name, each in saved.items()})
    return head_of


def _with_labels(
    model: Model, unlabelled: nn.Module | None, trials: Sequence[TrialDataset], head_of: list[int]
) -> WithLabels:
    config = model.config
    counts = [np.zeros(len(head.classes)) for head in model.inputs.values()]
    for each, number in zip(trials, head_of, strict=True):
        np.add.at(counts[number], each.targets, 1)
    if len(trials) == 1:  # one store's trials are numbered by the data sets in it
        head_of = head_of * len(trials[0].names)
    return WithLabels(
        model.backbone,
        config.network.encode,
        model.heads,
        head_of,
        counts,
        unlabelled,
        config.pretraining.label_weight,
        equal_priors=config.equal_priors,
    )
