"""What a benchmark is made of: experiments, and a fit for each model, fold and seed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from neurofm.data.people import people_of
from neurofm.data.selection import (
    StoredRecording,
    is_test,
    is_validation,
    without_people,
)
from neurofm.data.spoilt import set_aside
from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.evaluation.candidates import Candidate
from neurofm.evaluation.fairness import in_training
from neurofm.evaluation.protocols import (
    Fold,
    Protocol,
)
from neurofm.models.metadata import ModelMetadata
from neurofm.preprocessing.steps import fitted_steps
from neurofm.signal import Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """One data set's trials under one protocol, with the folds that every model gets.

    Attributes:
        items: The data set's recordings, including those with no trial.
        codes: The c-VEP codes as (class, frame), if the classes are those.
        name: The protocol as results call it.
        calibration: How many of a scored person's first trials are labelled, if that is set.
        finetune: Networks take the calibration trials after the others, not with them.
        curve: For a point of a learning curve, what is limited and to how many.
        left_out: For each session or subject that could not be scored, the reason.
    """

    items: list[StoredRecording]
    trials: Trials
    codes: Array | None
    name: str
    protocol: Protocol
    target_data: str
    folds: list[Fold]
    calibration: int | None = None
    finetune: bool = False
    curve: tuple[str, int] | None = None
    left_out: tuple[str, ...] = ()

    @cached_property
    def sessions(self) -> dict[Any, list[tuple[int, Array]]]:
        """For each scored (dataset, subject, session): its folds, and its places in their tests."""
        found: dict[Any, list[tuple[int, Array]]] = {}
        for number, fold in enumerate(self.folds):
            groups = self.trials.table.iloc[fold.test].groupby(["dataset", "subject", "session"])
            for who, places in groups.indices.items():
                found.setdefault(who, []).append((number, np.asarray(places)))
        return found

    def kept(self, training: Array) -> Array:
        """Some rows to train on, without the spoilt ones that are set aside."""
        table, task = self.trials.table, self.trials.task
        if not task.reject and not self.is_spoilt[training].any():
            return training
        return training[~set_aside(table.iloc[training], task)]

    @cached_property
    def is_spoilt(self) -> Array:
        return (self.trials.table["spoilt"] != "").to_numpy()

    def centred(self, values: Array) -> Array:
        """A regression's targets or predictions, for each fold's test trials in turn, as scored.

        A model that has had some of a person's targets knows their usual one, and that alone would
        correlate with the rest. So only what differs from it counts.
        """
        trials, parts = self.trials, []
        for fold in self.folds:
            # The trials that share a key are centred together. The others have a known mean.
            scored = trials.table.iloc[fold.test]
            by_person = scored["person"].where(np.full(len(scored), len(fold.calibration) > 0))
            by_session = scored["person"] + "/" + scored["session"]
            keys = by_session.where(in_training(trials, fold), by_person)
            known = 0 if self.protocol.trains_on_others else trials.targets[fold.train].mean()
            parts.append(pd.DataFrame({"key": keys, "known": known}))
        table = pd.concat(parts, ignore_index=True).assign(value=values)
        usual = table.groupby("key")["value"].transform("mean").fillna(table["known"])
        return values - usual.to_numpy()

    def seen_by(self, candidate: Candidate) -> set[str]:
        """The data set's people whom a model's checkpoint has seen."""
        people = dict(zip(self.items, people_of(self.items), strict=True))
        return {"/".join(people[item]) for item in candidate.model.seen.among(self.items)}


@dataclass(frozen=True, eq=False)
class Fit:
    """One model, fitted to one fold with one seed.

    Attributes:
        metadata: The model as it takes these trials. None if it cannot, and `error` says why.
        key: A hash of all that decides the result. Fits that would compute the same share it.
        code: A hash of neurofm's methods, and of the code and weights that the model names.
    """

    experiment: Experiment
    name: str
    candidate: Candidate
    metadata: ModelMetadata | None
    error: str
    fold_number: int
    seed: int
    fold_seed: int
    key: str = ""
    code: str = ""

    @property
    def fold(self) -> Fold:
        return self.experiment.folds[self.fold_number]

    @property
    def adapts_to_test(self) -> bool:
        """Whether the model takes statistics from the test trials, without their labels."""
        allowed = self.experiment.target_data in ("unlabelled", "both")
        return allowed and self.candidate.model.config.alignment.adapts

    @property
    def cleans(self) -> bool:
        """Whether the model's recipe has steps that are fitted."""
        return bool(fitted_steps(self.candidate.model.config.recipe.steps))

    @property
    def sees_test(self) -> bool:
        """Whether its alignment or its fitted steps take in the test trials."""
        allowed = self.experiment.target_data in ("unlabelled", "both")
        return self.adapts_to_test or (allowed and self.cleans)

    @property
    def tunes(self) -> bool:
        """Whether the model takes the calibration trials after the others."""
        return self.experiment.finetune and bool(self.candidate.model.config.schedule)

    @property
    def swaps(self) -> bool:
        """Whether it is trained under its own recipe, and then decodes under the causal form."""
        causal = self.candidate.model.config.recipe.filter == "causal"
        return self.experiment.protocol.causal == "test" and not causal

    def unscored(self) -> list[StoredRecording]:
        """The recordings to pretrain on: of those whom the fold neither scores nor validates on."""
        trials = self.experiment.trials
        rows = np.union1d(self.fold.test, self.fold.validation)
        kept_back = [trials.items[n] for n in trials.table["recording"].iloc[rows].unique()]
        others = without_people(self.experiment.items, kept_back)
        if not (items := [i for i in others if not (is_test(i.split) or is_validation(i.split))]):
            raise InputError(
                "--pretrain needs subjects whom a fold does not score, and there are none."
            )
        return items
