"""Trials to arrays, under a model's recipe."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.signal import detrend

from neurofm.data.preprocess import filtered
from neurofm.data.recording import Recording
from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined
from neurofm.parallel import progress
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe

log = logging.getLogger(__name__)


def complete_recipe(recipe: Recipe, trials: Trials) -> Recipe:
    """Give a recipe the channels and rate that it leaves open, so that all trials are alike."""
    infos = trials.infos
    if recipe.channels is None:
        everyone = dict.fromkeys(name for info in infos for name in info.channels)
        good = set.intersection(*(set(info.channels) - set(info.bads) for info in infos))
        if not good:
            raise InputError("No channel is good in every recording. Set --recipe.channels.")
        if left_out := [name for name in everyone if name not in good]:
            log.warning("Left out channels missing or bad in some recording: %s.", joined(left_out))
        recipe = recipe.replace(channels=tuple(name for name in everyone if name in good))
    if recipe.sfreq is None:
        rates = Counter(info.sfreq for info in infos)
        recipe = recipe.replace(sfreq=rates.most_common(1)[0][0])
        if len(rates) > 1:
            log.warning("Resampling to %g Hz: the data mixes %s Hz.", recipe.sfreq, joined(rates))
    return recipe


def trial_channels(trials: Trials, recipe: Recipe) -> tuple[str, ...]:
    """The names of the rows that `cut_trials` gives."""
    return (*(recipe.channels or ()), *(trials.infos[0].eog if recipe.eog else ()))


class RecordingCutter:
    """Cuts one recording's trials as float32 (channel, time), given a complete recipe.

    Filters run on the continuous signal, and another montage is mapped through the head model.
    Detrending and z-scores are per trial, so no trial depends on another's statistics.
    """

    def __init__(self, trials: Trials, recipe: Recipe, position: int) -> None:
        self._trials, self._recipe = trials, recipe
        self._raw = raw = trials.items[position].recording()
        try:
            self._filtered = filtered(raw, recipe.replace(fill="head-model"))
        except InputError as error:
            raise InputError(f"Cannot use {raw.info.path}: {error}.") from None
        if len(self._filtered.info.channels) != len(trial_channels(trials, recipe)):
            raise InputError(f"{raw.info.path} has another number of EOG channels than the rest.")
        self.notes = self._filtered.info.notes[len(raw.info.notes) :]

    def cut(self, onsets: Array) -> Iterator[Array]:
        starts = onsets + self._trials.extent(self._raw.info.sfreq)[0]
        _, length = self._trials.extent(self._filtered.info.sfreq)
        for trial in _windows(self._raw, self._filtered, starts, length):
            yield _standardised(trial, self._recipe)


def cut_trials(trials: Trials, recipe: Recipe) -> Array:
    """All the trials, as (trial, channel, time)."""
    onsets, notes = trials.table["onset"].to_numpy(), Counter[str]()
    _, length = trials.extent(recipe.sfreq or trials.infos[0].sfreq)
    cut = np.empty((len(onsets), len(trial_channels(trials, recipe)), length), np.float32)
    groups = trials.table.groupby("recording").indices
    for position, rows in progress(groups.items(), desc="Cutting trials"):
        cutter = RecordingCutter(trials, recipe, int(str(position)))
        notes.update(cutter.notes)
        for row, trial in zip(rows, cutter.cut(onsets[rows]), strict=True):
            if not np.ptp(trial, axis=1).any():
                info = trials.infos[int(str(position))]
                raise InputError(
                    f"The trial at {onsets[row] / info.sfreq:g} s of {info.path} is flat under the "
                    "recipe. Check the recipe's channels, or mark that stretch BAD."
                )
            cut[row] = trial
    for note, count in notes.most_common(5):
        log.info("In %d of the recordings: %s.", count, note)
    return cut


def _windows(raw: Recording, recording: Recording, starts: Array, length: int) -> Iterator[Array]:
    """Yield a window at each of the ascending raw `starts`, filtering a block at a time."""
    ratio = recording.info.sfreq / raw.info.sfreq
    spans, last = recording.info.spans, round(starts[-1] * ratio) + length + 1
    block, offset = np.empty((0, 0)), 0
    for start in np.rint(starts * ratio).astype(int).tolist():
        # At another rate, rounding may push a trial one sample past the end of its span.
        low, high = spans[max(0, bisect_right(spans, start + 1, key=lambda span: span[0]) - 1)]
        start = max(low, min(start, high - length))
        stop = min(start + length, high)
        if stop > offset + block.shape[1] or start < offset:
            end = min(high, last, start + min(raw.block_samples, recording.block_samples))
            block, offset = recording.read(start, max(end, stop)), start
        window = block[:, start - offset : stop - offset]
        yield np.pad(window, ((0, 0), (0, start + length - stop)), mode="edge")


def _standardised(trial: Array, recipe: Recipe) -> Array:
    if recipe.detrend:
        trial = detrend(trial)
    if recipe.zscore:
        spread = trial.std(axis=1, keepdims=True)
        trial = (trial - trial.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    return trial
