"""BFM's pretraining objective."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch
from neurofm.models.bfm import BFM


class Forecast(nn.Module):
    """Cross-entropy over the tokens of a window's last `horizon` samples, given those before."""

    def __init__(self, backbone: BFM) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, batch: EEGBatch) -> Tensor:
        """Each channel is a series. A short one is moved to the end, behind padding."""
        tokenizer, windows = self.backbone.tokenizer, batch.signal.flatten(0, 1)
        lengths = batch.lengths.repeat_interleave(batch.signal.shape[1])
        horizon = self.backbone.config.horizon
        n_times = windows.shape[1]
        places = torch.arange(n_times, device=windows.device) - n_times + lengths[:, None]
        series = torch.where(places < 0, torch.nan, windows.gather(1, places.clamp(min=0)))
        scale = tokenizer.scale(context := series[:, :-horizon])
        targets = tokenizer.encode(series[:, -horizon:], scale)
        logits = self.backbone.logits(tokenizer.encode(context, scale), targets)
        if batch.signal.shape[1] > 1:
            targets = targets.where(batch.channel_mask.view(-1, 1), -100)  # which is ignored
        return functional.cross_entropy(logits.flatten(0, 1).float(), targets.flatten())
