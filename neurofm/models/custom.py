"""A researcher's own backbone, classifier or objective, by import path. See docs/extending.md."""

from typing import Any

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from neurofm.config.imports import IMPORT_PATH, accepted, call
from neurofm.config.settings import Options
from neurofm.errors import InputError
from neurofm.models.architecture import Architecture, Strategy
from neurofm.models.network import Network, WrappedClassifier
from neurofm.signal.trial_info import TrialInfo


class CustomConfig(Architecture):
    """`type` gets the `options`, and those that it names of `n_chans`, `sfreq`, `n_times` and
    `n_outputs`. If it names the last it gives logits, and otherwise tokens.
    """

    type: str = Field(pattern=IMPORT_PATH)
    options: Options
    window_samples: PositiveInt = 1000  # of a pretraining window

    ADJUSTABLE = frozenset({"window_samples"})

    def classifier(self, info: TrialInfo, strategy: Strategy) -> Network:
        facts = {"n_chans": info.n_chans, "sfreq": info.sfreq, "n_times": info.n_times}
        given = accepted(self.type, {**facts, "n_outputs": len(info.classes)})
        module = build_module(self.type, **given | self.options)
        return (
            WrappedClassifier(module, info)
            if "n_outputs" in given
            else PooledClassifier(module, info)
        )

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        facts = {"n_chans": n_chans, "sfreq": sfreq, "n_times": self.window_samples}
        return build_module(self.type, **accepted(self.type, facts) | self.options)

    def window_lengths(self) -> tuple[int, int]:
        return self.window_samples, self.window_samples

    def as_saved(self, backbone: nn.Module) -> nn.Module:
        return nn.ModuleDict({"encoder": backbone})


def build_module(path: str, *args: Any, **kwargs: Any) -> nn.Module:
    if not isinstance(module := call(path, *args, **kwargs), nn.Module):
        raise InputError(f"{path} must be a subclass of torch.nn.Module.")
    return module


class PooledClassifier(Network):
    """A linear head on the mean of a backbone's tokens."""

    def __init__(self, backbone: nn.Module, info: TrialInfo) -> None:
        super().__init__()
        with torch.no_grad():
            tokens = backbone.eval()(torch.zeros(2, info.n_chans, info.n_times))
        if not isinstance(tokens, Tensor) or tokens.ndim != 3:
            raise InputError(
                f"{type(backbone).__name__} must give tokens as (batch, token, width), or else "
                "take `n_outputs` and give logits."
            )
        self.encoder = backbone
        self.head = nn.Linear(tokens.shape[2], len(info.classes))

    def tokens(self, trials: Tensor) -> Tensor:
        return self.encoder(trials)
