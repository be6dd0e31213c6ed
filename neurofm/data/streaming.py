"""Trials that are cut when they are asked for, since a clinical corpus does not fit in memory."""

import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np

from neurofm.data.cutting import RecordingCutter, trial_channels
from neurofm.data.trials import Trials
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe


class StreamedTrials:
    """Stands in for the array that `cut_trials` gives. One index cuts a trial; more give a view."""

    def __init__(self, trials: Trials, recipe: Recipe) -> None:
        self._trials, self._recipe = trials, recipe
        self._places = trials.table[["recording", "onset"]].to_numpy()
        _, length = trials.extent(recipe.sfreq or trials.infos[0].sfreq)
        self._trial_shape = (len(trial_channels(trials, recipe)), length)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self._trial_shape)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Array | Self:
        if np.ndim(index) == 0 and not isinstance(index, slice):
            position, onset = self._places[index].tolist()
            return next(_cutter(self._trials, self._recipe, position).cut(np.array([onset])))
        view = copy.copy(self)
        view._places = self._places[index]
        return view

    def __array__(self, *_: Any, **__: Any) -> Array:
        return np.stack([np.asarray(self[row]) for row in range(len(self))])


_cutter = lru_cache(maxsize=4096)(RecordingCutter)
