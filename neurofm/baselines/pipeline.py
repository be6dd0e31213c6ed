"""A chain of steps, with a nested search over any of their settings.

The search walks the tree of choices, so a step runs once for all the choices that follow it.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, Self

import numpy as np

from neurofm.baselines.folds import inner_splits
from neurofm.baselines.sharing import sharing
from neurofm.baselines.step import Split, State, Step
from neurofm.baselines.steps import STEPS, candidates
from neurofm.errors import InputError
from neurofm.results.metrics import main_score
from neurofm.signal import Array
from neurofm.signal.context import Context, Origins


class Pipeline:
    """Maps trials to class scores, or to whatever its last step gives.

    Attributes:
        search: After `fit`, each choice of settings with its mean score over the inner folds.
    """

    def __init__(self, steps: Mapping[str, Mapping[str, Any]], context: Context) -> None:
        self.context = context
        self._stages = {name: _stage(name, settings, context) for name, settings in steps.items()}
        self._choice = [0] * len(steps)
        self._states: list[State] = []
        self.search: list[tuple[dict[str, Any], float]] = []

    def fit(self, X: Any, y: Array, origins: Origins) -> Self:
        with sharing():
            self._choose(X, y, origins.group)
            *steps, last = self._steps()
            self._states = []
            for step in steps:
                state, X = step.fit_apply(X, y, self.context)
                self._states.append(state)
            self._states.append(last.fit_last(X, y, origins.group, self.context))
        return self

    def scores(self, X: Any) -> Array:
        return self._through(X, len(self._states))

    def embed(self, X: Any) -> Array:
        """What the classifier at the end sees, as vectors."""
        return np.asarray(self._through(X, len(self._states) - 1)).reshape(len(X), -1)

    def tune(self, X: Any, y: Array, origins: Origins) -> None:
        raise NotImplementedError("A pipeline is fitted to its calibration trials with the rest.")

    def adapt(self, X: Any) -> None:
        """A pipeline takes nothing from a session. Alignment comes before it."""

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that the search or a step chose, as `step.key`."""
        found = zip(self._stages, self._steps(), self._states, strict=True)
        own = {f"{n}.{k}": v for n, step, state in found for k, v in step.findings(state).items()}
        return own | self._varying(self._choice)

    def arrays(self) -> dict[str, Array]:
        states = zip(self._stages, self._states, strict=True)
        named = {f"{name}.{key}": value for name, state in states for key, value in state.items()}
        return {"choice": np.array(self._choice), **named}

    def side_arrays(self) -> dict[str, Array]:
        return self.arrays()

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self._choice = arrays["choice"].tolist()
        self._states = [within(arrays, name) for name in self._stages]

    def _steps(self) -> list[Step]:
        return [stage[at] for stage, at in zip(self._stages.values(), self._choice, strict=True)]

    def _through(self, X: Any, n_steps: int) -> Array:
        for step, state in zip(self._steps()[:n_steps], self._states, strict=False):
            X = step.apply(state, X, self.context)
        return X

    def _choose(self, X: Any, y: Array, groups: Array) -> None:
        stages = list(self._stages.values())
        choices = list(product(*(range(len(stage)) for stage in stages)))
        if len(choices) > 1:
            splits = inner_splits(y, groups, self.context.fold_seed)
            scores = list(_scores(stages, [X] * len(splits), y, splits, self.context))
            self.search = list(zip(map(self._varying, choices), scores, strict=True))
            self._choice = list(choices[int(np.argmax(scores))])

    def _varying(self, choice: Sequence[int]) -> dict[str, Any]:
        return {
            f"{name}.{key}": value
            for (name, stage), at in zip(self._stages.items(), choice, strict=True)
            for key, value in vars(stage[at]).items()
            if any(vars(other)[key] != value for other in stage)
        }


def within(arrays: Mapping[str, Array], name: str) -> dict[str, Array]:
    """The arrays named `name.KEY`, by their keys."""
    start = f"{name}."
    return {key.removeprefix(start): each for key, each in arrays.items() if key.startswith(start)}


def _stage(name: str, settings: Mapping[str, Any], context: Context) -> list[Step]:
    if (suited := STEPS[name].PARADIGMS) and context.paradigm not in (None, *suited):
        raise InputError(f"{name} is for {' or '.join(suited)} tasks, not for {context.paradigm}.")
    stage: list[Step] = []
    for step in candidates(name, settings):
        if (plain := step.effective(context)) and plain not in stage:
            stage.append(plain)
    if not stage:
        raise InputError(f"The trials are too short for {name}. Set a longer --task.window.")
    return stage


def _scores(
    stages: Sequence[Sequence[Step]],
    inputs: Sequence[Array],
    y: Array,
    splits: Sequence[Split],
    context: Context,
) -> Iterator[float]:
    """The mean score of each choice of steps, with the last stage's changing fastest."""
    stage, *rest = stages
    if rest:
        for step in stage:
            yield from _scores(rest, step.on_folds(inputs, y, splits, context), y, splits, context)
        return
    by_fold = [
        [
            main_score(y[split[1]], each)
            for each in stage[0].held_out_scores(stage, X, y, split, context)
        ]
        for X, split in zip(inputs, splits, strict=True)
    ]
    yield from np.mean(by_fold, axis=0).tolist()
