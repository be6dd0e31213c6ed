"""Every step by name, and a pipeline's settings: its steps in order, each with its own keys.

A list of values asks for a nested search over them.
"""

from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationError

from neurofm.baselines import (
    avalanches,
    features,
    fucone,
    linear,
    mdop,
    own,
    riemann,
    spatial,
    ssvep,
    svm,
)
from neurofm.baselines.step import Kind, Step
from neurofm.errors import suggestion
from neurofm.settings import explain

STEPS: dict[str, type[Step]] = {
    "logvar": features.LogVariance,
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
    "logistic": linear.Logistic,
    "svm": svm.SVM,
    "mdm": riemann.MDM,
    "fgmdm": riemann.FgMDM,
    "stack": fucone.Stack,
    "cca": ssvep.CCA,
    "msetcca": ssvep.MsetCCA,
    "trca": ssvep.TRCA,
    "estimator": own.OwnEstimator,
}


def candidates(name: str, settings: Mapping[str, Any]) -> list[Step]:
    """A step for each choice from the lists, in the order of scikit-learn's `ParameterGrid`."""
    lists = {k: v if isinstance(v, list | tuple) else [v] for k, v in sorted(settings.items())}
    choices = (dict(zip(lists, values, strict=True)) for values in product(*lists.values()))
    return [STEPS[name].model_validate(choice) for choice in choices]


def _checked(steps: Any) -> Any:
    """The steps with every key, typed."""
    if not isinstance(steps, Mapping):
        raise ValueError("it must list its steps as `name: {key: value}`, one on each line.")
    kinds: set[Kind] = {"signals"}
    whole = {}
    for name, settings in steps.items():
        if name not in STEPS:
            raise ValueError(f"unknown step '{name}'. {suggestion(str(name), STEPS)}")
        for kind in sorted(kinds - {*STEPS[name].TAKES}):
            raise ValueError(f"{name} takes {' or '.join(STEPS[name].TAKES)}, but gets {kind}.")
        whole[name] = _complete(name, settings or {})
        kinds = {each.gives for each in candidates(name, whole[name])}
    for kind in sorted(kinds - {"scores"}):
        raise ValueError(f"its last step must be a classifier, but gives {kind}.")
    return whole


def _complete(name: str, settings: Any) -> dict[str, Any]:
    try:
        found = [each.model_dump() for each in candidates(name, settings)]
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


Steps = Annotated[dict[str, dict[str, Any]], BeforeValidator(_checked)]
