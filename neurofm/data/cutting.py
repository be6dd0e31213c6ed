"""A task's trials as a model's input: in memory, or read from the cache when they are needed."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from neurofm.data.trial_cache import TrialFile, cached_trials
from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.parallel import progress
from neurofm.preprocessing.channels import tell_notes, trial_channels
from neurofm.preprocessing.cleaning import Stretches, with_cleaning
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.preprocessing.steps import fitted_steps
from neurofm.signal import Array
from neurofm.signal.recording import Recording
from neurofm.signal.trial_info import LazyTrials, Signals

_NO_ROWS = np.empty(0, int)
_MOST_BYTES = 2**30
_MOST_OPEN = 4096  # recordings whose preprocessors are kept


def check_input(trials: Trials, spec: InputSpec) -> None:
    """Refuse an input that some recording cannot give, and say what it does to the others."""
    tell_notes(Counter(note for info in trials.infos for note in spec.preprocessor(info).notes))


def fitted_input(
    trials: Trials, spec: InputSpec, rows: Array, adapting: Array = _NO_ROWS
) -> InputSpec:
    """An input whose fitted steps, if it has any, have seen these rows of the table and no others.

    Args:
        adapting: More rows, which count only for their own sessions.
    """
    if not fitted_steps(spec.recipe.steps):
        return spec
    more = np.setdiff1d(adapting, rows)
    return with_cleaning(spec, _stretches(trials, rows), _stretches(trials, more))


def _stretches(trials: Trials, rows: Array) -> list[Stretches]:
    found = []
    for key, onsets in trials.table.iloc[rows].groupby("recording")["onset"]:
        recording = trials.recording(int(str(key)))
        first, length = trials.extent(recording.info.sfreq)
        found.append(Stretches(recording, onsets.to_numpy() + first, length / recording.info.sfreq))
    return found


def cut_trials(trials: Trials, spec: InputSpec, rows: Array | None = None) -> Array:
    """The trials of the table's ascending `rows`, or all of them, as (trial, channel, time)."""
    rows = np.arange(len(trials.table)) if rows is None else rows
    cut = np.empty((len(rows), *_trial_shape(trials, spec)), np.float32)
    for place, trial in _each_trial(trials, spec, rows):
        cut[place] = trial
    return cut


def model_input(trials: Trials, spec: InputSpec, rows: Array, *, lazy: bool = False) -> Signals:
    """The trials of ascending `rows`. Past 1 GiB, they are filtered into the cache.

    A tiled task's then stay there until they are read, and with `lazy` so do any task's.
    """
    if (lazy or trials.task.is_tiled) and _is_large(trials, spec, rows):
        return lazy_trials(trials, spec, rows)
    if not spec.recipe.keeps_montage:
        return cut_trials(trials, spec, rows)
    cut = {int(rows[at]): each.astype(np.float32) for at, each in _each_trial(trials, spec, rows)}
    return _view(trials, spec, partial(map, cut.__getitem__))[rows]


def lazy_trials(trials: Trials, spec: InputSpec, rows: Array) -> LazyTrials:
    """The trials of some rows, each read when it is needed: from the cache, or else its shard."""
    positions = _recordings(trials, rows)
    files = cached_trials(trials, spec, positions)
    for store in {trials.items[each].store for each in positions if each not in files}:
        store.check_fits_cache()
    return _view(trials, spec, _Reader(trials, spec, files))[rows]


def _is_large(trials: Trials, spec: InputSpec, rows: Array) -> bool:
    return 4 * len(rows) * int(np.prod(_trial_shape(trials, spec))) > _MOST_BYTES


def _recordings(trials: Trials, rows: Array) -> Array:
    return np.unique(trials.table["recording"].to_numpy()[rows])


class _Reader:
    """Gives the trials of some rows, from their recordings' `files` in the cache.

    Those with no file are cut from the shards, and filtered together if they follow one another.
    """

    def __init__(self, trials: Trials, spec: InputSpec, files: Mapping[int, TrialFile]) -> None:
        self._trials, self._spec, self._files = trials, spec, files
        self._positions = trials.table["recording"].to_numpy()
        self._onsets = trials.table["onset"].to_numpy()
        self._open: dict[int, tuple[Recording, Preprocessor]] = {}

    def __call__(self, rows: Array) -> Iterator[Array]:
        positions = self._positions[rows]
        breaks = np.flatnonzero((np.diff(rows) != 1) | (np.diff(positions) != 0)) + 1
        for first, stop in pairwise([0, *breaks, len(rows)] if len(rows) else []):
            yield from self.of_recording(int(positions[first]), rows[first:stop])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_open": {}}

    def of_recording(self, position: int, rows: Array) -> Iterator[Array]:
        if file := self._files.get(position):
            first_row = np.searchsorted(self._positions, position)
            while len(rows) and (trial := file.read(rows[0] - first_row)) is not None:
                yield trial
                rows = rows[1:]
        if len(rows):
            yield from self._cut(position, rows)

    def _cut(self, position: int, rows: Array) -> Iterator[Array]:
        if position not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.clear()
            recording = self._trials.recording(position)
            self._open[position] = recording, self._spec.preprocessor(recording.info)
        recording, preprocessor = self._open[position]
        first, _ = self._trials.extent(recording.info.sfreq)
        return preprocessor.trials(recording, self._onsets[rows] + first, self._spec.n_times)


def _trial_shape(trials: Trials, spec: InputSpec) -> tuple[int, int]:
    """The rows and samples of a trial, or of the largest where they differ."""
    infos = trials.infos if spec.recipe.keeps_montage else trials.infos[:1]
    n_chans = max(len(trial_channels(info, spec.recipe_for(info))) for info in infos)
    return n_chans * len(spec.recipe.bands), spec.n_times


def _each_trial(trials: Trials, spec: InputSpec, rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield each trial with its place in `rows`, a recording at a time."""
    is_large = _is_large(trials, spec, rows)
    files = cached_trials(trials, spec, _recordings(trials, rows)) if is_large else {}
    table, reader = trials.table.iloc[rows], _Reader(trials, spec, files)
    for key, places in progress(table.groupby("recording").indices.items(), desc="Cutting trials"):
        position = int(str(key))
        for place, trial in zip(places, reader.of_recording(position, rows[places]), strict=True):
            if not np.ptp(trial, axis=1).any():
                info = trials.infos[position]
                raise InputError(
                    f"The trial at {table['onset'].iloc[place] / info.sfreq:g} s of {info.path} is "
                    "flat under the recipe. Check the recipe's channels, or mark that stretch BAD."
                )
            yield int(place), trial


def _view(trials: Trials, spec: InputSpec, read: Callable[[Array], Iterable[Array]]) -> LazyTrials:
    view = LazyTrials(read, np.arange(len(trials.table)), _trial_shape(trials, spec))
    if not spec.recipe.keeps_montage:
        return view
    own = [info.montage(trial_channels(info, spec.recipe_for(info))) for info in trials.infos]
    places = {montage: number for number, montage in enumerate(dict.fromkeys(own))}
    montage_of = np.array([places[each] for each in own])[trials.table["recording"]]
    return replace(view, montages=list(places), montage_of=montage_of)
