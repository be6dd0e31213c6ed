"""AnyCap: positions become spatial filters, then waveforms and band powers, then a body over time.

Only the filters touch the electrodes, so the cost is linear in their number.
"""

import math
from typing import Literal

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.settings import Share
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.patches import Mask, n_patches, place_codes, tokens_of_padded

_STEP_SECONDS, _STEPS_IN_PATCH = 0.25, 4
_HIGHEST = 45  # Hz
_FLOOR = 0.05  # of a band's power, where the filters' mean square is 1
_PLACE_WIDTH = 64
N_POOLINGS = 4  # parts of a token, each with its own weights over time
_TIME_VARIANCE = 0.8  # in steps squared


@NETWORKS.register("anycap")
class AnyCapConfig(Architecture):
    """AnyCap's sizes. It gives a token for each quarter of a second.

    Attributes:
        n_filters: Spatial filters.
        bands: Around where each filter's bands start out, in Hz. Their shapes are learned.
        n_waveforms: Linear features of each filter's signal, for each step.
        width: Of a token. It must divide by 4.
        n_blocks: Blocks over time. Each looks twice as far as the one before.
        timed_steps: The first steps, which are told their time, as evoked responses need.
        dropout: Of the features, and inside each block.
        window_seconds: The length of a pretraining window.
    """

    type: Literal["anycap"]
    n_filters: PositiveInt = 24
    bands: tuple[PositiveFloat, ...] = Field((5, 11, 18, 27), min_length=1)
    n_waveforms: NonNegativeInt = 2
    width: PositiveInt = Field(48, multiple_of=N_POOLINGS)
    n_blocks: NonNegativeInt = 1
    timed_steps: NonNegativeInt = 16
    dropout: Share = 0.1
    window_seconds: PositiveFloat = 4

    MONTAGE = "any"
    ADJUSTABLE = frozenset({"dropout", "window_seconds"})

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return AnyCap(self, sfreq)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return round(self.window_seconds * sfreq), round(self.window_seconds * sfreq)


class AnyCap(nn.Module):
    """The backbone. Its tokens are weighted over time, so that their mean is a learned pooling."""

    def __init__(self, config: AnyCapConfig, sfreq: float) -> None:
        super().__init__()
        self.filters, self.features = SpatialFilters(config.n_filters), Features(config, sfreq)
        self.patch_samples = _STEPS_IN_PATCH * self.features.step
        self.dropout = nn.Dropout(config.dropout)
        self.embed = nn.Linear(self.features.width, config.width)
        self.times = nn.Parameter(0.15 * torch.randn(config.timed_steps, config.width))
        self.blocks = nn.ModuleList(
            Block(config.width, 2**number, config.dropout) for number in range(config.n_blocks)
        )
        self.salience = nn.Linear(config.width, N_POOLINGS, bias=False)
        nn.init.zeros_(self.salience.weight)

    def forward(self, batch: EEGBatch, mask: Mask | None = None) -> Tensor:
        """Tokens (batch, step, width). What the mask hides is not read."""
        if batch.is_padded:
            return tokens_of_padded(self, batch)
        signal, present = batch.signal, batch.channel_mask
        if mask is not None:
            hidden = mask.hidden
            patch_of = torch.arange(signal.shape[2], device=signal.device) // self.patch_samples
            signal = signal * ~hidden[..., patch_of.clamp(max=hidden.shape[2] - 1)]
            present = ~hidden.all(2)
        sources = self.filters(batch.positions, present).mT @ signal
        tokens = self.embed(self.dropout(self.features(sources)))
        steps = torch.arange(tokens.shape[1], device=tokens.device)
        lags = steps[:, None] - torch.arange(len(self.times), device=tokens.device)
        # A Gaussian shares each step's code with its neighbours, as a response's latency varies.
        nearness = (-0.5 / _TIME_VARIANCE * lags.square().clamp(max=32)).exp()  # no denormals
        tokens = tokens + nearness @ self.times
        for block in self.blocks:
            tokens = block(tokens)
        # Reconstruction needs every step, so it must not teach the pooling to prefer some.
        weights = (self.salience(tokens) * (mask is None)).softmax(1) * tokens.shape[1]
        return (tokens.unflatten(2, (N_POOLINGS, -1)) * weights[..., None]).flatten(2)

    def decoder(self, n_values: int) -> "ElectrodeDecoder":
        return ElectrodeDecoder(self.embed.out_features, n_values)


