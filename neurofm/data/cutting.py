"""Trials as arrays, under a model's recipe: cut at once, or each when it is needed."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.signal import detrend

from neurofm.data.preprocess import filtered
from neurofm.data.recording import Recording, RecordingInfo
from neurofm.data.tasks import Task
from neurofm.data.trials import Trials, extent
from neurofm.errors import InputError, joined
from neurofm.parallel import progress
from neurofm.signal import Array
from neurofm.signal.electrodes import Position, standard_positions
from neurofm.signal.recipe import Recipe
from neurofm.signal.spatial import is_estimation
from neurofm.signal.temporal import resampling_ratio
from neurofm.signal.trial_info import LazyTrials, Signals

log = logging.getLogger(__name__)

_MOSTLY = 0.9


def complete_recipe(recipe: Recipe, infos: Sequence[RecordingInfo]) -> Recipe:
    """Give a recipe the channels and rate that it leaves open, so that all trials are alike."""
    if recipe.channels is None:
        recipe = recipe.replace(channels=_common_channels(infos))
    if recipe.sfreq is None:
        rates = Counter(info.sfreq for info in infos)
        recipe = recipe.replace(sfreq=rates.most_common(1)[0][0])
        if len(rates) > 1:
            log.warning("Resampling to %g Hz: the data mixes %s Hz.", recipe.sfreq, joined(rates))
    return recipe


def within_task_band(recipe: Recipe, task: Task, infos: Sequence[RecordingInfo]) -> Recipe:
    """A band that a task states limits what any model sees."""
    if task.band is None:
        return recipe
    if any(info.modality == "fmri" for info in infos):
        raise InputError(f"Task {task.name} has a band, and fMRI is never filtered. Remove it.")
    if (limited := recipe.limited_to(task.band)) is None:
        raise InputError(
            f"The model's bands, {joined(map(list, recipe.bands))}, lie outside task {task.name}'s "
            f"band of {list(task.band)}. Change one of them."
        )
    if dropped := len(recipe.bands) - len(limited.bands):
        log.warning("Task %s's band leaves out %d of the model's bands.", task.name, dropped)
    return limited


def trial_positions(
    channels: Sequence[str], infos: Sequence[RecordingInfo]
) -> tuple[Position | None, ...]:
    """Each channel's mean place in the recordings. One that none has is estimated by its name."""
    placed, recorded = [info.placed() for info in infos], {n for i in infos for n in i.channels}
    positions: list[Position | None] = []
    for name in channels:
        if places := sorted({each[name] for each in placed if name in each}):
            x, y, z = np.mean(places, axis=0).tolist()
            positions.append((x, y, z))
        else:
            positions.append(None if name in recorded else standard_positions().get(name))
    return tuple(positions)


def estimated_channels(recipe: Recipe, infos: Iterable[RecordingInfo]) -> tuple[str, ...]:
    """The recipe's channels that some of these recordings did not measure."""
    measured = set.intersection(*map(_good, infos))
    return tuple(name for name in recipe.channels or () if name not in measured)


def _common_channels(infos: Sequence[RecordingInfo]) -> tuple[str, ...]:
    """Those that every data set has. Data sets that share too few are mapped to the smallest."""
    datasets = dict.fromkeys(info.dataset for info in infos)
    good = [_usable([info for info in infos if info.dataset == name]) for name in datasets]
    shared, smallest = set.intersection(*good), min(good, key=len)
    chosen = shared if 2 * len(shared) >= len(smallest) else smallest
    if not chosen:
        raise InputError("No channel is good in every recording. Set --recipe.channels.")
    everyone = dict.fromkeys(name for info in infos for name in info.channels)
    if left_out := [name for name in everyone if name not in chosen]:
        log.warning(
            "Left out channels missing or bad in some recording, such as %s: %s.",
            min(infos, key=lambda info: len(_good(info) & {*left_out})).path,
            joined(left_out),
        )
    return tuple(name for name in everyone if name in chosen)


def _usable(infos: Sequence[RecordingInfo]) -> set[str]:
    """The channels that are good everywhere, or nearly so if the rest can be estimated."""
    counts = Counter(name for info in infos for name in _good(info))
    named = all(standard_positions().keys() >= set(info.positions or ()) for info in infos)
    placed = standard_positions() if named and all(info.placed() for info in infos) else {}
    return {
        name for name, n in counts.items() if n >= len(infos) * (_MOSTLY if name in placed else 1)
    }


def _good(info: RecordingInfo) -> set[str]:
    return set(info.channels) - set(info.bads)


def trial_channels(info: RecordingInfo, recipe: Recipe) -> tuple[str, ...]:
    """The names of a trial's rows, in each band."""
    return (*(recipe.channels or ()), *(info.eog if recipe.eog else ()))


def trial_shape(trials: Trials, recipe: Recipe) -> tuple[int, int]:
    info = trials.infos[0]
    n_rows = len(trial_channels(info, recipe)) * len(recipe.bands)
    return n_rows, trials.extent(recipe.sfreq or info.sfreq)[1]


