"""The model inside a `.ckpt` file, so that a run is of use before it ends.

Beside Lightning's own entries, the file has `neurofm`: what its run is, and how to turn the
training module's state into a saved model. docs/formats.md describes it.
"""

import json
import pickle
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from neurofm.checkpoints.config import NetworkConfig
from neurofm.checkpoints.metadata import ModelMetadata, SeenData, TaskMetadata
from neurofm.data.tasks import Task
from neurofm.data.trials import extent
from neurofm.errors import DamagedError, check_version
from neurofm.signal import Array

VERSION = 2


def read_state(path: Path) -> dict[str, Any]:
    """A resume state. Its tensors stay on the disk until they are used, and nothing can run."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        check_version(path, state["neurofm"]["version"], VERSION)
    except (RuntimeError, OSError, pickle.UnpicklingError, LookupError, TypeError, EOFError):
        raise DamagedError(
            f"{path} is damaged, or is no resume state of neurofm's. Restore it from a copy, or "
            "delete it and start again."
        ) from None
    return state


def describe_model(
    metadata: ModelMetadata, rename: tuple[str, str], arrays: Mapping[str, Array]
) -> Any:
    """The entry that makes a resume state a model.

    Args:
        rename: How the names of the model's weights start in the state, and in a saved model.
        arrays: What the model needs beside those weights, such as its alignment.
    """
    tensors = {name: torch.tensor(each) for name, each in arrays.items()}
    return {"card": metadata.model_dump_json(), "rename": list(rename), "arrays": tensors}


def model_in(
    state: Mapping[str, Any], where: Path, *, latest: bool = False
) -> tuple[ModelMetadata, dict[str, Array]]:
    """The card and the weights. Once a run that stops early is done, those are its best."""
    stamp = state["neurofm"]
    model = stamp.get("model") or _from_version_1(state, where)
    best = (each.get("weights") for each in state["callbacks"].values() if stamp["done"])
    weights = next(filter(None, () if latest else best), state["state_dict"])
    old, new = model["rename"]
    tensors = {new + n.removeprefix(old): each for n, each in weights.items() if n.startswith(old)}
    metadata = ModelMetadata.build(json.loads(model["card"]), where).replace(
        step=state["global_step"]
    )
    return metadata, {n: each.numpy().copy() for n, each in (tensors | model["arrays"]).items()}


def model_in_file(path: Path) -> tuple[ModelMetadata, dict[str, Array]]:
    """A command names its model several times, and reads it once."""
    stat = path.stat()
    return _model_in_file(path.resolve(), (stat.st_ino, stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=1)
def _model_in_file(path: Path, _: object) -> tuple[ModelMetadata, dict[str, Array]]:
    return model_in(read_state(path), path)


def _from_version_1(state: Mapping[str, Any], where: Path) -> Any:
    """Version 1 holds the model's settings, but not its subjects, its alignment or its codes."""
    identity = json.loads(state["neurofm"]["identity"])
    config = NetworkConfig.build({"name": where.resolve().parent.name, **identity["model"]}, where)
    recipe, head = config.recipe, None
    if "task" in identity:
        task, rename = Task.build(identity["task"], where), ("objective.network.", "")
        by_itself = not (config.alignment.maps_signals or recipe.eog or task.paradigm == "cvep")
        if by_itself and config.network.type != "spdnet":
            closed = task.paradigm != "recording"
            head = TaskMetadata(
                task=task, n_times=extent(task.window or (0, 0), closed, recipe.sfreq or 0)[1]
            )
    else:
        # A user's objective names its backbone freely. It is the part with most of the training.
        sizes = Counter[str]()
        for name, moments in state["optimizer_states"][0]["state"].items():
            sizes[name.split(".")[1]] += moments["exp_avg"].numel()
        part = "backbone" if "backbone" in sizes else sizes.most_common(1)[0][0]
        rename = (f"objective.{part}.", "encoder." if ":" in config.network.type else "")
    inputs: Any = {"channels": recipe.channels or (), "sfreq": recipe.sfreq or 0}
    metadata = ModelMetadata(model=config, **inputs, head=head, seen=SeenData(unnamed=True))
    return describe_model(metadata, rename, {})
