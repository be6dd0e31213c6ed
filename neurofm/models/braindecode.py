"""Any of braindecode's networks, by its class's name."""

import warnings
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from neurofm.errors import InputError, suggestion
from neurofm.imports import accepted, call, optional
from neurofm.models.architecture import Architecture, Strategy
from neurofm.models.network import Whole
from neurofm.settings import Options
from neurofm.signal.context import Context


class BraindecodeConfig(Architecture):
    """`weights` is a folder or a Hub name, with weights for the class under these `options`."""

    type: Literal["braindecode"]
    name: str
    options: Options
    weights: str | None = None

    def classifier(self, context: Context, strategy: Strategy) -> Whole:
        known = optional("braindecode.models.util", "braindecode", self.name).models_dict
        if self.name not in known:
            raise InputError(f"braindecode has no {self.name}. {suggestion(self.name, known)}")
        path = f"braindecode.models:{self.name}"
        facts = {
            "n_chans": context.n_chans,
            "n_outputs": len(context.classes),
            "n_times": context.n_times,
            "sfreq": context.sfreq,
            "chs_info": _channels(context),
        }
        with warnings.catch_warnings():
            # Some networks would shrink their kernels to fit, and so be another network.
            warnings.filterwarnings("error", ".*is smaller than the minimum required")
            model = call(path, **accepted(path, facts) | self.options)
        return Whole(
            model, context, **accepted(f"{path}.forward", {"ch_names": list(context.channels)})
        )

    def published_weights(self) -> str | None:
        return self.weights


def _channels(context: Context) -> list[dict[str, Any]]:
    """As in MNE's `info["chs"]`, for the networks that go by name or by position."""
    rows = zip_longest(context.channels, context.positions)
    return [
        {"ch_name": name, "kind": 2, "loc": np.pad(place or [np.nan] * 3, (0, 9))}
        for name, place in list(rows) * context.n_bands
    ]
