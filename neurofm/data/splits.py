"""Holding some data out of training, to validate on."""

import logging
import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from neurofm.data.order import key
from neurofm.data.selection import StoredRecording, check_known, is_validation, without_people
from neurofm.data.timeline import extents_of, time_folds, touching
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialOrigins

log = logging.getLogger(__name__)

_FEWEST_SUBJECTS = 3
_TIME_BLOCKS = 3


def split_recordings(
    items: list[StoredRecording],
    share: float,
    named: Sequence[str] | None,
    *,
    by_corpus: bool = False,
) -> tuple[list[StoredRecording], list[StoredRecording]]:
    """Training and validation recordings, by subject. Too few subjects give no validation ones.

    Unless subjects are `named`, a validation split is used if the data has one. Otherwise the
    choice follows from the ids alone, so runs with different seeds can be compared. With
    `by_corpus`, each corpus gives its own `share`.
    """
    people = sorted({(item.corpus, item.subject) for item in items}, key=lambda who: key(*who))
    marked = [item for item in items if is_validation(item.split)]
    if 0 < len(marked) < len(items):
        log.info("Leaving the %d recordings of the validation split out of training.", len(marked))
        if not named:
            return [item for item in items if not is_validation(item.split)], marked
        items = [item for item in items if item.subject in named or not is_validation(item.split)]
    if named:
        check_known("subject", named, (subject for _, subject in people))
        held = {who for who in people if who[1] in named}
    else:
        corpora = {corpus if by_corpus else None for corpus, _ in people}
        groups = ([who for who in people if name in (None, who[0])] for name in corpora)
        large = (group for group in groups if len(group) >= _FEWEST_SUBJECTS)
        held = {who for group in large for who in group[: math.ceil(share * len(group))]}
    validation = [item for item in items if (item.corpus, item.subject) in held]
    if not (training := without_people(items, validation)):
        raise InputError(
            "Every subject is held out for validation, or shares a recording with one who is. "
            "Change --val-subjects, or set --pretraining.val_share 0."
        )
    return training, validation


def table_origins(
    table: pd.DataFrame,
    grouping: Sequence[str],
    share: float | None = None,
    named: Sequence[str] | None = None,
    kept: Collection[str] = (),
) -> TrialOrigins:
    """For some rows of a table of trials.

    Args:
        grouping: The groups come from the first of these that varies, or else they are units, or
            stretches of time where units overlap or come in blocks.
        share: Of the subjects, to hold out for validation, unless some are `named`.
        kept: People who are never held out.
    """
    numbers = {
        "dataset": table.groupby("dataset").ngroup().to_numpy(),
        "person": table.groupby("person").ngroup().to_numpy(),
        "session": table.groupby(["person", "dataset", "session"]).ngroup().to_numpy(),
        "unit": (units := table.groupby("unit", sort=False).ngroup().to_numpy()),
        "time": _in_time(table, units) * _TIME_BLOCKS // (units.max() + 1),
    }
    group = next((numbers[name] for name in grouping if numbers[name].any()), units)
    if group is units or group is numbers["time"]:
        folds = time_folds(table, _TIME_BLOCKS, seed=0)
        group = group if folds is None else folds
    held = np.zeros(len(table), bool) if share is None else _held_out(table, share, named, kept)
    reserved = held & bool(named or ("split" in table and validation_split(table).any()))
    paths = table["path"].to_numpy() if "path" in table else np.full(len(table), "")
    return TrialOrigins(
        numbers["person"], numbers["session"], group, held, reserved, paths, extents_of(table)
    )


def validation_split(table: pd.DataFrame) -> Array:
    """Which trials are in a validation split, if there are others to train on."""
    marked = table["split"].map(is_validation).to_numpy(bool)
    return marked & (not marked.all())


def of_subjects(table: pd.DataFrame, subjects: Sequence[str]) -> Array:
    """Which trials are of these subjects, under any of their ids."""
    return table["person"].isin(table["person"][table["subject"].isin(subjects)]).to_numpy()


def _in_time(table: pd.DataFrame, units: Array) -> Array:
    """Each trial's unit, numbered as stored, unless that order is by class."""
    if "turn" not in table or (table["turn"] == table["unit"]).all():
        return units
    return table.groupby("turn").ngroup().to_numpy()


def _held_out(
    table: pd.DataFrame, share: float, named: Sequence[str] | None, kept: Collection[str]
) -> Array:
    """Whole subjects, or of one subject, units or a stretch of time. Each side has every class."""
    if named:
        check_known("subject with trials", named, table["subject"])
        held = of_subjects(table, named)
    elif "split" in table and validation_split(table).any():
        held = validation_split(table)
    else:
        free = table[~table["person"].isin(kept)]
        unit = "person" if free["person"].nunique() > 1 else "unit"
        classes = free.groupby(unit)["y"].agg(lambda y: str(sorted(set(y))))
        chosen = []
        for _, alike in classes.groupby(classes):
            order = sorted(alike.index, key=lambda name: key("validation", name))
            chosen += order[: min(math.ceil(share * len(order)), len(order) - 1)]
        held = table[unit].isin(chosen).to_numpy()
        if unit == "unit" and share and len(free):
            folds = time_folds(free, max(2, round(1 / share)), seed=0)
            held = held if folds is None else table.index.isin(free.index[folds == folds.max()])
    trains = ~touching(table, table[held])
    if any(table["y"][side].nunique() < table["y"].nunique() for side in (held, trains)):
        raise InputError(
            "Validation and training must each have trials of every class. Name other "
            "--val-subjects, or set --finetuning.patience null."
        )
    return held
