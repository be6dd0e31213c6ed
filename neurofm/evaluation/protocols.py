"""Protocols and their folds: which trials train a model, and which score it.

splitters.py divides the trials. Here, whatever touches a scored trial is taken out of training.
fairness.py then leaves out what still cannot be scored.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from neurofm.data.order import key
from neurofm.data.people import check_guessed_ids
from neurofm.data.splits import of_subjects, validation_split
from neurofm.data.timeline import extents_of
from neurofm.data.trials import Trials, is_numbered
from neurofm.errors import InputError, joined, suggestion
from neurofm.evaluation import splitters
from neurofm.evaluation.splitters import SplitRequest, Splits
from neurofm.signal import Array
from neurofm.signal.trial_info import overlapping

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Protocol:
    """A way to split trials, and what the runner must know of it.

    Attributes:
        n: What `name:N` sets, with its default; 0 leaves it to the data, and None means none.
        grouping: What a nested search keeps together: the first of these that varies.
        new_subjects: It scores people whom it does not train on, so they can calibrate.
        in_time: Its folds follow one another, and a session's are scored as one.
        causal: Whose trials take the recipe's causal form: `all`, or only those of the `test`.
        shuffled: It shuffles trials even if they overlap or come in blocks, as papers have.
        calibrates_nearby: A learning curve trains on the trials next to the scored ones.
    """

    name: str
    split: Callable[[SplitRequest], Splits]
    n: int | None = None
    grouping: tuple[str, ...] = ()
    new_subjects: bool = False
    in_time: bool = False
    causal: Literal["all", "test"] | None = None
    shuffled: bool = False
    calibrates_nearby: bool = False

    @property
    def trains_on_others(self) -> bool:
        return "person" in self.grouping


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol("within-session", splitters.within_session, 5),
        Protocol("within-session-shuffled", splitters.within_session, 5, shuffled=True),
        Protocol("random-splits", splitters.random_splits, 10),
        Protocol("random-splits-shuffled", splitters.random_splits, 10, shuffled=True),
        Protocol("stretches", splitters.stretches, 3, ("time",), calibrates_nearby=True),
        Protocol("cross-session", splitters.cross_session, None, ("session",)),
        Protocol("first-sessions", splitters.first_sessions, 0, ("session",)),
        Protocol("first-trials", splitters.first_trials, 0, ("time",), in_time=True),
        Protocol("chronological", splitters.chronological, 5, ("time",), in_time=True),
        Protocol("replay", splitters.chronological, 5, ("time",), in_time=True, causal="all"),
        Protocol("replay-swap", splitters.chronological, 5, ("time",), in_time=True, causal="test"),
        Protocol(
            "cross-subject", splitters.cross_subject, 0, ("person", "session"), new_subjects=True
        ),
        Protocol("held-out", splitters.held_out, None, ("person", "session"), new_subjects=True),
        Protocol("predefined", splitters.predefined, None, ("person", "session")),
        Protocol(
            "cross-dataset", splitters.cross_dataset, None, ("dataset", "person"), new_subjects=True
        ),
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
    fewest = 2 if PROTOCOLS[name].split in (splitters.within_session, splitters.stretches) else 1
    if not number.isdecimal() or int(number) < fewest:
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
    left_out: list[str] | None = None,
) -> list[Fold]:
    """The folds that score `subjects`, and validate on `val_subjects` or a validation split.

    Args:
        left_out: Gets the reason for each session or subject that cannot be scored.
    """
    table, left_out = trials.table, [] if left_out is None else left_out
    units = table.drop_duplicates("unit").assign(
        stop=table.groupby("unit")["stop"].transform("max")
    )
    if len(table.drop_duplicates(["unit", "y"])) > len(units):
        units = units.assign(y=0)  # a unit has several labels, so there is nothing to stratify by
    tested = units[units["subject"].isin(subjects)]
    if protocol.trains_on_others:
        check_guessed_ids(trials.infos)
    if protocol.causal and (tested["turn"] != tested["unit"]).any():
        raise InputError("its trials are stored sorted by class, so there is no order to replay")
    n = protocol.n or 0
    request = SplitRequest(trials, units, tested, n, seed, protocol.shuffled, left_out)
    folds = [
        Fold(_rows(table, train), _rows(table, test)) for train, test in protocol.split(request)
    ]
    if not folds:
        raise nothing_left(protocol, trials, left_out)
    if protocol.in_time or protocol.name in ("first-sessions", "stretches"):
        _tell_order(tested)
    _tell_of_copies(trials)
    if protocol.shuffled:
        starts = table["start"].to_numpy()  # a trial shares its start only with its copies
        return [
            Fold(train[~np.isin(starts[train], starts[test])], test) for train, test, *_ in folds
        ]

    folds = [Fold(_clear_of(trials, fold.train, fold.test), fold.test) for fold in folds]
    if protocol.name == "predefined":
        folds = [_validating(folds[0], validation_split(table.iloc[folds[0].train]))]
    if val_subjects:
        named = of_subjects(table, val_subjects)
        folds = [_validating(fold, named[fold.train]) for fold in folds]
    return folds


def nothing_left(protocol: Protocol, trials: Trials, reasons: Sequence[str]) -> InputError:
    """The error for a protocol that can score nobody, with one that might."""
    if protocol.trains_on_others:
        instead = "Use another protocol, or no labelled target data"
    elif trials.table["person"].nunique() > 1:
        instead = "Use another protocol, such as cross-subject"
    else:
        instead = "Use another protocol, such as cross-session with several sessions"
    return InputError(f"{reasons[0]}. {instead}")


def _clear_of(trials: Trials, rows: Array, others: Array) -> Array:
    """The `rows` that share neither a sample nor a block with any of the `others`."""
    extents, groups = extents_of(trials.table), trials.groups
    return rows[
        ~overlapping(extents[rows], extents[others]) & ~np.isin(groups[rows], groups[others])
    ]


def _validating(fold: Fold, marked: Array) -> Fold:
    """The fold, with the `marked` ones of its training trials kept for validation."""
    if marked.all():
        raise InputError("--val-subjects leaves nobody to train on")
    validation = np.union1d(fold.validation, fold.train[marked])
    return fold._replace(train=fold.train[~marked], validation=validation)


def calibrated(
    fold: Fold, trials: Trials, count: int | None, left_out: list[str] | None = None
) -> Fold:
    """Each scored subject's first `count` trials calibrate, and the rest are scored.

    By default, that is their first session, or its first quarter if they have only one. Someone
    with too few is not scored, and `left_out` gets the reason.
    """
    parts, lacking, left_out = [trials.table[:0]], set(), [] if left_out is None else left_out
    _tell_order(trials.table.iloc[fold.test])
    for subject, rows in trials.table.iloc[fold.test].groupby("subject"):
        units = trials.in_order(rows).drop_duplicates("unit")
        first = int((units["session"] == units["session"].iloc[0]).sum())
        size = count or (first if first < len(units) else len(units) // 4)
        if not 0 < size < len(units):
            left_out.append(
                f"subject {subject}'s {len(units)} trials are too few to calibrate with "
                f"{size or 'some'} and to score the rest, unless --calibration is changed"
            )
            continue
        parts.append(units[:size])
        if units["y"][:size].nunique() < units["y"].nunique():
            lacking.add(subject)
    if lacking:
        log.warning("The calibration trials of %s lack a class.", joined(sorted(lacking, key=str)))
    calibration = _rows(trials.table, pd.concat(parts))
    subjects = trials.table["subject"].to_numpy()
    test = _clear_of(trials, fold.test, calibration)
    test = test[np.isin(subjects[test], subjects[calibration])]
    if spent := set(subjects[calibration]) - set(subjects[test]):
        raise InputError(
            f"the later trials of subject {min(spent)} are all copies of calibration trials, or "
            "touch them. Remove the repeated recording, or lower --calibration"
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


def with_nearest(fold: Fold, trials: Trials, count: int) -> Fold | None:
    """Train on the shortest stretch with `count` units of every class, as a calibration would.

    It ends where the scored trials begin. Where too few come before those, it goes on after them.
    None if the fold has too few.
    """
    units = trials.in_order(trials.table.iloc[np.union1d(fold.train, fold.test)])
    units = units.drop_duplicates("unit")
    is_scored = units["unit"].isin(trials.table["unit"].iloc[fold.test]).to_numpy()
    first = int(is_scored.argmax())
    nearest = pd.concat([units[:first][::-1], units[first:][~is_scored[first:]]])
    counts = np.eye(len(trials.classes))[nearest["y"]].cumsum(axis=0).min(axis=1)
    if not len(counts) or counts[-1] < count:
        return None
    stretch = nearest[: int(np.searchsorted(counts, count)) + 1]
    return fold._replace(train=np.intersect1d(_rows(trials.table, stretch), fold.train))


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


def _tell_of_copies(trials: Trials) -> None:
    table = trials.table
    if len(twins := table[table.duplicated("start", keep=False)]):
        paths = twins["path"][twins["start"] == twins["start"].iloc[0]]
        log.warning(
            "Signals occur twice, as in %s and %s. No fold trains on a test trial's copy.",
            *paths[:2],
        )


def _rows(table: pd.DataFrame, units: pd.DataFrame) -> Array:
    return np.flatnonzero(table["unit"].isin(units["unit"]))
