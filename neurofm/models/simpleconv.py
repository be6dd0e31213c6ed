"""EEG-SimpleConv (El Ouahidi et al. 2024): plain one-dimensional convolutions."""

from torch import Tensor, nn

from neurofm.data.batch import EEGBatch
from neurofm.models.configs import SimpleConvConfig
from neurofm.models.network import Network, signal_of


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
