"""How each protocol divides units into those that train and those that are scored.

A unit is a trial, or the windows of one recording or of one c-VEP trial.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    GroupKFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
)

from neurofm.data.order import key
from neurofm.data.selection import is_test, warn_of_unknown_splits
from neurofm.data.timeline import time_folds
from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined
from neurofm.signal import Array

log = logging.getLogger(__name__)

Splits = Iterator[tuple[pd.DataFrame, pd.DataFrame]]

_RANDOM_PARTS = 5  # a random split scores one of these


class SplitRequest(NamedTuple):
    """What a protocol is to split.

    Attributes:
        units, tested: A row of the table for each unit, and for each that is to be scored.
        shuffled: Take the units as independent, even if they overlap or come in blocks.
        left_out: A splitter adds its reason for each session or subject that it cannot score.
    """

    trials: Trials
    units: pd.DataFrame
    tested: pd.DataFrame
    n: int
    seed: int
    shuffled: bool
    left_out: list[str]


def within_session(request: SplitRequest) -> Splits:
    splitter = StratifiedKFold(max(2, request.n), shuffle=True, random_state=request.seed)
    for rows in _sessions(request, fewest=splitter.n_splits):
        if (folds := _in_time(request, rows, splitter.n_splits)) is not None:
            yield from ((rows[folds != fold], rows[folds == fold]) for fold in np.unique(folds))
            continue
        for train, test in splitter.split(rows, rows["y"]):
            yield rows.iloc[train], rows.iloc[test]


def random_splits(request: SplitRequest) -> Splits:
    share = 1 / _RANDOM_PARTS
    splitter = StratifiedShuffleSplit(request.n, test_size=share, random_state=request.seed)
    for rows in _sessions(request, fewest=_RANDOM_PARTS):
        is_independent = _in_time(request, rows, _RANDOM_PARTS) is None
        for draw, (train, test) in enumerate(splitter.split(rows, rows["y"]), start=1):
            if is_independent:
                yield rows.iloc[train], rows.iloc[test]
            else:
                scored = np.asarray(_in_time(request, rows, _RANDOM_PARTS, draw)) == 0
                yield rows[~scored], rows[scored]


def _in_time(
    request: SplitRequest, session: pd.DataFrame, n_folds: int, draw: int = 0
) -> Array | None:
    """The fold of each of a session's units, or None if they are to be shuffled."""
    if request.shuffled:
        return None
    # Each session has a seed of its own, so that drift does not favour one class in all of them.
    seed = key(request.seed, *session[["subject", "session"]].iloc[0], draw)
    return time_folds(session, n_folds, seed, turned=draw > 0)


def stretches(request: SplitRequest) -> Splits:
    for rows in _sessions(request, fewest=request.n):
        ordered = request.trials.in_order(rows)
        stretch = np.arange(len(ordered)) * request.n // len(ordered)
        for number in range(request.n):
            yield ordered[stretch != number], ordered[stretch == number]


def cross_session(request: SplitRequest) -> Splits:
    for rows in _subjects(request, fewest=2):
        for session, test in rows.groupby("session"):
            yield rows[rows["session"] != session], test


def first_sessions(request: SplitRequest) -> Splits:
    for rows in _subjects(request, fewest=(request.n or 1) + 1):
        sessions = request.trials.in_order(rows)["session"].unique()
        early = rows["session"].isin(sessions[: request.n or len(sessions) // 2])
        yield rows[early], rows[~early]


def first_trials(request: SplitRequest) -> Splits:
    for subject, rows in request.tested.groupby("subject"):
        if not 0 < (count := request.n or len(rows) // 2) < len(rows):
            request.left_out.append(f"subject {subject} has only {len(rows)} trials")
            continue
        ordered = request.trials.in_order(rows)
        yield ordered[:count], ordered[count:]


def chronological(request: SplitRequest) -> Splits:
    for _, rows in request.tested.groupby("subject"):
        ordered = request.trials.in_order(rows).reset_index()
        for _, session in ordered.groupby("session", sort=False):
            later = session.index[len(session) // 2 :]
            for block in np.array_split(later, min(request.n, len(later))):
                yield ordered[: block[0]], ordered.loc[block]


def cross_subject(request: SplitRequest) -> Splits:
    units, tested = request.units, request.tested
    if units["subject"].nunique() < 2:
        raise InputError("it has only one subject. Use another protocol, or add subjects")
    if request.n > (n_tested := tested["subject"].nunique()) or request.n == 1:
        raise InputError(f"its {n_tested} scored subjects do not make {request.n} folds")
    parts = [rows for _, rows in tested.groupby("subject")]
    if request.n:
        enough = tested["y"].value_counts().min() >= request.n
        stratify = enough and request.trials.task.kind.labels_recordings
        splitter = (StratifiedGroupKFold if stratify else GroupKFold)(request.n)
        splits = splitter.split(tested, tested["y"], pd.factorize(tested["subject"])[0])
        parts = [tested.iloc[test] for _, test in splits if len(test)]
    for test in parts:
        scored = units["subject"].isin(test["subject"]) | units["person"].isin(test["person"])
        if scored.all():
            raise InputError("its subjects share recordings, and so are all one person")
        yield units[~scored], test


def held_out(request: SplitRequest) -> Splits:
    train = request.units[~request.units["person"].isin(request.tested["person"])]
    if train.empty:
        raise InputError("it needs --test-subjects, and other subjects to train on")
    yield train, request.tested


def predefined(request: SplitRequest) -> Splits:
    train = request.units[~request.units["split"].map(is_test)]
    warn_of_unknown_splits(train["split"])
    test = request.tested[request.tested["split"].map(is_test)]
    if train.empty or test.empty:
        raise InputError(
            "it needs recordings whose split is eval or test, and others to train on. Give a "
            "manifest a `split` column, or use another protocol"
        )
    in_both = train["person"].isin(request.units["person"][request.units["split"].map(is_test)])
    if in_both.all():
        raise InputError(
            "everyone in its training split is in its test split too. To score people on their "
            "own later sessions, use first-sessions"
        )
    if in_both.any():
        names = joined(sorted(set(train["subject"][in_both])))
        log.warning("Both splits have %s, who are therefore left out of training.", names)
    yield train[~in_both], test


def cross_dataset(request: SplitRequest) -> Splits:
    units = request.units
    if units["dataset"].nunique() < 2:
        raise InputError("it is the only data set. Give --data several, with different names")
    for dataset, test in request.tested.groupby("dataset"):
        yield units[(units["dataset"] != dataset) & ~units["person"].isin(test["person"])], test


def _sessions(request: SplitRequest, fewest: int) -> Iterator[pd.DataFrame]:
    trials = request.trials
    unit = trials.task.kind.unit
    n_classes = len(trials.classes) if request.units["y"].any() else 1
    for (subject, session), rows in request.tested.groupby(["subject", "session"]):
        counts = np.bincount(rows["y"], minlength=n_classes)
        if counts.min() >= fewest:
            yield rows
        else:
            request.left_out.append(
                f"its folds need {fewest} {unit} of each class, and subject {subject} has "
                f"{counts.min()} of '{trials.classes[counts.argmin()]}' in session {session}"
            )


def _subjects(request: SplitRequest, fewest: int) -> Iterator[pd.DataFrame]:
    for subject, rows in request.tested.groupby("subject"):
        if (count := rows["session"].nunique()) >= fewest:
            yield rows
        else:
            sessions = "one session" if count == 1 else f"{count} sessions"
            request.left_out.append(
                f"subject {subject} has only {sessions}, unless a manifest numbers more"
            )
