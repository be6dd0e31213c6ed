"""One step of a classical pipeline, and the inner folds that a search tries it on."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from neurofm.baselines.sharing import Pool
from neurofm.config.settings import Settings
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialInfo, TrialOrigins, overlapping

State = dict[str, Any]
Split = tuple[Array, Array]
Kind = Literal["signals", "covariances", "stacks", "vectors", "scores"]


class Step(Settings):
    """A pipeline's step. It holds only settings: `fit` gives named arrays, which `apply` takes.

    Signals are (trial, channel, time), covariances (trial, channel, channel), stacks of them
    (trial, band, channel, channel), vectors (trial, feature) and scores (trial, class). No step
    lets one trial affect another's output.
    """

    TAKES: ClassVar[tuple[Kind, ...]]
    GIVES: ClassVar[Kind]
    LEARNS: ClassVar[bool] = True
    NEEDS_CLASSES: ClassVar[bool] = True  # if it learns, so that it cannot serve a regression
    MAY_SQUEEZE: ClassVar[bool] = False  # a penalty can press a classifier's scores to one value
    PARADIGMS: ClassVar[tuple[str, ...]] = ()  # none means any

    @property
    def gives(self) -> Kind:
        return self.GIVES

    def fit(self, X: Array, y: Array, info: TrialInfo) -> State:
        return {}

    def apply(self, state: State, X: Array, info: TrialInfo) -> Array:
        raise NotImplementedError

    def adapted(self, state: State, X: Array, info: TrialInfo) -> State:
        """The fitted state, with what a session's unlabelled trials tell of the noise."""
        return state

    def margins(self, state: State, X: Array, info: TrialInfo) -> Array:
        """A classifier's scores in a form that varies smoothly, and so can be calibrated."""
        return self.apply(state, X, info)

    def fit_apply(self, X: Array, y: Array, info: TrialInfo) -> tuple[State, Array]:
        state = self.fit(X, y, info)
        return state, self.apply(state, X, info)

    def fit_apply_in(self, pool: Pool, X: Array, y: Array, info: TrialInfo) -> tuple[State, Array]:
        """As `fit_apply`, for trials that are the `rows` of a pool."""
        return self.fit_apply(X, y, info)

    def fit_last(self, X: Array, y: Array, origins: TrialOrigins, info: TrialInfo) -> State:
        """As a pipeline's classifier. One that makes folds of its own needs the `origins`."""
        return self.fit(X, y, info)

    def effective(self, info: TrialInfo) -> Self | None:
        """The plainest step that does the same to these trials, or None if it cannot take them."""
        return self

    def findings(self, state: State) -> dict[str, Any]:
        """Settings that `fit` chose by itself."""
        return {}

    def on_folds(
        self, inputs: Sequence[Array], y: Array, splits: Sequence[Split], info: TrialInfo
    ) -> list[Array]:
        """For each fold of a search, all the trials, through the step fitted to its training ones.

        Until a step has learned something, the folds' `inputs` are one and the same array.
        """
        if not self.LEARNS and inputs[0] is inputs[-1]:
            return [self.apply({}, inputs[0], info)] * len(splits)
        return [
            self.apply(self.fit(X[train], y[train], info), X, info)
            for X, (train, _) in zip(inputs, splits, strict=True)
        ]

    @classmethod
    def held_out_scores(
        cls, candidates: Sequence[Self], X: Array, y: Array, split: Split, info: TrialInfo
    ) -> list[Array]:
        """Each candidate classifier's scores for a fold's test trials."""
        train, test, labels = X[split[0]], X[split[1]], y[split[0]]
        return [each.apply(each.fit(train, labels, info), test, info) for each in candidates]


def inner_splits(y: Array, origins: TrialOrigins, seed: int, most: int = 3) -> list[Split]:
    """Stratified folds that keep each group whole: `most` of them, if there are enough groups.

    None trains on a trial that shares samples with one that it scores.
    """
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    if y.dtype.kind == "f":  # a regression has nothing to stratify by
        y = np.zeros(len(y), int)
    groups, extents = origins.group, origins.extent
    n_folds = min(most, *(len(set(groups[y == label])) for label in np.unique(y)))
    if n_folds < 2:
        folds = []
    elif len(set(groups)) == len(y):
        folds = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(y, y)
    else:
        folds = StratifiedGroupKFold(n_folds).split(y, y, groups)
    splits = [(train[~overlapping(extents[train], extents[test])], test) for train, test in folds]
    if {len(set(y[side])) for split in splits for side in split} != {len(set(y))}:
        raise InputError(
            "A search or a stack needs every class in each inner fold, and the training trials "
            "have too few of some class. Use a plain pipeline, with one value for each setting."
        )
    return splits
