"""A benchmark's plan: the folds of each experiment, and each model as it takes their trials.

All that can be checked before any model trains is checked here.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np

from neurofm.data.codes import code_bits
from neurofm.data.cutting import check_input
from neurofm.data.selection import (
    StoredRecording,
    check_known,
)
from neurofm.data.spoilt import with_quality
from neurofm.data.trials import Trials, find_trials
from neurofm.errors import InputError, joined
from neurofm.estimators.factory import make_estimator
from neurofm.evaluation.candidates import Candidate
from neurofm.evaluation.experiment import Experiment, Fit
from neurofm.evaluation.fairness import scorable, why_untrainable
from neurofm.evaluation.protocols import (
    calibrated,
    find_protocol,
    make_folds,
    with_fewer,
    with_nearest,
)
from neurofm.models.metadata import ModelMetadata
from neurofm.preprocessing.channels import complete_recipe
from neurofm.results.savings import RARER
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import Task
from neurofm.signal.trial_info import FOLD_SEED

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Design:
    """The arguments of `benchmark` that decide its folds and its fits."""

    protocols: Sequence[str]
    target_data: Sequence[str] = ("none",)
    calibration: int | None = None
    transfer: Sequence[str] = ("together",)
    trials_per_class: Sequence[int] = ()
    train_subjects: Sequence[int] = ()
    fold_seed: int = FOLD_SEED
    test_subjects: Sequence[str] | None = None
    seeds: int = 1
    val_subjects: Sequence[str] = ()

    def __post_init__(self) -> None:
        protocols = [find_protocol(name) for name in self.protocols]
        across = any(each.new_subjects for each in protocols)
        calibrates = across and {"labelled", "both"} & {*self.target_data}
        if (self.calibration or "finetune" in self.transfer) and not calibrates:
            raise InputError(
                "--calibration and --transfer need --target-data labelled or both, and the "
                "protocol cross-subject, held-out or cross-dataset."
            )
        if both := sorted({*self.val_subjects} & {*(self.test_subjects or ())}):
            raise InputError(
                f"{joined(both)} cannot be in both --val-subjects and --test-subjects."
            )
        if self.val_subjects and not any(each.trains_on_others for each in protocols):
            raise InputError("--val-subjects needs a protocol that trains on other people.")
        if self.train_subjects and not any(each.trains_on_others for each in protocols):
            raise InputError(
                "--train-subjects needs the protocol cross-subject, held-out, predefined or "
                "cross-dataset."
            )


def plan_fits(
    items: list[StoredRecording], task: Task, candidates: Mapping[str, Candidate], design: Design
) -> list[Fit]:
    """Every fit of a benchmark: by experiment, then model, then seed, then fold."""
    limited = design.trials_per_class or design.train_subjects
    if limited and any(each.pretrain and each.has_had_labels for each in candidates.values()):
        raise InputError(
            "Supervised --pretrain takes all of the labels, which a learning curve is to limit. "
            "Pretrain on other subjects first, and name that run in --models."
        )
    fits = []
    for trials, alike in groupby(plan_experiments(items, task, design), lambda each: each.trials):
        experiments = list(alike)
        models, errors = models_for(candidates, trials, experiments[0].codes)
        _tell_unaligned(candidates, experiments)
        for (name, candidate), experiment in product(candidates.items(), experiments):
            metadata = models.get(name)
            if metadata and experiment.protocol.causal == "all":
                metadata = metadata.causal()
            model = experiment, name, candidate, metadata, errors.get(name, "")
            for seed, number in product(range(design.seeds), range(len(experiment.folds))):
                fits.append(Fit(*model, fold_number=number, seed=seed, fold_seed=design.fold_seed))
    return fits


def plan_experiments(items: list[StoredRecording], task: Task, design: Design) -> list[Experiment]:
    """Those of each data set that has a subject to score, and for cross-dataset of them all."""
    apart = [name for name in design.protocols if name != "cross-dataset"]
    datasets = dict.fromkeys(item.dataset for item in items)
    groups = [
        ([item for item in items if item.dataset == name], apart) for name in datasets if apart
    ]
    if "cross-dataset" in design.protocols:
        groups.append((items, ["cross-dataset"]))
    found = [_trials(members, task, named=len(datasets) > 1) for members, _ in groups]
    everyone = {subject for trials in found for subject in trials.table["subject"]}
    check_known(
        "subject with trials", [*(design.test_subjects or ()), *design.val_subjects], everyone
    )
    wanted = set(design.test_subjects or everyone) - set(design.val_subjects)
    if not wanted:
        raise InputError("--val-subjects leaves nobody to score.")
    experiments = []
    for (members, protocols), trials in zip(groups, found, strict=True):
        if scored := sorted(set(trials.table["subject"]) & wanted):
            codes = code_bits(trials)
            for name in dict.fromkeys(protocols):
                try:
                    protocol, left_out = find_protocol(name), list[str]()
                    folds = make_folds(
                        protocol, trials, scored, design.fold_seed, design.val_subjects, left_out
                    )
                    plain = Experiment(members, trials, codes, name, protocol, "none", folds)
                    for each in _with_target_data(replace(plain, left_out=(*left_out,)), design):
                        whole = _scorable(each)
                        experiments += [whole, *_with_less_data(whole, design)]
                except InputError as error:
                    names = joined(trials.table["dataset"].unique())
                    raise InputError(f"Cannot run {name} on {names}: {error}.") from None
    return experiments


def refuse_seen(fits: Sequence[Fit]) -> None:
    """A score on a subject whom a checkpoint has seen is not a score on a new person."""
    rows = {(fit.experiment, fit.name): fit.candidate for fit in fits}
    for (experiment, _), candidate in rows.items():
        table, checkpoint = experiment.trials.table, candidate.model.checkpoint
        scored = table.iloc[np.concatenate([fold.test for fold in experiment.folds])]
        if checkpoint and len(seen := scored[scored["person"].isin(experiment.seen_by(candidate))]):
            rivals = (each for (other, _), each in rows.items() if other is experiment)
            taken = set().union(*map(experiment.seen_by, rivals))
            others = sorted(set(table["subject"][~table["person"].isin(taken)]))
            fix = (
                f"--test-subjects {','.join(others)}" if 0 < len(others) <= 20 else "other subjects"
            )
            raise InputError(
                f"{checkpoint.source} has seen {joined(sorted(set(seen['subject'])))} of "
                f"{joined(seen['dataset'].unique())}, so scoring it on them is not fair. Score "
                f"it on {fix}, or pass --allow-seen to have those scores marked."
            )


def refuse_hopeless(fits: Sequence[Fit]) -> None:
    """A model that cannot take a task's trials is recorded as failed, unless none can take any."""
    causes = {(fit.name, fit.experiment.trials.task.name, fit.error): None for fit in fits}
    if all(error for *_, error in causes):
        is_suite = len({task for _, task, _ in causes}) > 1
        texts = (f"On {task}: {error}" if is_suite else error for _, task, error in causes)
        raise InputError(" ".join(dict.fromkeys(texts)))
    for name, task, error in causes:
        if error:
            log.warning("%s cannot run on %s: %s", name, task, error)


