"""What a protocol's folds cannot score fairly. It is left out, or if that is all, refused."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from neurofm.data.timeline import time_separates
from neurofm.data.trials import SESSION, Trials
from neurofm.errors import InputError
from neurofm.evaluation.protocols import Fold, Protocol, nothing_left
from neurofm.signal import Array

Findings = Iterator[tuple[str, Array]]
"""Each reason, with the rows of the table that are not to be scored for it."""


def scorable(
    protocol: Protocol, trials: Trials, folds: Sequence[Fold], left_out: list[str]
) -> list[Fold]:
    """The folds, without what can have no fair score. `left_out` gets the reasons."""
    kept = [fold for fold in folds if len(fold.test)]
    checks = [_given_away, _too_few]
    for check in checks if protocol.shuffled else [_separated_by_time, *checks]:
        findings = list(check(protocol, trials, kept)) if kept else []
        left_out += [reason for reason, _ in findings]
        unscored = np.concatenate([np.empty(0, int), *(rows for _, rows in findings)])
        kept = [fold._replace(test=np.setdiff1d(fold.test, unscored)) for fold in kept]
        kept = [fold for fold in kept if len(fold.test)]
    if not kept:
        raise nothing_left(protocol, trials, left_out)
    return kept


def why_untrainable(trials: Trials, fold: Fold) -> str | None:
    """What a fold's training trials lack, if anything."""
    table = trials.table
    if absent := set(range(len(trials.classes))) - set(table["y"].to_numpy()[fold.train].tolist()):
        subject, name = table["subject"].iloc[fold.test[0]], trials.classes[min(absent)]
        return f"the fold that tests subject {subject} has no training trial of '{name}'"
    return None


def _separated_by_time(protocol: Protocol, trials: Trials, folds: Sequence[Fold]) -> Findings:
    """The sessions that both train and are scored, though drift could tell their classes apart."""
    for session in trials.sessions_in_blocks():
        inside = trials.table.index.isin(session.index)
        own = [fold for fold in folds if inside[fold.labelled].any() and inside[fold.test].any()]
        if not own:
            continue
        scored = session.index.isin(np.concatenate([fold.test for fold in own]))
        # In the order a, b, a, b, a steady drift leads from a to b in each half.
        in_each_half = time_separates(session[scored]) and time_separates(session[~scored])
        if time_separates(session) or (protocol.in_time and in_each_half):
            subject, name = session[["subject", "session"]].iloc[0]
            reason = (
                f"in session {name} of subject {subject}, time alone separates the classes, as "
                "they lie in blocks, and drift would be scored. (If its files were recorded in "
                "another order, list them so in a manifest)"
            )
            yield reason, session.index.to_numpy()


def _given_away(protocol: Protocol, trials: Trials, folds: Sequence[Fold]) -> Findings:
    """The trials whose target is a constant that their own person's labelled trials tell."""
    table, name = trials.table.assign(target=trials.targets), trials.task.target or "label"
    if any(len(fold.calibration) for fold in folds):
        own = table.iloc[np.concatenate([np.append(f.test, f.calibration) for f in folds])]
        is_constant = own.groupby("subject")["target"].nunique() == 1
        # In a task of seizures, a few people have none. That tells little of the others' labels.
        if is_constant.mean() > (0 if trials.task.kind.labels_recordings else 0.5):
            raise InputError(
                f"subject {is_constant.idxmax()} has one {name} throughout, which their "
                "calibration trials would give away. Use --target-data none"
            )
    if not trials.task.regression or protocol.trains_on_others:
        return
    for_person, for_session = (
        table.groupby(keys)["target"].transform("nunique") == 1 for keys in ("person", SESSION)
    )
    for fold in folds:
        is_told = for_person.iloc[fold.test] | (
            for_session.iloc[fold.test] & in_training(trials, fold)
        )
        for (subject, session), rows in table.iloc[fold.test][is_told].groupby(SESSION[1:]):
            extent = "throughout" if for_person[rows.index[0]] else f"in session {session}"
            reason = f"subject {subject} has one {name} {extent}, which training would give away"
            yield reason, rows.index.to_numpy()


def in_training(trials: Trials, fold: Fold) -> Array:
    """For each of a fold's test trials, whether its session has labelled trials too."""
    scored, labelled = (
        pd.MultiIndex.from_frame(trials.table[SESSION].iloc[rows])
        for rows in (fold.test, fold.labelled)
    )
    return scored.isin(labelled)


def _too_few(protocol: Protocol, trials: Trials, folds: Sequence[Fold]) -> Findings:
    """The folds that cannot be trained, and the sessions that have too little to score."""
    tests = []
    for fold in folds:
        if not (reason := why_untrainable(trials, fold)):
            tests.append(fold.test)
        elif protocol.trains_on_others:  # to drop someone for their label would bias the rest
            raise InputError(f"{reason}. Leave that subject out with --test-subjects")
        else:
            yield reason, fold.test
    if trials.task.is_tiled or not tests:  # windows count in the pooled scores
        return
    for test in [np.concatenate(tests)] if protocol.in_time else tests:
        for (_, subject, session), rows in trials.table.iloc[test].groupby(SESSION):
            if len(trials.classes) == 2 and rows["y"].nunique() < 2:
                lack = f"ROC-AUC needs both classes, and subject {subject} has only one"
            elif len(rows) == 1:
                lack = f"subject {subject} has only one trial"
            else:
                continue
            yield f"{lack} to score in session {session}", rows.index.to_numpy()
