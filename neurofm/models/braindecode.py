"""Any of braindecode's networks, by its class's name."""

import warnings
from functools import partial
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from neurofm.config.imports import accepted, call, optional
from neurofm.config.settings import Options
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, suggestion
from neurofm.models.architecture import Architecture
from neurofm.models.network import WrappedClassifier
from neurofm.signal.trial_info import TrialInfo


class BraindecodeConfig(Architecture):
    """One of braindecode's networks.

    Attributes:
        name: Its class.
        options: Its arguments.
        weights: A folder or a Hub name, with weights for the class under these options.
    """

    type: Literal["braindecode"]
    name: str
    options: Options
    weights: str | None = None

    def classifier(self, info: TrialInfo, strategy: Strategy) -> WrappedClassifier:
        known = optional("braindecode.models.util", "braindecode", self.name).models_dict
        if self.name not in known:
            raise InputError(f"braindecode has no {self.name}. {suggestion(self.name, known)}")
        path = f"braindecode.models:{self.name}"
        facts = {
            "n_chans": info.n_chans,
            "n_outputs": len(info.classes),
            "n_times": info.n_times,
            "sfreq": info.sfreq,
            "chs_info": _channels(info),
        }
        with warnings.catch_warnings():
            # Some networks would shrink their kernels to fit, and so be another network.
            warnings.filterwarnings("error", ".*is smaller than the minimum required")
            model = call(path, **accepted(path, facts) | self.options)
        arguments = accepted(f"{path}.forward", {"ch_names": list(info.channels)})
        return WrappedClassifier(model, info, partial(_call, arguments))

    def published_weights(self) -> str | None:
        return self.weights


def _call(arguments: dict[str, Any], model: nn.Module, batch: EEGBatch) -> Tensor:
    return model(batch.signal, **arguments)


def _channels(info: TrialInfo) -> list[dict[str, Any]]:
    """As in MNE's `info["chs"]`, for the networks that go by name or by position."""
    rows = zip_longest(info.channels, info.positions)
    return [
        {"ch_name": name, "kind": 2, "loc": np.pad(place or [np.nan] * 3, (0, 9))}
        for name, place in list(rows) * info.n_bands
    ]
