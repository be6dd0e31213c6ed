"""`metrics.csv`: a row per training step. A metric that a step did not measure is empty."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from neurofm.files import write_text

METRICS = "metrics.csv"
SPEEDS = ("samples_per_second", "data_wait", "eeg_hours_per_second", "share_of_peak_flops")
Row = Mapping[str, float]


class MetricsFile:
    """A run's metrics.csv. Rows past `n_steps`, which a resumed run will repeat, are dropped."""

    def __init__(self, folder: Path, n_steps: int = 0) -> None:
        self.path, self._columns = folder / METRICS, ["step"]
        self._rewrite(self.rows()[:n_steps] if n_steps else [])

    def rows(self) -> list[dict[str, float]]:
        """A line that a kill cut short is left out."""
        text = self.path.read_text("utf-8").rpartition("\n")[0] if self.path.exists() else ""
        rows = csv.DictReader(io.StringIO(text))
        return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]

    def append(self, rows: Sequence[Row]) -> None:
        if any(name not in self._columns for row in rows for name in row):
            self._rewrite([*self.rows(), *rows])
        else:
            with self.path.open("a") as file:
                file.write(self._lines(rows))

    def _rewrite(self, rows: Sequence[Row]) -> None:
        self._columns = list(dict.fromkeys(["step", *(name for row in rows for name in row)]))
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(self._columns)
        write_text(self.path, header.getvalue() + self._lines(rows))

    def _lines(self, rows: Sequence[Row]) -> str:
        cells = ([f"{row[n]:.9g}" if n in row else "" for n in self._columns] for row in rows)
        return "".join(",".join(line) + "\n" for line in cells)


def read_curves(folder: Path) -> pd.DataFrame | None:
    """None if the folder holds no readable losses."""
    try:
        curves = pd.read_csv(folder / METRICS, dtype=float)
    except (OSError, ValueError):
        return None
    return curves if {"step", "loss"} <= set(curves) and len(curves) else None


def last_scores(folder: Path, step: int | None = None) -> dict[str, float]:
    """The latest value of each of a run's measures, up to a step, to three digits."""
    try:
        curves = pd.read_csv(folder / METRICS, dtype=float)
        latest = curves[curves["step"] <= (step or math.inf)].ffill().iloc[-1].dropna()
    except (OSError, ValueError, LookupError):
        return {}
    scores = latest.drop(["step", "lr", "grad_norm", *SPEEDS], errors="ignore")
    return {str(name): float(f"{value:.3g}") for name, value in scores.items()}
