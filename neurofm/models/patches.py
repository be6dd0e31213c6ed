"""What networks over patches share: their scale, codes for places, and a transformer block."""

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


class Block(nn.Module):
    """Full attention and a GEGLU layer, each after an RMS norm."""

    def __init__(self, width: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        inner, self.n_heads, self.dropout = 8 * width // 3, n_heads, nn.Dropout(dropout)
        self.attention_norm, self.feed_norm = nn.RMSNorm(width, 1e-6), nn.RMSNorm(width, 1e-6)
        self.qkv, self.mix = nn.Linear(width, 3 * width, False), nn.Linear(width, width, False)
        self.expand, self.contract = (
            nn.Linear(width, 2 * inner, False),
            nn.Linear(inner, width, False),
        )

    def forward(self, tokens: Tensor) -> Tensor:
        qkv = self.qkv(self.attention_norm(tokens)).unflatten(2, (3, self.n_heads, -1))
        query, key, value = qkv.permute(2, 0, 3, 1, 4).unbind()
        attended = functional.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.dropout(self.mix(attended.transpose(1, 2).flatten(2)))
        content, gate = self.expand(self.feed_norm(tokens)).chunk(2, dim=2)
        return tokens + self.dropout(self.contract(content * functional.gelu(gate)))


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
    # With a plain index, each number of channels would be compiled anew.
    middle = spreads.new_full((1,), spreads.shape[1] // 2, dtype=torch.long)
    median = spreads.index_select(1, middle)[..., None]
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
