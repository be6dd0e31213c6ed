"""How far from chance guessing would stray, given what an experiment's scores have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from neurofm.data.trials import SESSION
from neurofm.evaluation.experiment import Experiment
from neurofm.results.metrics import chance_spread
from neurofm.signal import Array


class Guessing:
    """What chance does to each scored session of an experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self._in_time, table = experiment.protocol.in_time, experiment.trials.table
        self._y, self._blocks = table["y"].to_numpy(), table["block"].to_numpy()
        self._people = table["person"].to_numpy()
        rows = np.concatenate([fold.test for fold in experiment.folds])
        targets, regression = experiment.trials.targets[rows], experiment.trials.task.regression
        scored = table.iloc[rows].assign(
            target=experiment.centred(targets) if regression else targets
        )
        self._reuse = _reuse(experiment, rows)
        self._n_sessions = scored.drop_duplicates(SESSION)["person"].value_counts()
        self._personal = _personal_shares(scored, regression=regression)

    def columns(self, tests: Sequence[Array], metric: str, level: float) -> dict[str, Any]:
        """`chance_sd` and `chance_inflation` for a session. `tests` has its rows in each fold."""
        rows = np.concatenate(tests)
        labels = [self._independent_labels(part) for part in ([rows] if self._in_time else tests)]
        variance = np.mean([chance_spread(each, metric, level) ** 2 for each in labels])
        n_labels = len(self._independent_labels(rows))
        n_distinct_folds = n_labels / np.mean([len(each) for each in labels])
        # A model gives much the same answer for all of a person's recordings. As far as their
        # labels are the same too, those are one guess, in all of their sessions.
        person = self._people[rows[0]]
        repeats = self._personal[person] * n_labels * self._n_sessions[person]
        return {
            "chance_sd": np.sqrt(variance / n_distinct_folds),
            "chance_inflation": self._reuse * max(1.0, repeats),
        }

    def _independent_labels(self, rows: Array) -> Array:
        """A label for each block, recording or interval, however many trials it has."""
        return np.unique(np.column_stack([self._blocks[rows], self._y[rows]]), axis=0)[:, 1]


def _personal_shares(scored: pd.DataFrame, *, regression: bool) -> "pd.Series[float]":
    """For each person, the share of the targets' variance that stays the same within a session."""
    is_constant = scored.groupby("person")["target"].nunique() == 1
    if not regression:
        return is_constant.astype(float)
    means = scored.groupby(SESSION)["target"].transform("mean")
    share = means.var(ddof=0) / (scored["target"].var(ddof=0) or 1)
    return pd.Series(share, is_constant.index)


def _reuse(experiment: Experiment, scored: Array) -> float:
    """How many times the variance of independent trials that of the mean score is.

    Two trials that are alike by luck help twice: the first trains for the second, and in another
    fold the second for the first. So the variance doubles where every training trial is scored too.
    """
    if experiment.protocol.in_time:  # no trial trains for an earlier one
        return 1.0
    return 1 + float(np.mean([np.isin(fold.labelled, scored).mean() for fold in experiment.folds]))
