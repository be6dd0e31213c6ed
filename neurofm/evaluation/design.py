"""The conditions that a benchmark scores every model under."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined
from neurofm.evaluation.folds import Fold, calibrated, check_classes, make_folds, with_fewer
from neurofm.evaluation.protocols import Protocol, find_protocol
from neurofm.signal import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Condition:
    """A protocol with its target data, and the folds that follow from them.

    Attributes:
        name: The protocol as results call it.
        finetune: Networks take the calibration trials after the others, not with them.
        curve: For a point of a learning curve, what is limited and to how many.
    """

    trials: Trials
    name: str
    protocol: Protocol
    target_data: str
    folds: list[Fold]
    finetune: bool = False
    curve: tuple[str, int] | None = None

    @property
    def unlabelled(self) -> bool:
        return self.target_data in ("unlabelled", "both")

    @cached_property
    def sessions(self) -> dict[Any, list[tuple[int, Array]]]:
        """For each scored (dataset, subject, session): its folds, and its places in their tests."""
        found: dict[Any, list[tuple[int, Array]]] = {}
        for number, fold in enumerate(self.folds):
            groups = self.trials.table.iloc[fold.test].groupby(["dataset", "subject", "session"])
            for who, places in groups.indices.items():
                found.setdefault(who, []).append((number, np.asarray(places)))
        return found


@dataclass(frozen=True)
class Design:
    """The arguments of `benchmark` that decide its folds."""

    protocols: Sequence[str]
    target_data: Sequence[str] = ("none",)
    calibration: int | None = None
    transfer: Sequence[str] = ("together",)
    trials_per_class: Sequence[int] = ()
    train_subjects: Sequence[int] = ()
    fold_seed: int = 42

    def __post_init__(self) -> None:
        across = any(each.new_subjects for each in [*map(find_protocol, self.protocols)])
        calibrates = across and {"labelled", "both"} & {*self.target_data}
        if (self.calibration or "finetune" in self.transfer) and not calibrates:
            raise InputError(
                "--calibration and --transfer need --target-data labelled or both, and the "
                "protocol cross-subject or cross-dataset."
            )
        if self.train_subjects and not across:
            raise InputError("--train-subjects needs the protocol cross-subject or cross-dataset.")

    def conditions(
        self, names: Sequence[str], trials: Trials, scored: Sequence[str]
    ) -> list[Condition]:
        """Those of the protocols `names`, or an error that says why their folds cannot be made."""
        found = []
        for name in dict.fromkeys(names):
            try:
                for condition in self._variants(name, trials, scored):
                    found += [condition, *self._curves(condition, trials)]
                    check_classes(trials, condition.folds, condition.protocol.in_time)
            except InputError as error:
                datasets = joined(trials.table["dataset"].unique())
                raise InputError(f"Cannot run {name} on {datasets}: {error}.") from None
        return found

    def _variants(self, name: str, trials: Trials, scored: Sequence[str]) -> Iterator[Condition]:
        protocol, targets = find_protocol(name), list(dict.fromkeys(self.target_data))
        folds = make_folds(protocol, trials, scored, self.fold_seed)
        if protocol.causal and targets != ["none"]:
            log.info("%s decodes from the past alone, so its target data is none.", name)
            targets = ["none"]
        if {"labelled", "both"} & {*targets} and not protocol.new_subjects:
            log.info("Under %s, labelled target data adds no trial to what it trains on.", name)
        for target in targets:
            if target in ("none", "unlabelled") or not protocol.new_subjects:
                yield Condition(trials, name, protocol, target, folds)
                continue
            own = [calibrated(fold, trials, self.calibration) for fold in folds]
            label = name + (f"+first-{self.calibration}" if self.calibration else "")
            for finetune in dict.fromkeys(each == "finetune" for each in self.transfer):
                yield Condition(
                    trials, label + "+finetune" * finetune, protocol, target, own, finetune
                )

    def _curves(self, whole: Condition, trials: Trials) -> Iterator[Condition]:
        subjects = self.train_subjects if whole.protocol.new_subjects else ()
        points = [
            *product(["trials per class"], self.trials_per_class),
            *product(["subjects"], subjects),
        ]
        for point in dict.fromkeys(points):
            folds = [with_fewer(fold, trials, *point, self.fold_seed) for fold in whole.folds]
            check_classes(trials, folds, whole.protocol.in_time)
            yield replace(whole, folds=folds, curve=point)
