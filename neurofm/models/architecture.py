"""The settings that every kind of network has, and the registry of those kinds."""

import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, SerializeAsAny

from neurofm.config.settings import Settings
from neurofm.errors import InputError, suggestion
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from torch import nn

    from neurofm.models.network import Network

Strategy = Literal["encoder", "encoder-gpt", "linear", "frozen-lr", "frozen-svm", "frozen-ts"]

_KINDS = {
    "neurogpt": "neurofm.models.neurogpt:NeuroGPTConfig",
    "bfm": "neurofm.models.bfm:BFMConfig",
    "simpleconv": "neurofm.models.simpleconv:SimpleConvConfig",
    "spdnet": "neurofm.models.spdnet:SPDNetConfig",
    "cvep-cnn": "neurofm.models.cvep_cnn:CVEPCNNConfig",
    "braindecode": "neurofm.models.braindecode:BraindecodeConfig",
}
_OWN = "neurofm.models.custom:CustomConfig"
OBJECTIVES = {
    "next-token": "neurofm.objectives.next_token:NextToken",
    "next-token-ema": "neurofm.objectives.next_token:NextTokenEMA",
    "forecast": "neurofm.objectives.forecast:Forecast",
}


class Architecture(Settings):
    """A model's `network` section."""

    type: str

    # Trained weights keep their shapes and their meaning when these settings change.
    ADJUSTABLE: ClassVar[frozenset[str]] = frozenset()
    OBJECTIVES: ClassVar[tuple[str, ...]] = ()  # those of ours that can pretrain it
    BY_CHANNEL: ClassVar[bool] = False  # it takes any montage and rate, a channel at a time

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        raise NotImplementedError

    def front_end(self, info: TrialInfo) -> dict[str, dict[str, Any]]:
        """Steps of a classical pipeline, which make the classifier's input from the trials."""
        return {}

    def published_weights(self) -> str | None:
        """A Hub name or a folder with weights for the classifier's `model`."""
        return None

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        """The module to pretrain. It maps signals to tokens (batch, token, width)."""
        raise NotImplementedError

    def window_lengths(self) -> tuple[int, int]:
        """The samples in a pretraining window, and the fewest real ones that are of use."""
        raise InputError(f"A {self.type} network has no pretraining. Use finetune or benchmark.")

    def as_saved(self, backbone: "nn.Module") -> "nn.Module":
        """The backbone under the names that its weights have in a classifier."""
        return backbone


def _settings(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    kind = str(values.get("type"))
    if kind not in _KINDS and ":" not in kind:
        raise ValueError(f"its type '{kind}' is no `module:Class`. {suggestion(kind, _KINDS)}")
    return pkgutil.resolve_name(_KINDS.get(kind, _OWN)).model_validate(values)


AnyArchitecture = Annotated[SerializeAsAny[Architecture], BeforeValidator(_settings)]
