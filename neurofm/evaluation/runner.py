"""Fits and scores every model on the same folds."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from neurofm.decoders.model import Model
from neurofm.evaluation.plan import Plan
from neurofm.evaluation.protocols import Fold
from neurofm.parallel import one_blas_thread, parallel_map
from neurofm.results.metrics import chance, main_metric, score
from neurofm.results.table import COLUMNS
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.estimators import fit_arguments, make_estimator, model_input, streams

_ROW = ["model", "protocol", "subject", "session", "seed"]


class _Job(NamedTuple):
    name: str
    model: Model
    protocol: str
    fold: Fold
    seed: int
    extras: dict[str, Array]


def run_plan(plan: Plan, seeds: int, jobs: int) -> pd.DataFrame:
    """The plan's results. A session that several folds score gets their mean, as in MOABB."""
    inputs: dict[tuple[Recipe, bool], list[_Job]] = {}
    for name, model in plan.models.items():
        work = inputs.setdefault((model.config.recipe, streams(model, plan.trials)), [])
        for protocol, folds in plan.folds.items():
            for fold in folds:
                extras = fit_arguments(model, plan.trials, fold.train)
                work += [_Job(name, model, protocol, fold, seed, extras) for seed in range(seeds)]
    rows: list[dict[str, Any]] = []
    for (recipe, streamed), work in inputs.items():
        X, y = model_input(plan.trials, recipe, streamed), plan.trials.table["y"].to_numpy()
        names = dict.fromkeys(job.name for job in work)
        outcomes = parallel_map(partial(_fit_and_decide, X, y), work, jobs, ", ".join(names))
        for job, outcome in zip(work, outcomes, strict=True):
            rows += _score_sessions(plan, job, *outcome)
    return _results(plan, rows)


def _fit_and_decide(X: Array, y: Array, job: _Job) -> tuple[Array, float]:
    estimator = make_estimator(job.model, job.seed)
    with one_blas_thread():
        began = time.perf_counter()
        estimator.fit(X[job.fold.train], y[job.fold.train], **job.extras)
        seconds = time.perf_counter() - began
        return estimator.decision_function(X[job.fold.test]), seconds


def _score_sessions(
    plan: Plan, job: _Job, decisions: Array, seconds: float
) -> Iterator[dict[str, Any]]:
    test = plan.trials.table.iloc[job.fold.test].reset_index()
    for (subject, session), rows in test.groupby(["subject", "session"]):
        yield {
            **dict(zip(_ROW, (job.name, job.protocol, subject, session, job.seed), strict=True)),
            **score(rows["y"].to_numpy(), decisions[rows.index]),
            "n_train": len(job.fold.train),
            "n_test": len(rows),
            "fit_seconds": seconds,
        }


def _results(plan: Plan, rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).groupby(_ROW, sort=False, as_index=False).mean()
    sessions = plan.trials.table.groupby(["subject", "session"])["y"]
    chances = {who: chance(y.to_numpy(), len(plan.trials.classes)) for who, y in sessions}
    table = table.round({"n_train": 0, "n_test": 0, "fit_seconds": 3}).assign(
        dataset=plan.dataset,
        task=plan.trials.task.name,
        target_data="none",
        chance=[chances[row.subject, row.session] for row in table.itertuples()],
        metric=main_metric(len(plan.trials.classes)),
        subject_seen=[row.subject in plan.seen[str(row.model)] for row in table.itertuples()],
        simulated=any(info.simulated for info in plan.trials.infos),
    )
    return table[list(COLUMNS)].astype(COLUMNS)