class SpatialFilters(nn.Module):
    """A cap's spatial filters, as (batch, channel, filter), each of unit length.

    Each is a bump around a place on the scalp, plus a learned function of each electrode's position
    and of the cap as a whole. The bumps start evenly spread, so the untrained network is of use.
    """

    frequencies: Tensor

    def __init__(self, n_filters: int) -> None:
        super().__init__()
        number = torch.arange(n_filters) + 0.5
        up, turn = 1 - 1.1 * number / n_filters, number * math.pi * (3 - math.sqrt(5))
        out = (1 - up.square()).sqrt()
        spiral = [0.8 * out * turn.cos(), 0.95 * out * turn.sin() + 0.15, 0.95 * up + 0.45]
        # In tenths of a metre, which suits the learning rate. Flat, so that they do not decay.
        self.centres = nn.Parameter(torch.stack(spiral, dim=1).flatten())
        self.log_radii = nn.Parameter(torch.full((n_filters,), math.log(0.25)))
        self.register_buffer("frequencies", 15 * torch.randn(3, _PLACE_WIDTH // 2))  # rad/m
        self.place = nn.Linear(_PLACE_WIDTH, _PLACE_WIDTH)
        self.cap = nn.Linear(_PLACE_WIDTH, _PLACE_WIDTH, bias=False)
        self.mix, self.shape = (nn.Linear(_PLACE_WIDTH, n) for n in (_PLACE_WIDTH, n_filters))
        with torch.no_grad():
            self.shape.weight.mul_(0.1)
            self.shape.bias.zero_()

    def forward(self, positions: Tensor, present: Tensor) -> Tensor:
        offsets = 10 * positions[:, :, None] - self.centres.view(-1, 3)
        present = present[..., None]
        heights = -0.5 * offsets.square().sum(3) / (2 * self.log_radii).exp() - 1e4 * ~present
        bumps = (heights - heights.amax(1, keepdim=True)).clamp(min=-20).exp()  # no denormals
        angles = positions @ self.frequencies
        places = functional.gelu(self.place(torch.cat([angles.sin(), angles.cos()], dim=2)))
        cap = (places * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)
        shapes = self.shape(functional.gelu(self.mix(places + self.cap(cap))))
        return functional.normalize((bumps + shapes) * present, dim=1)


class Features(nn.Module):
    """Each filtered signal's band powers and waveforms, in windows of two steps.

    Powers are relative to the mean over the filters, so they are centred in whichever band a task
    has, with no statistics of the training data.
    """

    fourier: Tensor

    def __init__(self, config: AnyCapConfig, sfreq: float) -> None:
        super().__init__()
        self.step = max(2, round(_STEP_SECONDS * sfreq))
        size, n_bands = 2 * self.step, len(config.bands)
        times = torch.arange(size)[:, None] + 0.5
        taper = (math.pi * times / size).sin() / math.sqrt(self.step)
        cycles = torch.arange(1, 1 + max(1, min(self.step, int(_HIGHEST * size / sfreq))))
        angles = 2 * math.pi * times * cycles / size
        self.register_buffer("fourier", taper * torch.cat([angles.cos(), angles.sin()], 1), False)
        # Each filter's bands are a little off the others', so that together they resolve a peak.
        centres = torch.tensor(config.bands).log()
        centres = centres + 0.8 / n_bands * torch.randn(config.n_filters, 1, n_bands)
        distances = (cycles[:, None] * sfreq / size).log() - centres
        logits = -0.5 * (2.5 * n_bands * distances).square()
        logits = (logits - logits.amax(1, keepdim=True)).clamp(min=-6)
        self._shape, self.bands = logits.shape, nn.Parameter(logits.flatten())
        self.waveforms = nn.Parameter(taper * torch.randn(size, config.n_waveforms))
        self.width = config.n_filters * (n_bands + config.n_waveforms) + n_bands

    def forward(self, sources: Tensor) -> Tensor:
        """(batch, filter, time) to (batch, step, feature)."""
        n_steps, before = n_patches(sources.shape[2], self.step), self.step // 2
        after = (n_steps + 1) * self.step - before - sources.shape[2]
        sources = sources / sources.float().square().mean((1, 2), keepdim=True).add(1e-12).sqrt()
        halves = functional.pad(sources, (before, after)).unflatten(2, (-1, self.step))
        windows = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], dim=3)
        spectra, bands = windows @ self.fourier, self.bands.view(self._shape).softmax(1)
        powers = ((spectra * spectra) @ bands.repeat(1, 2, 1)).mT.flatten(1, 2)
        powers = functional.avg_pool1d(powers.float(), 3, 1, 1, count_include_pad=False)
        logs = (powers + _FLOOR).log().unflatten(1, (sources.shape[1], -1))
        mean, waveforms = logs.mean(1, keepdim=True), (windows @ self.waveforms).mT
        parts = 2 * (logs - mean), 0.3 * mean, waveforms
        return torch.cat([each.flatten(1, 2) for each in parts], dim=1).mT


class Block(nn.Module):
    """A residual layer over each token and the two that lie `reach` steps away."""

    def __init__(self, width: int, reach: int, dropout: float) -> None:
        super().__init__()
        self.reach, self.dropout = reach, nn.Dropout(dropout)
        self.expand, self.contract = nn.Linear(3 * width, width), nn.Linear(width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        normed = functional.layer_norm(tokens, tokens.shape[2:])
        padded = functional.pad(normed, (0, 0, self.reach, self.reach))
        around = torch.cat([padded[:, : -2 * self.reach], normed, padded[:, 2 * self.reach :]], 2)
        return tokens + self.contract(self.dropout(functional.gelu(self.expand(around))))


class ElectrodeDecoder(nn.Module):
    """Guesses each patch's values: an electrode's position chooses what to read from the tokens."""

    def __init__(self, width: int, n_values: int) -> None:
        super().__init__()
        self.content = nn.Linear(_STEPS_IN_PATCH * width, 2 * width)
        self.place = nn.Sequential(nn.Linear(48, width), nn.GELU(), nn.Linear(width, 2 * width))
        self.values = nn.Linear(2 * width, n_values)

    def forward(self, tokens: Tensor, positions: Tensor, mask: Mask) -> Tensor:
        """(batch, channel, patch, value). The last token stands for any steps that are missing."""
        steps = torch.arange(_STEPS_IN_PATCH * mask.hidden.shape[2], device=tokens.device)
        by_patch = tokens[:, steps.clamp(max=tokens.shape[1] - 1)].unflatten(
            1, (-1, _STEPS_IN_PATCH)
        )
        content, place = self.content(by_patch.flatten(2)), self.place(place_codes(positions, 16))
        return self.values((1 + content[:, None]) * place[:, :, None])
