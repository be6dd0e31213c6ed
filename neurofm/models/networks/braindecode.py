"""Any of braindecode's networks, by its class's name."""

import math
import warnings
from itertools import zip_longest
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.imports import accepted, call, optional
from neurofm.config.settings import Options
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, suggestion
from neurofm.models import labram
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.patches import n_patches
from neurofm.signal.electrodes import in_mri_frame
from neurofm.signal.trial_info import TrialInfo

_LABRAM, _REVE = "Labram", "REVE"


@NETWORKS.register("braindecode")
class BraindecodeConfig(Architecture):
    """One of braindecode's networks.

    Attributes:
        name: Its class.
        options: Its arguments.
        weights: A folder or a Hub name, with weights for the class under these options.
        patch_samples, patch_overlap: A trial is padded with zeros to whole patches of this kind.
        clip: Limit each value to this size, after the alignment.
        most_patches: For LaBraM, the longest that its weights know. It reads a longer trial in
            equal pieces.
        old_names: For LaBraM, call T7 to P8 of a 10-20 cap T3 to T6, as its authors did on TUH.
        frame: For REVE, that of its table of positions. Ours for other names are moved into it.
    """

    type: Literal["braindecode"]
    name: str
    options: Options
    weights: str | None = None
    patch_samples: PositiveInt | None = None
    patch_overlap: NonNegativeInt = 0
    clip: PositiveFloat | None = None
    most_patches: PositiveInt | None = None
    old_names: bool = False
    frame: Literal["head", "mri"] = "head"

    @property
    def gives_logits(self) -> bool:
        return True

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        known = optional("braindecode.models.util", "braindecode", self.name).models_dict
        if self.name not in known:
            raise InputError(f"braindecode has no {self.name}. {suggestion(self.name, known)}")
        path = f"braindecode.models:{self.name}"
        _, n_times = self._pieces(info.n_times)
        facts = {
            "n_chans": info.n_chans,
            "n_outputs": len(info.classes),
            "n_times": n_times,
            "sfreq": info.sfreq,
            "chs_info": None if self.name in (_LABRAM, _REVE) else _channels(info),
        }
        with warnings.catch_warnings():
            # Some networks would shrink their kernels to fit, and so be another network.
            warnings.filterwarnings("error", ".*is smaller than the minimum required")
            model = call(path, **accepted(path, facts) | self.options)
        # As buffers, these move to a GPU once, and not in each step.
        if self.name == _LABRAM:
            if info.n_bands > 1:
                raise InputError("LaBraM has one name for each channel, so it takes no `bank`.")
            rows = labram.embedding_rows(info.montage, old_names=self.old_names)
            model.register_buffer("embedding_rows", rows, persistent=False)
        elif self.name == _REVE:
            del model.default_pos
            positions = _reve_positions(model, info, self.frame)
            model.register_buffer("default_pos", positions, persistent=False)
        return model

    def encode(self, backbone: Any, batch: EEGBatch) -> Tensor:
        signal = batch.signal if self.clip is None else batch.signal.clamp(-self.clip, self.clip)
        if self.patch_samples:
            n_pieces, n_times = self._pieces(signal.shape[2])
            signal = functional.pad(signal, (0, n_pieces * n_times - signal.shape[2]))
        return labram.logits(backbone, signal) if self.name == _LABRAM else backbone(signal)

    def published_weights(self) -> str | None:
        return self.weights

    def _pieces(self, n_times: int) -> tuple[int, int]:
        """In how many pieces the network reads a trial, and their length, in whole patches."""
        if not self.patch_samples:
            return 1, n_times
        stride = max(1, self.patch_samples - self.patch_overlap)
        count = n_patches(n_times - self.patch_overlap, stride)
        n_pieces = math.ceil(count / (self.most_patches or count))
        return n_pieces, math.ceil(count / n_pieces) * stride + self.patch_overlap

    @model_validator(mode="after")
    def _pieces_are_labrams(self) -> Self:
        if self.most_patches and (self.name != _LABRAM or not self.patch_samples):
            raise ValueError(f"most_patches is for {_LABRAM}, beside its patch_samples.")
        return self


def _reve_positions(model: Any, info: TrialInfo, frame: str) -> Tensor:
    """Its own table's, which it was trained with, or else ours. It would drop unknown names."""
    known, places = model._position_bank.mapping, info.montage.array()
    places = in_mri_frame(places).astype(np.float32) if frame == "mri" else places
    rows = [
        model.get_positions([name])[0] if name in known else torch.tensor(ours)
        for name, ours in zip(info.channels, places, strict=True)
    ]
    return torch.stack(rows * info.n_bands)


def _channels(info: TrialInfo) -> list[dict[str, Any]]:
    """As in MNE's `info["chs"]`, for the networks that go by name or by position."""
    rows = zip_longest(info.channels, info.positions)
    return [
        {"ch_name": name, "kind": 2, "loc": np.pad(place or [np.nan] * 3, (0, 9))}
        for name, place in list(rows) * info.n_bands
    ]
