"""BFM for pretraining, its objective, and its encoder as a classifier."""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional
from transformers import T5Config, T5EncoderModel, T5ForConditionalGeneration

from neurofm.models.bfm.config import FIRST_BIN, PAD, BFMConfig
from neurofm.models.bfm.tokenizer import Tokenizer
from neurofm.models.network import Network

_SERIES_AT_ONCE = 64
_LAGS = (0, 1, 2, 3, 4, 6, 9, 14)


class BFM(nn.Module):
    def __init__(self, config: BFMConfig) -> None:
        super().__init__()
        self.config, self.tokenizer = config, Tokenizer(config)
        self.t5 = T5ForConditionalGeneration(T5Config(**config.t5()))
        _start(self.t5, self.tokenizer, config)

    def forward(self, signal: Tensor) -> Tensor:
        """Map (batch, channel, time) to a token for each channel."""
        return _channel_tokens(self.t5.encoder, self.tokenizer, signal, self.config.context)

    def logits(self, ids: Tensor, targets: Tensor) -> Tensor:
        """(series, step, token), given the context's ids and the targets before each step."""
        before = functional.pad(targets[:, :-1], (1, 0), value=PAD)
        return self.t5(ids, ids != PAD, decoder_input_ids=before, use_cache=False).logits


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


class BFMClassifier(Network):
    """A linear head on the encoder's mean embedding of each channel."""

    def __init__(self, config: BFMConfig, n_chans: int, n_outputs: int) -> None:
        super().__init__()
        self.config, self.tokenizer = config, Tokenizer(config)
        self.t5 = T5EncoderModel(T5Config(**config.t5()))
        _start(self.t5, self.tokenizer, config)
        self.head = nn.Linear(n_chans * config.width, n_outputs)

    def tokens(self, trials: Tensor) -> Tensor:
        return _channel_tokens(self.t5.encoder, self.tokenizer, trials, self.config.context)

    def embed(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        return self.tokens(trials).flatten(1)


def _channel_tokens(encoder: nn.Module, tokenizer: Tokenizer, signal: Tensor, most: int) -> Tensor:
    """A signal longer than a context is cut into equal parts, and their embeddings are averaged."""
    series = rearrange(signal, "b c t -> (b c) t")
    parts = series.tensor_split(-(-series.shape[1] // most), dim=1)
    means = []
    for part in parts:
        batches = tokenizer.encode(part, tokenizer.scale(part)).split(_SERIES_AT_ONCE)
        means.append(torch.cat([encoder(ids).last_hidden_state.mean(1) for ids in batches]))
    return rearrange(torch.stack(means).mean(0), "(b c) w -> b c w", c=signal.shape[1])


@torch.no_grad()
def _start(t5: nn.Module, tokenizer: Tokenizer, config: BFMConfig) -> None:
    """Embeddings become sines of a bin's value, and each head starts out looking one lag back."""
    if not config.head_start:
        return
    rates = torch.logspace(-1, 1.5, config.width)
    phases = tokenizer.centres[:, None] * rates + 2 * torch.pi * torch.rand(config.width)
    t5.get_parameter("shared.weight")[FIRST_BIN:] = 2**0.5 * phases.sin()
    lags = torch.tensor([_LAGS[head % len(_LAGS)] for head in range(config.heads)])
    for name, bias in t5.named_parameters():
        if name.endswith("relative_attention_bias.weight"):  # its first buckets are single lags
            distances = (torch.arange(len(bias))[:, None] - lags).abs() / (1 + lags**2 / 4)
            bias.copy_(6 * (1 - distances).clamp(min=-1))
