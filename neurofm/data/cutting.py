"""Trials as arrays, under a model's recipe: cut at once, or each when it is needed."""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy.signal import detrend

from neurofm.data.preprocess import filtered
from neurofm.data.recording import Recording, RecordingInfo
from neurofm.data.tasks import Task
from neurofm.data.trials import Trials, extent
from neurofm.errors import InputError, joined
from neurofm.parallel import progress
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage, Position, standard_positions
from neurofm.signal.recipe import Recipe
from neurofm.signal.spatial import is_estimation, is_measured
from neurofm.signal.temporal import resampling_ratio
from neurofm.signal.trial_info import LazyTrials, Signals

log = logging.getLogger(__name__)

_MOSTLY = 0.9  # a channel that is good in this share of the recordings is estimated in the rest
_MOST_BYTES = 2**30


def complete_recipe(
    recipe: Recipe, infos: Sequence[RecordingInfo], *, one_montage: bool = True
) -> Recipe:
    """Give a recipe the rate that it leaves open, and with `one_montage` the channels."""
    if recipe.channels is None and one_montage:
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
    recorded = {name for info in infos for name in info.channels}
    placed = [dict(zip(*info.montage(channels), strict=True)) for info in infos]
    positions: list[Position | None] = []
    for name in channels:
        if places := sorted({at for each in placed if (at := each[name])}):
            x, y, z = np.mean(places, axis=0).tolist()
            positions.append((x, y, z))
        else:
            positions.append(None if name in recorded else standard_positions().get(name))
    return tuple(positions)


def estimated_channels(recipe: Recipe, infos: Iterable[RecordingInfo]) -> tuple[str, ...]:
    """The recipe's channels that some of these recordings did not measure."""
    goods, wanted = [_good(info) for info in infos], () if recipe.keeps_montage else recipe.channels
    return tuple(name for name in wanted or () if not all(is_measured(name, g) for g in goods))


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
    """The names of a trial's rows, in each band.

    A recording that keeps its montage gives the good channels that have a position, if any has.
    """
    eog = info.eog if recipe.eog else ()
    if not recipe.keeps_montage:
        return (*(recipe.channels or ()), *eog)
    good = _good(info)
    own = [n for n in recipe.channels or info.channels if is_measured(n, good)]
    placed = [name for name, at in zip(*info.montage(own), strict=True) if at]
    return (*(placed or own), *eog)


def montage_notes(info: RecordingInfo, recipe: Recipe) -> list[str]:
    """What a recording that keeps its montage loses."""
    kept, good = trial_channels(info, recipe), _good(info)
    lost = [name for name in recipe.channels or info.channels if name not in kept]
    unplaced = [name for name in lost if is_measured(name, good)]
    absent = [name for name in lost if name not in unplaced]
    causes = {"no position is known": unplaced, "they are missing or bad": absent}
    return [f"left out {joined(names)}, as {why}" for why, names in causes.items() if names]


def commonest_montage(infos: Sequence[RecordingInfo], recipe: Recipe) -> Montage:
    """The channels that most recordings' trials have, at their mean positions."""
    channels = Counter(trial_channels(info, recipe) for info in infos).most_common(1)[0][0]
    return Montage(channels, trial_positions(channels, infos))


def check_positions(infos: Iterable[RecordingInfo], recipe: Recipe) -> None:
    """Refuse a recording that a network which takes positions cannot use."""
    for info in infos:
        if None in info.montage(channels := trial_channels(info, recipe)).positions:
            raise InputError(
                f"The network takes positions, and none is known for {info.path}, whose channels "
                f"are {joined(channels, 5)}. Name their `montage` in a manifest."
            )


def trial_shape(trials: Trials, recipe: Recipe) -> tuple[int, int]:
    """The rows and samples of a trial, or of the largest where they differ."""
    infos = trials.infos if recipe.keeps_montage else trials.infos[:1]
    n_rows = max(len(trial_channels(info, recipe)) for info in infos) * len(recipe.bands)
    return n_rows, trials.extent(recipe.sfreq or infos[0].sfreq)[1]


def for_trials(info: RecordingInfo, recipe: Recipe) -> Recipe:
    """The recipe that one recording's trials are filtered with."""
    if recipe.keeps_montage and (own := trial_channels(info, recipe.replace(eog=False))):
        return recipe.replace(channels=own, fill="none")
    return recipe if recipe.keeps_montage else recipe.replace(fill="head-model")


class Cutter:
    """Cuts one recording's trials as float32 (channel, time), given a complete recipe.

    Filters run on the continuous signal, and another montage is mapped through the head model.
    Detrending and z-scores are per trial, so no trial depends on another's statistics.
    """

    def __init__(self, raw: Recording, recipe: Recipe, n_rows: int) -> None:
        """`n_rows` is what each trial must have, unless the recording keeps its montage."""
        self._raw, self._recipe, info = raw, recipe, raw.info
        self.montage = info.montage(trial_channels(info, recipe))
        self.notes = tuple(montage_notes(info, recipe)) if recipe.keeps_montage else ()
        try:
            self.filtered = filtered(raw, for_trials(info, recipe))
        except InputError as error:
            raise InputError(f"Cannot use {info.path}: {error}.") from None
        if len(self.filtered.info.channels) != n_rows and not recipe.keeps_montage:
            raise InputError(f"{info.path} has another number of EOG channels than the rest.")
        self.notes += self.filtered.info.notes[len(info.notes) :]

    def cut(self, starts: Array, length: int) -> Iterator[Array]:
        """`starts` ascend and count raw samples. `length` counts the recipe's."""
        for trial in _windows(self._raw, self.filtered, starts, length):
            yield standardised(trial, self._recipe)


