"""Runs the jobs that have no outcome yet, in parallel. One that fails does not stop the others."""

import hashlib
import json
import logging
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

from neurofm.baselines.sharing import sharing
from neurofm.data.selection import content_digest
from neurofm.data.trials import Trials
from neurofm.decoders.checkpoint import MODEL_FOLDER, Checkpoint, load_checkpoint
from neurofm.decoders.config import ClassicalConfig
from neurofm.decoders.model import Model
from neurofm.errors import DamagedError, InputError, summary
from neurofm.evaluation.energy import measuring
from neurofm.evaluation.fitting import fit_and_predict
from neurofm.evaluation.jobs import Job, Slot
from neurofm.evaluation.outcomes import Outcome, Outcomes
from neurofm.evaluation.plan import Plan
from neurofm.parallel import one_blas_thread, parallel_map
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.estimators import model_input

log = logging.getLogger(__name__)

_last_cut: dict[tuple[Any, ...], Any] = {}  # the next fold mostly needs the same


class Batch(NamedTuple):
    """A network's job, or all the classical ones of a fold and a recipe, which share their work."""

    trials: Trials
    bits: Array | None
    jobs: list[Job]


def batches(slots: Mapping[Plan, Sequence[Slot]]) -> list[Batch]:
    """Each job once, ordered so that those which need the same cut trials follow one another."""
    found: dict[tuple[Any, ...], Batch] = {}
    keys, recipes = set[str](), dict[Any, int]()
    for number, (plan, own) in enumerate(slots.items()):
        for job in (slot.job for slot in own if isinstance(slot.job, Job)):
            if job.key not in keys:
                keys.add(job.key)
                recipe = recipes.setdefault(job.card.model.recipe, len(recipes))
                alone = "" if isinstance(job.card.model, ClassicalConfig) else job.key
                rows = _recordings(plan.trials, job).tolist(), job.fold.labelled.tobytes()
                place = number, recipe, job.swap, tuple(rows[0]), rows[1], alone
                found.setdefault(place, Batch(plan.trials, plan.bits, [])).jobs.append(job)
    return [found[place] for place in sorted(found)]


def run(work: Sequence[Batch], outcomes: Outcomes, n_workers: int, energy: str | None) -> None:
    def missing(batch: Batch) -> list[Job]:
        return [job for job in batch.jobs if not isinstance(outcomes.load(job.key), Outcome)]

    left = [batch._replace(jobs=jobs) for batch in work if (jobs := missing(batch))]
    n_all, n_left = (sum(len(batch.jobs) for batch in each) for each in (work, left))
    if n_left < n_all:
        log.info("%d of %d fits are done already.", n_all - n_left, n_all)
    try:
        for _ in parallel_map(partial(_run_batch, outcomes, energy), left, n_workers, "Fitting"):
            pass
    finally:
        _last_cut.clear()


def _run_batch(outcomes: Outcomes, energy: str | None, batch: Batch) -> None:
    with one_blas_thread(), nullcontext() if energy else sharing():  # energy cannot be shared out
        for job in batch.jobs:
            outcomes.save(job.key, _attempt(job, batch, outcomes.folder, energy))


def _attempt(job: Job, batch: Batch, folder: Path, energy: str | None) -> Outcome | str:
    try:
        start, cut = _pretrained(job, folder) or job.checkpoint, _cut(batch.trials, job)
        with measuring(energy) as used:
            outcome = fit_and_predict(job, batch.trials, batch.bits, cut, start)
        return outcome._replace(costs=outcome.costs | used)
    except DamagedError:
        raise
    except Exception as error:  # a user's own model may fail in any way
        if isinstance(error, InputError):
            return " ".join(str(error).split())[:500]
        return f"{summary(error)}\n\n{traceback.format_exc()}"


def _recordings(trials: Trials, job: Job) -> Array:
    return np.unique(trials.table["recording"].to_numpy()[np.concatenate(job.fold)])


def _cut(trials: Trials, job: Job) -> Callable[[Recipe, Array], Any]:
    """Only the fold's own recordings are cut, so a within-session run holds one session."""
    positions = _recordings(trials, job)
    rows = np.flatnonzero(trials.table["recording"].isin(positions))
    stored = "".join(trials.items[n].digest() for n in positions)
    onsets = trials.table["onset"].to_numpy()[rows].tobytes()
    recipes = tuple(card.model.recipe for card in [job.card, *[job.card.causal()] * job.swap])
    key = recipes, trials.window, trials.closed, hashlib.sha256(stored.encode() + onsets).digest()
    if key not in _last_cut:
        _last_cut.clear()
        _last_cut[key] = {recipe: model_input(trials, recipe, rows) for recipe in recipes}
    X = _last_cut[key]
    return lambda recipe, wanted: X[recipe][np.searchsorted(rows, wanted)]


def _pretrained(job: Job, folder: Path) -> Checkpoint | None:
    """Folds that leave out the same people share a run, which resumes like any other."""
    if job.pretraining is None:
        return None
    from neurofm.training.hardware import Hardware
    from neurofm.training.pretraining import Pretraining, gather_corpora, pretrained_card
    from neurofm.training.run import Run
    from neurofm.training.tracking import Tracker

    items, recipe = job.pretraining
    model = Model(job.card.model.replace(recipe=recipe), job.checkpoint)
    config, hardware = model.pretrainable(), Hardware()
    settings = config.model_dump(mode="json", include={"network", "recipe", "pretraining"})
    start = job.checkpoint and job.checkpoint.digest
    identity = {"model": settings, "init": start, "data": content_digest(items), "seed": job.seed}
    identity["code"] = job.code
    out = folder / f"pretrain-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}"
    card = pretrained_card(config, model.seen, items)
    run = Run(out, "pretrain", identity, card, hardware, Tracker(), resume=True)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(out.with_suffix(".lock")):
        if run.check():
            stores = list(dict.fromkeys(item.store for item in items))
            corpora = gather_corpora(
                stores, None, items, [], recipe, hardware.cache(None), hardware
            )
            training = Pretraining(config, corpora, job.seed, job.checkpoint)
            with run.open(identity):
                run.save(training.fit(run))
    return load_checkpoint(out / MODEL_FOLDER)
