"""The model inside a `.ckpt` file, so that a run is of use before it ends.

Beside Lightning's own entries, the file has `neurofm`: what its run is, and how to turn the
training module's state into a saved model. docs/formats.md describes it.
"""

import json
import pickle
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neurofm.errors import DamagedError, check_version
from neurofm.migrate import VERSION, upgrade_state
from neurofm.models.metadata import ModelMetadata, read_metadata
from neurofm.models.state import SEEN_KEY
from neurofm.signal import Array

_ADAPTER = ".lora_A.default.weight"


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
    upgrade_state(state, path)
    return state


def describe_model(
    metadata: ModelMetadata, rename: Mapping[str, str], arrays: Mapping[str, Array]
) -> Any:
    """The entry that makes a resume state a model.

    Args:
        rename: How the names of the model's weights start in the state, and in a saved model.
        arrays: What the model needs beside those weights, such as its alignment.
    """
    tensors = {name: torch.tensor(each) for name, each in arrays.items()}
    return {"metadata": metadata.model_dump_json(), "rename": dict(rename), "arrays": tensors}


def model_in(
    state: Mapping[str, Any], where: Path, *, latest: bool = False
) -> tuple[ModelMetadata, dict[str, Array]]:
    """A resume state's model: its metadata, and all of its arrays."""
    model = state["neurofm"]["model"]
    metadata = read_metadata(json.loads(model["metadata"]), where)
    arrays = saved_weights(model["arrays"], {"": ""}) | weights_in(state, model["rename"], latest)
    return metadata.replace(step=state["global_step"]), arrays


def weights_in(
    state: Mapping[str, Any], rename: Mapping[str, str], latest: bool = False
) -> dict[str, Array]:
    """The model's weights. Once a run that stops early is done, those are its best."""
    best = state.get("callbacks", {}).get("Patience", {}).get("weights")
    done = state["neurofm"]["done"] and not latest
    return saved_weights(best if best and done else state["state_dict"], rename)


def saved_weights(state: Mapping[str, Tensor], rename: Mapping[str, str]) -> dict[str, Array]:
    """A training module's weights under a saved model's names, with any LoRA adapters merged in.

    peft merges only a network that is built, and reading a checkpoint must build nothing.
    """
    tensors = {
        new + name.removeprefix(old).replace(".base_layer.", "."): each.detach().cpu()
        for old, new in rename.items()
        for name, each in state.items()
        if name.startswith(old) and not name.endswith(SEEN_KEY)
    }
    for layer in [name.removesuffix(_ADAPTER) for name in tensors if name.endswith(_ADAPTER)]:
        down, up = (tensors.pop(f"{layer}.lora_{side}.default.weight").flatten(1) for side in "AB")
        name = f"{layer}.weight" if f"{layer}.weight" in tensors else f"{layer}.in_proj_weight"
        tensors[name] = tensors[name] + (up @ down).view_as(tensors[name])
    return {name: each.numpy().copy() for name, each in tensors.items()}


def model_in_file(path: Path) -> tuple[ModelMetadata, dict[str, Array]]:
    """A command names its model several times, and reads it once."""
    stat = path.stat()
    return _model_in_file(path.resolve(), (stat.st_ino, stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=1)
def _model_in_file(path: Path, _: object) -> tuple[ModelMetadata, dict[str, Array]]:
    return model_in(read_state(path), path)
