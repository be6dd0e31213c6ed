"""A protocol's folds on some trials, with calibration and with less training data."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from neurofm.data.order import key
from neurofm.data.trials import Trials, is_numbered
from neurofm.errors import InputError, joined
from neurofm.evaluation.protocols import Protocol, Request
from neurofm.signal import Array

log = logging.getLogger(__name__)


class Fold(NamedTuple):
    """Ascending positions in the table of trials. `calibration` is the scored subjects' own."""

    train: Array
    test: Array
    calibration: Array = np.empty(0, int)

    @property
    def labelled(self) -> Array:
        return np.union1d(self.train, self.calibration)


def make_folds(
    protocol: Protocol, trials: Trials, subjects: Sequence[str], seed: int
) -> list[Fold]:
    """The folds that score `subjects`."""
    table = trials.table
    units = table.drop_duplicates("unit")
    if len(table.drop_duplicates(["unit", "y"])) > len(units):
        units = units.assign(y=0)  # a unit has several labels, so there is nothing to stratify by
    request = Request(trials, units, units[units["subject"].isin(subjects)], protocol.n or 0, seed)
    folds = [
        Fold(_rows(table, train), _rows(table, test)) for train, test in protocol.split(request)
    ]
    if protocol.causal and (request.tested["turn"] != request.tested["unit"]).any():
        raise InputError("its trials are stored sorted by class, so there is no order to replay")
    if protocol.in_time:
        folds = [fold._replace(train=_clear_of_test(trials, fold)) for fold in folds]
    if protocol.in_time or protocol.name == "first-sessions":
        _tell_order(request.tested)
    if protocol.name == "predefined":
        _tell_overlap(table, folds[0])
    return _without_copies(folds, trials)


def calibrated(fold: Fold, trials: Trials, count: int | None) -> Fold:
    """Each scored subject's first `count` trials calibrate, and the rest are scored.

    By default, that is their first session, or its first quarter if they have only one.
    """
    parts, lacking = [], set()
    _tell_order(trials.table.iloc[fold.test])
    for subject, rows in trials.table.iloc[fold.test].groupby("subject"):
        units = trials.in_order(rows).drop_duplicates("unit")
        first = int((units["session"] == units["session"].iloc[0]).sum())
        size = count or (first if first < len(units) else len(units) // 4)
        if not 0 < size < len(units):
            raise InputError(
                f"subject {subject}'s {len(units)} trials are too few to calibrate with "
                f"{size or 'some'} and to score the rest. Change --calibration"
            )
        parts.append(units[:size])
        if units["y"][:size].nunique() < units["y"].nunique():
            lacking.add(subject)
    if lacking:
        log.warning("The calibration trials of %s lack a class.", joined(sorted(lacking, key=str)))
    calibration, same = _rows(trials.table, pd.concat(parts)), _identities(trials)
    test = fold.test[~np.isin(same[fold.test], same[calibration])]
    subjects = trials.table["subject"].to_numpy()
    if spent := set(subjects[fold.test]) - set(subjects[test]):
        raise InputError(
            f"the later trials of subject {min(spent)} are all copies of calibration trials. "
            "Remove the repeated recording"
        )
    return Fold(fold.train, test, calibration)


def with_fewer(fold: Fold, trials: Trials, what: str, count: int, seed: int) -> Fold:
    """Train on `count` subjects, or trials per class. A larger count holds a smaller one's."""
    rows = trials.table.iloc[fold.train]
    column = "person" if what == "subjects" else "unit"
    kept = []
    for part in [rows] if what == "subjects" else [each for _, each in rows.groupby("y")]:
        names = sorted(part[column].unique(), key=lambda name: key(seed, "curve", name))
        if len(names) < count:
            raise InputError(
                f"a fold trains on {len(names)} {what}, and the curve asks for {count}"
            )
        kept += names[:count]
    return fold._replace(train=fold.train[rows[column].isin(kept).to_numpy()])


def check_classes(trials: Trials, folds: Sequence[Fold], pooled: bool) -> None:
    """With `pooled`, a session's folds are scored as one."""
    table, classes = trials.table, trials.classes
    for fold in folds:
        if absent := set(range(len(classes))) - set(table["y"].to_numpy()[fold.train]):
            raise InputError(
                f"the fold that tests subject {table['subject'].iloc[fold.test[0]]} has no "
                f"training trial of '{classes[min(absent)]}'. Leave that subject out with "
                "--test-subjects"
            )
    if len(classes) == 2 and trials.task.paradigm != "recording":
        tests = [fold.test for fold in folds]
        for test in [np.concatenate(tests)] if pooled else tests:
            _check_both_classes(table.iloc[test])


def _check_both_classes(test: pd.DataFrame) -> None:
    for (subject, session), rows in test.groupby(["subject", "session"]):
        if rows["y"].nunique() < 2:
            raise InputError(
                f"ROC-AUC needs both classes, and subject {subject} has only one to score in "
                f"session {session}. Leave that subject out with --test-subjects"
            )


def _tell_order(rows: pd.DataFrame) -> None:
    if len(resorted := rows["subject"][rows["turn"] != rows["unit"]].unique()):
        log.warning(
            "The trials of subject %s are stored sorted by class, so their order in time is not "
            "known. Their first trials are taken as the first of each class.",
            joined(resorted),
        )
    orders = {tuple(own.unique()) for _, own in rows.groupby("subject")["session"]}
    if unsure := sorted(order for order in orders if not is_numbered(order)):
        log.warning(
            "Sessions with no numbers are taken as they are stored: %s. If that is not their "
            "order in time, number them in a manifest.",
            ", then ".join(unsure[0]),
        )


def _tell_overlap(table: pd.DataFrame, fold: Fold) -> None:
    test = table.iloc[fold.test]
    if both := sorted(set(test["subject"][test["person"].isin(table["person"].iloc[fold.train])])):
        log.warning("Both splits have %s, so those scores are not on new people.", joined(both))


def _rows(table: pd.DataFrame, units: pd.DataFrame) -> Array:
    return np.flatnonzero(table["unit"].isin(units["unit"]))


def _clear_of_test(trials: Trials, fold: Fold) -> Array:
    """Leaves out the training trials whose window reaches into a test trial's."""
    recordings, onsets = (trials.table[name].to_numpy() for name in ("recording", "onset"))
    overlaps = np.zeros(len(fold.train), bool)
    for position in np.intersect1d(recordings[fold.train], recordings[fold.test]):
        _, length = trials.extent(trials.infos[position].sfreq)
        tested = onsets[fold.test[recordings[fold.test] == position]]
        low, high = (np.searchsorted(tested, onsets[fold.train] + n) for n in (1 - length, length))
        overlaps |= (recordings[fold.train] == position) & (low < high)
    return fold.train[~overlaps]


def _identities(trials: Trials) -> Array:
    """A number for each trial, which it shares only with its copies."""
    prints = np.array([item.fingerprint for item in trials.items])[trials.table["recording"]]
    return trials.table.groupby([prints, "onset"]).ngroup().to_numpy()


def _without_copies(folds: list[Fold], trials: Trials) -> list[Fold]:
    """Where a recording is stored twice, no fold trains on the twin of a trial that it scores."""
    same = _identities(trials)
    if len(twins := np.flatnonzero(same == np.bincount(same).argmax())) > 1:
        paths = (trials.infos[n].path for n in trials.table["recording"].to_numpy()[twins[:2]])
        log.warning(
            "Signals occur twice, as in %s and %s. No fold trains on a test trial's copy.", *paths
        )
    return [Fold(train[~np.isin(same[train], same[test])], test) for train, test, _ in folds]
