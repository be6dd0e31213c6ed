"""Where trials lie in time, and folds that keep trials which are close in time on one side.

Two things let a model tell a trial's class from its neighbours, with no help from the brain. Trials
may share samples. And classes may come in blocks, so that slow drift tells them apart.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy
from scipy.special import gammaln

from neurofm.data.marks import FEWEST_SHARED, sharing_pairs
from neurofm.data.order import key, permutation
from neurofm.data.selection import StoredRecording
from neurofm.signal import Array
from neurofm.signal.trial_info import apart, overlapping

_ROOM = 2**40  # samples of the timeline for each recording, which is more than any may have
# How seldom a random order of classes may look like blocks, like sorting, or like a trend.
_BLOCKS_LEVEL, _SORTED_LEVEL, _TREND_LEVEL = 0.002, 0.02, 0.002
_LONG_RUN, _LONG_RUNS_LEVEL = 3, 0.05  # in a session with no shorter run, less evidence will do
_FEWEST_FOR_A_TREND = 8
_BLOCKS_IN_A_STRETCH = 1.5  # of each class, on average
_MOST_IN_ONE_BLOCK = 0.8  # of a class's trials. The rest would be too few to train on


def on_timeline(items: Sequence[StoredRecording], recordings: Array, middles: Array) -> Array:
    """For each trial, what to add to its samples' numbers to put it on one line with all others.

    Recordings lie far apart, but a copy lies on its original, even if it is cropped or joined.

    Args:
        recordings: Each trial's position in `items`.
        middles: Each trial's middle sample.
    """
    prints = [item.fingerprint or place for place, item in enumerate(items)]
    firsts = {each: place for place, each in reversed(list(enumerate(prints)))}
    origins = _ROOM * np.array([firsts[each] for each in prints])
    shifts = origins[recordings]

    marks = [item.marks() for item in items]
    related = {place for pair in sharing_pairs(marks) for place in pair}
    placed: dict[int, int] = {}  # from a mark's hash to where it lies on the line
    # The longest go first, so that a joined recording holds its parts.
    for place in sorted(related, key=lambda place: (-items[place].info().n_samples, place)):
        own = np.sort(marks[place], order="sample")
        known = own[[each in placed for each in own["hash"].tolist()]]
        moves = np.full(len(own), origins[place])
        if len(known) >= FEWEST_SHARED:
            offsets = np.array([placed[each] for each in known["hash"].tolist()]) - known["sample"]
            moves = offsets[_nearest(known["sample"], own["sample"])]
            trials = recordings == place
            shifts[trials] = offsets[_nearest(known["sample"], middles[trials])]
        for each, at in zip(own["hash"].tolist(), (own["sample"] + moves).tolist(), strict=True):
            placed.setdefault(each, at)
    return shifts


def _nearest(ascending: Array, values: Array) -> Array:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)


def is_sorted(y: Array) -> bool:
    """Whether each class is one run, which a random order would seldom give."""
    counts = np.unique(y, return_counts=True)[1]
    if len(counts) < 2 or np.count_nonzero(np.diff(y)) >= len(counts):
        return False
    log_chance = gammaln(len(counts) + 1) + gammaln(counts + 1).sum() - gammaln(len(y) + 1)
    return bool(log_chance < np.log(_SORTED_LEVEL))


def find_blocks(y: Array, extents: Array) -> Array:
    """For a session's trials in order, the ascending number of each one's block.

    A cue that is given several times in quick succession is one block. So is a run of one class, if
    that class has far fewer runs than a random order would give. Any other trial is one by itself.
    """
    changes = np.diff(y, prepend=-1) != 0
    touches = np.append(False, np.abs(np.diff(extents[:, 0])) < np.diff(extents[:-1])[:, 0])
    # Where trials of different classes overlap too, overlap is no sign of a repeated cue.
    is_repeat = touches & (not (touches & changes).any())
    cues = y[~is_repeat]
    counts, n_runs = np.bincount(cues), np.bincount(y[changes])
    # Wald and Wolfowitz's test, of each class against the rest.
    p = scipy.stats.hypergeom.cdf(n_runs, len(cues), len(cues) - counts + 1, counts)
    shortest = np.bincount(np.cumsum(changes[~is_repeat]))[1:].min()
    level = _LONG_RUNS_LEVEL if shortest >= _LONG_RUN else _BLOCKS_LEVEL
    in_blocks = (p < level) | is_sorted(y)
    return np.cumsum(changes | ~(in_blocks[y] | is_repeat))


def has_trend(targets: Array) -> bool:
    """Whether some classes or values come earlier than others, beyond what chance would give."""
    if len(targets) < _FEWEST_FOR_A_TREND or not np.ptp(targets):
        return False
    if targets.dtype.kind == "f":
        return bool(scipy.stats.spearmanr(np.arange(len(targets)), targets).pvalue < _TREND_LEVEL)
    places = [np.flatnonzero(targets == label) for label in np.unique(targets)]
    return bool(scipy.stats.kruskal(*places).pvalue < _TREND_LEVEL)


def in_one_block(rows: pd.DataFrame) -> Array:
    """Which of some trials are of a class that lies nearly all in one block, of several units."""
    y, blocks, units = (rows[name].to_numpy() for name in ("y", "block", "unit"))
    firsts = np.unique(units, return_index=True)[1]  # a unit lies in one block
    names, sizes = np.unique(blocks[firsts], return_counts=True)
    lone = np.zeros(len(rows), bool)
    for label in np.unique(y):
        largest = sizes[np.isin(names, blocks[own := y == label])].max()
        lone[own] = largest > max(1, _MOST_IN_ONE_BLOCK * len(np.unique(units[own])))
    return lone


def time_separates(session: pd.DataFrame) -> bool:
    """Whether time alone tells a session's classes apart: no two of them take turns."""
    lone = in_one_block(session)
    return bool(lone.any()) and session["y"].nunique() > 1 and session["y"][~lone].nunique() < 2


