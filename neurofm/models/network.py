"""Networks that classify trials: tokens, a pooling and a head."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize
from torch.utils.weak import WeakTensorKeyDictionary

from neurofm.config.strategies import Pooling
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.signal.trial_info import TrialInfo

_HELD: Any = WeakTensorKeyDictionary()

Encode = Callable[[nn.Module, EEGBatch], Tensor]
"""Calls a backbone in the way that it takes, and gives its tokens (batch, token, width)."""


class Network(nn.Module):
    """A classifier. It maps an `EEGBatch`, or signals (batch, channel, time), to logits.

    Attributes:
        info: The trials that it was built for. Plain signals are taken to have their positions.
        takes_positions: Its montage is `any`, so padding must not reach it.
        metadata: Its settings, if `create_model` made it.
    """

    head: nn.Module
    frozen = False
    takes_positions = False
    info: TrialInfo | None = None
    metadata: Any = None

    def __init__(self) -> None:
        super().__init__()
        self.pooling: nn.Module | None = None

    def tokens(self, batch: EEGBatch) -> Tensor:
        """The backbone's output, as (batch, token, width)."""
        raise NotImplementedError

    def own_embedding(self, batch: EEGBatch) -> Tensor:
        """What the head sees, as (batch, width), unless a `pooling` is set."""
        return self.tokens(batch).mean(1)

    def embed(self, trials: EEGBatch | Tensor) -> Tensor:
        """What the head sees, as (batch, width)."""
        return self._each_part(self._pooled, self.as_batch(trials))

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        return self.head(self.embed(trials))

    def as_batch(self, trials: EEGBatch | Tensor) -> EEGBatch:
        if isinstance(trials, EEGBatch):
            return trials
        if not self.info or (not self.takes_positions and self.info.n_chans != trials.shape[1]):
            return EEGBatch.of(trials)
        positions = torch.from_numpy(self.info.montage.array(self.info.n_bands))
        if len(positions) != trials.shape[1]:
            raise InputError("Signals of another cap need their positions. Give an EEGBatch.")
        return EEGBatch.of(trials, positions, self.info.sfreq)

    @torch.no_grad()
    def use_linear_head(self, pooling: Pooling | None, example: EEGBatch, n_outputs: int) -> None:
        """Make the head one linear layer, on pooled tokens or else on what the old one saw."""
        self.eval()
        if pooling:
            self.pooling = nn.Flatten() if pooling == "flatten" else MeanPooling()
        if pooling == "attention":
            self.pooling = AttentionPooling(self.tokens(example).shape[2])
        self.head = nn.Linear(self.embed(example).shape[1], n_outputs)

    @property
    def has_linear_head_on_mean(self) -> bool:
        """Whether its head is of the kind that labelled pretraining trains."""
        plain = self.pooling is None and isinstance(self, PooledClassifier)
        return plain or isinstance(self.pooling, MeanPooling)

    def body_names(self) -> tuple[str, ...]:
        """The weights and buffers that are neither the head's nor the pooling's."""
        place = next(name for name, module in self.named_modules() if module is self.head)
        return tuple(n for n in self.state_dict() if not n.startswith((f"{place}.", "pooling.")))

    def freeze(self) -> Self:
        """Train the head alone. The rest also keeps its statistics, and drops nothing out."""
        hold_still(self)
        self.head.requires_grad_(True)
        if self.pooling:
            self.pooling.requires_grad_(True)
        self.frozen = True
        return self.train(self.training)

    def train(self, mode: bool = True) -> Self:
        super().train(mode and not self.frozen)
        if self.frozen:
            self.head.train(mode)
        return self

    @torch.no_grad()
    def adapt(self, batches: Sequence[EEGBatch | Tensor]) -> None:
        """Take batch norm's statistics from these trials alone."""
        norms = [each for each in self.eval().modules() if _is_batch_norm(each)]
        momenta = [norm.momentum for norm in norms]
        for number, batch in enumerate(batches if norms else (), start=1):
            for norm in norms:
                norm.train().momentum = 1 / number  # type: ignore[assignment]
            self(batch)
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.eval().momentum = momentum

    def _pooled(self, batch: EEGBatch) -> Tensor:
        return self.pooling(self.tokens(batch)) if self.pooling else self.own_embedding(batch)

    def _each_part(self, function: Callable[[EEGBatch], Tensor], batch: EEGBatch) -> Tensor:
        return without_padding(function, batch) if self.takes_positions else function(batch)


def hold_still(module: nn.Module) -> None:
    """Freeze its weights, in a way that `release` can tell from its author's own freezing."""
    for weight in module.parameters():
        if weight.requires_grad:
            _HELD[weight] = weight.requires_grad_(False).shape


