"""A forecaster of one channel at a time: patches in, deciles out, with no sampling.

It starts from the forecast of an autoregression that is fitted to each context, and learns what to
add to its median, and how to stretch its intervals.
"""

from statistics import NormalDist
from typing import Literal, Self

import torch
from einops import rearrange
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.settings import Share
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.patches import Block, sinusoids, tokens_of_padded

N_DECILES = 9
FEWEST_SAMPLES = 8  # in a context
_GAPS = [NormalDist().inv_cdf((n + 1) / 10) - NormalDist().inv_cdf(n / 10) for n in range(1, 9)]


@NETWORKS.register("bfm-patch")
class BFMPatchConfig(Architecture):
    """The patch forecaster's sizes. Lengths count samples at a recording's own rate.

    Attributes:
        context, horizon: The samples that it is given, and those that it predicts.
        patch_samples: The length of a patch, which must divide both.
        width, n_layers, n_heads, dropout: Of its transformer.
        ar_order: Of the autoregression that it corrects. With 0, it forecasts alone.
    """

    type: Literal["bfm-patch"]
    context: int = Field(512, ge=FEWEST_SAMPLES)
    horizon: PositiveInt = 64
    patch_samples: PositiveInt = 16
    width: PositiveInt = 64
    n_layers: PositiveInt = 3
    n_heads: PositiveInt = 4
    dropout: Share = 0.0
    ar_order: int = Field(32, ge=0)

    MONTAGE = "single"
    ADJUSTABLE = frozenset({"dropout"})

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return BFMPatch(self)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return self.context + self.horizon, FEWEST_SAMPLES + self.horizon

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.context % self.patch_samples or self.horizon % self.patch_samples:
            raise ValueError("context and horizon must divide by patch_samples.")
        if self.width % 2 or self.width % self.n_heads:
            raise ValueError(f"width is {self.width}, and must divide by 2 and by n_heads.")
        return self