def whole_blocks(rows: pd.DataFrame) -> Array:
    """For some of a table of trials, a number for each group that a fold can keep on one side.

    Those are its blocks. A class that has only one must be split, and so falls into its units.
    """
    return np.where(in_one_block(rows), -1 - rows["unit"], rows["block"])


def extents_of(rows: pd.DataFrame) -> Array:
    """Where some of a table's trials lie on the timeline, as (trial, 2)."""
    return rows[["start", "stop"]].to_numpy() if "start" in rows else apart(len(rows))


def touching(rows: pd.DataFrame, others: pd.DataFrame) -> Array:
    """Which of some trials share samples with any of the `others`."""
    return overlapping(extents_of(rows), extents_of(others))


def time_folds(
    rows: pd.DataFrame, n_folds: int, seed: int, *, turned: bool = False
) -> Array | None:
    """Each trial's fold, or None if the trials are independent, and so may be shuffled.

    Each fold is a stretch of time, and no block is divided. A few blocks are dealt out at random
    instead, into fewer folds if need be.

    Args:
        turned: Start the first stretch at a place that the `seed` picks, and not at the start.
    """
    if "block" not in rows or (rows["block"].is_unique and not _any_overlap(extents_of(rows))):
        return None
    numbers = whole_blocks(rows)
    groups = rows.groupby(numbers).agg(
        y=("y", "first"), start=("start", "min"), stop=("stop", "max")
    )
    groups = groups.sort_values("start", kind="stable")
    overlap = _any_overlap(extents_of(groups))
    has_blocks = len(groups) < rows["unit"].nunique()
    if not overlap and not has_blocks:
        return None

    y = pd.factorize(groups["y"])[0]
    if len(rows.drop_duplicates(["unit", "y"])) > rows["unit"].nunique():
        y[:] = 0  # a unit has several labels, so there is nothing to share out
    n_folds = min(n_folds, np.bincount(y).min())
    # With one block of each class in a stretch, the same class would come first in every fold.
    is_thin = has_blocks and np.bincount(y).min() < _BLOCKS_IN_A_STRETCH * n_folds
    folds = None if is_thin else _stretches(y, n_folds, key(seed, "turn") % len(y) if turned else 0)
    if folds is None:
        folds = _dealt(y, n_folds, seed if has_blocks or turned else None)
    return pd.Series(folds, groups.index)[numbers].to_numpy()


def _any_overlap(extents: Array) -> bool:
    starts, stops = extents[np.argsort(extents[:, 0])].T
    return bool((starts[1:] < stops[:-1]).any())


def _stretches(y: Array, n_folds: int, first: int) -> Array | None:
    """Stretches of time, from the `first` place on, that each have every class, if there are any.

    They are equally long, or else have equally many of the rarest class.
    """
    for counted in (np.ones(len(y), bool), y == np.bincount(y).argmin()):
        in_turn = np.roll(counted, -first)
        n_before = np.cumsum(in_turn) - in_turn
        folds = np.roll(np.minimum(n_before * n_folds // counted.sum(), n_folds - 1), first)
        if pd.crosstab(folds, y).to_numpy().all():
            return folds
    return None


def _dealt(y: Array, n_folds: int, seed: int | None) -> Array:
    """An equal part of each class for each fold: at random, or with no `seed` in order."""
    folds = np.empty(len(y), int)
    for label in np.unique(y):
        n = int(np.sum(y == label))
        order = np.arange(n) if seed is None else permutation(n, seed, "blocks", label)
        folds[y == label] = order * n_folds // n
    return folds