def release(module: nn.Module) -> None:
    """Let a backbone train again, after a strategy that froze it."""
    if any(hasattr(layer, "lora_A") for layer in module.modules()):
        raise InputError("The backbone holds an earlier module's LoRA adapters. Load it again.")
    for weight in module.parameters():
        if _HELD.pop(weight, None) is not None:
            weight.requires_grad_(True)


def without_padding(function: Callable[[EEGBatch], Tensor], batch: EEGBatch) -> Tensor:
    """A vector for each sample, from a function that never sees padding."""
    if not batch.is_padded:
        return function(batch)
    rows, vectors = zip(*((at, function(part)) for at, part in batch.unpadded()), strict=True)
    return torch.cat(vectors)[torch.cat(rows).argsort()]


class MeanPooling(nn.Module):
    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(1)


class AttentionPooling(nn.Module):
    """A mean of the tokens, weighted by likeness to a learned query. It starts as a plain mean."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.query = nn.Parameter(torch.zeros(width))

    def forward(self, tokens: Tensor) -> Tensor:
        weights = (tokens @ self.query * len(self.query) ** -0.5).softmax(1)
        return (weights[..., None] * tokens).sum(1)


class PooledClassifier(Network):
    """A linear head on the mean of a backbone's tokens."""

    def __init__(self, backbone: nn.Module, encode: Encode, example: EEGBatch, n_outputs: int):
        super().__init__()
        with torch.no_grad():
            tokens = encode(backbone.eval(), example)
        if not isinstance(tokens, Tensor) or tokens.ndim != 3:
            raise InputError(
                f"{type(backbone).__name__} must give tokens as (batch, token, width), or else "
                "take `n_outputs` and give logits."
            )
        self.encoder, self.encode = backbone, encode
        self.head = nn.Linear(tokens.shape[2], n_outputs)

    def tokens(self, batch: EEGBatch) -> Tensor:
        return self.encode(self.encoder, batch)


class WrappedClassifier(Network):
    """Someone else's module that gives logits. The layer that computes them counts as its head."""

    def __init__(self, model: nn.Module, info: TrialInfo, call: Encode) -> None:
        super().__init__()
        self.model, self.call = model, call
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

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        return self._each_part(partial(self.call, self.model), self.as_batch(trials))

    def own_embedding(self, batch: EEGBatch) -> Tensor:
        seen: list[Tensor] = []
        with ExitStack() as hooks:
            for layer in self.head if isinstance(self.head, nn.ModuleList) else [self.head]:
                hooks.enter_context(layer.register_forward_pre_hook(lambda _, x: seen.append(x[0])))
            self.call(self.model, batch)
        return torch.cat([each.flatten(1) for each in seen], dim=1)

    def tokens(self, batch: EEGBatch) -> Tensor:
        return self.own_embedding(batch)[:, None]

    def use_linear_head(self, pooling: Pooling | None, example: EEGBatch, n_outputs: int) -> None:
        """Its head is its last layer already."""
        if pooling:
            raise InputError(
                f"{type(self.model).__name__} does its own pooling, so none can be set."
            )

    def body_names(self) -> tuple[str, ...]:
        return tuple(self.state_dict()) if self._head_name is None else super().body_names()

    @torch.no_grad()
    def _find_head(self, info: TrialInfo) -> str | None:
        """The last layer to run that has a matrix, gives a value a class, and reaches the logits.

        The order in which layers were registered says nothing of that.
        """
        example, ran = example_batch(info), list[str]()

        def note(name: str, _: nn.Module, __: object, output: object) -> None:
            if isinstance(output, Tensor) and len(info.classes) in output.shape[1:]:
                ran.append(name)

        with ExitStack() as hooks, torch.random.fork_rng([]):
            for name, layer in self.model.eval().named_modules():
                if name and _has_matrix(layer):
                    hooks.enter_context(layer.register_forward_hook(partial(note, name)))
            self(example)
            for name in ran[::-1]:
                layer = self.model.get_submodule(name)
                with layer.register_forward_hook(lambda _, __, output: output * torch.nan):
                    if self(example).isnan().any():
                        return name
        return None


def example_batch(info: TrialInfo) -> EEGBatch:
    """Two trials of noise, to find a network's shapes with. It draws on no shared random state."""
    noise = np.random.default_rng(0).standard_normal((2, info.n_chans, info.n_times), np.float32)
    positions = torch.tensor(info.montage.array(info.n_bands))
    return EEGBatch.of(torch.tensor(noise), positions, info.sfreq)


def signal_of(trials: EEGBatch | Tensor) -> Tensor:
    """The signals (batch, channel, time), for a backbone that takes them bare or in a batch."""
    return trials.signal if isinstance(trials, EEGBatch) else trials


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
