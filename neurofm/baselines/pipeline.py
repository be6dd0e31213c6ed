"""A classical pipeline: a chain of named steps, with a nested search over their settings.

A list of values asks for a search. It walks the tree of choices, so a step runs once for all the
choices that follow it.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Annotated, Any, Self, cast

import numpy as np
from pydantic import BeforeValidator, ValidationError

from neurofm.baselines import (
    avalanches,
    features,
    fucone,
    linear,
    mdop,
    riemann,
    spatial,
    ssvep,
    svm,
    toeplitz,
)
from neurofm.baselines.calibration import (
    Calibration,
    by_recording,
    equal_priors,
    is_squeezed,
    is_uneven,
)
from neurofm.baselines.sharing import Pool, sharing
from neurofm.baselines.step import Kind, Split, State, Step, inner_splits
from neurofm.config.settings import explain
from neurofm.errors import InputError, suggestion, warn_once
from neurofm.results.metrics import search_score
from neurofm.signal import Array
from neurofm.signal.trial_info import Signals, TrialInfo, TrialOrigins

_ALPHAS = [0.1, 1, 10, 100, 1000, 10_000]
STEPS: dict[str, type[Step]] = {
    "logvar": features.LogVariance,
    "means": features.Means,
    "flatten": features.Flatten,
    "standardise": features.Standardise,
    "select": features.Select,
    "covariance": riemann.Covariance,
    "mdop": mdop.MDOP,
    "connectivity": fucone.Connectivity,
    "avalanches": avalanches.Avalanches,
    "csp": spatial.CSP,
    "xdawn": spatial.Xdawn,
    "templates": spatial.Templates,
    "tangent": riemann.Tangent,
    "lda": linear.LDA,
    "toeplitz": toeplitz.ToeplitzLDA,
    "logistic": linear.Logistic,
    "ridge": linear.Ridge,
    "svm": svm.SVM,
    "mdm": riemann.MDM,
    "fgmdm": riemann.FgMDM,
    "stack": fucone.Stack,
    "cca": ssvep.CCA,
    "fbcca": ssvep.FilterBankCCA,
    "msetcca": ssvep.MsetCCA,
    "trca": ssvep.TRCA,
    "estimator": linear.OwnEstimator,
}


def step_choices(name: str, settings: Mapping[str, Any]) -> list[Step]:
    """A step for each choice from the lists, in the order of scikit-learn's `ParameterGrid`."""
    lists = {k: v if isinstance(v, list | tuple) else [v] for k, v in sorted(settings.items())}
    choices = (dict(zip(lists, values, strict=True)) for values in product(*lists.values()))
    return [STEPS[name].model_validate(choice) for choice in choices]


def checked_steps(steps: Any, inputs: Sequence[Kind] = ("signals",)) -> Any:
    """The steps with every key, typed. The first takes the first of the `inputs` that it can."""
    if not isinstance(steps, Mapping):
        raise ValueError("it must list its steps as `name: {key: value}`, one on each line.")
    kinds = {first_input(steps, inputs)}
    whole = {}
    for name, settings in steps.items():
        if name not in STEPS:
            raise ValueError(f"unknown step '{name}'. {suggestion(str(name), STEPS)}")
        for kind in sorted(kinds - {*STEPS[name].TAKES}):
            raise ValueError(f"{name} takes {' or '.join(STEPS[name].TAKES)}, but gets {kind}.")
        whole[name] = _complete(name, settings or {})
        kinds = {each.gives for each in step_choices(name, whole[name])}
    for kind in sorted(kinds - {"scores"}):
        raise ValueError(f"its last step must be a classifier, but gives {kind}.")
    return whole


def first_input(steps: Mapping[str, Any], inputs: Sequence[Kind]) -> Kind:
    first = STEPS.get(next(iter(steps), ""))
    return next((kind for kind in inputs if first and kind in first.TAKES), inputs[0])


def _complete(name: str, settings: Any) -> dict[str, Any]:
    try:
        found = [each.model_dump() for each in step_choices(name, settings)]
    except ValidationError as error:
        raise ValueError(f"{name}: {explain(error)}") from None
    except AttributeError:
        raise ValueError(f"{name} must hold `key: value`, but is {settings!r}.") from None
    if not found:
        raise ValueError(f"{name} has an empty list.")
    searched = (key for key, value in settings.items() if isinstance(value, list | tuple))
    return found[0] | {key: _distinct([each[key] for each in found]) for key in searched}


def _distinct(values: list[Any]) -> list[Any]:
    return [value for at, value in enumerate(values) if value not in values[:at]]


