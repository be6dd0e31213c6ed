"""A module's state: its weights as named arrays, which of them train, and whom they have seen."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from neurofm.errors import InputError, joined
from neurofm.models.metadata import SeenData
from neurofm.signal import Array

SEEN_KEY = "_extra_state"
"""Ends the name of the entry of a `state_dict` that holds no weights, but whom they have seen."""

_N_WATCHED = 64  # values of each tensor

Module = TypeVar("Module", bound=nn.Module)


class KnowsItsSubjects(nn.Module):
    """A module whose `state_dict` says whom its weights have seen."""

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_post_hook(_watch_loaded_weights)

    def get_extra_state(self) -> Tensor:
        """JSON, as bytes in a tensor, so that whatever takes weights takes it too."""
        text = seen_by(self).model_dump_json()
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        record_seen(self, SeenData.model_validate_json(state.cpu().byte().numpy().tobytes()))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + SEEN_KEY not in state:  # bare weights may have seen anyone
            record_seen(self, SeenData(unnamed=True))
            state[prefix + SEEN_KEY] = self.get_extra_state()
        super()._load_from_state_dict(state, prefix, *rest)


def seen_by(module: nn.Module) -> SeenData:
    """What any part of a module has been trained on."""
    records = [vars(layer).get("seen_data") for layer in module.modules()]
    if any(map(_has_changed, module.modules())):
        records.append(SeenData(unnamed=True))
    distinct = {id(each): each for each in records if each is not None}
    return reduce(SeenData.joined, distinct.values()) if distinct else SeenData()


def record_seen(module: nn.Module, seen: SeenData) -> None:
    """Add to what a module has seen. Each layer keeps it, as any may go into another module."""
    seen = seen_by(module).joined(seen)
    for layer in module.modules():
        vars(layer)["seen_data"] = seen


def watched(module: Module) -> Module:
    """A module for a user. If a loop of their own trains it, it has seen people who are unknown."""
    for layer in module.modules():
        vars(layer)["watched_values"] = _some_values(layer)
    return module


def stop_watching(module: nn.Module) -> None:
    """Hand a module over to training that records whom it sees."""
    record_seen(module, SeenData())  # with any change so far
    for layer in module.modules():
        vars(layer).pop("watched_values", None)


def _watch_loaded_weights(module: nn.Module, _: object) -> None:
    for layer in module.modules():
        if "watched_values" in vars(layer):
            vars(layer)["watched_values"] = _some_values(layer)


def _has_changed(layer: nn.Module) -> bool:
    return "watched_values" in vars(layer) and vars(layer)["watched_values"] != _some_values(layer)


def _some_values(layer: nn.Module) -> list[list[float]]:
    """The start of each of a layer's own weights. An optimiser's step changes some of them."""
    weights = layer.parameters(recurse=False)
    readable = (each for each in weights if type(each) is nn.Parameter and not each.is_meta)
    return [each.detach().flatten()[:_N_WATCHED].tolist() for each in readable]


def freeze(module: nn.Module) -> None:
    """Stop its weights from training, in a way that `unfreeze` tells from its author's own."""
    for layer in module.modules():
        for name, weight in layer.named_parameters(recurse=False):
            if weight.requires_grad:
                vars(layer).setdefault("frozen_weights", []).append(name)
                weight.requires_grad_(False)


def unfreeze(module: nn.Module) -> None:
    """Let a backbone train again, after a strategy that froze it."""
    if any(hasattr(layer, "lora_A") for layer in module.modules()):
        raise InputError("The backbone holds an earlier module's LoRA adapters. Load it again.")
    for layer in module.modules():
        for name in vars(layer).pop("frozen_weights", ()):
            layer.get_parameter(name).requires_grad_(True)


def blocks(network: nn.Module) -> list[nn.Module]:
    """The repeated layers, which are the units of sharding and of activation checkpointing."""
    lists = (module for module in network.modules() if isinstance(module, nn.ModuleList))
    found = (block for each in lists for block in each if not isinstance(block, nn.ModuleList))
    return [block for block in dict.fromkeys(found) if list(block.parameters())]


def batch_norms(network: nn.Module) -> list[Any]:
    """The layers that keep running statistics, of whatever class."""
    return [
        layer
        for layer in network.modules()
        if getattr(layer, "running_mean", None) is not None and hasattr(layer, "momentum")
    ]


def device_of(module: nn.Module) -> torch.device:
    return next(module.parameters(), torch.empty(0)).device


def get_weights(network: nn.Module) -> dict[str, Array]:
    state = network.state_dict()
    return {n: each.cpu().contiguous().numpy() for n, each in state.items() if n != SEEN_KEY}


def set_weights(network: nn.Module, arrays: Mapping[str, Array], names: Iterable[str] = ()) -> None:
    """Load the named weights, or all. One that is missing or misshapen raises `KeyError`."""
    state = network.state_dict()
    wanted = [name for name in names or state if not name.endswith(SEEN_KEY)]
    if unfit := [n for n in wanted if n not in arrays or arrays[n].shape != state[n].shape]:
        raise KeyError(f"{joined(unfit, 3)} missing or of another shape")
    network.load_state_dict(state | {name: torch.tensor(arrays[name]) for name in wanted})
