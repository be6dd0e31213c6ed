"""A backbone for any cap, and its objective, in one file outside the package."""

import torch
from torch import nn


class Net(nn.Module):
    """A token for each patch of time: what the channels show there, weighted by their positions."""

    montage = "any"

    def __init__(self, width=16, patch=25, dropout=0.1):
        super().__init__()
        self.width, self.patch, self.dropout = width, patch, dropout
        self.patches, self.places = nn.Linear(patch, width), nn.Linear(3, width)
        layer = nn.TransformerEncoderLayer(width, 2, width, dropout, batch_first=True)
        self.layers = nn.ModuleList([layer])

    def forward(self, batch):
        patches = self.patches(batch.signal.unfold(2, self.patch, self.patch))
        weights = torch.sin(self.places(30 * batch.positions)) * batch.channel_mask[..., None]
        tokens = (nn.functional.gelu(patches) * weights[:, :, None]).sum(1)
        return self.layers[0](tokens / batch.channel_mask.sum(1)[:, None, None])


class PatchPower(nn.Module):
    """Guesses each patch's power."""

    def __init__(self, backbone):
        super().__init__()
        self.backbone, self.head = backbone, nn.Linear(backbone.width, 1)

    def forward(self, batch):
        patches = batch.signal.unfold(2, self.backbone.patch, self.backbone.patch)
        power = patches.square().mean(3).sum(1) / batch.channel_mask.sum(1, keepdim=True)
        return (self.head(self.backbone(batch))[..., 0] - power.log1p()).square().mean()

    def health(self, batches):
        return {"n_channels": batches[0].signal.shape[1]}


MODEL = {
    "name": "any-cap",
    "network": {"type": "tests.any_cap:Net", "montage": "any", "window_samples": 200},
    "recipe": {"band": [1, 40], "filter": "iir", "sfreq": 100, "scale": 0.05, "clip": 10},
    "pretraining": {"objective": "tests.any_cap:PatchPower", "steps": 12, "batch_size": 8},
    "finetuning": {"steps": 6, "batch_size": 8},
}