Steps = Annotated[dict[str, dict[str, Any]], BeforeValidator(lambda steps: checked_steps(steps))]


class Pipeline:
    """Maps trials to class scores, or to whatever its last step gives.

    Attributes:
        search: After `fit`, each choice of settings with its mean score over the inner folds.
        equal_priors: Calibrate its scores as if the classes were equally common.
        held_out: If `fit` did so, each training trial's scores from an inner fold.
    """

    def __init__(
        self, steps: Mapping[str, Mapping[str, Any]], info: TrialInfo, *, equal_priors: bool = True
    ) -> None:
        self.equal_priors = equal_priors
        self.held_out: Array | None = None
        self._calibration: Calibration | None = None
        self.info, steps = info, for_regression(steps) if info.regression else steps
        self._stages = {name: _stage(name, settings, info) for name, settings in steps.items()}
        self._choice = [0] * len(steps)
        self._states: list[State] = []
        self._fitted: list[State] = []  # those before any `adapt`
        self.search: list[tuple[dict[str, Any], float]] = []

    def fit(
        self, trials: Signals, y: Array, origins: TrialOrigins, pool: Pool | None = None
    ) -> Self:
        X = cast(Array, trials)  # a step that takes signals reads them a block at a time
        with sharing():
            self._choose(X, y, origins)
            *steps, last = self._steps()
            self._states, features = [], X
            for step in steps:
                if pool and not step.LEARNS:
                    pool = pool.through(_applied, step, self.info)
                    state, features = State(), pool.values[pool.rows]
                elif pool:
                    state, features = step.fit_apply_in(pool, features, y, self.info)
                    pool = None  # from here on, each fold has features of its own
                else:
                    state, features = step.fit_apply(features, y, self.info)
                self._states.append(state)
            self._states.append(
                last.fit_last(_to_fit(last, features, origins), y, origins, self.info)
            )
            self._fitted, self._calibration, self.held_out = self._states, None, None
            if last.gives == "scores":
                self._calibrate(X, features, y, origins)
        return self

    def adapt(self, trials: Signals) -> None:
        """Let each step add these unlabelled trials to its training ones, and no earlier others."""
        X, self._states = cast(Array, trials), []
        for step, state in zip(self._steps(), self._fitted, strict=True):
            self._states.append(step.adapted(state, X, self.info))
            X = step.apply(self._states[-1], X, self.info)

    def scores(self, X: Signals) -> Array:
        if self._calibration is None:
            return self._through(X, len(self._states))
        features = self._through(X, len(self._states) - 1)
        return self._calibration(self._steps()[-1].margins(self._states[-1], features, self.info))

    def embed(self, X: Signals) -> Array:
        """What the classifier at the end sees, as vectors."""
        return np.asarray(self._through(X, len(self._states) - 1)).reshape(len(X), -1)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that the search or a step chose, as `step.key`."""
        found = zip(self._stages, self._steps(), self._states, strict=True)
        own = {f"{n}.{k}": v for n, step, state in found for k, v in step.findings(state).items()}
        return own | self._varying(self._choice)

    def arrays(self) -> dict[str, Array]:
        states = zip(self._stages, self._states, strict=True)
        named = {f"{name}.{key}": value for name, state in states for key, value in state.items()}
        for name, state, fitted in zip(self._stages, self._states, self._fitted, strict=True):
            changed = (key for key in fitted if fitted[key] is not state[key])
            named |= {f"unadapted.{name}.{key}": fitted[key] for key in changed}
        for key, value in (self._calibration._asdict() if self._calibration else {}).items():
            named[f"calibration.{key}"] = value
        return {"choice": np.array(self._choice), **named}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        self._choice = arrays["choice"].tolist()
        self._states = [within(arrays, name) for name in self._stages]
        unadapted = dict(arrays) | within(arrays, "unadapted")
        self._fitted = [within(unadapted, name) for name in self._stages]
        saved = within(arrays, "calibration")
        self._calibration = Calibration(**saved) if saved else None

    def _calibrate(self, X: Array, features: Array, y: Array, origins: TrialOrigins) -> None:
        """Mend the scores, where they would mislead. `features` are what the last step takes."""
        last = self._steps()[-1]
        arguments = self._states[-1], features, self.info
        scores, margins = partial(last.apply, *arguments), partial(last.margins, *arguments)
        if self.info.regression:
            recordings = origins.recording
            if not isinstance(last, linear.Ridge) and len(np.unique(recordings)) < len(y):
                folds = self._inner_scores(X, y, origins)
                self._calibration = by_recording(scores(), y, recordings, *folds)
        elif self.equal_priors and (is_uneven(y) or (last.MAY_SQUEEZE and is_squeezed(scores()))):
            folds = self._inner_scores(X, y, origins)
            self._calibration, self.held_out = equal_priors(margins(), y, *folds)

    def _inner_scores(
        self, X: Array, y: Array, origins: TrialOrigins
    ) -> tuple[list[Array], list[Split]]:
        """All the trials' scores from each inner fold, and the folds. Too few trials give none."""
        try:
            splits = inner_splits(y, origins, self.info.fold_seed)
            outputs = [X] * len(splits)
            *steps, last = self._steps()
            for step in steps:
                outputs = step.on_folds(outputs, y, splits, self.info)
            outputs = [
                last.margins(last.fit(each[train], y[train], self.info), each, self.info)
                for each, (train, _) in zip(outputs, splits, strict=True)
            ]
        except ValueError:  # an InputError, or scikit-learn's refusal of so few trials
            return [], []
        return outputs, splits

    def _steps(self) -> list[Step]:
        return [stage[at] for stage, at in zip(self._stages.values(), self._choice, strict=True)]

    def _through(self, trials: Signals, n_steps: int) -> Array:
        X = cast(Array, trials)
        for step, state in zip(self._steps()[:n_steps], self._states, strict=False):
            X = step.apply(state, X, self.info)
        return X

    def _choose(self, X: Array, y: Array, origins: TrialOrigins) -> None:
        stages = list(self._stages.values())
        choices = list(product(*(range(len(stage)) for stage in stages)))
        if len(choices) > 1:
            splits = inner_splits(y, origins, self.info.fold_seed)
            scores = list(_scores(stages, [X] * len(splits), y, splits, origins, self.info))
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


