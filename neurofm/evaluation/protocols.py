"""Protocols: which trials train a model, and which score it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold

from neurofm.data.trials import Trials
from neurofm.errors import InputError, suggestion
from neurofm.signal import Array

log = logging.getLogger(__name__)

N_FOLDS = 5


class Fold(NamedTuple):
    """Positions in the table of trials."""

    train: Array
    test: Array


def _within_session(trials: Trials, tested: pd.DataFrame, seed: int) -> Iterator[Fold]:
    if trials.task.paradigm == "recording":
        raise InputError("it would train and test on windows of one recording. Use cross-subject")
    splitter = StratifiedKFold(N_FOLDS, shuffle=True, random_state=seed)
    for (subject, session), rows in tested.groupby(["subject", "session"]):
        counts = np.bincount(rows["y"], minlength=len(trials.classes))
        if counts.min() < N_FOLDS:
            raise InputError(
                f"{N_FOLDS} folds need {N_FOLDS} trials of each class, and subject {subject} has "
                f"{counts.min()} of '{trials.classes[counts.argmin()]}' in session {session}. "
                "Leave that subject out with --test-subjects"
            )
        for train, test in splitter.split(rows, rows["y"]):
            yield Fold(rows.index.to_numpy()[train], rows.index.to_numpy()[test])


def _cross_session(trials: Trials, tested: pd.DataFrame, seed: int) -> Iterator[Fold]:
    for subject, rows in tested.groupby("subject"):
        if rows["session"].nunique() < 2:
            raise InputError(
                f"subject {subject} has only one session. Use another protocol, "
                "or leave that subject out with --test-subjects"
            )
        for _, test in rows.groupby("session"):
            yield Fold(rows.index.difference(test.index).to_numpy(), test.index.to_numpy())


def _cross_subject(trials: Trials, tested: pd.DataFrame, seed: int) -> Iterator[Fold]:
    if trials.table["subject"].nunique() < 2:
        raise InputError("it has only one subject. Use another protocol, or add subjects")
    for _, test in tested.groupby("subject"):
        yield Fold(trials.table.index.difference(test.index).to_numpy(), test.index.to_numpy())


PROTOCOLS: dict[str, Callable[[Trials, pd.DataFrame, int], Iterator[Fold]]] = {
    "within-session": _within_session,
    "cross-session": _cross_session,
    "cross-subject": _cross_subject,
}


def make_folds(protocol: str, trials: Trials, subjects: Sequence[str], seed: int) -> list[Fold]:
    """The folds that score `subjects`, or an error that says why they cannot be made."""
    if protocol not in PROTOCOLS:
        raise InputError(f"Unknown protocol '{protocol}'. {suggestion(protocol, PROTOCOLS)}")
    tested = trials.table[trials.table["subject"].isin(subjects)]
    try:
        folds = _without_copies(PROTOCOLS[protocol](trials, tested, seed), trials)
        for fold in folds:
            _check_classes(trials, fold)
    except InputError as error:
        raise InputError(f"Cannot run {protocol} on {trials.items[0].dataset}: {error}.") from None
    return folds


def _without_copies(folds: Iterator[Fold], trials: Trials) -> list[Fold]:
    """Where a recording is stored twice, no fold trains on the twin of a trial that it scores."""
    prints = np.array([item.fingerprint for item in trials.items])[trials.table["recording"]]
    same = trials.table.groupby([prints, "onset"]).ngroup().to_numpy()
    if len(twins := np.flatnonzero(same == np.bincount(same).argmax())) > 1:
        paths = (trials.infos[n].path for n in trials.table["recording"].to_numpy()[twins[:2]])
        log.warning(
            "Signals occur twice, as in %s and %s. No fold trains on a test trial's copy.", *paths
        )
    return [Fold(train[~np.isin(same[train], same[test])], test) for train, test in folds]


def _check_classes(trials: Trials, fold: Fold) -> None:
    table, classes = trials.table, trials.classes
    test = table.iloc[fold.test]
    if absent := set(range(len(classes))) - set(table["y"].to_numpy()[fold.train]):
        raise InputError(
            f"the fold that tests subject {test['subject'].iloc[0]} has no training trial of "
            f"'{classes[min(absent)]}'. Leave that subject out with --test-subjects"
        )
    for (subject, session), rows in test.groupby(["subject", "session"]):
        if len(classes) == 2 and rows["y"].nunique() < 2:
            raise InputError(
                f"ROC-AUC needs both classes, and subject {subject} has only one in session "
                f"{session}. Leave that subject out with --test-subjects"
            )
