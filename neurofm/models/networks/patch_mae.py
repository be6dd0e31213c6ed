"""A masked autoencoder over channel-by-time patches, after REVE and Guetschel et al. 2026."""

from typing import Literal, Self

import torch
from pydantic import PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from neurofm.config.settings import Share
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.patches import (
    Block,
    Mask,
    patches_of,
    place_codes,
    scaled,
    sinusoids,
    tokens_of_padded,
)


@NETWORKS.register("patch-mae")
class PatchMAEConfig(Architecture):
    """The masked autoencoder's sizes. A token is one patch of one channel.

    Attributes:
        patch_samples: The length of a patch.
        width, n_layers, n_heads: Of the encoder. The width must divide by 8, and by the heads.
        decoder_layers: Of the decoder, which only pretraining uses.
        dropout: After attention and after each feed-forward layer.
        window_seconds: The length of a pretraining window.
    """

    type: Literal["patch-mae"]
    patch_samples: PositiveInt = 200
    width: PositiveInt = 512
    n_layers: PositiveInt = 4
    n_heads: PositiveInt = 8
    decoder_layers: PositiveInt = 2
    dropout: Share = 0.0
    window_seconds: PositiveFloat = 30

    MONTAGE = "any"
    ADJUSTABLE = frozenset({"decoder_layers", "dropout", "window_seconds"})

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return PatchMAE(self)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return round(self.window_seconds * sfreq), round(self.window_seconds * sfreq)

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.width % 8 or self.width % self.n_heads:
            raise ValueError(f"width is {self.width}, and must divide by 8 and by n_heads.")
        return self


class PatchMAE(nn.Module):
    """The encoder: a transformer over the patches, each told its electrode's place and its time."""

    def __init__(self, config: PatchMAEConfig) -> None:
        super().__init__()
        self.config, self.patch_samples = config, config.patch_samples
        self.embed = nn.Linear(config.patch_samples, config.width)
        self.blocks = nn.ModuleList(
            Block(config.width, config.n_heads, config.dropout) for _ in range(config.n_layers)
        )
        self.norm = nn.RMSNorm(config.width, 1e-6)

    def forward(self, batch: EEGBatch, mask: Mask | None = None) -> Tensor:
        """A token for each patch, channel by channel. A hidden one is never computed."""
        if batch.is_padded:
            return tokens_of_padded(self, batch)
        patches = patches_of(scaled(batch.signal), self.patch_samples)
        places = _places(batch.positions, patches.shape[2], self.config.width)
        patches = patches.flatten(1, 2)
        if mask is not None:
            visible, _ = mask.places()
            patches, places = (_taken(each, visible) for each in (patches, places))
        tokens = self.embed(patches) + places
        for block in self.blocks:
            tokens = block(tokens)
        return self.norm(tokens)

    def decoder(self, n_values: int) -> "PatchDecoder":
        return PatchDecoder(self.config, n_values)


class PatchDecoder(nn.Module):
    """Guesses each hidden patch's values, from the encoder's tokens and a query for its place."""

    def __init__(self, config: PatchMAEConfig, n_values: int) -> None:
        super().__init__()
        self.query = nn.Parameter(torch.zeros(config.width))
        self.blocks = nn.ModuleList(
            Block(config.width, config.n_heads, config.dropout)
            for _ in range(config.decoder_layers)
        )
        self.norm, self.values = nn.RMSNorm(config.width, 1e-6), nn.Linear(config.width, n_values)

    def forward(self, tokens: Tensor, positions: Tensor, mask: Mask) -> Tensor:
        """(batch, channel, patch, value), with zeros for the visible patches."""
        places, (_, hidden) = (
            _places(positions, mask.hidden.shape[2], len(self.query)),
            mask.places(),
        )
        both = torch.cat([tokens, self.query + _taken(places, hidden)], dim=1)
        for block in self.blocks:
            both = block(both)
        guesses = self.values(self.norm(both[:, tokens.shape[1] :]))
        empty = guesses.new_zeros((*places.shape[:2], guesses.shape[2]))
        return empty.scatter(1, hidden.expand_as(guesses), guesses).view(*mask.hidden.shape, -1)


def _taken(tokens: Tensor, numbers: Tensor) -> Tensor:
    """Each sample's tokens with some numbers. `take_along_dim` would be compiled for each cap."""
    return tokens.gather(1, numbers.expand(-1, -1, tokens.shape[2]))


def _places(positions: Tensor, n_patches: int, width: int) -> Tensor:
    """(batch, channel x patch, width): fixed sinusoids of x, y, z and time, a quarter each."""
    where = place_codes(positions, width // 4)[:, :, None].expand(-1, -1, n_patches, -1)
    when = sinusoids(torch.arange(n_patches, device=positions.device), width // 4, 4, 400)
    return torch.cat([where, when.expand(*where.shape[:2], -1, -1)], dim=3).flatten(1, 2)