def _applied(X: Array, step: Step, info: TrialInfo) -> Array:
    return step.apply({}, X, info)


def for_regression(steps: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Mapping[str, Any]]:
    """The steps, with ridge regression in place of a linear classifier."""
    *first, last = steps
    if last in ("lda", "logistic"):
        warn_once(f"The task is a regression, so a searched ridge takes the place of {last}.")
        steps = {name: steps[name] for name in first} | {"ridge": {"alpha": _ALPHAS}}
    for name in (name for name in steps if STEPS[name].LEARNS and STEPS[name].NEEDS_CLASSES):
        raise InputError(f"{name} needs classes, and the task is a regression. Try ts-ridge.")
    return steps


def _stage(name: str, settings: Mapping[str, Any], info: TrialInfo) -> list[Step]:
    if (suited := STEPS[name].PARADIGMS) and info.paradigm not in (None, *suited):
        raise InputError(f"{name} is for {' or '.join(suited)} tasks, not for {info.paradigm}.")
    stage: list[Step] = []
    for step in step_choices(name, settings):
        if (plain := step.effective(info)) and plain not in stage:
            stage.append(plain)
    if not stage:
        raise InputError(f"The trials are too short for {name}. Set a longer --task.window.")
    return stage


def _to_fit(last: Step, X: Array, origins: TrialOrigins) -> Array:
    """What a pipeline's last step is fitted to. For ridge, each window is its recording's mean.

    The target belongs to the recording, and a fit to single windows would shrink to the mean. As
    ridge is linear, its mean prediction for a recording is then its prediction for that mean.
    """
    if not isinstance(last, linear.Ridge):
        return X
    recordings = origins.recording
    sums = np.zeros((recordings.max() + 1, X.shape[1]))
    np.add.at(sums, recordings, X)
    return (sums / np.bincount(recordings)[:, None])[recordings]


def _scores(
    stages: Sequence[Sequence[Step]],
    inputs: Sequence[Array],
    y: Array,
    splits: Sequence[Split],
    origins: TrialOrigins,
    info: TrialInfo,
) -> Iterator[float]:
    """The mean score of each choice of steps, with the last stage's changing fastest."""
    stage, *rest = stages
    if rest:
        for step in stage:
            yield from _scores(
                rest, step.on_folds(inputs, y, splits, info), y, splits, origins, info
            )
        return
    by_fold = [
        [
            search_score(y[split[1]], each)
            for each in stage[0].held_out_scores(
                stage, _to_fit(stage[0], X, origins), y, split, info
            )
        ]
        for X, split in zip(inputs, splits, strict=True)
    ]
    yield from np.mean(by_fold, axis=0).tolist()
