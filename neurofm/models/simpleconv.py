"""EEG-SimpleConv (El Ouahidi et al. 2024): plain one-dimensional convolutions."""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import Architecture
from neurofm.models.network import Network, signal_of
from neurofm.signal.trial_info import TrialInfo


class SimpleConvConfig(Architecture):
    """EEG-SimpleConv's sizes. The paper's resampling is left to the recipe, to be done once.

    Attributes:
        width: Filters in the first convolution. Each later block has 1.414 times as many.
        n_blocks: Pairs of convolutions, each of which halves the length.
        kernel_samples: The length of each filter.
    """

    type: Literal["simpleconv"]
    width: PositiveInt = 64
    n_blocks: PositiveInt = 2
    kernel_samples: PositiveInt = 8

    PREFIX = ""

    def backbone(self, n_chans: int, sfreq: float) -> "SimpleConvBackbone":
        return SimpleConvBackbone(self, n_chans)

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "SimpleConv":
        return SimpleConv(self, info.n_chans, len(info.classes))


class SimpleConvBackbone(nn.Module):
    """The convolutions. They give a token for each remaining time step."""

    def __init__(self, config: SimpleConvConfig, n_chans: int) -> None:
        super().__init__()
        width, kernel = config.width, config.kernel_samples
        self.stem = nn.Sequential(*_convolution(n_chans, width, kernel), nn.ReLU(inplace=True))
        self.blocks = nn.ModuleList()
        for number in range(config.n_blocks):
            before, width = width, int(1.414 * width) if number else width
            first = (
                *_convolution(before, width, kernel),
                nn.MaxPool2d((1, 2)),
                nn.ReLU(inplace=True),
            )
            second = *_convolution(width, width, kernel), nn.ReLU(inplace=True)
            self.blocks.append(nn.Sequential(*first, *second))
        self.width = width

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        return _tokens(self.stem, self.blocks, signal_of(trials))


class SimpleConv(Network):
    """The convolutions, the mean over time, and a linear head."""

    def __init__(self, config: SimpleConvConfig, n_chans: int, n_outputs: int) -> None:
        super().__init__()
        backbone = SimpleConvBackbone(config, n_chans)
        self.stem, self.blocks = backbone.stem, backbone.blocks
        self.head = nn.Linear(backbone.width, n_outputs)

    def tokens(self, batch: EEGBatch) -> Tensor:
        return _tokens(self.stem, self.blocks, batch.signal)


def _tokens(stem: nn.Module, blocks: nn.ModuleList, signal: Tensor) -> Tensor:
    # As an image of one row with its channels last, which oneDNN convolves with no reordering.
    x = stem(signal.mT.contiguous()[:, None].permute(0, 3, 1, 2))
    for block in blocks:
        x = block(x)
    return x.permute(0, 2, 3, 1).flatten(1, 2)  # so that its gradient has its channels last too


def _convolution(n_in: int, n_out: int, kernel: int) -> tuple[nn.Module, nn.Module]:
    layer = nn.Conv2d(n_in, n_out, (1, kernel), padding=(0, kernel // 2), bias=False)
    return layer, nn.BatchNorm2d(n_out)