class BFMPatch(nn.Module):
    """A transformer over the context's patches and those of the autoregression's forecast."""

    gaps: Tensor

    def __init__(self, config: BFMPatchConfig) -> None:
        super().__init__()
        self.config, size, width = config, config.patch_samples, config.width
        self.embed = nn.Sequential(
            nn.Linear(3 * size, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )
        self.linear = nn.Linear(3 * size, width, bias=False)
        self.places = nn.Parameter(
            0.1 * torch.randn((config.context + config.horizon) // size, width)
        )
        self.rate = nn.Linear(width, width)
        self.blocks = nn.ModuleList(
            Block(config.width, config.n_heads, config.dropout) for _ in range(config.n_layers)
        )
        self.norm, self.corrections = nn.RMSNorm(width, 1e-6), nn.Linear(width, size * N_DECILES)
        nn.init.zeros_(self.corrections.weight)
        nn.init.zeros_(self.corrections.bias)
        self.register_buffer("gaps", torch.tensor(_GAPS), persistent=False)

    def forward(self, batch: EEGBatch) -> Tensor:
        """A token for each channel: the mean over its patches, a context at a time."""
        if batch.is_padded:
            return tokens_of_padded(self, batch)
        series, rates = batch.signal.flatten(0, 1), rate_of_each_channel(batch)
        parts = series.tensor_split(-(-series.shape[1] // self.config.context), dim=1)
        means = [self._tokens(part, rates, self.config.horizon)[0].mean(1) for part in parts]
        return torch.stack(means).mean(0).unflatten(0, batch.signal.shape[:2])

    def deciles(self, contexts: Tensor, rates: Tensor, horizon: int) -> Tensor:
        """(series, step, 9), for contexts (series, time) that may have NaN before them.

        Past the network's own horizon, they are the autoregression's.
        """
        own = self.config.horizon
        tokens, median, spread = self._tokens(contexts, rates, max(horizon, own))
        changes = self.corrections(tokens[:, -own // self.config.patch_samples :]).float()
        changes = rearrange(changes, "n patch (step q) -> n (patch step) q", q=N_DECILES)
        changes = functional.pad(changes, (0, 0, 0, median.shape[1] - own))
        above_lowest = functional.pad((self.gaps * changes[..., 1:].exp()).cumsum(2), (1, 0))
        offsets = above_lowest - above_lowest[..., 4:5] + changes[..., :1]
        return (median[..., None] + spread[..., None] * offsets)[:, :horizon]

    def _tokens(self, contexts: Tensor, rates: Tensor, horizon: int) -> tuple[Tensor, ...]:
        """The tokens, and the autoregression's mean and standard deviation."""
        config = self.config
        past = functional.pad(
            contexts.float(), (config.context - contexts.shape[1], 0), value=torch.nan
        )
        real, centre = ~past.isnan(), past.nanmean(1, keepdim=True)
        past = (past - centre).nan_to_num()
        scale = (past.square().sum(1, keepdim=True) / real.sum(1, keepdim=True)).sqrt()
        past = past / scale.clamp(min=1e-20)
        mean, spread = autoregress(past, real, config.ar_order, horizon)
        values = torch.cat([past, mean[:, : config.horizon]], dim=1)
        # Differences show the fast rhythms, which the slow waves' size would hide.
        steps = values.diff(dim=1, prepend=values[:, :1])
        doubt = torch.cat([real.float() - 1, spread[:, : config.horizon]], dim=1)
        inputs = torch.stack([values, (4 * steps).asinh(), doubt])
        patches = rearrange(inputs, "k n (patch t) -> n patch (k t)", t=config.patch_samples)
        rate = self.rate(sinusoids(rates.log2().nan_to_num(), config.width, 2, 32))
        tokens = self.embed(patches) + self.linear(patches) + self.places + rate[:, None]
        for block in self.blocks:
            tokens = block(tokens)
        return self.norm(tokens), centre + scale * mean, scale * spread


def rate_of_each_channel(batch: EEGBatch) -> Tensor:
    """In Hz, as (batch x channel,)."""
    rates = (
        batch.signal.new_full((len(batch),), batch.sfreq) if batch.rates is None else batch.rates
    )
    return rates.float().repeat_interleave(batch.signal.shape[1])


@torch.no_grad()
def autoregress(series: Tensor, real: Tensor, order: int, horizon: int) -> tuple[Tensor, Tensor]:
    """The `ar` baseline for a batch of centred series: each step's mean and standard deviation."""
    count = real.sum(1, keepdim=True)
    orders = (count // 4).clamp(max=order)
    variance = series.square().sum(1, keepdim=True) / count * (count + orders) / (count - orders)
    forward, backward, taps = series[:, 1:], series[:, :-1], series.new_ones((len(series), 1))
    for n in range(min(order, series.shape[1] // 4)):  # Burg's recursion
        forward, backward = (each * real[:, : each.shape[1]] for each in (forward, backward))
        power = (forward.square() + backward.square()).sum(1, keepdim=True).clamp(min=1e-20)
        gain = -2 * (forward * backward).sum(1, keepdim=True) / power * (n < orders)
        taps = functional.pad(taps, (0, 1))
        taps = taps + gain * taps.flip(1)
        forward, backward = (forward + gain * backward)[:, 1:], (backward + gain * forward)[:, :-1]
        variance = variance * (1 - gain.square()).clamp(min=0)
    # The forecast and the response to an impulse follow the same recursion.
    n_lags, weights = taps.shape[1] - 1, -taps[:, 1:].flip(1)
    paths = series.new_zeros((2, len(series), n_lags + horizon))
    paths[0, :, :n_lags], paths[1, :, n_lags] = series[:, series.shape[1] - n_lags :], 1
    for step in range(horizon):
        paths[..., n_lags + step] += (paths[..., step : n_lags + step] * weights).sum(2)
    return paths[0, :, n_lags:], (variance * paths[1, :, n_lags:].square().cumsum(1)).sqrt()
