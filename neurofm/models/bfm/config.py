"""BFM's settings, and the same in the form of a T5 or Chronos `config.json`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt

from neurofm.errors import InputError
from neurofm.models.architecture import Architecture, Strategy
from neurofm.settings import Share
from neurofm.signal.context import Context

if TYPE_CHECKING:
    from neurofm.models.bfm.networks import BFM, BFMClassifier

PAD, EOS, FIRST_BIN = 0, 1, 3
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


class BFMConfig(Architecture):
    """The defaults are Chronos-T5 tiny's. Lengths count samples at a recording's own rate.

    Attributes:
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

    OBJECTIVES = ("forecast",)
    BY_CHANNEL = True
    ADJUSTABLE = frozenset(
        {"dropout", "context", "horizon", "head_start", "n_paths", "top_k", "temperature"}
    )

    def classifier(self, context: Context, strategy: Strategy) -> "BFMClassifier":
        from neurofm.models.bfm.networks import BFMClassifier

        return BFMClassifier(self, context.n_chans, len(context.classes))

    def backbone(self, n_chans: int, sfreq: float) -> "BFM":
        from neurofm.models.bfm.networks import BFM

        return BFM(self)

    def window_lengths(self) -> tuple[int, int]:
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
