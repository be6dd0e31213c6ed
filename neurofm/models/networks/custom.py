"""A researcher's own backbone or classifier, by import path. See docs/extending.md."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from neurofm.config.imports import IMPORT_PATH, accepted, call, import_path
from neurofm.config.settings import Options
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.models.architecture import CUSTOM, NETWORKS, Architecture
from neurofm.preprocessing.input_spec import MontageKind
from neurofm.signal.trial_info import TrialInfo


@NETWORKS.register(CUSTOM)
class CustomConfig(Architecture):
    """A user's class. If it takes `n_outputs` it gives logits, and otherwise tokens.

    Attributes:
        options: Its arguments. It also gets those that it names of `sfreq`, `n_times`, `n_outputs`
            and, unless it takes positions, `n_chans`.
        montage: With `fixed` it gets signals. With `any` it gets an `EEGBatch` of any cap, and
            with `single` one that has a channel a sample.
        window_samples: The length of a pretraining window.
    """

    type: str = Field(pattern=IMPORT_PATH)
    options: Options
    montage: MontageKind = "fixed"
    window_samples: PositiveInt = 1000

    ADJUSTABLE = frozenset({"window_samples"})

    @property
    def montage_kind(self) -> MontageKind:
        return self.montage

    @property
    def gives_logits(self) -> bool:
        return bool(accepted(self.type, {"n_outputs": 1}))

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return self._build(n_chans, sfreq=sfreq, n_times=self.window_samples)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return self.window_samples, self.window_samples

    def encode(self, backbone: nn.Module, batch: EEGBatch) -> Tensor:
        if self.montage == "any":
            return backbone(batch)
        if self.montage == "fixed":
            return self._on_signals(backbone, batch.signal)
        size, n_chans, n_times = batch.signal.shape
        rows = torch.arange(size, device=batch.signal.device).repeat_interleave(n_chans)
        series = replace(
            batch[rows].pick(rows[:1]),
            signal=batch.signal.reshape(-1, 1, n_times),
            positions=batch.positions.reshape(-1, 1, 3),
        )
        return backbone(series).unflatten(0, (size, n_chans)).flatten(1, 2)

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        facts = {"sfreq": info.sfreq, "n_times": info.n_times, "n_outputs": len(info.classes)}
        return self._build(info.n_chans, **facts)

    def _on_signals(self, backbone: nn.Module, signal: Tensor) -> Tensor:
        try:
            return backbone(signal)
        except AttributeError as error:
            if error.obj is not signal or error.name not in EEGBatch.__dataclass_fields__:
                raise
            raise wants_a_batch(type(backbone), error.name) from None

    def _build(self, n_chans: int, **facts: float) -> nn.Module:
        if self.montage != "any":
            facts["n_chans"] = n_chans if self.montage == "fixed" else 1
        return build_module(self.type, **accepted(self.type, facts) | self.options)


def wants_a_batch(cls: type, field: str) -> InputError:
    return InputError(
        f"{cls.__name__} reads `{field}` of its input, but its montage is `fixed`, so it gets bare "
        'signals. To get an EEGBatch, give the class `montage = "any"`, or set network.montage.'
    )


def build_module(path: str, *args: Any, **kwargs: Any) -> nn.Module:
    if not isinstance(module := call(path, *args, **kwargs), nn.Module):
        raise InputError(f"{path} must be a subclass of torch.nn.Module.")
    return module


def own_settings(network: type | nn.Module) -> dict[str, Any]:
    """The `network` section for a class or an instance from Python.

    Its montage is its attribute `montage`, or else `fixed`. An instance's options are its
    attributes that are named as its arguments are.
    """
    cls: Any = network if isinstance(network, type) else type(network)
    names = inspect.signature(cls).parameters.keys() - {"n_chans", "sfreq", "n_times", "n_outputs"}
    values = {name: vars(network)[name] for name in sorted(names) if name in vars(network)}
    return {
        "type": import_path(cls),
        "montage": getattr(network, "montage", "fixed"),
        "options": {
            k: v for k, v in values.items() if isinstance(v, float | int | str | list | tuple)
        },
    }