class Cutter:
    """Cuts one recording's trials as float32 (channel, time), given a complete recipe.

    Filters run on the continuous signal, and another montage is mapped through the head model.
    Detrending and z-scores are per trial, so no trial depends on another's statistics.
    """

    def __init__(self, raw: Recording, recipe: Recipe, n_rows: int) -> None:
        self._raw, self._recipe = raw, recipe
        try:
            self.filtered = filtered(raw, recipe.replace(fill="head-model"))
        except InputError as error:
            raise InputError(f"Cannot use {raw.info.path}: {error}.") from None
        if len(self.filtered.info.channels) != n_rows:
            raise InputError(f"{raw.info.path} has another number of EOG channels than the rest.")
        self.notes = self.filtered.info.notes[len(raw.info.notes) :]

    def cut(self, starts: Array, length: int) -> Iterator[Array]:
        """`starts` ascend and count raw samples. `length` counts the recipe's."""
        for trial in _windows(self._raw, self.filtered, starts, length):
            yield standardised(trial, self._recipe)


class TrialCutter(Cutter):
    """The cutter of one of the recordings that a task's trials lie in."""

    def __init__(self, trials: Trials, recipe: Recipe, position: int) -> None:
        n_rows, self._length = trial_shape(trials, recipe)
        super().__init__(trials.items[position].recording(), recipe, n_rows)
        self._first, _ = extent(trials.window, trials.closed, trials.infos[position].sfreq)

    def at(self, onsets: Array) -> Iterator[Array]:
        return self.cut(onsets + self._first, self._length)


def check_recipe(trials: Trials, recipe: Recipe) -> None:
    """Refuse a recipe that some recording cannot take, and say what it does to the others."""
    cutters = (TrialCutter(trials, recipe, position) for position in range(len(trials.items)))
    notes = Counter(note for each in cutters for note in each.notes)
    for note, count in [each for each in notes.most_common() if not is_estimation(each[0])][:5]:
        log.info("In %d of the recordings: %s.", count, note)
    warn_of_estimates(notes)


def warn_of_estimates(notes: Counter[str]) -> None:
    """`notes` counts the recordings that have each note."""
    for note, count in [each for each in notes.most_common() if is_estimation(each[0])][:5]:
        log.warning("In %d of the recordings: %s.", count, note)


def cut_trials(trials: Trials, recipe: Recipe, rows: Array | None = None) -> Array:
    """The trials of the table's ascending `rows`, or all of them, as (trial, channel, time)."""
    table = trials.table if rows is None else trials.table.iloc[rows]
    onsets = table["onset"].to_numpy()
    cut = np.empty((len(onsets), *trial_shape(trials, recipe)), np.float32)
    groups = table.groupby("recording").indices
    for position, places in progress(groups.items(), desc="Cutting trials"):
        cutter = TrialCutter(trials, recipe, int(str(position)))
        for place, trial in zip(places, cutter.at(onsets[places]), strict=True):
            if not np.ptp(trial, axis=1).any():
                info = trials.infos[int(str(position))]
                raise InputError(
                    f"The trial at {onsets[place] / info.sfreq:g} s of {info.path} is flat under "
                    "the recipe. Check the recipe's channels, or mark that stretch BAD."
                )
            cut[place] = trial
    return cut


def _windows(raw: Recording, recording: Recording, starts: Array, length: int) -> Iterator[Array]:
    """Yield a window at each of the ascending raw `starts`, filtering a block at a time."""
    ratio = float(resampling_ratio(raw.info.sfreq, recording.info.sfreq))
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


def standardised(trial: Array, recipe: Recipe) -> Array:
    """A recipe's steps that take statistics, on one trial (channel, time)."""
    if recipe.detrend:
        trial = detrend(trial)
    if recipe.zscore:
        spread = trial.std(axis=1, keepdims=True)
        trial = (trial - trial.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    return trial


_cutter = lru_cache(maxsize=4096)(TrialCutter)


_MOST_BYTES = 2**30


def model_input(trials: Trials, recipe: Recipe, rows: Array) -> Signals:
    """The trials of ascending `rows`. A large `recording` task stays in its shards until read."""
    n_bytes = 4 * len(rows) * int(np.prod(trial_shape(trials, recipe)))
    if trials.task.paradigm == "recording" and n_bytes > _MOST_BYTES:
        return lazy_trials(trials, recipe)[rows]
    return cut_trials(trials, recipe, rows)


def lazy_trials(trials: Trials, recipe: Recipe) -> LazyTrials:
    """All the trials, each cut from its shard when it is read."""
    for store in {item.store for item in trials.items}:
        store.check_fits_cache()
    places = trials.table[["recording", "onset"]].to_numpy()
    read = partial(_cut_one, trials, recipe, places)
    return LazyTrials(read, np.arange(len(places)), trial_shape(trials, recipe))


def _cut_one(trials: Trials, recipe: Recipe, places: Array, row: int) -> Array:
    position, onset = places[row].tolist()
    return next(_cutter(trials, recipe, position).at(np.array([onset])))
