"""The encoder: one token from each chunk of EEG, after the EEG Conformer."""

from typing import cast

import torch
from einops import einsum, rearrange
from torch import Tensor, nn
from torch.nn import functional

from neurofm.models.neurogpt.config import NeuroGPTConfig


class Encoder(nn.Module):
    def __init__(self, config: NeuroGPTConfig, n_chans: int) -> None:
        super().__init__()
        width = config.encoder_width
        self.convolution = MergedConvolution(n_chans, width, config.kernel_samples)
        self.norm = MaskedBatchNorm(width)
        self.pool = nn.AvgPool1d(config.pool_samples, config.pool_stride)
        self.dropout = nn.Dropout(config.encoder_dropout)
        self.projection = nn.Linear(width, width)  # the paper's 1x1 convolution
        self.blocks = nn.ModuleList(
            Block(width, config.encoder_heads, config.encoder_dropout)
            for _ in range(config.encoder_layers)
        )

    def forward(self, chunks: Tensor, valid: Tensor | None = None) -> Tensor:
        """Map (batch, chunk, channel, time) to tokens (batch, chunk, width).

        `valid` (batch, chunk) is False for padding, which then has no effect on the other chunks.
        """
        x = rearrange(chunks, "b n c t -> (b n) c t")
        if valid is not None:
            valid = valid.flatten()
            x = torch.where(valid[:, None, None], x, 0)
        x = self.pool(functional.elu(self.norm(self.convolution(x), valid)))
        x = self.projection(self.dropout(rearrange(x, "n f t -> n t f")))
        for block in self.blocks:
            x = block(x)
        return rearrange(x, "(b n) t f -> b n (t f)", n=chunks.shape[1])


class MergedConvolution(nn.Module):
    """A temporal convolution, then a spatial one, computed as one.

    Nothing non-linear lies between them, so their weights multiply into one kernel. That skips
    the (filter, channel, time) map in between, which is the encoder's largest activation.
    """

    def __init__(self, n_chans: int, width: int, kernel_samples: int) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, width, (1, kernel_samples))
        self.spatial = nn.Conv2d(width, width, (n_chans, 1))

    def forward(self, x: Tensor) -> Tensor:
        """Map (n, channel, time) to (n, filter, time)."""
        temporal, spatial = self.temporal.weight[:, 0, 0], self.spatial.weight[..., 0]
        kernel = einsum(spatial, temporal, "out f c, f k -> out c k")
        bias = functional.linear(
            cast(Tensor, self.temporal.bias), spatial.sum(2), self.spatial.bias
        )
        if self.training and x.device.type == "cpu" and not torch.compiler.is_compiling():
            return _fft_convolution(x, kernel) + bias[:, None]
        return functional.conv1d(x, kernel, bias)


def _fft_convolution(x: Tensor, kernel: Tensor) -> Tensor:
    """`conv1d` with no padding. On a CPU this is twice as fast, mostly in the kernel's gradient."""
    n_times = x.shape[-1]
    spectra = rearrange(torch.fft.rfft(x), "n c f -> f n c").contiguous()
    gains = rearrange(torch.fft.rfft(kernel, n_times).conj(), "out c f -> f c out").contiguous()
    circular = torch.fft.irfft(rearrange(spectra @ gains, "f n out -> n out f"), n_times)
    return circular[..., : n_times - kernel.shape[-1] + 1]


class MaskedBatchNorm(nn.BatchNorm1d):
    """Batch norm over the valid rows alone.

    It weights the rows rather than picking them, since picking would wait for the device.
    """

    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor
    momentum: float

    def forward(self, x: Tensor, valid: Tensor | None = None) -> Tensor:
        """Normalise (n, feature, time); `valid` is (n,)."""
        if valid is None or not self.training:
            return super().forward(x)
        x = x.to(self.weight.dtype)  # statistics need full precision under autocast
        weights = valid.to(x.dtype)[:, None]
        count = weights.sum() * x.shape[2]
        mean = (weights * x.sum(2)).sum(0) / count
        centred = x - mean[:, None]
        variance = (weights * centred.square().sum(2)).sum(0) / count
        with torch.no_grad():
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(variance * count / (count - 1), self.momentum)
            self.num_batches_tracked += 1
        scale = self.weight * torch.rsqrt(variance + self.eps)
        return torch.addcmul(self.bias[:, None], centred, scale[:, None])


class Block(nn.Module):
    """A pre-norm transformer block on (n, time, width)."""

    def __init__(self, width: int, n_heads: int, dropout: float) -> None:
        super().__init__()
        self.n_heads = n_heads
        self.attention_norm = nn.LayerNorm(width)
        self.qkv = nn.Linear(width, 3 * width)
        self.projection = nn.Linear(width, width)
        self.feed_forward_norm = nn.LayerNorm(width)
        self.expand = nn.Linear(width, 4 * width)
        self.contract = nn.Linear(4 * width, width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.dropout(self._attend(self.attention_norm(x)))
        hidden = self.dropout(functional.gelu(self.expand(self.feed_forward_norm(x))))
        return x + self.dropout(self.contract(hidden))

    def _attend(self, x: Tensor) -> Tensor:
        q, k, v = rearrange(self.qkv(x), "n t (qkv h d) -> qkv n h t d", qkv=3, h=self.n_heads)
        mixed = functional.scaled_dot_product_attention(
            q,
            k,
            v,
            dropout_p=self.dropout.p if self.training else 0.0,
            scale=x.shape[-1] ** -0.5,  # by the whole width, not a head's, as in the paper's model
        )
        return self.projection(rearrange(mixed, "n h t d -> n t (h d)"))
