"""The interface of a network that classifies trials."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn


class Network(nn.Module):
    """Maps trials (batch, channel, time) to logits, through tokens, a pooling and a `head`."""

    head: nn.Module
    frozen = False

    def tokens(self, trials: Tensor) -> Tensor:
        """(batch, token, width)."""
        raise NotImplementedError

    def embed(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        """What the head sees, as (batch, width). In training, `origins` is (batch, 2): each
        trial's subject and session.
        """
        return self.tokens(trials).mean(1)

    def forward(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        return self.head(self.embed(trials, origins))

    def body_names(self) -> tuple[str, ...]:
        """The weights and buffers that are not the head's."""
        place = next(name for name, module in self.named_modules() if module is self.head)
        return tuple(name for name in self.state_dict() if not name.startswith(f"{place}."))

    def freeze(self) -> Self:
        """Train the head alone. The rest also keeps its statistics, and drops nothing out."""
        self.requires_grad_(False).head.requires_grad_(True)
        self.frozen = True
        return self.train(self.training)

    def train(self, mode: bool = True) -> Self:
        super().train(mode and not self.frozen)
        self.head.train(mode)
        return self

    @torch.no_grad()
    def adapt(self, batches: Sequence[Tensor]) -> None:
        """Take batch norm's statistics from these trials alone."""
        norms = [each for each in self.eval().modules() if _is_batch_norm(each)]
        momenta = [norm.momentum for norm in norms]
        for number, batch in enumerate(batches if norms else (), start=1):
            for norm in norms:
                norm.train().momentum = 1 / number  # type: ignore[assignment]
            self(batch)
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.eval().momentum = momentum


class Whole(Network):
    """A module that gives logits by itself. Its last layer counts as the head."""

    def __init__(self, model: nn.Module, **arguments: object) -> None:
        """`arguments` go to its every call."""
        super().__init__()
        self.model, self.arguments = model, arguments

    @property
    def head(self) -> nn.Module:  # type: ignore[override]
        named = getattr(self.model, "final_layer", None)  # braindecode's convention
        if isinstance(named, nn.Module) and list(named.parameters()):
            return named
        return [each for each in self.model.modules() if list(each.parameters(recurse=False))][-1]

    def forward(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        return self.model(trials, **self.arguments)

    def embed(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        seen: list[Tensor] = []
        layers = self.head if isinstance(self.head, nn.ModuleList) else [self.head]
        hooks = [each.register_forward_pre_hook(lambda _, x: seen.append(x[0])) for each in layers]
        self(trials)
        for hook in hooks:
            hook.remove()
        return torch.cat([each.flatten(1) for each in seen], dim=1)

    def tokens(self, trials: Tensor) -> Tensor:
        return self.embed(trials)[:, None]


def blocks(network: nn.Module) -> list[nn.Module]:
    """The repeated layers, which are the units of sharding and of activation checkpointing."""
    lists = (module for module in network.modules() if isinstance(module, nn.ModuleList))
    found = (block for each in lists for block in each if not isinstance(block, nn.ModuleList))
    return [block for block in dict.fromkeys(found) if list(block.parameters())]


def _is_batch_norm(module: nn.Module) -> bool:
    return getattr(module, "running_mean", None) is not None and hasattr(module, "momentum")
