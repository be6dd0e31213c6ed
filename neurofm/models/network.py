"""The interface of a network that classifies trials."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize

from neurofm.errors import InputError
from neurofm.signal.trial_info import TrialInfo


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
        if self.frozen:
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


class WrappedClassifier(Network):
    """A module that gives logits by itself. The layer that computes them counts as its head."""

    def __init__(self, model: nn.Module, info: TrialInfo, **arguments: object) -> None:
        """`arguments` go to its every call."""
        super().__init__()
        self.model, self.arguments = model, arguments
        named = getattr(model, "final_layer", None)  # braindecode's convention
        found = isinstance(named, nn.Module) and list(named.parameters())
        self._head_name = "final_layer" if found else self._find_head(info)

    @property
    def head(self) -> nn.Module:  # type: ignore[override]
        if self._head_name is None:
            raise InputError(
                f"No layer of {type(self.model).__name__} gives its logits, so it has no head to "
                "train alone or to embed at. Name that layer `final_layer`."
            )
        return self.model.get_submodule(self._head_name)

    def body_names(self) -> tuple[str, ...]:
        return tuple(self.state_dict()) if self._head_name is None else super().body_names()

    @torch.no_grad()
    def _find_head(self, info: TrialInfo) -> str | None:
        """The last layer to run that has a matrix, gives a value a class, and reaches the logits.

        The order in which layers were registered says nothing of that.
        """
        trials, ran = torch.ones(2, info.n_chans, info.n_times), list[str]()

        def note(name: str, _: nn.Module, __: object, output: object) -> None:
            if isinstance(output, Tensor) and len(info.classes) in output.shape[1:]:
                ran.append(name)

        with ExitStack() as hooks, torch.random.fork_rng([]):
            for name, layer in self.model.eval().named_modules():
                if name and _has_matrix(layer):
                    hooks.enter_context(layer.register_forward_hook(partial(note, name)))
            self(trials)
            for name in ran[::-1]:
                layer = self.model.get_submodule(name)
                with layer.register_forward_hook(lambda _, __, output: output * torch.nan):
                    if self(trials).isnan().any():
                        return name
        return None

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


def _has_matrix(layer: nn.Module) -> bool:
    if isinstance(layer, parametrize.ParametrizationList):
        return False
    weights = layer.parameters(recurse=parametrize.is_parametrized(layer))
    return any(is_lazy(weight) or weight.ndim > 1 for weight in weights)


def _is_batch_norm(module: nn.Module) -> bool:
    return getattr(module, "running_mean", None) is not None and hasattr(module, "momentum")
