"""The settings that every kind of network has, and the registry of those kinds."""

import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, SerializeAsAny

from neurofm.config.settings import Settings
from neurofm.config.strategies import Strategy
from neurofm.errors import InputError, suggestion
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from torch import Tensor, nn

    from neurofm.data.batch import EEGBatch
    from neurofm.models.network import Network


MontageKind = Literal["fixed", "any", "single"]

ARCHITECTURES = {
    "neurogpt": "neurofm.models.configs:NeuroGPTConfig",
    "bfm": "neurofm.models.configs:BFMConfig",
    "bfm-patch": "neurofm.models.configs:BFMPatchConfig",
    "anycap": "neurofm.models.configs:AnyCapConfig",
    "patch-mae": "neurofm.models.configs:PatchMAEConfig",
    "simpleconv": "neurofm.models.configs:SimpleConvConfig",
    "spdnet": "neurofm.models.configs:SPDNetConfig",
    "cvep-cnn": "neurofm.models.configs:CVEPCNNConfig",
    "braindecode": "neurofm.models.configs:BraindecodeConfig",
}
_OWN = "neurofm.models.custom:CustomConfig"
OBJECTIVES = {
    "next-token": "neurofm.objectives.next_token:NextToken",
    "next-token-ema": "neurofm.objectives.next_token:NextTokenEMA",
    "forecast": "neurofm.objectives.forecast:Forecast",
    "forecast-deciles": "neurofm.objectives.forecast:ForecastDeciles",
    "masked-waveform": "neurofm.objectives.masked:MaskedWaveform",
    "masked-power": "neurofm.objectives.masked:MaskedPower",
}
MASKED = ("masked-waveform", "masked-power")
SUPERVISED = "supervised"


class Architecture(Settings):
    """A model's `network` section. A backbone needs only `backbone` and `window_lengths`.

    Attributes:
        type: The kind of network, or the import path of your own class.
    """

    type: str

    # `fixed`: its recipe names the channels. `any`: it takes positions. `single`: one at a time.
    MONTAGE: ClassVar[MontageKind] = "fixed"
    # Trained weights keep their shapes and their meaning when these settings change.
    ADJUSTABLE: ClassVar[frozenset[str]] = frozenset()
    OBJECTIVES: ClassVar[tuple[str, ...]] = ()  # the unlabelled ones of ours that can pretrain it
    PREFIX: ClassVar[str] = (
        "encoder."  # before the names of the backbone's weights, in a classifier
    )

    @property
    def takes(self) -> MontageKind:
        """Its montage."""
        return self.MONTAGE

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        """The module to pretrain. It maps an `EEGBatch` to tokens (batch, token, width)."""
        raise InputError(f"A {self.type} network has no pretraining. Use finetune or benchmark.")

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        """The samples in a pretraining window, and the fewest real ones that are of use."""
        return round(4 * sfreq), round(4 * sfreq)

    def encode(self, backbone: "nn.Module", batch: "EEGBatch") -> "Tensor":
        """The backbone's tokens."""
        return backbone(batch)

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        return self.with_head(self.backbone(info.n_chans, info.sfreq), info)

    def with_head(self, backbone: "nn.Module", info: TrialInfo) -> "Network":
        from neurofm.models.network import PooledClassifier, example_batch

        return PooledClassifier(backbone, self.encode, example_batch(info), len(info.classes))

    def front_end(self, info: TrialInfo) -> dict[str, dict[str, Any]]:
        """Steps of a classical pipeline, which make the classifier's input from the trials."""
        return {}

    def standalone(self) -> Self:
        """The same kind of network with no front end, so that it takes signals."""
        return self

    def published_weights(self) -> str | None:
        """A Hub name or a folder with weights for the classifier's `model`."""
        return None

    @property
    def has_backbone(self) -> bool:
        return type(self).backbone is not Architecture.backbone


def _settings(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    kind = str(values.get("type"))
    if kind not in ARCHITECTURES and ":" not in kind:
        raise ValueError(
            f"its type '{kind}' is no `module:Class`. {suggestion(kind, ARCHITECTURES)}"
        )
    return pkgutil.resolve_name(ARCHITECTURES.get(kind, _OWN)).model_validate(values)


AnyArchitecture = Annotated[SerializeAsAny[Architecture], BeforeValidator(_settings)]
