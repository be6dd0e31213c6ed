"""Runs a benchmark's fits in parallel, each with only the data that it may see.

A fit that fails does not stop the others.
"""

import hashlib
import json
import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import joblib
import numpy as np
import pyriemann  # noqa: F401  (the steps import it late, which must not count as a fit's time)

from neurofm.baselines.sharing import Memo, Pool, clock, next_pipeline, sharing
from neurofm.checkpoints.checkpoint import MODEL_FOLDER, Checkpoint, load_checkpoint
from neurofm.config.trainer import TrainerConfig
from neurofm.data.cutting import fitted_input, model_input
from neurofm.data.selection import content_digest
from neurofm.data.splits import table_origins
from neurofm.data.spoilt import to_adapt_to
from neurofm.errors import DamagedError, InputError, summary
from neurofm.estimators.base import ClassicalEstimator
from neurofm.estimators.factory import make_estimator, training_origins
from neurofm.evaluation.cache import FitCache, FitResult, with_keys
from neurofm.evaluation.controls import NO_SIGNAL
from neurofm.evaluation.energy import measuring
from neurofm.evaluation.plan import Fit
from neurofm.files import locked
from neurofm.models.settings import SUPERVISED
from neurofm.parallel import one_blas_thread, parallel_map, worker_number
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.trial_info import Signals

log = logging.getLogger(__name__)

Cut = Callable[[Recipe, Array], Signals]
"""Gives some rows of the table of trials, under a recipe."""

_TRAINER_KEYS = {
    "device",
    "precision",
    "tf32",
    "accumulate",
    "activation_checkpointing",
    "compile",
    "workers",
    "cache_gb",
}
_POOLED_SHARE = 0.85  # a fold that trains on less of a study's trials gains nothing from a `Pool`
_POOL_BYTES = 2**30


@dataclass(frozen=True)
class _CutTrials:
    """The trials of some ascending `rows` of the table, under each recipe. It is a `Cut`."""

    rows: Array
    signals: dict[Recipe, Signals]
    memo: Memo

    def __call__(self, recipe: Recipe, wanted: Array) -> Signals:
        return self.signals[recipe][np.searchsorted(self.rows, wanted)]

    def pool(self, recipe: Recipe, train: Array) -> Pool | None:
        X = self.signals[recipe]
        if len(train) < _POOLED_SHARE * len(X) or not isinstance(X, np.ndarray):
            return None
        return Pool(X, np.searchsorted(self.rows, train), self.memo, (recipe,))


_last_cut: dict[tuple[Any, ...], _CutTrials] = {}  # the next fold mostly needs the same


def group_fits(fits: Sequence[Fit]) -> list[list[Fit]]:
    """Each distinct fit: a network's alone, and classical ones that share work together.

    Groups that need the same cut trials follow one another.
    """
    groups: dict[tuple[Any, ...], list[Fit]] = {}
    numbers: dict[object, int] = {}
    for fit in {fit.key: fit for fit in reversed(fits) if fit.metadata}.values():
        assert fit.metadata is not None
        config, trials = fit.metadata.model, fit.experiment.trials
        data = [numbers.setdefault(each, len(numbers)) for each in (trials, config.recipe)]
        alone = "" if config.KIND == "classical" else fit.key
        place = *data, fit.swaps, tuple(_recordings(fit)), fit.fold.labelled.tobytes(), alone
        groups.setdefault(place, []).insert(0, fit)
    return [groups[place] for place in sorted(groups)]


def check_trainer(fits: Sequence[Fit], trainer: TrainerConfig) -> None:
    """Refuse `trainer` settings that some network cannot train under, and say where they will."""
    for name in sorted(trainer.model_dump(exclude_defaults=True).keys() - _TRAINER_KEYS):
        raise InputError(
            f"benchmark takes no trainer.{name}: each fit has one device, and keeps no model. "
            "To use several GPUs, raise --jobs."
        )
    configs = [fit.metadata.model for fit in fits if fit.metadata]
    if networks := [each for each in configs if each.KIND == "network"]:
        from neurofm.training.launch import resources, start_on_device

        for size in {each.schedule.batch_size if each.schedule else 0 for each in networks}:
            start_on_device(trainer, size)
        log.info("Networks run on %(device)s in %(precision)s.", resources(trainer).facts(trainer))
    elif trainer.device not in ("auto", "cpu"):
        raise InputError(f"Classical models run on the CPU, not {trainer.device}.")


