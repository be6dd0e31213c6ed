"""Any of braindecode's networks, by its class's name."""

import warnings
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.imports import accepted, call, optional
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, suggestion
from neurofm.models.configs import BraindecodeConfig
from neurofm.models.network import WrappedClassifier
from neurofm.models.patches import n_patches
from neurofm.signal.trial_info import TrialInfo


def build_classifier(config: BraindecodeConfig, info: TrialInfo) -> WrappedClassifier:
    known = optional("braindecode.models.util", "braindecode", config.name).models_dict
    if config.name not in known:
        raise InputError(f"braindecode has no {config.name}. {suggestion(config.name, known)}")
    path = f"braindecode.models:{config.name}"
    n_times = _whole_patches(config, info.n_times)
    facts = {
        "n_chans": info.n_chans,
        "n_outputs": len(info.classes),
        "n_times": n_times or info.n_times,
        "sfreq": info.sfreq,
        "chs_info": None if config.name == "REVE" else _channels(info),
    }
    with warnings.catch_warnings():
        # Some networks would shrink their kernels to fit, and so be another network.
        warnings.filterwarnings("error", ".*is smaller than the minimum required")
        model = call(path, **accepted(path, facts) | config.options)
    arguments = accepted(f"{path}.forward", {"ch_names": list(info.channels)})
    if config.name == "REVE":
        model.default_pos = _reve_positions(model, info)
    return WrappedClassifier(model, info, partial(_call, arguments, n_times, config.clip))


def _whole_patches(config: BraindecodeConfig, n_times: int) -> int:
    """The length of the patches that cover a trial, or 0 for a network that has none."""
    if not config.patch_samples:
        return 0
    stride = max(1, config.patch_samples - config.patch_overlap)
    return n_patches(n_times - config.patch_overlap, stride) * stride + config.patch_overlap


def _call(
    arguments: dict[str, Any], n_times: int, clip: float | None, model: nn.Module, batch: EEGBatch
) -> Tensor:
    signal = batch.signal if clip is None else batch.signal.clamp(-clip, clip)
    if n_times:
        signal = functional.pad(signal, (0, n_times - signal.shape[2]))
    return model(signal, **arguments)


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
