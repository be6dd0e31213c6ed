"""A researcher's own backbone or objective, named by import path. See docs/extending.md."""

import inspect
import json
import pkgutil
import sys
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import BeforeValidator, Field, PositiveInt
from torch import Tensor, nn

from neurofm.errors import InputError
from neurofm.settings import Settings

IMPORT_PATH = r"^[\w.]+:[\w.]+$"


def _typed(value: Any) -> Any:
    """Settings arrive as text, and these have no field to give them a type."""
    if isinstance(value, dict):
        return {key: _typed(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_typed(each) for each in value]
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError:
        return value


Options = Annotated[dict[str, Any], BeforeValidator(_typed), Field(default_factory=dict)]


class CustomConfig(Settings):
    """`type` is `package.module:Class`, which gets `n_chans`, `sfreq` and the `options`."""

    type: str = Field(pattern=IMPORT_PATH)
    options: Options
    window_samples: PositiveInt = 1000  # of a pretraining window

    ADJUSTABLE: ClassVar = frozenset({"window_samples"})


def instantiate(path: str, *args: Any, **kwargs: Any) -> nn.Module:
    """Build the module that an import path names. The working folder is searched last."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        factory = pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import {path}: {error}. Install it, or set PYTHONPATH.") from None
    if not (isinstance(factory, type) and issubclass(factory, nn.Module)):
        raise InputError(f"{path} must be a subclass of torch.nn.Module.")
    try:
        inspect.signature(factory).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(f"{path} does not take its arguments: {error}.") from None
    return factory(*args, **kwargs)


class PooledClassifier(nn.Module):
    """A linear head on the mean of a backbone's tokens."""

    def __init__(
        self, backbone: nn.Module, n_chans: int, n_times: int, n_outputs: int, *, frozen: bool
    ) -> None:
        super().__init__()
        with torch.no_grad():
            tokens = backbone.eval()(torch.zeros(2, n_chans, n_times))
        if not isinstance(tokens, Tensor) or tokens.ndim != 3:
            raise InputError(
                f"{type(backbone).__name__} must give tokens as (batch, token, width)."
            )
        self.encoder, self.frozen = backbone.requires_grad_(False) if frozen else backbone, frozen
        self.head = nn.Linear(tokens.shape[2], n_outputs)

    def forward(self, trials: Tensor) -> Tensor:
        return self.head(self.encoder(trials).mean(1))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.train(mode and not self.frozen)
        return self
