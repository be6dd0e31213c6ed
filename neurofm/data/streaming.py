"""Trials that are cut when they are asked for, since a clinical corpus does not fit in memory."""

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from neurofm.data.cutting import TrialCutter, trial_shape
from neurofm.data.trials import Trials
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe


class StreamedTrials:
    """Stands in for the array that `cut_trials` gives. One index cuts a trial; more give a view."""

    def __init__(self, trials: Trials, recipe: Recipe) -> None:
        for store in {item.store for item in trials.items}:
            store.check_fits_cache()
        self._trials, self._recipe = trials, recipe
        self._places = trials.table[["recording", "onset"]].to_numpy()
        self._trial_shape = trial_shape(trials, recipe)
        self._maps: Sequence[Callable[[Array], Array]] = ()
        self._chosen = np.zeros(len(self._places), int)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._trial_shape)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Array | Self:
        if np.ndim(index) == 0 and not isinstance(index, slice):
            position, onset = self._places[index].tolist()
            trial = next(_cutter(self._trials, self._recipe, position).at(np.array([onset])))
            return self._maps[self._chosen[index]](trial) if self._maps else trial
        view = copy.copy(self)
        view._places, view._chosen = self._places[index], self._chosen[index]
        return view

    def __array__(self, dtype: Any = None, **_: Any) -> Array:
        return np.stack([np.asarray(self[row]) for row in range(len(self))], dtype=dtype)

    def mapped(self, maps: Sequence[Callable[[Array], Array]], chosen: Array) -> Self:
        """A view in which trial k goes through `maps[chosen[k]]`."""
        view = copy.copy(self)
        view._maps, view._chosen = maps, chosen
        return view


_cutter = lru_cache(maxsize=4096)(TrialCutter)