@dataclass
class Runner:
    """Does fits, and keeps their results in a cache.

    Attributes:
        n_workers: Processes that fit models.
        job_index, job_count: Which share of an array this job is, and of how many.
        merged: Other benchmarks' folders, whose finished fits need not be done again.
    """

    cache: FitCache
    trainer: TrainerConfig
    n_workers: int = 1
    job_index: int = 0
    job_count: int = 1
    energy: str | None = None
    merged: Sequence[Path] = ()
    _failed: dict[str, None] = field(default_factory=dict)  # their keys, in order

    def keyed(self, fits: Sequence[Fit]) -> list[Fit]:
        return with_keys(fits, self.energy, self.trainer)

    def run_share(self, fits: Sequence[Fit]) -> None:
        """Do this job's share of some keyed fits."""
        groups = group_fits(fits)[self.job_index :: self.job_count]
        self.run([fit for group in groups for fit in group])

    def run(self, fits: Sequence[Fit]) -> None:
        """Do those of some keyed fits that are missing, or that have failed."""
        groups = group_fits(fits)
        self.cache.gather((fit.key for group in groups for fit in group), self.merged)
        missing = ([fit for fit in group if not self.cache.has(fit.key)] for group in groups)
        left = [group for group in missing if group]
        n_all, n_left = (sum(map(len, each)) for each in (groups, left))
        if n_left < n_all:
            log.info("%d of %d fits are done already.", n_all - n_left, n_all)
        try:
            with TemporaryDirectory(ignore_cleanup_errors=True) as lock_folder:
                n_busy = max(1, min(self.n_workers, len(left)))
                work = partial(
                    _run_group, self.cache, self.energy, self.trainer, lock_folder, n_busy
                )
                for _ in parallel_map(work, left, self.n_workers, "Fitting"):
                    pass
        finally:
            _last_cut.clear()

    def results(self, fits: Sequence[Fit]) -> list[FitResult | str | None]:
        """For each keyed fit, its result, or why it failed, or None if no job has done it yet."""
        keys = dict.fromkeys(fit.key for fit in fits)
        self.cache.gather(keys, self.merged)
        found = {key: self.cache.load(key) for key in keys}
        self._failed |= {key: None for key, each in found.items() if isinstance(each, str)}
        return [found[fit.key] for fit in fits]

    def tracebacks(self) -> dict[str, Path]:
        """By each failure among the `results` that has a traceback, the file that holds it."""
        return self.cache.tracebacks(self._failed)


def fit_and_predict(
    fit: Fit, cut: Cut, checkpoint: Checkpoint | None, trainer: TrainerConfig | None = None
) -> FitResult:
    """Fit a model to its fold's training trials, and decode the test trials a session at a time."""
    experiment, fold, metadata = fit.experiment, fit.fold, fit.metadata
    assert metadata is not None
    table = experiment.trials.table
    train = experiment.kept(fold.train if fit.tunes else fold.labelled)
    schedule, for_threshold = metadata.model.schedule, metadata.background is not None
    if for_threshold or (schedule and schedule.validates):
        train = np.union1d(train, experiment.kept(fold.validation))
    y, people = experiment.trials.targets, table["person"].to_numpy()
    sessions = list(_sessions(fit))
    take = partial(cut, metadata.input.recipe)
    take_live = partial(cut, metadata.input.causal().recipe) if fit.swaps else take
    grouping, calibrating = experiment.protocol.grouping, set(people[fold.calibration])
    sides = table.iloc[train].assign(
        split=np.where(np.isin(train, fold.validation), "val", "train")
    )
    if experiment.protocol.shuffled:  # and so is a nested search
        sides = sides.drop(columns=["start", "stop", "block"])
    origins = training_origins(
        metadata.model, sides, grouping, kept=calibrating, for_threshold=for_threshold
    )
    aligned_by = alignment_of(fit, sessions)
    blind, by_trial = aligned_by != "session", aligned_by == "trial"
    if blind and not by_trial and not metadata.model.is_zero_shot:
        alignment = metadata.input.alignment.replace(method=None, covariances=False)
        metadata = metadata.with_input(metadata.input.replace(alignment=alignment))
        origins = origins._replace(session=0 * origins.session)
    estimator = make_estimator(
        metadata, checkpoint, experiment.codes, fit.seed, fit.fold_seed, trainer=trainer
    )
    estimator.aligner.by_trial = by_trial
    if isinstance(estimator, ClassicalEstimator) and isinstance(cut, _CutTrials):
        estimator.pool = cut.pool(metadata.input.recipe, train)
    next_pipeline()
    began = clock()
    estimator.fit(take(train), y[train], origins)
    fitting, predicting = clock() - began, 0.0
    scores, seconds = (
        np.empty((len(fold.test), len(experiment.trials.classes))),
        np.empty(len(fold.test)),
    )
    own, person = estimator, None
    for rows, known in sessions:
        began = clock()
        if fit.tunes and person != people[rows[0]]:
            person = people[rows[0]]
            theirs = experiment.kept(fold.calibration[people[fold.calibration] == person])
            facts = table_origins(table.iloc[theirs], ())
            own = estimator.tuned(take(theirs), y[theirs], facts)
        if metadata.input.alignment.adapts and not blind:
            own.adapt(take_live(known))
        fitting, began = fitting + clock() - began, clock()
        places = np.searchsorted(fold.test, rows)
        scores[places], seconds[places] = own.decide(take_live(rows))
        predicting += clock() - began
    costs = {
        "fit_seconds": fitting,
        "predict_seconds": predicting / len(fold.test),
        "n_settings": len(estimator.search) or 1,
    }
    return FitResult(scores, seconds, costs, estimator.chosen, estimator.search)


