"""Protocols and their folds: which trials train a model, and which score it.

A protocol splits units, which are trials, or the windows of one recording or of one c-VEP trial.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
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

from neurofm.data.order import key
from neurofm.data.selection import is_test, warn_of_unknown_splits
from neurofm.data.splits import validation_split
from neurofm.data.trials import Trials, is_numbered
from neurofm.errors import InputError, joined, suggestion
from neurofm.signal import Array

log = logging.getLogger(__name__)

Splits = Iterator[tuple[pd.DataFrame, pd.DataFrame]]


class SplitRequest(NamedTuple):
    """What a protocol is to split. `units` and `tested` have a row of the table for each unit."""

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
    split: Callable[[SplitRequest], Splits]
    n: int | None = None
    grouping: tuple[str, ...] = ()
    new_subjects: bool = False
    in_time: bool = False
    causal: Literal["all", "test"] | None = None

    @property
    def trains_on_others(self) -> bool:
        return "person" in self.grouping


def _within_session(request: SplitRequest) -> Splits:
    splitter = StratifiedKFold(max(2, request.n), shuffle=True, random_state=request.seed)
    for rows in _sessions(request, fewest=splitter.n_splits):
        for train, test in splitter.split(rows, rows["y"]):
            yield rows.iloc[train], rows.iloc[test]


def _random_splits(request: SplitRequest) -> Splits:
    splitter = StratifiedShuffleSplit(request.n, test_size=0.2, random_state=request.seed)
    for rows in _sessions(request, fewest=5):
        for train, test in splitter.split(rows, rows["y"]):
            yield rows.iloc[train], rows.iloc[test]


def _cross_session(request: SplitRequest) -> Splits:
    for rows in _subjects(request, fewest=2):
        for session, test in rows.groupby("session"):
            yield rows[rows["session"] != session], test


def _first_sessions(request: SplitRequest) -> Splits:
    for rows in _subjects(request, fewest=(request.n or 1) + 1):
        sessions = request.trials.in_order(rows)["session"].unique()
        early = rows["session"].isin(sessions[: request.n or len(sessions) // 2])
        yield rows[early], rows[~early]


def _first_trials(request: SplitRequest) -> Splits:
    for subject, rows in request.tested.groupby("subject"):
        if not 0 < (count := request.n or len(rows) // 2) < len(rows):
            raise InputError(f"subject {subject} has only {len(rows)} trials")
        ordered = request.trials.in_order(rows)
        yield ordered[:count], ordered[count:]


def _chronological(request: SplitRequest) -> Splits:
    for _, rows in request.tested.groupby("subject"):
        ordered = request.trials.in_order(rows).reset_index()
        for _, session in ordered.groupby("session", sort=False):
            later = session.index[len(session) // 2 :]
            for block in np.array_split(later, min(request.n, len(later))):
                yield ordered[: block[0]], ordered.loc[block]


def _cross_subject(request: SplitRequest) -> Splits:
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


def _held_out(request: SplitRequest) -> Splits:
    train = request.units[~request.units["person"].isin(request.tested["person"])]
    if train.empty:
        raise InputError("it needs --test-subjects, and other subjects to train on")
    yield train, request.tested


def _predefined(request: SplitRequest) -> Splits:
    train = request.units[~request.units["split"].map(is_test)]
    warn_of_unknown_splits(train["split"])
    test = request.tested[request.tested["split"].map(is_test)]
    if train.empty or test.empty:
        raise InputError(
            "it needs recordings whose split is eval or test, and others to train on. Give a "
            "manifest a `split` column, or use another protocol"
        )
    yield train, test


def _cross_dataset(request: SplitRequest) -> Splits:
    units = request.units
    if units["dataset"].nunique() < 2:
        raise InputError("it is the only data set. Give --data several, with different names")
    for dataset, test in request.tested.groupby("dataset"):
        yield units[(units["dataset"] != dataset) & ~units["person"].isin(test["person"])], test


def _sessions(request: SplitRequest, fewest: int) -> Iterator[pd.DataFrame]:
    trials = request.trials
    unit = {"recording": "recordings", "intervals": "intervals"}.get(trials.task.paradigm, "trials")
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


def _subjects(request: SplitRequest, fewest: int) -> Iterator[pd.DataFrame]:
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
        Protocol("held-out", _held_out, None, ("person", "session"), new_subjects=True),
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


class Fold(NamedTuple):
    """One split, as ascending rows of the table.

    Attributes:
        calibration: The scored subjects' labelled trials.
        validation: Never trained on. A network may stop early or choose its schedule on them.
    """

    train: Array
    test: Array
    calibration: Array = np.empty(0, int)
    validation: Array = np.empty(0, int)

    @property
    def labelled(self) -> Array:
        return np.union1d(self.train, self.calibration)


def make_folds(
    protocol: Protocol,
    trials: Trials,
    subjects: Sequence[str],
    seed: int,
    val_subjects: Sequence[str] = (),
) -> list[Fold]:
    """The folds that score `subjects`, and validate on `val_subjects` or a validation split."""
    table = trials.table
    units = table.drop_duplicates("unit")
    if len(table.drop_duplicates(["unit", "y"])) > len(units):
        units = units.assign(y=0)  # a unit has several labels, so there is nothing to stratify by
    request = SplitRequest(
        trials, units, units[units["subject"].isin(subjects)], protocol.n or 0, seed
    )
    folds = [
        Fold(_rows(table, train), _rows(table, test)) for train, test in protocol.split(request)
    ]
    if protocol.causal and (request.tested["turn"] != request.tested["unit"]).any():
        raise InputError("its trials are stored sorted by class, so there is no order to replay")
    if protocol.in_time:
        folds = [fold._replace(train=_clear_of_test(trials, fold)) for fold in folds]
    if protocol.in_time or protocol.name == "first-sessions":
        _tell_order(request.tested)
    folds = _without_copies(folds, trials)
    if protocol.name == "predefined":
        folds = [_validating(folds[0], validation_split(table.iloc[folds[0].train]))]
        _tell_overlap(table, folds[0])
    if val_subjects:
        named = table["person"].isin(table["person"][table["subject"].isin(val_subjects)])
        folds = [_validating(fold, named.to_numpy()[fold.train]) for fold in folds]
    return folds


def _validating(fold: Fold, marked: Array) -> Fold:
    """The fold, with the `marked` ones of its training trials kept for validation."""
    if marked.all():
        raise InputError("--val-subjects leaves nobody to train on")
    validation = np.union1d(fold.validation, fold.train[marked])
    return fold._replace(train=fold.train[~marked], validation=validation)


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
    return fold._replace(test=test, calibration=calibration)


def with_fewer(fold: Fold, trials: Trials, what: str, count: int, seed: int) -> Fold:
    """Train on `count` subjects, or units per class. A larger count holds a smaller one's."""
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
    train = fold.train[rows[column].isin(kept).to_numpy()]
    return fold._replace(train=train, validation=fold.validation[:0])  # those are labels too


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
    if len(classes) == 2 and not trials.task.is_tiled:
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
    return [Fold(train[~np.isin(same[train], same[test])], test) for train, test, *_ in folds]