def row_names(fits: Sequence[Fit]) -> set[tuple[Any, ...]]:
    """What names each row of the results that the fits will give."""
    return {
        (dataset, each.trials.task.name, name, each.name, each.target_data, *session, seed)
        for each, name, seed in {(fit.experiment, fit.name, fit.seed) for fit in fits}
        for dataset, *session in each.sessions
    }


def _with_target_data(plain: Experiment, design: Design) -> Iterator[Experiment]:
    name, protocol, targets = plain.name, plain.protocol, list(dict.fromkeys(design.target_data))
    if protocol.causal and targets != ["none"]:
        log.info("%s decodes from the past alone, so its target data is none.", name)
        targets = ["none"]
    if {"labelled", "both"} & {*targets} and not protocol.new_subjects:
        log.info("Under %s, labelled target data adds no trial to what it trains on.", name)
    for target in targets:
        if target in ("none", "unlabelled") or not protocol.new_subjects:
            yield replace(plain, target_data=target)
            continue
        left_out = list(plain.left_out)
        folds = [calibrated(f, plain.trials, design.calibration, left_out) for f in plain.folds]
        tuned = replace(plain, target_data=target, folds=folds, left_out=tuple(left_out))
        label = name + (f"+first-{design.calibration}" if design.calibration else "")
        for finetune in dict.fromkeys(each == "finetune" for each in design.transfer):
            own = f"{label}+finetune" if finetune else label
            yield replace(tuned, name=own, calibration=design.calibration, finetune=finetune)


