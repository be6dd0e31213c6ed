"""Batch norm that can leave rows out, and can take its statistics over all devices."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.nn.functional import all_reduce

from neurofm.errors import InputError

_STOCK = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class MaskedBatchNorm(nn.BatchNorm1d):
    """Batch norm over the valid rows alone."""

    def forward(self, x: Tensor, valid: Tensor | None = None) -> Tensor:
        """Normalise (n, feature, time); `valid` is (n,)."""
        if valid is None or not self.training:
            return super().forward(x)
        return _normalised(self, x, valid, everywhere=False)


def synchronise(network: nn.Module) -> None:
    """Make each batch norm train on the whole batch, across devices.

    PyTorch's own `SyncBatchNorm` takes no mask, and does not run on CPUs.
    """
    for layer in network.modules():
        if type(layer) in (*_STOCK, MaskedBatchNorm):
            layer.forward = partial(_synchronised, layer)
        elif "BatchNorm" in type(layer).__name__ and not isinstance(layer, nn.SyncBatchNorm):
            raise InputError(
                f"--trainer.sync_batch_norm cannot synchronise {type(layer).__qualname__} of "
                f"{type(layer).__module__}. Leave it off."
            )


def _synchronised(layer: Any, x: Tensor, valid: Tensor | None = None) -> Tensor:
    if not layer.training:
        return type(layer).forward(layer, x)
    rows = x.reshape(*x.shape[:2], -1)
    valid = x.new_ones(len(x)) if valid is None else valid
    return _normalised(layer, rows, valid, everywhere=True).view_as(x)


def _normalised(layer: Any, x: Tensor, valid: Tensor, *, everywhere: bool) -> Tensor:
    """It weights the rows rather than picking them, since picking would wait for the device."""
    total = all_reduce if everywhere else torch.as_tensor
    x = x.to(torch.promote_types(x.dtype, torch.float32))  # under autocast, it has 16 bits
    weights = valid.to(x.dtype)[:, None]
    count = total(weights.sum() * x.shape[2])  # a crop gives each rank its own length
    mean = total((weights * x.sum(2)).sum(0)) / count
    centred = x - mean[:, None]
    variance = total((weights * centred.square().sum(2)).sum(0)) / count
    if layer.track_running_stats:
        with torch.no_grad():
            layer.num_batches_tracked += 1
            momentum = 1 / layer.num_batches_tracked if layer.momentum is None else layer.momentum
            layer.running_mean.lerp_(mean, momentum)
            layer.running_var.lerp_(variance * count / (count - 1), momentum)
    if not layer.affine:
        return centred * torch.rsqrt(variance + layer.eps)[:, None]
    scale = layer.weight * torch.rsqrt(variance + layer.eps)
    return torch.addcmul(layer.bias[:, None], centred, scale[:, None])
