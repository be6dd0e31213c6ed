"""Runs a benchmark's fits in parallel. A fit that fails does not stop the others."""

import hashlib
import json
import logging
import traceback
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import joblib
import pyriemann  # noqa: F401  (the steps import it late, which must not count as a fit's time)

from neurofm.baselines.sharing import sharing
from neurofm.checkpoints.checkpoint import MODEL_FOLDER, Checkpoint, load_checkpoint
from neurofm.config.trainer import TrainerConfig
from neurofm.data.selection import content_digest
from neurofm.errors import DamagedError, InputError, summary
from neurofm.evaluation.cache import FitCache, FitResult, with_keys
from neurofm.evaluation.energy import measuring
from neurofm.evaluation.experiment import Fit
from neurofm.evaluation.fitting import cut_for, fit_and_predict, forget_trials, recordings_of
from neurofm.files import locked
from neurofm.models.settings import SUPERVISED
from neurofm.parallel import one_blas_thread, parallel_map, worker_number

log = logging.getLogger(__name__)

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
        place = *data, fit.swaps, tuple(recordings_of(fit)), fit.fold.labelled.tobytes(), alone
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
            forget_trials()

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
                cut = cut_for(fit)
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
