"""Protocols: which trials train a model, and which score it.

Each splits units, which are trials, or the windows of one recording or of one c-VEP trial.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    GroupKFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
)

from neurofm.data.selection import is_test, warn_of_unknown_splits
from neurofm.data.splits import validation_split
from neurofm.data.trials import Trials
from neurofm.errors import InputError, suggestion

log = logging.getLogger(__name__)

Splits = Iterator[tuple[pd.DataFrame, pd.DataFrame]]


class Request(NamedTuple):
    """`units` and `tested` are rows of the trials' table, one for each unit."""

    trials: Trials
    units: pd.DataFrame
    tested: pd.DataFrame
    n: int
    seed: int


@dataclass(frozen=True)
class Protocol:
    """A way to split trials, and what the runner must know of it.

    Attributes:
        n: What `name:N` sets, with its default; 0 leaves it to the data, and None means none.
        grouping: What a nested search keeps together: the first of these that varies.
        new_subjects: It scores people whom it does not train on, so they can calibrate.
        in_time: Its folds follow one another, and a session's are scored as one.
        causal: Whose trials take the recipe's causal form: `all`, or only those of the `test`.
    """

    name: str
    split: Callable[[Request], Splits]
    n: int | None = None
    grouping: tuple[str, ...] = ()
    new_subjects: bool = False
    in_time: bool = False
    causal: Literal["all", "test"] | None = None


def _within_session(request: Request) -> Splits:
    splitter = StratifiedKFold(max(2, request.n), shuffle=True, random_state=request.seed)
    for rows in _sessions(request, fewest=splitter.n_splits):
        for train, test in splitter.split(rows, rows["y"]):
            yield rows.iloc[train], rows.iloc[test]


def _random_splits(request: Request) -> Splits:
    splitter = StratifiedShuffleSplit(request.n, test_size=0.2, random_state=request.seed)
    for rows in _sessions(request, fewest=5):
        for train, test in splitter.split(rows, rows["y"]):
            yield rows.iloc[train], rows.iloc[test]


def _cross_session(request: Request) -> Splits:
    for rows in _subjects(request, fewest=2):
        for session, test in rows.groupby("session"):
            yield rows[rows["session"] != session], test


