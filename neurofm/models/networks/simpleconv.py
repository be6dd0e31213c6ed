"""EEG-SimpleConv (El Ouahidi et al. 2024): plain one-dimensional convolutions."""

from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from neurofm.data.batch import EEGBatch, signal_of
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.convolution import TimeConvolution


@NETWORKS.register("simpleconv")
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

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return SimpleConv(self, n_chans)


class SimpleConv(nn.Module):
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
        # As an image of one row with its channels last, which oneDNN convolves with no reordering.
        x = self.stem(signal_of(trials).mT.contiguous()[:, None].permute(0, 3, 1, 2))
        for block in self.blocks:
            x = block(x)
        return x.permute(0, 2, 3, 1).flatten(1, 2)  # so that its gradient has its channels last too


def _convolution(n_in: int, n_out: int, kernel: int) -> tuple[nn.Module, nn.Module]:
    return TimeConvolution(n_in, n_out, kernel), nn.BatchNorm2d(n_out)
