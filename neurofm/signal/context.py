"""What a model is told about its trials, besides their samples and labels."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from neurofm.signal import Array

LOWEST_STIMULUS = 2  # Hz. Classes named 1 and 2 are labels, not frequencies


@dataclass(frozen=True)
class Context:
    """What all the trials share, after the recipe.

    Attributes:
        channels: A trial has a row for each, in each of `n_bands` bands, one band after another.
        classes: A label is a position in these.
        paradigm: None if it is not known.
        seed: Decides a model's own randomness.
        fold_seed: Shuffles the folds of a nested search.
        positions: Where each channel sits, or None where that is not known.
    """

    channels: tuple[str, ...]
    sfreq: float
    n_times: int
    classes: tuple[str, ...]
    paradigm: str | None = None
    n_bands: int = 1
    band: tuple[float | None, float | None] | None = None
    seed: int = 0
    fold_seed: int = 42
    positions: tuple[tuple[float, float, float] | None, ...] = ()

    @property
    def n_chans(self) -> int:
        return len(self.channels) * self.n_bands


class Origins(NamedTuple):
    """Where each training trial comes from.

    Attributes:
        subject: Numbered from 0.
        session: Numbered from 0, through all the subjects.
        group: Trials of one group stay on one side of a nested search's folds.
        held_out: Marks the trials that a network only validates on.
        path: The trial's file, to name in an error.
    """

    subject: Array
    session: Array
    group: Array
    held_out: Array
    path: Array

    @classmethod
    def unknown(cls, n: int) -> Self:
        """One session of independent trials."""
        return cls(
            np.zeros(n, int), np.zeros(n, int), np.arange(n), np.zeros(n, bool), np.full(n, "")
        )

    def take(self, rows: Array) -> "Origins":
        return Origins(*(each[rows] for each in self))


def frequency(name: str) -> float | None:
    """An SSVEP class is named by its frequency, as `13` or `8.57 Hz`. Any other has no stimulus."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:hz)?", name.strip(), re.IGNORECASE)
    return (float(match[1]) or None) if match else None
