"""Any of braindecode's networks, by its class's name."""

import warnings
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.imports import accepted, call, optional
from neurofm.config.settings import Options
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, suggestion
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.patches import n_patches
from neurofm.signal.trial_info import TrialInfo

_TAKE_NAMES = ("Labram",)  # in each call


@NETWORKS.register("braindecode")
class BraindecodeConfig(Architecture):
    """One of braindecode's networks.

    Attributes:
        name: Its class.
        options: Its arguments.
        weights: A folder or a Hub name, with weights for the class under these options.
        patch_samples, patch_overlap: A trial is padded with zeros to whole patches of this kind.
        clip: Limit each value to this size, after the alignment.
    """

    type: Literal["braindecode"]
    name: str
    options: Options
    weights: str | None = None
    patch_samples: PositiveInt | None = None
    patch_overlap: NonNegativeInt = 0
    clip: PositiveFloat | None = None

    @property
    def gives_logits(self) -> bool:
        return True

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        known = optional("braindecode.models.util", "braindecode", self.name).models_dict
        if self.name not in known:
            raise InputError(f"braindecode has no {self.name}. {suggestion(self.name, known)}")
        path = f"braindecode.models:{self.name}"
        n_times = self._whole_patches(info.n_times)
        facts = {
            "n_chans": info.n_chans,
            "n_outputs": len(info.classes),
            "n_times": n_times or info.n_times,
            "sfreq": info.sfreq,
            "chs_info": None if self.name == "REVE" else _channels(info),
        }
        with warnings.catch_warnings():
            # Some networks would shrink their kernels to fit, and so be another network.
            warnings.filterwarnings("error", ".*is smaller than the minimum required")
            model = call(path, **accepted(path, facts) | self.options)
        model.call_with = {"ch_names": list(info.channels)} if self.name in _TAKE_NAMES else {}
        if self.name == "REVE":
            model.default_pos = _reve_positions(model, info)
        return model

    def encode(self, backbone: Any, batch: EEGBatch) -> Tensor:
        signal = batch.signal if self.clip is None else batch.signal.clamp(-self.clip, self.clip)
        if n_times := self._whole_patches(signal.shape[2]):
            signal = functional.pad(signal, (0, n_times - signal.shape[2]))
        return backbone(signal, **backbone.call_with)

    def published_weights(self) -> str | None:
        return self.weights

    def _whole_patches(self, n_times: int) -> int:
        """The length of the patches that cover a trial, or 0 for a network that has none."""
        if not self.patch_samples:
            return 0
        stride = max(1, self.patch_samples - self.patch_overlap)
        return n_patches(n_times - self.patch_overlap, stride) * stride + self.patch_overlap


def _reve_positions(model: Any, info: TrialInfo) -> Tensor:
    """Its own table's, which it was trained with, or else ours. It would drop unknown names."""
    known = model._position_bank.mapping
    rows = [
        model.get_positions([name])[0] if name in known else torch.tensor(ours)
        for name, ours in zip(info.channels, info.montage.array(), strict=True)
    ]
    return torch.stack(rows * info.n_bands)


def _channels(info: TrialInfo) -> list[dict[str, Any]]:
    """As in MNE's `info["chs"]`, for the networks that go by name or by position."""
    rows = zip_longest(info.channels, info.positions)
    return [
        {"ch_name": name, "kind": 2, "loc": np.pad(place or [np.nan] * 3, (0, 9))}
        for name, place in list(rows) * info.n_bands
    ]
