"""A convolution along time that trains faster on a CPU, by overlap-save."""

import math
from functools import cache, lru_cache

import torch
from torch import Tensor, nn
from torch.nn import functional

# Under these sizes, the plain convolution is as fast.
_FEWEST_WEIGHTS, _FEWEST_OUTPUTS, _SHORTEST_KERNEL = 2**14, 512, 6


class TimeConvolution(nn.Conv2d):
    """Convolves (batch, channel, 1, time), padded by half a kernel on each side, with no bias."""

    def __init__(self, n_in: int, n_out: int, kernel: int) -> None:
        super().__init__(n_in, n_out, (1, kernel), padding=(0, kernel // 2), bias=False)

    def forward(self, x: Tensor) -> Tensor:
        if not self._gains_by_blocks(x):
            return super().forward(x)
        signal = x.permute(0, 2, 3, 1).flatten(1, 2)
        return overlap_save(signal, self.weight.flatten(2))[:, None].permute(0, 3, 1, 2)

    def _gains_by_blocks(self, x: Tensor) -> bool:
        if not self.training or x.device.type != "cpu" or torch.compiler.is_compiling():
            return False
        return (
            not torch.is_autocast_enabled("cpu")  # 16 bits are too few for the transforms
            and self.weight.numel() >= _FEWEST_WEIGHTS
            and self.kernel_size[1] >= _SHORTEST_KERNEL
            and len(x) * x.shape[3] >= _FEWEST_OUTPUTS
        )


def overlap_save(signal: Tensor, kernels: Tensor) -> Tensor:
    """Convolve (batch, time, channel) with kernels (filter, channel, tap), padded by half of one.

    The signal is cut into overlapping blocks, and each is multiplied in the frequency domain. The
    blocks are so short that their Fourier transforms are plain matrix products.
    """
    size, n_times, n_chans = signal.shape
    n_filters, _, n_taps = kernels.shape
    of_block, of_kernel, back = (each.to(signal.dtype) for each in _transforms(n_taps))
    length, hop, before = of_block.shape[1], len(back), n_taps // 2
    n_outputs = n_times + 2 * before - n_taps + 1
    n_blocks = math.ceil(n_outputs / hop)
    padded = functional.pad(signal, (0, 0, before, n_blocks * hop + n_taps - 1 - n_times - before))

    into_blocks, out_of_blocks = _rows(size, n_outputs, length, hop)
    blocks = padded.flatten(0, 1).index_select(0, into_blocks)
    spectra = (of_block @ blocks.view(length, -1)).view(len(of_block), -1, n_chans)
    gains = (of_kernel @ kernels.flatten(0, 1).T).view(-1, n_filters, n_chans)
    outputs = (back @ (spectra @ gains.mT).flatten(1)).view(-1, n_filters)
    return outputs.index_select(0, out_of_blocks).view(size, n_outputs, n_filters)


@lru_cache(maxsize=64)
def _rows(size: int, n_outputs: int, length: int, hop: int) -> tuple[Tensor, Tensor]:
    """What orders a padded batch's samples by (place in the block, trial, block), and back."""
    n_blocks, trials = math.ceil(n_outputs / hop), torch.arange(size)[:, None]
    starts = trials * ((n_blocks - 1) * hop + length) + hop * torch.arange(n_blocks)
    into_blocks = torch.arange(length)[:, None, None] + starts
    times = torch.arange(n_outputs)
    out_of_blocks = (times % hop * size + trials) * n_blocks + times // hop
    return into_blocks.flatten(), out_of_blocks.flatten()


@cache
def _transforms(n_taps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Real matrices: to the spectrum of a block, to that of a kernel, and back to the outputs.

    Gauss's trick makes a complex product (a + ib)(c + id) from three real ones: (a + b) c,
    a (d - c) and b (c + d). So each frequency has three rows, but for 0 Hz, which needs only one.
    """
    length = 3 * n_taps | 1  # it is odd, so that no frequency lies at the Nyquist rate
    times = torch.arange(length, dtype=torch.float64)
    angles = 2 * math.pi / length * times[: length // 2 + 1, None] * times
    cos, sin = angles.cos(), angles.sin()
    of_block = torch.cat([cos - sin, cos[1:], -sin[1:]])
    of_kernel = torch.cat([cos, (sin - cos)[1:], (cos + sin)[1:]])[:, :n_taps]
    back = torch.cat([cos[:1] / 2, (cos - sin)[1:], -sin[1:], -cos[1:]]) * 2 / length
    return of_block, of_kernel, back[:, : length - n_taps + 1].T.contiguous()
