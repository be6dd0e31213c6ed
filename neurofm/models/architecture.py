"""The settings that every kind of network has, and the registry of those kinds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, SerializeAsAny

from neurofm.config.registry import Registry
from neurofm.config.settings import Settings
from neurofm.config.strategies import Strategy
from neurofm.errors import InputError, suggestion
from neurofm.preprocessing.input_spec import MontageKind
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from torch import Tensor, nn

    from neurofm.data.batch import EEGBatch

NETWORKS = Registry("neurofm.models.networks")
CUSTOM = "custom"
"""Stands in the registry for every import path."""
_WINDOW_SECONDS = 4


class Architecture(Settings):
    """A model's `network` section, which builds its layers. A backbone needs only `backbone`.

    Attributes:
        type: The kind of network, or the import path of your own class.
    """

    type: str

    # `fixed`: its recipe names the channels. `any`: it takes positions. `single`: one at a time.
    # `own`: it pretrains on any cap, and a classifier keeps to the one that it was fitted on.
    MONTAGE: ClassVar[MontageKind] = "fixed"
    # Trained weights keep their shapes and their meaning when these settings change.
    ADJUSTABLE: ClassVar[frozenset[str]] = frozenset()
    TRIMS_BACKBONE: ClassVar[bool] = False  # a classifier's lacks parts that pretraining needs
    HAS_GPT: ClassVar[bool] = False  # for the strategy encoder-gpt
    TAKES_ANY_TRIALS: ClassVar[bool] = False  # so a new classifier need not be tried on some
    FITS_IN_ONE_PASS: ClassVar[bool] = False  # it gives a decoder, and has no tokens

    @property
    def montage_kind(self) -> MontageKind:
        """Whether the network needs fixed channels, any cap, or one channel at a time."""
        return self.MONTAGE

    @property
    def has_backbone(self) -> bool:
        """Whether it can be built with no task, to be pretrained."""
        return type(self).backbone is not Architecture.backbone

    @property
    def gives_logits(self) -> bool:
        """Whether its layers end in a head of their own, so that `encode` gives logits."""
        return False

    @property
    def reads_mean_token(self) -> bool:
        """Whether its own head reads what the heads of labelled pretraining do."""
        return type(self).head_input is Architecture.head_input and not self.gives_logits

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        """The module to pretrain. It maps an `EEGBatch` to tokens (batch, token, width)."""
        raise InputError(f"A {self.type} network has no pretraining. Use finetune or benchmark.")

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        """The samples in a pretraining window, and the fewest real ones that are of use."""
        return round(_WINDOW_SECONDS * sfreq), round(_WINDOW_SECONDS * sfreq)

    def encode(self, backbone: Any, batch: "EEGBatch") -> "Tensor":
        """The backbone's tokens."""
        return backbone(batch)

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> "nn.Module":
        """A classifier's backbone. It may lack the parts that only pretraining uses."""
        return self.backbone(info.n_chans, info.sfreq)

    def head(self, backbone: Any, info: TrialInfo) -> "nn.Module | None":
        """Its own head. With None, that is one linear layer."""
        return None

    def head_input(self, backbone: Any, batch: "EEGBatch") -> "Tensor":
        """What its own head reads, as (batch, width)."""
        return self.encode(backbone, batch).mean(1)

    def time_steps(self, backbone: Any, batch: "EEGBatch") -> "Tensor":
        """The vectors (batch, step, width) whose covariance a classical head takes."""
        return self.encode(backbone, batch)

    def front_end(self, info: TrialInfo) -> dict[str, dict[str, Any]]:
        """Steps of a classical pipeline, which make the classifier's input from the trials."""
        return {}

    def standalone(self) -> Self:
        """The same kind of network with no front end, so that it takes signals."""
        return self

    def published_weights(self) -> str | None:
        """A Hub name or a folder with weights for the classifier's backbone."""
        return None


def _settings(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    kind = str(values.get("type"))
    if ":" not in kind and kind not in NETWORKS:
        known = set(NETWORKS) - {CUSTOM}
        raise ValueError(f"its type '{kind}' is no `module:Class`. {suggestion(kind, known)}")
    return NETWORKS[CUSTOM if ":" in kind else kind].model_validate(values)


AnyArchitecture = Annotated[SerializeAsAny[Architecture], BeforeValidator(_settings)]
