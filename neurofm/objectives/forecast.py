"""The forecasters' objectives: a window's last `horizon` samples, given those before."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.settings import Share
from neurofm.data.batch import EEGBatch
from neurofm.models.networks.bfm import BFM
from neurofm.models.networks.bfm_patch import N_DECILES, BFMPatch, rate_of_each_channel
from neurofm.objectives import OBJECTIVES


@OBJECTIVES.register("forecast")
class Forecast(nn.Module):
    """BFM's cross-entropy over tokens."""

    FORECASTS = True  # so one subject's later signal can be kept back to score on
    NEEDS = ("tokenizer", "logits")

    def __init__(self, backbone: BFM) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, batch: EEGBatch) -> Tensor:
        tokenizer, series = self.backbone.tokenizer, _series(batch)
        horizon = self.backbone.config.horizon
        scale = tokenizer.scale(context := series[:, :-horizon])
        targets = tokenizer.encode(series[:, -horizon:], scale)
        logits = self.backbone.logits(tokenizer.encode(context, scale), targets)
        if batch.signal.shape[1] > 1:
            targets = targets.where(batch.channel_mask.view(-1, 1), -100)  # which is ignored
        return functional.cross_entropy(logits.flatten(0, 1).float(), targets.flatten())


@OBJECTIVES.register("forecast-deciles")
class ForecastDeciles(nn.Module):
    """The quantile loss of nine deciles, over each context's spread. It is CRPS, as scored.

    Args:
        flip: The share of the series that train upside down.
    """

    FORECASTS = True  # so one subject's later signal can be kept back to score on
    NEEDS = ("deciles",)

    def __init__(self, backbone: BFMPatch, flip: Share = 0.5) -> None:
        super().__init__()
        self.backbone, self.flip = backbone, flip

    def forward(self, batch: EEGBatch) -> dict[str, Tensor]:
        series, horizon = _series(batch), self.backbone.config.horizon
        if self.training:
            drawn = torch.rand(len(series), 1, device=series.device)
            series = torch.where(drawn < self.flip, -series, series)
        context, truth = series[:, :-horizon], series[:, -horizon:, None]
        errors = truth - self.backbone.deciles(context, rate_of_each_channel(batch), horizon)
        levels = torch.arange(1, N_DECILES + 1, device=series.device) / (N_DECILES + 1)
        losses = 2 * torch.maximum(levels * errors, (levels - 1) * errors).mean((1, 2))
        spread = (context - context.nanmean(1, keepdim=True)).abs().nanmean(1)
        # A flat context forecasts nothing, and one that is nearly flat must not swamp the rest.
        counts = batch.channel_mask.flatten() & (spread > 1e-3 * truth.std((1, 2)))
        covered = ((errors[..., 0] >= 0) & (errors[..., -1] <= 0)).float().mean(1)
        measures = {"loss": losses / spread.where(counts, 1), "coverage": covered}
        return {k: (v * counts).sum() / counts.sum().clamp(min=1) for k, v in measures.items()}


def _series(batch: EEGBatch) -> Tensor:
    """Each channel as a series. A short one is moved to the end, behind NaN."""
    windows = batch.signal.flatten(0, 1)
    lengths, n_times = batch.lengths.repeat_interleave(batch.signal.shape[1]), windows.shape[1]
    places = torch.arange(n_times, device=windows.device) - n_times + lengths[:, None]
    return torch.where(places < 0, torch.nan, windows.gather(1, places.clamp(min=0)))
