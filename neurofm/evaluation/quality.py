"""What the results say of the quality of each scored session, and of what its fits set aside."""

from typing import Any

import numpy as np

from neurofm.data.spoilt import by_class
from neurofm.errors import InputError
from neurofm.evaluation.experiment import Experiment
from neurofm.signal import Array
from neurofm.signal.quality import Verdict

_MOST_LETTERS = 200


class SessionQuality:
    """The same for every model, so it is worked out once."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._aside = [self._set_aside(fold.labelled) for fold in experiment.folds]
        qualities = (item.quality() for item in experiment.trials.items)
        self._verdicts = [each.verdict if each else Verdict() for each in qualities]

    def columns(self, scored: Array, folds: tuple[int, ...]) -> dict[str, Any]:
        """For a session, by the rows that it is scored on and the numbers of their folds."""
        trials = self._experiment.trials
        aside = np.unique(np.concatenate([self._aside[number] for number in folds]))
        positions = np.unique(trials.table["recording"].to_numpy()[scored])
        return {
            "n_set_aside": len(aside),
            "set_aside": by_class(trials.table["y"].to_numpy()[aside], trials.classes),
            "spoilt_share": float(np.mean(self._experiment.is_spoilt[scored])),
            "faults": _in_words([self._verdicts[n] for n in positions])[:_MOST_LETTERS],
        }

    def _set_aside(self, training: Array) -> Array:
        try:
            return np.setdiff1d(training, self._experiment.kept(training))
        except InputError:  # its fits have failed, and say why
            return training


def _in_words(verdicts: list[Verdict]) -> str:
    """The faults of a session's recordings, with each channel named once."""
    unusable = [each.in_words() for each in verdicts if each.unusable]
    faults = dict(pair for each in verdicts if not each.unusable for pair in each.faults.items())
    return "; ".join(filter(None, dict.fromkeys([*unusable, Verdict(faults=faults).in_words()])))
