"""BFM (Darvishi Bayazi et al. 2024): Chronos-T5 on brain signals, a channel at a time."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import torch
from einops import rearrange
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.settings import Share
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch, signal_of
from neurofm.errors import InputError
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.signal.trial_info import TrialInfo

_SERIES_AT_ONCE = 64
_LAGS = (0, 1, 2, 3, 4, 6, 9, 14)
PAD, EOS, FIRST_BIN = 0, 1, 3  # the tokens' numbers
FEWEST_SAMPLES = 8  # in a context
_T5 = {
    "width": "d_model",
    "ff_width": "d_ff",
    "heads": "num_heads",
    "head_width": "d_kv",
    "layers": "num_layers",
    "decoder_layers": "num_decoder_layers",
    "dropout": "dropout_rate",
}
_FIXED_T5 = {
    "feed_forward_proj": "relu",
    "tie_word_embeddings": True,
    "layer_norm_epsilon": 1e-6,
    "relative_attention_num_buckets": 32,
    "relative_attention_max_distance": 128,
}
_CHRONOS = {"context": "context_length", "horizon": "prediction_length", "n_tokens": "n_tokens"}
_FIXED_CHRONOS = {
    "tokenizer_class": "MeanScaleUniformBins",
    "model_type": "seq2seq",
    "use_eos_token": True,
    "n_special_tokens": 2,
    "pad_token_id": PAD,
    "eos_token_id": EOS,
}


@NETWORKS.register("bfm")
class BFMConfig(Architecture):
    """BFM's sizes, by default Chronos-T5 tiny's. Lengths count samples at a recording's own rate.

    Attributes:
        width, ff_width, heads, head_width, dropout: Of T5.
        layers, decoder_layers: In T5's encoder, and in its decoder.
        context, horizon: The samples that it is given, and those that it predicts.
        n_tokens: The size of the vocabulary, nearly all of it bins of values.
        limit: The bins span this many of a context's mean absolute values, each way.
        head_start: With random weights, tell T5 that its bins and its positions are ordered. A
            short run cannot learn that, and then never finds a context's last sample.
        n_paths, top_k, temperature: For sampling. With no `top_k`, every token may be drawn.
    """

    type: Literal["bfm"]
    width: PositiveInt = 256
    ff_width: PositiveInt = 1024
    layers: PositiveInt = 4
    decoder_layers: PositiveInt = 4
    heads: PositiveInt = 4
    head_width: PositiveInt = 64
    dropout: Share = 0.1

    context: int = Field(512, ge=FEWEST_SAMPLES)
    horizon: PositiveInt = 64
    n_tokens: int = Field(4096, gt=FIRST_BIN + 1)
    limit: PositiveFloat = 15
    head_start: bool = False

    n_paths: int = Field(20, ge=2)
    top_k: PositiveInt | None = None
    temperature: PositiveFloat = 1

    MONTAGE = "single"
    TRIMS_BACKBONE = True
    TAKES_ANY_TRIALS = True
    ADJUSTABLE = frozenset(
        {"dropout", "context", "horizon", "head_start", "n_paths", "top_k", "temperature"}
    )

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        return BFM(self, with_decoder=False)

    def head(self, backbone: Any, info: TrialInfo) -> nn.Module:
        """A linear layer on the encoder's mean embedding of each channel."""
        return nn.Linear(info.n_chans * self.width, len(info.classes))

    def head_input(self, backbone: Any, batch: EEGBatch) -> Tensor:
        return backbone(batch).flatten(1)

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return BFM(self)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return self.context + self.horizon, FEWEST_SAMPLES + self.horizon

    def t5(self) -> dict[str, Any]:
        """The arguments of transformers' `T5Config`."""
        sizes = {theirs: getattr(self, ours) for ours, theirs in _T5.items()}
        return {**sizes, **_FIXED_T5, "vocab_size": self.n_tokens, "decoder_start_token_id": PAD}

    def chronos(self) -> dict[str, Any]:
        """The `chronos_config` of a Chronos checkpoint."""
        return {
            **{theirs: getattr(self, ours) for ours, theirs in _CHRONOS.items()},
            **_FIXED_CHRONOS,
            "tokenizer_kwargs": {"low_limit": -self.limit, "high_limit": self.limit},
            "num_samples": self.n_paths,
            "temperature": self.temperature,
            "top_k": self.top_k or self.n_tokens,
            "top_p": 1.0,
        }

    @classmethod
    def from_t5(cls, values: Mapping[str, Any], where: object) -> Self:
        """From the `config.json` of a T5 language model or of Chronos-T5."""
        chronos = values.get("chronos_config") or {}
        for fixed, found in ((_FIXED_T5, values), (_FIXED_CHRONOS, chronos)):
            for key in (key for key, ours in fixed.items() if found.get(key, ours) != ours):
                raise InputError(f"{where} has {key} {found[key]}, and BFM needs {fixed[key]}.")
        values = {"num_decoder_layers": values.get("num_layers"), **values}
        settings = {ours: values.get(theirs) for ours, theirs in _T5.items()}
        if chronos:
            limits = chronos.get("tokenizer_kwargs") or {}
            if limits.get("low_limit") != -limits.get("high_limit", 0):
                raise InputError(f"{where} is no Chronos-T5 model with bins centred on zero.")
            settings |= {ours: chronos.get(theirs) for ours, theirs in _CHRONOS.items()}
            settings["limit"] = limits["high_limit"]
        return cls.build({"type": "bfm", **settings}, where)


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
    """The backbone: a tokenizer and T5. A classifier needs no decoder."""

    def __init__(self, config: BFMConfig, *, with_decoder: bool = True) -> None:
        super().__init__()
        self.config, self.tokenizer = config, Tokenizer(config)
        from transformers import T5Config, T5EncoderModel, T5ForConditionalGeneration  # slow

        kind: Any = T5ForConditionalGeneration if with_decoder else T5EncoderModel
        self.t5 = kind(T5Config(**config.t5()))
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
