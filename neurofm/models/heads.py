"""What lies between a backbone's tokens and the logits."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize

from neurofm.config.strategies import Pooling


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


def pooling_layer(kind: Pooling, width: int) -> nn.Module:
    """A layer from tokens (batch, token, `width`) to a vector for each sample."""
    if kind == "attention":
        return AttentionPooling(width)
    return nn.Flatten() if kind == "flatten" else MeanPooling()


def find_last_layer(network: nn.Module, run: Callable[[], Tensor]) -> str | None:
    """The name of the head inside someone else's classifier. `run` gives its logits.

    That is braindecode's `final_layer`. Or else it is the last layer to run that has a matrix,
    gives a value for each class, and is used by the logits.
    """
    named = getattr(network, "final_layer", None)
    if isinstance(named, nn.Module) and list(named.parameters()):
        return "final_layer"
    outputs: dict[str, Tensor] = {}

    def note(name: str, layer: nn.Module, inputs: object, output: object) -> Tensor | None:
        if not isinstance(output, Tensor):
            return None
        outputs[name] = output.requires_grad_()
        return output.clone()  # the next layer may work in place

    with ExitStack() as hooks, torch.random.fork_rng([]), torch.enable_grad():
        for name, layer in network.eval().named_modules():
            if name and _has_matrix(layer):
                hooks.enter_context(layer.register_forward_hook(partial(note, name)))
        logits = run()
        names = [name for name, each in outputs.items() if logits.shape[1] in each.shape[1:]]
        if not names or not logits.requires_grad:
            return None
        slopes = torch.autograd.grad(logits.sum(), [outputs[n] for n in names], allow_unused=True)
    used = [name for name, slope in zip(names, slopes, strict=True) if slope is not None]
    return used[-1] if used else None


def input_of(head: nn.Module, run: Callable[[], object]) -> Tensor:
    """What a head inside a network is given, as (batch, width), while `run` calls the network."""
    inputs: list[Tensor] = []
    with ExitStack() as hooks:
        for layer in head if isinstance(head, nn.ModuleList) else [head]:
            hooks.enter_context(layer.register_forward_pre_hook(lambda _, x: inputs.append(x[0])))
        run()
    return torch.cat([each.flatten(1) for each in inputs], dim=1)


def _has_matrix(layer: nn.Module) -> bool:
    if isinstance(layer, parametrize.ParametrizationList):
        return False
    weights = layer.parameters(recurse=parametrize.is_parametrized(layer))
    return any(is_lazy(weight) or weight.ndim > 1 for weight in weights)
