"""Every kind of network, from its settings.

A backbone maps (batch, channel, time) to tokens (batch, token, width). An objective holds one, and
maps windows and their real lengths to a loss. A classifier names its new weights `head`.
"""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator
from torch import nn

from neurofm.errors import InputError
from neurofm.models.custom import CustomConfig, PooledClassifier, instantiate
from neurofm.models.neurogpt.config import NeuroGPTConfig, Strategy
from neurofm.models.neurogpt.networks import NeuroGPT, NeuroGPTClassifier
from neurofm.models.neurogpt.objectives import NextToken, NextTokenEMA

OBJECTIVES = {"next-token": NextToken, "next-token-ema": NextTokenEMA}


def _settings(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    return (CustomConfig if ":" in str(values.get("type")) else NeuroGPTConfig).model_validate(
        values
    )


Architecture = Annotated[NeuroGPTConfig | CustomConfig, BeforeValidator(_settings)]


def window_lengths(config: Architecture) -> tuple[int, int]:
    """The samples in a pretraining window, and the fewest real ones that are of use."""
    if isinstance(config, CustomConfig):
        return config.window_samples, config.window_samples
    return config.window_samples(config.n_chunks), config.window_samples(2)


def build_backbone(config: Architecture, n_chans: int, sfreq: float) -> nn.Module:
    if isinstance(config, CustomConfig):
        return instantiate(config.type, n_chans=n_chans, sfreq=sfreq, **config.options)
    return NeuroGPT(config, n_chans)


def as_saved(backbone: nn.Module) -> nn.Module:
    """The backbone under the names that its weights have in a checkpoint and in a classifier."""
    return backbone if isinstance(backbone, NeuroGPT) else nn.ModuleDict({"encoder": backbone})


def build_objective(name: str, backbone: nn.Module, options: Mapping[str, Any]) -> nn.Module:
    if name in OBJECTIVES:
        if not isinstance(backbone, NeuroGPT):
            raise InputError(f"{name} is for Neuro-GPT. Name your own --pretraining.objective.")
        name = f"{OBJECTIVES[name].__module__}:{OBJECTIVES[name].__name__}"
    objective = instantiate(name, backbone, **options)
    if backbone not in objective.modules():
        raise InputError(f"{name} must keep its backbone, as in `self.backbone = backbone`.")
    return objective


def build_classifier(
    config: Architecture, strategy: Strategy, shape: tuple[int, int], sfreq: float, n_outputs: int
) -> nn.Module:
    """`shape` is a trial's (channel, time)."""
    if isinstance(config, NeuroGPTConfig):
        return NeuroGPTClassifier(config, strategy, *shape, n_outputs)
    if strategy == "encoder-gpt":
        raise InputError(f"{config.type} has no GPT. Use the strategy encoder or linear.")
    backbone = build_backbone(config, shape[0], sfreq)
    return PooledClassifier(backbone, *shape, n_outputs, frozen=strategy == "linear")


def blocks(network: nn.Module) -> list[nn.Module]:
    """The repeated layers, which are the units of sharding and of activation checkpointing."""
    lists = (module for module in network.modules() if isinstance(module, nn.ModuleList))
    found = (block for each in lists for block in each if not isinstance(block, nn.ModuleList))
    return [block for block in dict.fromkeys(found) if any(True for _ in block.parameters())]
