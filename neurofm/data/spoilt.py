"""Which of a task's trials are spoilt, and which of those a fit goes without.

It is the same for every model. A spoilt trial is still scored.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from neurofm.data.selection import StoredRecording
from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.signal import Array
from neurofm.signal.quality import Quality, Tally
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)

FAULTY, LOUD, REJECTED = "faulty", "loud", "rejected"
"""Why a trial is spoilt: it has a fault, is far larger than usual, or passes `reject`."""

_FEWEST_LEFT = 5  # trials of a class
_MOST_LOUD = 0.2  # of the training trials
_OF_THE_CLASS = 0.5  # a lead in the share of spoilt trials, which shows that they are the class
_BY_CHANCE = 0.01  # loud trials that fall in one class less often than this are of that class
_AUTO_SPREADS = 3  # `reject: auto`, in robust standard deviations of the log of the size


def with_quality(trials: Trials, unread: Collection[StoredRecording] = ()) -> Trials:
    """The trials, with two more columns.

    `spoilt` is why, or empty. `peak_to_peak` is in microvolts, if the task has a `reject`.
    """
    task, table = trials.task, trials.table
    spoilt, sizes = np.full(len(table), "", object), np.full(len(table), np.nan)
    for key, rows in table.groupby("recording").indices.items():
        item, info = trials.items[int(str(key))], trials.infos[int(str(key))]
        if item in unread:
            continue
        first, length = trials.extent(info.sfreq)
        extents = table["onset"].to_numpy()[rows, None] + [first, first + length]
        quality = item.quality()
        quality = quality.lenient() if quality and task.kind.labels_intervals else quality
        spoilt[rows] = causes(quality, extents, task)
        if task.reject:
            chain = Preprocessor(Recipe(band=task.pass_band), info)
            cut = chain.trials(item.recording(), extents[:, 0], length)
            sizes[rows] = [np.ptp(trial, axis=1).max() for trial in cut]
    if task.kind.labels_intervals:  # whatever is labelled is wanted, be it a seizure or a pop
        spoilt[np.array(trials.classes)[table["y"]] != task.default] = ""
    if isinstance(task.reject, float):
        spoilt[(sizes > task.reject) & (spoilt != FAULTY)] = REJECTED
    return replace(trials, table=table.assign(spoilt=spoilt, peak_to_peak=sizes))


def tell_quality(items: Sequence[StoredRecording]) -> None:
    """Say what is left out of some recordings for its quality, if anything is."""
    tally = Tally()
    for item in items:
        tally.add(item.quality())
    if tally.n_unusable or tally.n_bad_channels or tally.faulty_seconds:
        log.info("Quality: %s. `neurofm check` shows more.", tally.in_words())


def causes(quality: Quality | None, extents: Array, task: Task) -> Array:
    """Why each stretch [start, stop) of a recording is spoilt, or nothing."""
    found = np.full(len(extents), "", object)
    if quality and not task.is_tiled:  # in a tiled task, what is loud may be what is looked for
        found[quality.touches(quality.loud_ticks(), extents)] = LOUD
    if quality:
        found[quality.touches(quality.faulty_ticks(), extents)] = FAULTY
    return found


def set_aside(training: pd.DataFrame, task: Task) -> Array:
    """Which of some training trials a fit goes without. No other trial has a say in that."""
    spoilt, y = training["spoilt"].to_numpy(), training["y"].to_numpy()
    aside = np.isin(spoilt, (FAULTY, LOUD))
    if _is_usual(spoilt == LOUD, y):
        aside = spoilt == FAULTY
    if task.kind.labels_recordings:  # nobody loses most of a recording
        aside &= _shares(aside, training["recording"].to_numpy()) <= 0.5
    elif aside.any() and not task.is_tiled:
        shares = _shares(aside, y)
        aside &= shares - shares.min() <= _OF_THE_CLASS
    for label in np.unique(y[aside]):
        own = y == label
        if np.sum(own & ~aside) < min(_FEWEST_LEFT, own.sum() / 2):
            aside[own] = False
    if task.reject:
        aside |= _is_rejected(training, task)
        _check_classes_left(y, aside, task)
    return aside


def without_spoilt(training: pd.DataFrame, task: Task) -> pd.DataFrame:
    """The rows that are not set aside. It says how many are."""
    if (aside := set_aside(training, task)).any():
        counts = by_class(training["y"].to_numpy()[aside], tuple(task.classes or ()))
        log.info("Setting aside %d spoilt trials of %d (%s).", aside.sum(), len(aside), counts)
    return training[~aside]


def to_adapt_to(session: pd.DataFrame) -> Array:
    """Those of a session's rows that have no fault; or all, if most have. No label is used."""
    is_sound = session["spoilt"] != FAULTY
    return session.index[is_sound | (is_sound.mean() < 0.5)].to_numpy()


def by_class(y: Array, classes: tuple[str, ...]) -> str:
    """As in `left_hand: 2, right_hand: 0`. Empty for no trials."""
    counts = np.bincount(y, minlength=len(classes))
    return ", ".join(f"{name}: {n}" for name, n in zip(classes, counts, strict=True) if len(y))


def _is_usual(is_loud: Array, y: Array) -> bool:
    """Whether being loud is what these trials are like, or those of one class."""
    if not is_loud.any():
        return False
    counts = pd.Series(is_loud).groupby(y).agg(["sum", "size"])
    chances = scipy.stats.hypergeom.sf(counts["sum"] - 1, len(y), is_loud.sum(), counts["size"])
    return bool(is_loud.mean() > _MOST_LOUD or chances.min() < _BY_CHANCE / len(counts))


def _shares(marked: Array, groups: Array) -> Array:
    """For each trial, the share of its group that is marked."""
    return pd.Series(marked).groupby(groups).transform("mean").to_numpy()


def _is_rejected(training: pd.DataFrame, task: Task) -> Array:
    if task.reject != "auto":
        return (training["peak_to_peak"] > task.reject).to_numpy()
    sizes = np.log1p(training["peak_to_peak"])
    limits = sizes.groupby([training[name] for name in ("person", "session")]).transform(
        lambda own: (
            own.median() + _AUTO_SPREADS * scipy.stats.median_abs_deviation(own, scale="normal")
        )
    )
    return (sizes > limits).to_numpy()


def _check_classes_left(y: Array, aside: Array, task: Task) -> None:
    if lost := sorted(set(y) - set(y[~aside])):
        raise InputError(
            f"Task {task.name}'s reject of {task.reject} leaves no trial of class "
            f"'{list(task.classes or ())[lost[0]]}' to train on. Raise --task.reject."
        )
