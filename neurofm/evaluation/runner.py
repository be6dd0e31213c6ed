"""Fits and scores every model on the same folds."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from neurofm.data.cutting import cut_trials
from neurofm.decoders.model import Model
from neurofm.evaluation.plan import Plan
from neurofm.evaluation.protocols import Fold
from neurofm.parallel import one_blas_thread, parallel_map
from neurofm.results.metrics import main_metric, score
from neurofm.results.table import COLUMNS
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.estimators import make_estimator

_ROW = ["model", "protocol", "subject", "session", "seed"]


class _Job(NamedTuple):
    name: str
    model: Model
    protocol: str
    fold: Fold
    seed: int


def run_plan(plan: Plan, models: Mapping[str, Model], seeds: int, jobs: int) -> pd.DataFrame:
    """The plan's results. A session that several folds score gets their mean, as in MOABB."""
    by_recipe: dict[Recipe, list[str]] = {}
    for name, model in models.items():
        by_recipe.setdefault(model.recipe_for(plan.trials), []).append(name)
    rows: list[dict[str, Any]] = []
    for recipe, names in by_recipe.items():
        work = [
            _Job(name, models[name], protocol, fold, seed)
            for name in names
            for protocol, folds in plan.folds.items()
            for fold in folds
            for seed in range(seeds)
        ]
        X, y = cut_trials(plan.trials, recipe), plan.trials.table["y"].to_numpy()
        outcomes = parallel_map(partial(_fit_and_decide, X, y), work, jobs, ", ".join(names))
        for job, outcome in zip(work, outcomes, strict=True):
            rows += _score_sessions(plan, job, *outcome)
    return _results(plan, rows)


def _fit_and_decide(X: Array, y: Array, job: _Job) -> tuple[Array, float]:
    estimator = make_estimator(job.model, job.seed)
    with one_blas_thread():
        began = time.perf_counter()
        estimator.fit(X[job.fold.train], y[job.fold.train])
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
    table = table.round({"n_train": 0, "n_test": 0, "fit_seconds": 3}).assign(
        dataset=plan.dataset,
        task=plan.trials.task.name,
        target_data="none",
        metric=main_metric(len(plan.trials.classes)),
        subject_seen=[row.subject in plan.seen[str(row.model)] for row in table.itertuples()],
        simulated=any(info.simulated for info in plan.trials.infos),
    )
    return table[list(COLUMNS)].astype(COLUMNS)
