"""Any of braindecode's networks, by its class's name."""

import warnings
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from neurofm.config.imports import accepted, call, optional
from neurofm.config.settings import Options
from neurofm.errors import InputError, suggestion
from neurofm.models.architecture import Architecture, Strategy
from neurofm.models.network import WrappedClassifier
from neurofm.signal.trial_info import TrialInfo


class BraindecodeConfig(Architecture):
    """A braindecode class and its `options`. `weights` is a folder or a Hub name to start from."""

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
        return WrappedClassifier(
            model, info, **accepted(f"{path}.forward", {"ch_names": list(info.channels)})
        )

    def published_weights(self) -> str | None:
        return self.weights


def _channels(info: TrialInfo) -> list[dict[str, Any]]:
    """As in MNE's `info["chs"]`, for the networks that go by name or by position."""
    rows = zip_longest(info.channels, info.positions)
    return [
        {"ch_name": name, "kind": 2, "loc": np.pad(place or [np.nan] * 3, (0, 9))}
        for name, place in list(rows) * info.n_bands
    ]
