"""BFM (Darvishi Bayazi et al. 2024): Chronos-T5 on brain signals, a channel at a time."""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch
from neurofm.models.configs import EOS, FIRST_BIN, PAD, BFMConfig
from neurofm.models.network import Network, signal_of

_SERIES_AT_ONCE = 64
_LAGS = (0, 1, 2, 3, 4, 6, 9, 14)


class Tokenizer(nn.Module):
    """Chronos's tokenizer: a series over its context's mean absolute value, in even bins.

    Values past the outer bins saturate, and NaN is padding.
    """

    centres: Tensor
    edges: Tensor

    def __init__(self, config: BFMConfig) -> None:
        super().__init__()
        centres = torch.linspace(-config.limit, config.limit, config.n_tokens - FIRST_BIN)
        # Once transformers has loaded a model, `linspace` may overlook `with torch.device(...)`.
        centres = centres.to(torch.get_default_device())
        lowest = centres.new_tensor([-1e20])  # below this, Chronos gives the unused id 2
        self.register_buffer("centres", centres, persistent=False)
        edges = torch.cat([lowest, (centres[1:] + centres[:-1]) / 2])
        self.register_buffer("edges", edges, persistent=False)

    def scale(self, context: Tensor) -> Tensor:
        """(series, 1), for (series, time). It is 1 where there is nothing to scale by."""
        scale = context.abs().nansum(-1, keepdim=True) / (~context.isnan()).sum(-1, keepdim=True)
        return torch.where(scale > 0, scale, 1)

    def encode(self, values: Tensor, scale: Tensor) -> Tensor:
        """Ids (series, time + 1), which end in EOS."""
        ids = torch.bucketize((values / scale).contiguous(), self.edges, right=True) + FIRST_BIN - 1
        return functional.pad(torch.where(values.isnan(), PAD, ids), (0, 1), value=EOS)

    def decode(self, ids: Tensor, scale: Tensor) -> Tensor:
        return self.centres[(ids - FIRST_BIN).clamp(min=0)] * scale


class BFM(nn.Module):
    def __init__(self, config: BFMConfig) -> None:
        super().__init__()
        self.config, self.tokenizer = config, Tokenizer(config)
        from transformers import T5Config, T5ForConditionalGeneration  # slow to import

        self.t5 = T5ForConditionalGeneration(T5Config(**config.t5()))
        _start(self.t5, self.tokenizer, config)

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        """Map signals to a token for each channel."""
        signal = signal_of(trials)
        return _channel_tokens(self.t5.encoder, self.tokenizer, signal, self.config.context)

    def logits(self, ids: Tensor, targets: Tensor) -> Tensor:
        """(series, step, token), given the context's ids and the targets before each step."""
        before = functional.pad(targets[:, :-1], (1, 0), value=PAD)
        steps = torch.arange(before.shape[1], device=ids.device)
        return self.t5(
            ids,
            _attention_bias(ids[:, None] != PAD, self.t5),
            decoder_input_ids=before,
            decoder_attention_mask=_attention_bias((steps <= steps[:, None])[None], self.t5),
            use_cache=False,
        ).logits


class BFMClassifier(Network):
    """A linear head on the encoder's mean embedding of each channel."""

    def __init__(self, config: BFMConfig, n_chans: int, n_outputs: int) -> None:
        super().__init__()
        self.config, self.tokenizer = config, Tokenizer(config)
        from transformers import T5Config, T5EncoderModel

        self.t5 = T5EncoderModel(T5Config(**config.t5()))
        _start(self.t5, self.tokenizer, config)
        self.head = nn.Linear(n_chans * config.width, n_outputs)

    def tokens(self, batch: EEGBatch) -> Tensor:
        return _channel_tokens(self.t5.encoder, self.tokenizer, batch.signal, self.config.context)

    def own_embedding(self, batch: EEGBatch) -> Tensor:
        return self.tokens(batch).flatten(1)


def _attention_bias(sees: Tensor, t5: nn.Module) -> Tensor:
    """T5's own mask, from (series, query, key). Given less, transformers reads it on the host."""
    return torch.where(sees, 0, -torch.inf)[:, None].to(t5.get_parameter("shared.weight").dtype)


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
