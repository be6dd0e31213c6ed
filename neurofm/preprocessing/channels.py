"""Which channels a model gets from some recordings, and where they sit."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from neurofm.errors import InputError, joined
from neurofm.signal.electrodes import Montage, Position, standard_positions
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import RecordingInfo
from neurofm.signal.spatial import is_estimation, is_measured, reference_electrode

log = logging.getLogger(__name__)

_MOSTLY = 0.9  # a channel that is good in this share of the recordings is estimated in the rest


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
    goods = [_good(info) | {reference_electrode(info) or ""} for info in infos]
    wanted = () if recipe.keeps_montage else recipe.channels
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
    """The channels that are good everywhere, or nearly so if the rest can be estimated.

    One that was only found bad is kept, unless it was in most of the recordings.
    """
    found = Counter(name for info in infos for name in info.found_bad)
    counts = Counter(name for info in infos for name in _good(info))
    counts.update({name: n for name, n in found.items() if 2 * n <= len(infos)})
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


def tell_notes(notes: Counter[str], *, only_warnings: bool = False) -> None:
    """Log the commonest notes, with their counts. Those of estimated or lost channels warn."""
    levels: dict[int, list[tuple[int, str]]] = {logging.INFO: [], logging.WARNING: []}
    for note, count in notes.most_common():
        grave = is_estimation(note) or ", as no position" in note or ", as they are" in note
        levels[logging.WARNING if grave else logging.INFO].append((count, note))
    for level in [logging.WARNING] if only_warnings else levels:
        for count, note in levels[level][:5]:
            log.log(level, "In %d of the recordings: %s.", count, note)
