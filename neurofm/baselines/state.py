"""A fitted pipeline as named arrays, which outlive upgrades of the libraries that fitted it."""

from collections.abc import Mapping

import numpy as np
from sklearn.pipeline import Pipeline

from neurofm.signal import Array

# Our name for each array, and the step's documented attribute that holds it.
_ATTRIBUTES = {
    "tangent": {"reference": "reference_"},
    "csp": {"filters": "filters_"},
    "linear": {"weights": "coef_", "bias": "intercept_", "classes": "classes_"},
}


def get_arrays(pipeline: Pipeline) -> dict[str, Array]:
    return {
        f"{name}.{ours}": np.ascontiguousarray(getattr(step, theirs))
        for name, step in pipeline.steps
        for ours, theirs in _ATTRIBUTES.get(name, {}).items()
    }


def set_arrays(pipeline: Pipeline, arrays: Mapping[str, Array]) -> Pipeline:
    """Make a new pipeline predict as the one that `arrays` came from."""
    for name, step in pipeline.steps:
        for ours, theirs in _ATTRIBUTES.get(name, {}).items():
            setattr(step, theirs, arrays[f"{name}.{ours}"])
    return pipeline
