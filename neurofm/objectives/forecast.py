"""BFM's pretraining objective."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.models.bfm import BFM


class Forecast(nn.Module):
    """Cross-entropy over the tokens of a window's last `horizon` samples, given those before."""

    def __init__(self, backbone: BFM) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, windows: Tensor, lengths: Tensor) -> Tensor:
        """`windows` is (batch, 1, time). A short one is moved to the end, behind padding."""
        tokenizer = self.backbone.tokenizer
        horizon = self.backbone.config.horizon
        n_times = windows.shape[2]
        places = torch.arange(n_times, device=windows.device) - n_times + lengths[:, None]
        series = torch.where(places < 0, torch.nan, windows[:, 0].gather(1, places.clamp(min=0)))
        scale = tokenizer.scale(context := series[:, :-horizon])
        targets = tokenizer.encode(series[:, -horizon:], scale)
        logits = self.backbone.logits(tokenizer.encode(context, scale), targets)
        return functional.cross_entropy(logits.flatten(0, 1).float(), targets.flatten())