def _scorable(experiment: Experiment) -> Experiment:
    """The experiment without the sessions that cannot be scored."""
    reasons = list(experiment.left_out)
    folds = scorable(experiment.protocol, experiment.trials, experiment.folds, reasons)
    for reason in dict.fromkeys(reasons):
        log.warning("Left out of %s: %s.", experiment.name, reason)
    return replace(experiment, folds=folds, left_out=tuple(dict.fromkeys(reasons)))


def _with_less_data(whole: Experiment, design: Design) -> Iterator[Experiment]:
    """The points of its learning curves."""
    if whole.protocol.calibrates_nearby:
        yield from _with_nearest_trials(whole, design.trials_per_class)
        return
    subjects = design.train_subjects if whole.protocol.trains_on_others else ()
    points = [
        *product([f"{whole.trials.task.kind.unit} per class"], design.trials_per_class),
        *product(["subjects"], subjects),
    ]
    for point in dict.fromkeys(points):
        folds = [with_fewer(fold, whole.trials, *point, design.fold_seed) for fold in whole.folds]
        for fold in folds:
            if reason := why_untrainable(whole.trials, fold):
                raise InputError(f"with {point[1]} {point[0]}, {reason}")
        yield replace(whole, folds=folds, curve=point)


def _with_nearest_trials(whole: Experiment, counts: Sequence[int]) -> Iterator[Experiment]:
    """Each point has the folds that have so many trials."""
    for count in dict.fromkeys(counts):
        folds = [each for fold in whole.folds if (each := with_nearest(fold, whole.trials, count))]
        if folds:
            yield replace(whole, folds=folds, curve=(RARER, count))
        else:
            log.info("No fold of %s has %d %s.", whole.trials.task.name, count, RARER)


def models_for(
    candidates: Mapping[str, Candidate], trials: Trials, codes: Array | None
) -> tuple[dict[str, ModelMetadata], dict[str, str]]:
    """Each model as it takes these trials, and why the others cannot."""
    models, errors = {}, {}
    shared, checked = None, set[Recipe]()  # so that what a recipe does is said once
    for name, candidate in candidates.items():
        model = candidate.model
        try:
            recipe = model.config.recipe
            if recipe.channels is None and not model.config.takes_positions:
                shared = shared or complete_recipe(Recipe(), trials.infos)
                given = {"channels": shared.channels, "sfreq": recipe.sfreq or shared.sfreq}
                model = model.with_config(recipe=recipe.replace(**given))
            metadata = model.metadata(trials.task, trials.infos, trials.closed)
            if metadata.model.recipe not in checked:
                check_input(trials, metadata.input)
                checked.add(metadata.model.recipe)
            make_estimator(metadata, model.checkpoint, codes)
            models[name] = metadata
        except InputError as error:
            errors[name] = str(error)
    return models, errors


def _trials(items: Sequence[StoredRecording], task: Task, *, named: bool) -> Trials:
    try:
        return with_quality(find_trials(items, task))
    except InputError as error:
        where = f"In {joined(dict.fromkeys(item.dataset for item in items))}: " if named else ""
        raise type(error)(f"{where}{error}") from None


def _tell_unaligned(candidates: Mapping[str, Candidate], experiments: Sequence[Experiment]) -> None:
    alignments = {name: each.model.config.alignment for name, each in candidates.items()}
    names = [name for name, each in alignments.items() if each.method or each.covariances]
    if names and any(c.protocol.new_subjects and c.target_data == "none" for c in experiments):
        log.info(
            "With no target data, %s cannot align a new subject. --target-data unlabelled lets it.",
            joined(names),
        )
