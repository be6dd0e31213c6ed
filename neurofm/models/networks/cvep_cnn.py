"""A small network for the window after a c-VEP frame, after Cabrera Castillos et al. 2023."""

from typing import Literal

from einops.layers.torch import Rearrange
from pydantic import PositiveInt
from torch import Tensor, nn

from neurofm.config.settings import Share
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.signal.trial_info import TrialInfo


@NETWORKS.register("cvep-cnn")
class CVEPCNNConfig(Architecture):
    """The c-VEP network's sizes.

    Attributes:
        n_spatial, n_temporal: Filters across the channels, and along time.
        hidden: The width of the dense layer.
        dropout: After each convolution.
    """

    type: Literal["cvep-cnn"]
    n_spatial: PositiveInt = 16
    n_temporal: PositiveInt = 8
    hidden: PositiveInt = 256
    dropout: Share = 0.25

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        return CVEPCNN(self, info)


class CVEPCNN(nn.Module):
    """Spatial filters, temporal filters on each, a convolution across both, and a dense layer."""

    def __init__(self, config: CVEPCNNConfig, info: TrialInfo) -> None:
        super().__init__()
        spatial, temporal = config.n_spatial, config.n_temporal
        reach = max(1, round(0.06 * info.sfreq / 2))  # so that a kernel spans about 0.12 s
        self.layers = nn.Sequential(
            nn.Conv1d(info.n_chans, spatial, 1, bias=False),
            nn.BatchNorm1d(spatial),
            nn.AvgPool1d(2),
            Rearrange("b s t -> b 1 s t"),
            *_stage(nn.Conv2d(1, temporal, (1, 2 * reach + 1), padding=(0, reach)), config),
            *_stage(nn.Conv2d(temporal, 4, 5, padding=2), config),
            Rearrange("b f s t -> b 1 (f s t)"),
            nn.Linear(4 * spatial * (info.n_times // 8), config.hidden),
            nn.LeakyReLU(0.3),
        )

    def forward(self, batch: EEGBatch) -> Tensor:
        return self.layers(batch.signal)


def _stage(layer: nn.Conv2d, config: CVEPCNNConfig) -> list[nn.Module]:
    norm = nn.BatchNorm2d(layer.out_channels)
    return [layer, norm, nn.LeakyReLU(0.3), nn.MaxPool2d((1, 2)), nn.Dropout(config.dropout)]
