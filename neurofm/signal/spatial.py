"""A recipe's steps across channels, as one matrix."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.electrodes import Position, canonical, derivation, electrode, standard_positions
from neurofm.signal.headmodel import bipolar_map, montage_map, neighbour_map
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import VALUES_IN_CACHE, RecordingInfo

_FEWEST_ELECTRODES = 3


@dataclass(frozen=True)
class SpatialFilter:
    """Picks, fills and re-references channels."""

    channels: tuple[str, ...]
    inputs: list[int]  # the recording's rows that are used; the others may hold NaN
    weights: Array | None  # (channel, input); None if picking is all there is to do
    notes: tuple[str, ...]

    def __call__(self, signal: Array) -> Array:
        """Map (the recording's channels, time) to (`channels`, time)."""
        if self.weights is None:
            return signal[self.inputs]
        weights = self.weights.astype(signal.dtype)
        mixed = np.empty((len(self.channels), signal.shape[1]), signal.dtype)
        n_at_once = VALUES_IN_CACHE // max(1, len(self.inputs))
        for part in (slice(at, at + n_at_once) for at in range(0, signal.shape[1], n_at_once)):
            np.matmul(weights, signal[self.inputs, part], out=mixed[:, part])
        return mixed


def spatial_filter_for(recipe: Recipe, info: RecordingInfo) -> SpatialFilter:
    """Plan the spatial steps for a recording. A channel that was found bad never rules one out."""
    plan = partial(spatial_filter, recipe, info.channels, reference=reference_electrode(info))
    try:
        return plan(info.bads, info.placed())
    except InputError:
        if not info.found_bad:
            raise
    # It cannot be estimated by its place, so the mean of the good channels stands in for it.
    whole = plan([name for name in info.bads if name not in info.found_bad], info.placed())
    good = [row for row, name in enumerate(info.channels) if name not in info.bads]
    stand_ins = np.eye(len(info.channels))[:, good]
    stand_ins[~stand_ins.any(axis=1)] = 1 / len(good)
    note = f"estimated {joined(info.found_bad)} as the mean of the other channels"
    return SpatialFilter(whole.channels, good, whole(stand_ins), (*whole.notes, note))


def reference_electrode(info: RecordingInfo) -> str | None:
    """The electrode that a recording was measured against, unless it is one of its channels."""
    name = electrode(info.reference or "")
    return None if name in info.channels else name


def spatial_filter(
    recipe: Recipe,
    channels: Sequence[str],
    bads: Sequence[str],
    positions: Mapping[str, Position],
    reference: str | None = None,
) -> SpatialFilter:
    """Plan the spatial steps for some channels.

    Args:
        positions: The places that are known.
        reference: An electrode that was not stored, since all are measured against it. It is zero.
    """
    recorded = [name for name in channels if name not in bads]
    good = [*recorded, *filter(None, [reference])]
    wanted = recipe.channels or tuple(recorded)
    notes: list[str] = []
    if recipe.fill == "none" and (absent := [n for n in wanted if not is_measured(n, good)]):
        notes.append(f"it lacks {joined(absent)}")
        if not (wanted := tuple(name for name in wanted if name not in absent)):
            raise InputError(f"it has none of the channels {joined(absent)}")
    terms = [_terms(name, good) for name in wanted]
    sources = list(dict.fromkeys(name for each in terms for name in each))
    weights = np.array([[float(name == other) for other in good] for name in sources])
    if missing := [row for row, name in enumerate(sources) if name not in good]:
        weights[missing], notes = _fill(recipe, [sources[row] for row in missing], good, positions)
        if 2 * len(missing) > len(sources) and len(good) < len(missing):
            notes.append(
                f"{len(missing)} of {len(sources)} channels are estimated from only {len(good)}, "
                "so a model that was fitted to measured ones is unreliable here"
            )
    if derived := tuple(sources) != wanted:
        weights = np.array([[each.get(name, 0) for name in sources] for each in terms]) @ weights
    notes += _numbered_notes(wanted, channels)
    if recipe.reference == "average":
        weights -= weights.mean(axis=0)
    elif not missing and not derived and reference not in wanted:
        return SpatialFilter(wanted, [channels.index(name) for name in wanted], None, tuple(notes))
    used = np.flatnonzero(weights[:, : len(recorded)].any(axis=0))
    inputs = [channels.index(good[column]) for column in used]
    return SpatialFilter(wanted, inputs, weights[:, used], tuple(notes))


def is_measured(name: str, good: Collection[str]) -> bool:
    """Whether a channel is among the `good` ones, or can be derived from them."""
    return all(each in good for each in _terms(name, good))


def _terms(name: str, good: Collection[str]) -> dict[str, int]:
    """A channel as a sum of others, with their signs."""
    if name in good:
        return {name: 1}
    if spellings := [each for each in good if canonical(each) == name]:  # as a file's C4:M1
        return {spellings[0]: 1}
    if not (pair := derivation(name)):
        return {name: 1}
    backwards = "-".join(reversed(pair))
    return {backwards: -1} if backwards in good else {pair[0]: 1, pair[1]: -1}


def is_estimation(note: str) -> bool:
    """Whether a recording's note says that some of its channels were not measured."""
    return "estimated " in note


def _numbered_notes(wanted: Sequence[str], channels: Sequence[str]) -> list[str]:
    """On a cap that runs from A1 to D32, C3 is only the third wire of the third bundle."""
    known, taken = standard_positions().keys(), [name for name in wanted if name in channels]
    if taken and known >= {*wanted} and 2 * len(known & {*channels}) < len(channels):
        return [f"most channels name no electrode, so {joined(taken)} may be at other places"]
    return []


def _fill(
    recipe: Recipe, missing: list[str], good: list[str], positions: Mapping[str, Position]
) -> tuple[Array, list[str]]:
    """Weights (missing, good), and notes on how they came about."""
    places = {**standard_positions(), **positions}
    placed = [column for column, name in enumerate(good) if name in positions]
    if unknown := [name for name in missing if name not in places]:
        raise InputError(f"it lacks {joined(unknown)}, and no position is known to estimate from")
    weights = np.zeros((len(missing), len(good)))
    target = [places[name] for name in missing]
    pairs = {column: pair for column, name in enumerate(good) if (pair := derivation(name))}
    is_bipolar = len(placed) < max(len(pairs), _FEWEST_ELECTRODES)
    if is_bipolar and len({name for pair in pairs.values() for name in pair}) >= _FEWEST_ELECTRODES:
        ends = [(places[first], places[second]) for first, second in pairs.values()]
        weights[:, list(pairs)] = bipolar_map(ends, target)
        return weights, [f"estimated {joined(missing, most=30)} from its pairs, by the head model"]
    if len(placed) < _FEWEST_ELECTRODES:
        raise InputError(
            f"it lacks {joined(missing, 5)}, and estimating them takes {_FEWEST_ELECTRODES} good "
            f"electrodes with known positions. It has {joined(good, 5)}; if those are single "
            "electrodes, name their `montage` in a manifest, or for an array give their `channels`"
        )
    source = [positions[good[column]] for column in placed]
    if recipe.fill == "neighbours":
        weights[:, placed] = neighbour_map(source, target)
    near = weights.any(axis=1)
    if far := np.flatnonzero(~near).tolist():
        weights[np.ix_(far, placed)] = montage_map(source, [target[row] for row in far])
    notes = [
        f"estimated {joined(np.array(missing)[rows], most=30)} from {how}"
        for rows, how in ((near, "neighbours"), (~near, "the head model"))
        if rows.any()
    ]
    return weights, notes