def _first_sessions(request: Request) -> Splits:
    for rows in _subjects(request, fewest=(request.n or 1) + 1):
        sessions = request.trials.in_order(rows)["session"].unique()
        early = rows["session"].isin(sessions[: request.n or len(sessions) // 2])
        yield rows[early], rows[~early]


def _first_trials(request: Request) -> Splits:
    for subject, rows in request.tested.groupby("subject"):
        if not 0 < (count := request.n or len(rows) // 2) < len(rows):
            raise InputError(f"subject {subject} has only {len(rows)} trials")
        ordered = request.trials.in_order(rows)
        yield ordered[:count], ordered[count:]


def _chronological(request: Request) -> Splits:
    for _, rows in request.tested.groupby("subject"):
        ordered = request.trials.in_order(rows).reset_index()
        for _, session in ordered.groupby("session", sort=False):
            later = session.index[len(session) // 2 :]
            for block in np.array_split(later, min(request.n, len(later))):
                yield ordered[: block[0]], ordered.loc[block]


def _cross_subject(request: Request) -> Splits:
    units, tested = request.units, request.tested
    if units["subject"].nunique() < 2:
        raise InputError("it has only one subject. Use another protocol, or add subjects")
    if request.n > (n_tested := tested["subject"].nunique()) or request.n == 1:
        raise InputError(f"its {n_tested} scored subjects do not make {request.n} folds")
    parts = [rows for _, rows in tested.groupby("subject")]
    if request.n:
        enough = tested["y"].value_counts().min() >= request.n
        stratify = enough and request.trials.task.paradigm == "recording"
        splitter = (StratifiedGroupKFold if stratify else GroupKFold)(request.n)
        splits = splitter.split(tested, tested["y"], pd.factorize(tested["subject"])[0])
        parts = [tested.iloc[test] for _, test in splits if len(test)]
    for test in parts:
        scored = units["subject"].isin(test["subject"]) | units["person"].isin(test["person"])
        if scored.all():
            raise InputError("its subjects share recordings, and so are all one person")
        yield units[~scored], test


def _predefined(request: Request) -> Splits:
    train = request.units[~request.units["split"].map(is_test)]
    if (marked := validation_split(train)).any():
        log.info("predefined leaves the %d trials of the validation split out.", marked.sum())
        train = train[~marked]
    warn_of_unknown_splits(train["split"])
    test = request.tested[request.tested["split"].map(is_test)]
    if train.empty or test.empty:
        raise InputError(
            "it needs recordings whose split is eval or test, and others to train on. Give a "
            "manifest a `split` column, or use another protocol"
        )
    yield train, test


def _cross_dataset(request: Request) -> Splits:
    units = request.units
    if units["dataset"].nunique() < 2:
        raise InputError("it is the only data set. Give --data several, with different names")
    for dataset, test in request.tested.groupby("dataset"):
        yield units[(units["dataset"] != dataset) & ~units["person"].isin(test["person"])], test


def _sessions(request: Request, fewest: int) -> Iterator[pd.DataFrame]:
    trials = request.trials
    unit = "recordings" if trials.task.paradigm == "recording" else "trials"
    n_classes = len(trials.classes) if request.units["y"].any() else 1
    for (subject, session), rows in request.tested.groupby(["subject", "session"]):
        counts = np.bincount(rows["y"], minlength=n_classes)
        if counts.min() < fewest:
            raise InputError(
                f"its folds need {fewest} {unit} of each class, and subject {subject} has "
                f"{counts.min()} of '{trials.classes[counts.argmin()]}' in session {session}. "
                "Use another protocol, or leave that subject out with --test-subjects"
            )
        yield rows


def _subjects(request: Request, fewest: int) -> Iterator[pd.DataFrame]:
    for subject, rows in request.tested.groupby("subject"):
        if (count := rows["session"].nunique()) < fewest:
            raise InputError(
                f"subject {subject} has only "
                f"{'one session' if count == 1 else f'{count} sessions'}. Number the sessions in a "
                "manifest, use another protocol, or leave that subject out with --test-subjects"
            )
        yield rows


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("within-session", _within_session, 5),
        Protocol("random-splits", _random_splits, 10),
        Protocol("cross-session", _cross_session, None, ("session",)),
        Protocol("first-sessions", _first_sessions, 0, ("session",)),
        Protocol("first-trials", _first_trials, 0, ("time",), in_time=True),
        Protocol("chronological", _chronological, 5, ("time",), in_time=True),
        Protocol("replay", _chronological, 5, ("time",), in_time=True, causal="all"),
        Protocol("replay-swap", _chronological, 5, ("time",), in_time=True, causal="test"),
        Protocol("cross-subject", _cross_subject, 0, ("person", "session"), new_subjects=True),
        Protocol("predefined", _predefined, None, ("person", "session")),
        Protocol("cross-dataset", _cross_dataset, None, ("dataset", "person"), new_subjects=True),
    )
}


def find_protocol(text: str) -> Protocol:
    """From `name`, or `name:N`."""
    name, colon, number = text.partition(":")
    if name not in PROTOCOLS:
        raise InputError(f"Unknown protocol '{name}'. {suggestion(name, PROTOCOLS)}")
    if not colon:
        return PROTOCOLS[name]
    if PROTOCOLS[name].n is None:
        raise InputError(f"The protocol {name} takes no number, but is given as {text}.")
    if not number.isdecimal() or int(number) < 1 + (name == "within-session"):
        raise InputError(f"The protocol {text} needs a larger whole number after its colon.")
    return replace(PROTOCOLS[name], n=int(number))
