"""Chronos's tokens: a series over its context's mean absolute value, in even bins."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.models.bfm.config import EOS, FIRST_BIN, PAD, BFMConfig


class Tokenizer(nn.Module):
    """Values past the outer bins saturate, and NaN is padding."""

    centres: Tensor
    edges: Tensor

    def __init__(self, config: BFMConfig) -> None:
        super().__init__()
        centres = torch.linspace(-config.limit, config.limit, config.n_tokens - FIRST_BIN)
        lowest = centres.new_tensor([-1e20])  # below this, Chronos gives the unused id 2
        self.register_buffer("centres", centres, persistent=False)
        edges = torch.cat([lowest, (centres[1:] + centres[:-1]) / 2])
        self.register_buffer("edges", edges, persistent=False)

    def scale(self, context: Tensor) -> Tensor:
        """(series, 1), for (series, time). It is 1 where there is nothing to scale by."""
        scale = context.abs().nansum(-1, keepdim=True) / (~context.isnan()).sum(-1, keepdim=True)
        return torch.where(scale > 0, scale, 1)

    def encode(self, values: Tensor, scale: Tensor) -> Tensor:
        """Ids (series, time + 1), which end in EOS."""
        ids = torch.bucketize((values / scale).contiguous(), self.edges, right=True) + FIRST_BIN - 1
        return functional.pad(torch.where(values.isnan(), PAD, ids), (0, 1), value=EOS)

    def decode(self, ids: Tensor, scale: Tensor) -> Tensor:
        return self.centres[(ids - FIRST_BIN).clamp(min=0)] * scale
