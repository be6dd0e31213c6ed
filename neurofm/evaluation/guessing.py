"""How far from chance guessing would stray, given what an experiment's scores have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from neurofm.data.trials import SESSION
from neurofm.evaluation.plan import Experiment
from neurofm.results.metrics import chance_spread
from neurofm.signal import Array


class Guessing:
    """What chance does to each scored session of an experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, trials = experiment, experiment.trials
        self._y, self._groups = trials.table["y"].to_numpy(), trials.groups
        self._people = trials.table["person"].to_numpy()
        rows = np.unique(np.concatenate([fold.test for fold in experiment.folds]))
        scored = trials.table.iloc[rows].assign(target=trials.targets[rows])
        self._n_targets = scored.groupby("person")["target"].nunique()
        sessions = scored.drop_duplicates(SESSION)
        self._n_sessions = sessions["person"].value_counts()
        self._reuse = _reuse(experiment, rows)

    def columns(self, tests: Sequence[Array], metric: str, level: float) -> dict[str, Any]:
        """`chance_sd` and `chance_inflation` for a session. `tests` has its rows in each fold."""
        rows = np.concatenate(tests)
        if self._n_targets[person := self._people[rows[0]]] == 1:
            # All of this person's trials, in all of their sessions, are one guess.
            spread = chance_spread(self._y[rows[:1]], metric, level)
            return {"chance_sd": spread, "chance_inflation": self._reuse * self._n_sessions[person]}
        parts = [rows] if self._experiment.protocol.in_time else tests
        labels = [self._independent_labels(part) for part in parts]
        variance = np.mean([chance_spread(each, metric, level) ** 2 for each in labels])
        n_distinct_folds = len(self._independent_labels(rows)) / np.mean([*map(len, labels)])
        return {"chance_sd": np.sqrt(variance / n_distinct_folds), "chance_inflation": self._reuse}

    def _independent_labels(self, rows: Array) -> Array:
        """A label for each block, recording or interval, however many trials it has."""
        return np.unique(np.column_stack([self._groups[rows], self._y[rows]]), axis=0)[:, 1]


def _reuse(experiment: Experiment, scored: Array) -> float:
    """How many times the variance of independent trials that of the mean score is.

    Two trials that are alike by luck help twice: the first trains for the second, and in another
    fold the second for the first. So the variance doubles where every training trial is scored too.
    """
    if experiment.protocol.in_time:  # no trial trains for an earlier one
        return 1.0
    return 1 + float(np.mean([np.isin(fold.labelled, scored).mean() for fold in experiment.folds]))
