"""Trials as a model gets them: their signals, what they share, and where each comes from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from neurofm.signal import Array

LOWEST_STIMULUS = 2  # Hz. Classes named 1 and 2 are labels, not frequencies


@dataclass(frozen=True)
class TrialInfo:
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


class TrialOrigins(NamedTuple):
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

    def take(self, rows: Array) -> "TrialOrigins":
        return TrialOrigins(*(each[rows] for each in self))


def frequency(name: str) -> float | None:
    """An SSVEP class is named by its frequency, as `13` or `8.57 Hz`. Any other has no stimulus."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:hz)?", name.strip(), re.IGNORECASE)
    return (float(match[1]) or None) if match else None


@dataclass(frozen=True, eq=False)
class LazyTrials:
    """Trials that are read when they are needed. One index gives a trial, and several a view.

    Attributes:
        read: Gives the trial (channel, time) with a number.
        numbers: The numbers of the trials in this view.
        maps, chosen: Trial k then goes through `maps[chosen[k]]`, as for alignment.
    """

    read: Callable[[int], Array]
    numbers: Array
    trial_shape: tuple[int, int]
    maps: Sequence[Callable[[Array], Array]] = ()
    chosen: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self), *self.trial_shape)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = None if self.chosen is None else self.chosen[index]
        if np.ndim(index) or isinstance(index, slice):
            return replace(self, numbers=self.numbers[index], chosen=chosen)
        trial = self.read(int(self.numbers[index]))
        return trial if chosen is None else self.maps[chosen](trial)

    def __array__(self, dtype: Any = None, **_: Any) -> Array:
        return np.stack([self[row] for row in range(len(self))], dtype=dtype)


Signals = Array | LazyTrials
"""Trials as (trial, channel, time), in memory or still in their shards."""
