"""A note of the recordings in each batch whose loss spikes."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from neurofm.errors import joined
from neurofm.results.curves import Row
from neurofm.results.tables import read_table, write_csv

log = logging.getLogger(__name__)

SPIKES = "spikes.csv"
_FEWEST_STEPS, _MOST_STEPS = 20, 200  # that tell what is usual
_HIGH, _TIMES_AS_FAR = 0.95, 4  # a spike lies so much further above the median than this quantile
_LEAST_RISE = 0.5  # as a share of the median, for a loss that hardly varies
_PAUSE = 20  # steps after a spike. Those that follow at once are its effect
_MOST_WARNINGS = 3


class Spikes:
    """A run's spikes.csv. It has a row for each recording in a spike's batch, the loudest first.

    Args:
        earlier: The rows of metrics.csv from before a resumed run's start.
        paths_at: Gives a step's recordings.
    """

    def __init__(
        self, folder: Path, earlier: Sequence[Row], paths_at: Callable[[int], list[str]]
    ) -> None:
        self._file, self._paths_at = folder / SPIKES, paths_at
        self._losses = deque((row["loss"] for row in earlier), maxlen=_MOST_STEPS)
        self._table = pd.DataFrame(columns=["step", "loss", "usual_loss", "path"])
        if self._file.exists():  # the steps after the resumed one will be taken again
            noted = read_table(self._file)
            self._table = noted[noted["step"].astype(int) <= len(earlier)]
            write_csv(self._table, self._file)
        self._steps = sorted(set(self._table["step"].astype(int)))

    def check(self, rows: Iterable[Row]) -> None:
        """Look at the latest steps."""
        for row in rows:
            step, loss = int(row["step"]), row["loss"]
            has_paused = not self._steps or step > self._steps[-1] + _PAUSE
            if has_paused and math.isfinite(loss) and loss > self._highest_usual():
                self._note(step, loss)
            self._losses.append(loss)

    def _highest_usual(self) -> float:
        if len(self._losses) < _FEWEST_STEPS:
            return math.inf
        median, high = np.quantile(self._losses, [0.5, _HIGH])
        return median + max(_TIMES_AS_FAR * (high - median), _LEAST_RISE * abs(median))

    def _note(self, step: int, loss: float) -> None:
        paths, usual = self._paths_at(step), float(np.median(self._losses))
        rows = {"step": step, "loss": loss, "usual_loss": usual, "path": paths or [""]}
        self._table = pd.concat([self._table, pd.DataFrame(rows)])
        self._steps.append(step)
        write_csv(self._table, self._file)
        if len(self._steps) <= _MOST_WARNINGS:
            log.warning(
                "At step %d, the loss rose from about %.3g to %.3g. Its batch came from %s. %s "
                "lists every spike's recordings.",
                *(step, usual, loss, joined(paths, 3), self._file),
            )
