"""LoRA: low-rank adapters beside a frozen backbone's layers."""

import re
from collections.abc import Container
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from neurofm.data.order import key
from neurofm.errors import InputError
from neurofm.models.building import example_batch
from neurofm.models.model import Model
from neurofm.models.state import device_of
from neurofm.signal.trial_info import TrialInfo

_KINDS = nn.Linear, nn.Conv1d, nn.Conv2d, nn.MultiheadAttention


def add_adapters(network: Model, info: TrialInfo, rank: int) -> None:
    """Give each dense layer, convolution and attention that the body uses a LoRA adapter."""
    from peft import LoraConfig, inject_adapter_in_model

    called, read = _used_layers(network, info)
    if not called and not read:
        raise InputError("lora needs dense layers or convolutions. Use the strategy encoder.")
    trainable = [weight for weight in network.parameters() if weight.requires_grad]
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(key(info.seed, "adapters"))
        # With alpha equal to the rank, an adapter adds its two matrices' plain product.
        targets = "|".join(map(re.escape, [*called, *read]))
        inject_adapter_in_model(
            LoraConfig(r=rank, lora_alpha=rank, target_modules=targets), network
        )
    for name in read:
        network.set_submodule(name, _AdaptedWeight(network.get_submodule(name)))
    for weight in trainable:
        weight.requires_grad_(True)
    for layer in network.modules():
        if isinstance(layer, nn.TransformerEncoderLayer):  # its fast path would skip the adapters
            layer.activation_relu_or_gelu = 0


def keep_saved_adapters(module: nn.Module, saved: Container[str], prefix: str) -> None:
    """Remove the adapters that a resume state lacks, so that its run goes on as it began."""
    for name, layer in list(module.named_modules()):
        if isinstance(layer, _AdaptedWeight) and f"{prefix}{name}.weight" in saved:
            module.set_submodule(name, layer.base_layer)


class _AdaptedWeight(nn.Module):
    """An adapted layer for a network that reads its `weight`, and never calls it.

    LaBraM's attention does so, and peft would give it the frozen weight alone.
    """

    def __init__(self, adapted: Any) -> None:
        super().__init__()
        self.base_layer = adapted.base_layer
        self.lora_A, self.lora_B = adapted.lora_A, adapted.lora_B

    @property
    def weight(self) -> Tensor:
        down, up = (each["default"].weight.flatten(1) for each in (self.lora_A, self.lora_B))
        return self.base_layer.weight + (up @ down).view_as(self.base_layer.weight)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            return getattr(super().__getattr__("base_layer"), name)


class _Operands(TorchFunctionMode):
    """Notes the tensors that go into making others."""

    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            given = [*args, *(kwargs or {}).values()]
            self.ids |= {id(each) for each in given if isinstance(each, nn.Parameter)}
        return result


def _used_layers(network: Model, info: TrialInfo) -> tuple[list[str], list[str]]:
    """The body's layers that a trial goes through, and those whose weight is only read."""
    body = set(network.body_names())
    layers = {
        name: layer
        for name, layer in network.eval().named_modules()
        if isinstance(layer, _KINDS)
        and getattr(layer, "groups", 1) == 1
        and body & {f"{name}.weight", f"{name}.in_proj_weight"}
    }
    called: set[nn.Module] = set()
    with ExitStack() as hooks, torch.no_grad(), _Operands() as operands:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_hook(lambda each, *_: called.add(each)))
        with suppress(RuntimeError):  # as for an SPD network, which takes no signals
            network(example_batch(info).to(device_of(network)))
    inner = {part for each in called for part in each.modules()}  # an attention adapts its own
    read = [
        name
        for name, layer in layers.items()
        if layer not in inner and id(getattr(layer, "weight", None)) in operands.ids
    ]
    return [name for name, layer in layers.items() if layer in called], read
