"""What networks over electrodes and time share: patches, their scale, and codes for places."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch


class Mask(NamedTuple):
    """The patches that a masked objective hides.

    Attributes:
        hidden: (batch, channel, patch), true where hidden.
        n_hidden: How many are, in every sample. To count them would wait for the device.
    """

    hidden: Tensor
    n_hidden: int

    def places(self) -> tuple[Tensor, Tensor]:
        """The numbers of each sample's visible patches and of its hidden ones, as (batch, n, 1)."""
        order = self.hidden.flatten(1).byte().argsort(dim=1, stable=True)[..., None]
        return order[:, : -self.n_hidden], order[:, -self.n_hidden :]


def n_patches(n_times: int, size: int) -> int:
    """How many patches cover a signal. The last sample of an inclusive window starts none."""
    return max(1, math.ceil((n_times - 1) / size))


def patches_of(signal: Tensor, size: int) -> Tensor:
    """Signals (..., time) as (..., patch, size), padded with zeros to whole patches."""
    count = n_patches(signal.shape[-1], size)
    return functional.pad(signal, (0, count * size - signal.shape[-1])).unflatten(-1, (count, size))


def scaled(signal: Tensor) -> Tensor:
    """Each window (batch, channel, time) over its median channel's spread, clipped at 15."""
    spreads = signal.std(2).sort(1).values  # ONNX has no median
    median = spreads[:, spreads.shape[1] // 2, None, None]
    return (signal / median.clamp(min=1e-6)).clamp(-15, 15)


def sinusoids(values: Tensor, width: int, shortest: float, longest: float) -> Tensor:
    """Values (...) as (..., width): sines and cosines, with periods spread evenly in the log."""
    steps = torch.arange(width // 2, device=values.device) / max(1, width // 2 - 1)
    angles = values[..., None] * (2 * math.pi / shortest * (shortest / longest) ** steps)
    return torch.cat([angles.sin(), angles.cos()], dim=-1)


def place_codes(positions: Tensor, width: int) -> Tensor:
    """Positions (..., 3) in metres as (..., 3 x width)."""
    return sinusoids(positions, width, 0.04, 0.8).flatten(-2)


def tokens_of_padded(backbone: nn.Module, batch: EEGBatch) -> Tensor:
    """Each sample's tokens as they would be with no padding, followed by zeros."""
    rows, parts = zip(*((at, backbone(part)) for at, part in batch.unpadded()), strict=True)
    tokens = nn.utils.rnn.pad_sequence([each for part in parts for each in part], batch_first=True)
    return tokens[torch.cat(rows).argsort()]