class TrialCutter(Cutter):
    """The cutter of one of the recordings that a task's trials lie in."""

    def __init__(self, trials: Trials, recipe: Recipe, position: int) -> None:
        n_rows = len(trial_channels(trials.infos[0], recipe)) * len(recipe.bands)
        self._length = trials.extent(recipe.sfreq or trials.infos[0].sfreq)[1]
        super().__init__(trials.items[position].recording(), recipe, n_rows)
        self._first, _ = extent(trials.window, trials.closed, trials.infos[position].sfreq)

    def at(self, onsets: Array) -> Iterator[Array]:
        return self.cut(onsets + self._first, self._length)


def check_recipe(trials: Trials, recipe: Recipe) -> None:
    """Refuse a recipe that some recording cannot take, and say what it does to the others."""
    cutters = (TrialCutter(trials, recipe, position) for position in range(len(trials.items)))
    notes = Counter(note for each in cutters for note in each.notes)
    tell_notes(notes)


def tell_notes(notes: Counter[str], *, only_warnings: bool = False) -> None:
    """Log the commonest notes, with their counts. Those of estimated or lost channels warn."""
    levels: dict[int, list[tuple[int, str]]] = {logging.INFO: [], logging.WARNING: []}
    for note, count in notes.most_common():
        grave = is_estimation(note) or ", as no position" in note or ", as they are" in note
        levels[logging.WARNING if grave else logging.INFO].append((count, note))
    for level in [logging.WARNING] if only_warnings else levels:
        for count, note in levels[level][:5]:
            log.log(level, "In %d of the recordings: %s.", count, note)


def cut_trials(trials: Trials, recipe: Recipe, rows: Array | None = None) -> Array:
    """The trials of the table's ascending `rows`, or all of them, as (trial, channel, time)."""
    rows = np.arange(len(trials.table)) if rows is None else rows
    cut = np.empty((len(rows), *trial_shape(trials, recipe)), np.float32)
    for place, trial in _each_trial(trials, recipe, rows):
        cut[place] = trial
    return cut


def _each_trial(trials: Trials, recipe: Recipe, rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield each trial with its place in `rows`, a recording at a time."""
    table = trials.table.iloc[rows]
    onsets, groups = table["onset"].to_numpy(), table.groupby("recording").indices
    for position, places in progress(groups.items(), desc="Cutting trials"):
        cutter = TrialCutter(trials, recipe, int(str(position)))
        for place, trial in zip(places, cutter.at(onsets[places]), strict=True):
            if not np.ptp(trial, axis=1).any():
                info = trials.infos[int(str(position))]
                raise InputError(
                    f"The trial at {onsets[place] / info.sfreq:g} s of {info.path} is flat under "
                    "the recipe. Check the recipe's channels, or mark that stretch BAD."
                )
            yield int(place), trial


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
        short = length - window.shape[1]
        yield np.pad(window, ((0, 0), (0, short)), mode="edge") if short else window.copy()


def standardised(trial: Array, recipe: Recipe) -> Array:
    """A recipe's steps after the filters, on one trial (channel, time)."""
    if recipe.detrend:
        trial = detrend(trial)
    if recipe.zscore:
        spread = trial.std(axis=1, keepdims=True)
        trial = (trial - trial.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
    return recipe.scaled(trial)


_cutter = lru_cache(maxsize=4096)(TrialCutter)


def model_input(trials: Trials, recipe: Recipe, rows: Array, *, thrifty: bool = False) -> Signals:
    """The trials of ascending `rows`. Past 1 GiB, a tiled task's stay in their shards.

    So do any task's if the caller is `thrifty`, at the cost of filtering each trial at each read.
    """
    n_bytes = 4 * len(rows) * int(np.prod(trial_shape(trials, recipe)))
    if (thrifty or trials.task.is_tiled) and n_bytes > _MOST_BYTES:
        return lazy_trials(trials, recipe)[rows]
    if not recipe.keeps_montage:
        return cut_trials(trials, recipe, rows)
    cut = {int(rows[at]): each.astype(np.float32) for at, each in _each_trial(trials, recipe, rows)}
    return _view(trials, recipe, partial(map, cut.__getitem__))[rows]


def lazy_trials(trials: Trials, recipe: Recipe) -> LazyTrials:
    """All the trials, each cut from its shard when it is read."""
    for store in {item.store for item in trials.items}:
        store.check_fits_cache()
    places = trials.table[["recording", "onset"]].to_numpy()
    return _view(trials, recipe, partial(_cut_runs, trials, recipe, places))


def _view(trials: Trials, recipe: Recipe, read: Callable[[Array], Iterable[Array]]) -> LazyTrials:
    view = LazyTrials(read, np.arange(len(trials.table)), trial_shape(trials, recipe))
    if not recipe.keeps_montage:
        return view
    own = [info.montage(trial_channels(info, recipe)) for info in trials.infos]
    places = {montage: number for number, montage in enumerate(dict.fromkeys(own))}
    montage_of = np.array([places[each] for each in own])[trials.table["recording"]]
    return replace(view, montages=list(places), montage_of=montage_of)


def _cut_runs(trials: Trials, recipe: Recipe, places: Array, rows: Array) -> Iterator[Array]:
    """Trials that follow one another in a recording are read and filtered together."""
    positions, onsets = places[rows].T
    breaks = np.flatnonzero((np.diff(rows) != 1) | (np.diff(positions) != 0)) + 1
    for first, stop in pairwise([0, *breaks, len(rows)] if len(rows) else []):
        yield from _cutter(trials, recipe, int(positions[first])).at(onsets[first:stop])
