"""Trials as a model gets them: their signals, what they share, and where each comes from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from neurofm.signal import Array
from neurofm.signal.electrodes import Montage, Position

LOWEST_STIMULUS = 2  # Hz. Classes named 1 and 2 are labels, not frequencies
FOLD_SEED = 42  # as in MOABB


@dataclass(frozen=True)
class TrialInfo:
    """What all the trials share, after the recipe.

    Attributes:
        channels: A trial has a row for each, in each of `n_bands` bands, one band after another.
            Where trials keep their own channels, these are the commonest.
        classes: A label is a position in these.
        paradigm: None if it is not known.
        seed: Decides a model's own randomness.
        fold_seed: Shuffles the folds of a nested search.
        positions: Where each channel sits, or None where that is not known.
        start: The time of a trial's first sample, in seconds from its event.
    """

    channels: tuple[str, ...]
    sfreq: float
    n_times: int
    classes: tuple[str, ...]
    paradigm: str | None = None
    n_bands: int = 1
    band: tuple[float | None, float | None] | None = None
    seed: int = 0
    fold_seed: int = FOLD_SEED
    positions: tuple[Position | None, ...] = ()
    start: float = 0.0

    @property
    def montage(self) -> Montage:
        return Montage(self.channels, self.positions or (None,) * len(self.channels))

    @property
    def regression(self) -> bool:
        """Whether the labels are numbers. The one class then names what they measure."""
        return len(self.classes) == 1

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
        reserved: Marks those of them that were set aside beforehand, and so must never train it.
        path: The trial's file.
        extent: (trial, 2). Trials share samples if these stretches [start, stop) overlap.
    """

    subject: Array
    session: Array
    group: Array
    held_out: Array
    reserved: Array
    path: Array
    extent: Array

    @classmethod
    def unknown(cls, n: int) -> Self:
        """One session of independent trials."""
        zeros, none = np.zeros(n, int), np.zeros(n, bool)
        return cls(zeros, zeros, np.arange(n), none, none, np.full(n, ""), apart(n))

    @property
    def training(self) -> Array:
        """The rows to train on: those that share no sample with a held-out trial."""
        return np.flatnonzero(~overlapping(self.extent, self.extent[self.held_out]))

    @property
    def recording(self) -> Array:
        """Numbered from 0. Trials whose files are not known count as a recording each."""
        if not self.path.astype(bool).any():
            return np.arange(len(self.path))
        files = np.unique(self.path, return_inverse=True)[1]
        return np.unique(files * (self.subject.max() + 1) + self.subject, return_inverse=True)[1]

    def take(self, rows: Array) -> "TrialOrigins":
        return TrialOrigins(*(each[rows] for each in self))


def apart(n: int) -> Array:
    """The extents of `n` trials that share no samples."""
    return np.arange(n)[:, None] + np.array([0, 1])


def overlapping(extents: Array, others: Array) -> Array:
    """For each stretch [start, stop), whether it overlaps any of the `others`. Both are (n, 2)."""
    others = others[np.argsort(others[:, 0])]
    # Of those that start before a stretch stops, the one that reaches furthest decides.
    furthest = np.concatenate([[np.iinfo(np.int64).min], np.maximum.accumulate(others[:, 1])])
    return furthest[np.searchsorted(others[:, 0], extents[:, 1])] > extents[:, 0]


def mirrored_name(name: str) -> str:
    """A class's name in lower case, with left and right swapped."""
    sides = {"left": "right", "right": "left"}
    return re.sub("(?<![a-z])(left|right)", lambda side: sides[side[0]], name.lower())


def is_lateral(classes: Sequence[str]) -> bool:
    """Whether some class is the mirror image of another."""
    names = {name.lower() for name in classes}
    return any(mirrored_name(name) in names - {name} for name in names)


def frequency(name: str) -> float | None:
    """An SSVEP class is named by its frequency, as `13` or `8.57 Hz`. Any other has no stimulus."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:hz)?", name.strip(), re.IGNORECASE)
    return (float(match[1]) or None) if match else None


@dataclass(frozen=True, eq=False)
class LazyTrials:
    """Trials that are read when they are needed. One index gives a trial, and several a view.

    Attributes:
        read: Gives the trials (channel, time) with some numbers.
        numbers: The numbers of the trials in this view.
        maps, chosen: Trial k then goes through `maps[chosen[k]]`, as for alignment.
        montages, montage_of: For trials that keep their own channels: the trial with a number has
            `montages[montage_of[number]]`, and `trial_shape` is that of the largest.
    """

    read: Callable[[Array], Iterable[Array]]
    numbers: Array
    trial_shape: tuple[int, int]
    maps: Sequence[Callable[[Array], Array]] = ()
    chosen: Array | None = None
    montages: Sequence[Montage] = ()
    montage_of: Array | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self), *self.trial_shape)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        if not np.ndim(index) and not isinstance(index, slice):
            return next(iter(self[[index]]))
        chosen = None if self.chosen is None else self.chosen[index]
        return replace(self, numbers=self.numbers[index], chosen=chosen)

    def __iter__(self) -> Iterator[Array]:
        for row, trial in enumerate(self.read(self.numbers)):
            yield trial if self.chosen is None else self.maps[self.chosen[row]](trial)

    def __array__(self, dtype: Any = None, **_: Any) -> Array:
        return np.stack(list(self), dtype=dtype)


Signals = Array | LazyTrials
"""Trials as (trial, channel, time), in memory or on a disk."""


def montages_of(X: Signals, usual: Montage) -> tuple[Sequence[Montage], Array]:
    """The montages of some trials, and each trial's place among them. `usual` is an array's."""
    if isinstance(X, LazyTrials) and X.montage_of is not None:
        return X.montages, X.montage_of[X.numbers]
    return [usual], np.zeros(len(X), int)


def caps_of(X: Signals, usual: Montage) -> dict[tuple[str, ...], Array]:
    """For each list of channels that some of the trials have, those trials' rows."""
    montages, places = montages_of(X, usual)
    caps = list(dict.fromkeys(each.channels for each in montages))
    numbers = np.array([caps.index(each.channels) for each in montages])[places]
    return {caps[number]: np.flatnonzero(numbers == number) for number in np.unique(numbers)}


def with_montage(X: Array, montage: Montage) -> LazyTrials:
    """Trials in memory, which say what channels they have."""
    shape, same = (X.shape[1], X.shape[2]), np.zeros(len(X), int)
    read = partial(map, X.__getitem__)
    return LazyTrials(read, np.arange(len(X)), shape, montages=[montage], montage_of=same)
