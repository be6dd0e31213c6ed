"""One step of a pipeline."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

from neurofm.settings import Settings
from neurofm.signal import Array
from neurofm.signal.context import Context

State = dict[str, Any]
Split = tuple[Array, Array]
Kind = Literal["signals", "covariances", "stacks", "vectors", "scores"]


class Step(Settings):
    """Settings alone: `fit` gives named arrays, and `apply` takes them back.

    Signals are (trial, channel, time), covariances (trial, channel, channel), stacks of them
    (trial, band, channel, channel), vectors (trial, feature) and scores (trial, class). No step
    lets one trial affect another's output.
    """

    TAKES: ClassVar[tuple[Kind, ...]]
    GIVES: ClassVar[Kind]
    LEARNS: ClassVar[bool] = True
    PARADIGMS: ClassVar[tuple[str, ...]] = ()  # none means any

    @property
    def gives(self) -> Kind:
        return self.GIVES

    def fit(self, X: Array, y: Array, context: Context) -> State:
        return {}

    def apply(self, state: State, X: Array, context: Context) -> Array:
        raise NotImplementedError

    def fit_apply(self, X: Array, y: Array, context: Context) -> tuple[State, Array]:
        state = self.fit(X, y, context)
        return state, self.apply(state, X, context)

    def fit_last(self, X: Array, y: Array, groups: Array, context: Context) -> State:
        """As a pipeline's classifier. One that makes folds of its own keeps the `groups` whole."""
        return self.fit(X, y, context)

    def effective(self, context: Context) -> Self | None:
        """The plainest step that does the same to these trials, or None if it cannot take them."""
        return self

    def findings(self, state: State) -> dict[str, Any]:
        """Settings that `fit` chose by itself."""
        return {}

    def on_folds(
        self, inputs: Sequence[Array], y: Array, splits: Sequence[Split], context: Context
    ) -> list[Array]:
        """For each fold of a search, all the trials, through the step fitted to its training ones.

        Until a step has learned something, the folds' `inputs` are one and the same array.
        """
        if not self.LEARNS and inputs[0] is inputs[-1]:
            return [self.apply({}, inputs[0], context)] * len(splits)
        return [
            self.apply(self.fit(X[train], y[train], context), X, context)
            for X, (train, _) in zip(inputs, splits, strict=True)
        ]

    @classmethod
    def held_out_scores(
        cls, candidates: Sequence[Self], X: Array, y: Array, split: Split, context: Context
    ) -> list[Array]:
        """Each candidate classifier's scores for a fold's test trials."""
        train, test, labels = X[split[0]], X[split[1]], y[split[0]]
        return [each.apply(each.fit(train, labels, context), test, context) for each in candidates]