def alignment_of(
    fit: Fit, sessions: Sequence[tuple[Array, Array]] = ()
) -> Literal["session", "trial", "nothing"]:
    """What a model that aligns its input can take the statistics from, in this fit.

    With nothing known of a scored subject, sessions cannot be aligned, so training's are not.
    Weights for any cap that expect aligned input then get each trial aligned by itself.
    """
    if all(len(known) for _, known in sessions or _sessions(fit)):
        return "session"
    has_weights = fit.candidate.pretrain or fit.candidate.model.checkpoint
    return "trial" if has_weights and fit.candidate.model.config.takes_positions else "nothing"


def _sessions(fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Each scored session's test trials, and the trials that a model may adapt to for them.

    Those are the session's labelled ones, with its test ones if that is allowed, or else the
    labelled ones of the subject's latest other session. Those with a fault are left out.
    """
    trials = fit.experiment.trials
    labelled = trials.table.iloc[fit.fold.labelled]
    for (person, session), rows in trials.table.iloc[fit.fold.test].groupby(["person", "session"]):
        theirs = labelled[labelled["person"] == person]
        if not fit.adapts_to_test and len(theirs) and session not in set(theirs["session"]):
            session = trials.in_order(theirs)["session"].iloc[-1]
        known, test = theirs.index[theirs["session"] == session].to_numpy(), rows.index.to_numpy()
        if fit.candidate.model.config.alignment.only_adds:
            # Its fit has had the labelled ones. With no others, it is left as it is.
            known = known[:0]
        known = np.union1d(known, test) if fit.adapts_to_test else known
        yield test, to_adapt_to(trials.table.iloc[known])


def on_own_gpu(trainer: TrainerConfig, lock_folder: str, n_jobs: int = 1) -> TrainerConfig:
    """The settings for one of `n_jobs` processes that share `lock_folder`.

    They take the GPUs in turn, and share the CPUs out among their loaders.
    """
    import torch

    from neurofm.data.loaders import loader_workers
    from neurofm.devices import choose_device, n_gpus

    if (device := choose_device(trainer.device)).type != "cuda":
        return trainer
    number = worker_number(lock_folder) % n_gpus() if device.index is None else device.index
    torch.cuda.set_device(number)
    workers = loader_workers(trainer, device, joblib.cpu_count() // n_jobs)
    return trainer.replace(device=f"cuda:{number}", workers=workers)


def _run_group(
    cache: FitCache,
    energy: str | None,
    trainer: TrainerConfig,
    lock_folder: str,
    n_jobs: int,
    fits: list[Fit],
) -> None:
    if fits[0].metadata and fits[0].metadata.model.KIND == "network":
        trainer = on_own_gpu(trainer, lock_folder, n_jobs)
    with one_blas_thread(), nullcontext() if energy else sharing():  # energy cannot be shared out
        for fit in fits:
            try:
                start = _pretrained(fit, cache.folder, trainer) if fit.candidate.pretrain else None
                cut = _cut(fit)
                with measuring(energy) as used:
                    result = fit_and_predict(
                        fit, cut, start or fit.candidate.model.checkpoint, trainer
                    )
            except DamagedError:
                raise
            except InputError as error:
                cache.save(fit.key, " ".join(str(error).split())[:500])
            except Exception as error:  # a user's own model may fail in any way
                cache.save(fit.key, f"{summary(error)}\n\n{traceback.format_exc()}")
            else:
                cache.save(fit.key, result._replace(costs=result.costs | used))


def _recordings(fit: Fit) -> Array:
    return np.unique(fit.experiment.trials.table["recording"].to_numpy()[np.concatenate(fit.fold)])


def _cut(fit: Fit) -> Cut:
    """Only the fold's own recordings are cut, so a within-session run holds one session."""
    assert fit.metadata is not None
    trials, positions = fit.experiment.trials, _recordings(fit)
    if describe := NO_SIGNAL.get(fit.candidate.control or ""):
        facts = describe(trials)[:, None]
        return lambda _, wanted: facts[wanted]
    rows = np.flatnonzero(trials.table["recording"].isin(positions))
    stored = "".join(trials.items[n].digest() for n in positions)
    onsets = trials.table["onset"].to_numpy()[rows].tobytes()
    spec = _cleaned(fit, fit.metadata.input) if fit.cleans else fit.metadata.input
    forms = {each.recipe: each for each in ([spec, spec.causal()] if fit.swaps else [spec])}
    where = (
        trials.window,
        spec.n_times,
        spec.task.baseline,
        fit.key if fit.cleans else None,
        spec.takes_whole_caps,
        hashlib.sha256(stored.encode() + onsets).digest(),
    )
    if (key := (*forms, *where)) not in _last_cut:
        _last_cut.clear()
        signals = {recipe: model_input(trials, each, rows) for recipe, each in forms.items()}
        _last_cut[key] = _CutTrials(rows, signals, Memo(_POOL_BYTES))
    return _last_cut[key]


def _cleaned(fit: Fit, spec: InputSpec) -> InputSpec:
    """The input with its steps fitted to the fold's labelled trials, and any more it may see."""
    experiment, fold = fit.experiment, fit.fold
    table = experiment.trials.table
    adapting = to_adapt_to(table.iloc[fold.test if fit.sees_test else []])
    return fitted_input(experiment.trials, spec, experiment.kept(fold.labelled), adapting)


def _pretrained(fit: Fit, folder: Path, trainer: TrainerConfig) -> Checkpoint:
    """Pretrain for a fold. Folds that leave out the same people share a run, which can resume."""
    from neurofm.training.launch import start_on_device
    from neurofm.training.pretrain_run import PretrainingData, pretrain_run
    from neurofm.training.run import Run

    items, model = fit.unscored(), fit.candidate.model
    if labelled := model.config.as_network().pretraining.objective == SUPERVISED:
        assert fit.metadata is not None
        model = model.with_config(recipe=fit.metadata.model.recipe)
    config, stores = model.pretrainable(), list(dict.fromkeys(item.store for item in items))
    tasks = [fit.experiment.trials.task] * len(stores) if labelled else []
    identity = {
        "model": config.model_dump(mode="json", exclude={"name", "finetuning", "stopping"}),
        "tasks": [task.model_dump(mode="json") for task in tasks],
        "data": content_digest(items),
        "keep_faults": stores[0].keep_faults,
        "seed": fit.seed,
        "arithmetic": [trainer.precision, trainer.tf32, trainer.accumulate],
        "code": fit.code,
    }
    out = folder / f"pretrain-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}"
    start_on_device(trainer, config.pretraining.batch_size)
    run = Run(out, "pretrain", identity, identity, trainer, resume=True)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(out.with_suffix(".lock")):
        if run.check():
            pretrain_run(model, PretrainingData(stores, items, [], tasks=tasks), run, fit.seed)
    return load_checkpoint(out / MODEL_FOLDER)
