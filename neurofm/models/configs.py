"""The `network` section of each built-in network: its sizes, and what follows from them.

They are apart from the networks so that a setting is read, explained or refused without torch.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from neurofm.config.settings import Options, Share
from neurofm.config.strategies import Strategy
from neurofm.errors import InputError
from neurofm.models.architecture import MASKED, Architecture
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from torch import nn

    from neurofm.models.network import Network

N_POOLINGS = 4  # AnyCap's
PAD, EOS, FIRST_BIN = 0, 1, 3  # BFM's tokens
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


class NeuroGPTConfig(Architecture):
    """Neuro-GPT's sizes, by default the paper's. Lengths count samples at the recipe's rate.

    Attributes:
        n_chunks: Chunks in a pretraining window.
        chunk_samples: The length of a chunk, which becomes one token.
        overlap: The share of a chunk that the next one repeats.
        encoder_width, encoder_layers, encoder_heads, encoder_dropout: Of the encoder's transformer.
        kernel_samples: The length of the encoder's temporal filters.
        pool_samples, pool_stride: Of the mean over time that follows them.
        gpt_width, gpt_layers, gpt_heads, gpt_dropout: Of the GPT.
        gpt_positions: The most chunks that the GPT can take.
        head_widths, head_dropout: Of the hidden layers of a classifier's head.
    """

    type: Literal["neurogpt"]
    n_chunks: int = Field(32, ge=2)
    chunk_samples: PositiveInt = 500
    overlap: Share = 0.1

    encoder_width: PositiveInt = 40
    encoder_layers: int = Field(6, ge=0)
    encoder_heads: PositiveInt = 10
    encoder_dropout: Share = 0.5
    kernel_samples: PositiveInt = 25
    pool_samples: PositiveInt = 75
    pool_stride: PositiveInt = 15

    gpt_width: PositiveInt = 1024
    gpt_layers: PositiveInt = 6
    gpt_heads: PositiveInt = 16
    gpt_dropout: Share = 0.1
    gpt_positions: PositiveInt = 512

    head_widths: tuple[PositiveInt, ...] = (256, 32)
    head_dropout: Share = 0.5

    PREFIX = ""
    OBJECTIVES = ("next-token", "next-token-ema")
    ADJUSTABLE = frozenset(
        {"n_chunks", "overlap", "encoder_dropout", "gpt_dropout", "head_widths", "head_dropout"}
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for part in ("encoder", "gpt"):
            width, heads = getattr(self, f"{part}_width"), getattr(self, f"{part}_heads")
            if width % heads:
                raise ValueError(f"{part}_heads ({heads}) must divide {part}_width ({width}).")
        if self.chunk_samples < (least := self.kernel_samples + self.pool_samples - 1):
            raise ValueError(
                f"chunk_samples must be at least {least}, for the kernel and the pool."
            )
        if self.n_chunks > self.gpt_positions:
            raise ValueError(f"n_chunks must be at most gpt_positions ({self.gpt_positions}).")
        return self

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.neurogpt import NeuroGPTClassifier

        shape = info.n_chans, info.n_times, len(info.classes)
        return NeuroGPTClassifier(self, strategy, *shape)

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.neurogpt import NeuroGPT

        return NeuroGPT(self, n_chans)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return self.window_samples(self.n_chunks), self.window_samples(2)

    @property
    def hop(self) -> int:
        return max(1, round(self.chunk_samples * (1 - self.overlap)))

    @property
    def token_width(self) -> int:
        convolved = self.chunk_samples - self.kernel_samples + 1
        return ((convolved - self.pool_samples) // self.pool_stride + 1) * self.encoder_width

    def window_samples(self, n_chunks: int) -> int:
        """The length that `n_chunks` overlapping chunks cover."""
        return self.chunk_samples + (n_chunks - 1) * self.hop

    def trial_chunks(self, n_times: int, hop: int) -> int:
        """How many chunks a trial fills.

        A task's window includes its end, so 4 s at 250 Hz are 1,001 samples. That one extra
        sample earns no chunk of its own.
        """
        return 1 + max(0, math.ceil((n_times - 1 - self.chunk_samples) / hop))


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

    OBJECTIVES = ("forecast",)
    MONTAGE = "single"
    PREFIX = ""
    ADJUSTABLE = frozenset(
        {"dropout", "context", "horizon", "head_start", "n_paths", "top_k", "temperature"}
    )

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.bfm import BFMClassifier

        return BFMClassifier(self, info.n_chans, len(info.classes))

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.bfm import BFM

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


class BFMPatchConfig(Architecture):
    """The patch forecaster's sizes. Lengths count samples at a recording's own rate.

    Attributes:
        context, horizon: The samples that it is given, and those that it predicts.
        patch_samples: The length of a patch, which must divide both.
        width, n_layers, n_heads, dropout: Of its transformer.
        ar_order: Of the autoregression that it corrects. With 0, it forecasts alone.
    """

    type: Literal["bfm-patch"]
    context: int = Field(512, ge=FEWEST_SAMPLES)
    horizon: PositiveInt = 64
    patch_samples: PositiveInt = 16
    width: PositiveInt = 64
    n_layers: PositiveInt = 3
    n_heads: PositiveInt = 4
    dropout: Share = 0.0
    ar_order: int = Field(32, ge=0)

    MONTAGE = "single"
    OBJECTIVES = ("forecast-deciles",)
    ADJUSTABLE = frozenset({"dropout"})

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.bfm_patch import BFMPatch

        return BFMPatch(self)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return self.context + self.horizon, FEWEST_SAMPLES + self.horizon

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.context % self.patch_samples or self.horizon % self.patch_samples:
            raise ValueError("context and horizon must divide by patch_samples.")
        if self.width % 2 or self.width % self.n_heads:
            raise ValueError(f"width is {self.width}, and must divide by 2 and by n_heads.")
        return self


class AnyCapConfig(Architecture):
    """AnyCap's sizes. It gives a token for each quarter of a second.

    Attributes:
        n_filters: Spatial filters.
        bands: Around where each filter's bands start out, in Hz. Their shapes are learned.
        n_waveforms: Linear features of each filter's signal, for each step.
        width: Of a token. It must divide by 4.
        n_blocks: Blocks over time. Each looks twice as far as the one before.
        timed_steps: The first steps, which are told their time, as evoked responses need.
        dropout: Of the features, and inside each block.
        window_seconds: The length of a pretraining window.
    """

    type: Literal["anycap"]
    n_filters: PositiveInt = 24
    bands: tuple[PositiveFloat, ...] = Field((5, 11, 18, 27), min_length=1)
    n_waveforms: NonNegativeInt = 2
    width: PositiveInt = Field(48, multiple_of=N_POOLINGS)
    n_blocks: NonNegativeInt = 1
    timed_steps: NonNegativeInt = 16
    dropout: Share = 0.1
    window_seconds: PositiveFloat = 4

    MONTAGE = "any"
    OBJECTIVES = MASKED
    ADJUSTABLE = frozenset({"dropout", "window_seconds"})

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.anycap import AnyCap

        return AnyCap(self, sfreq)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return round(self.window_seconds * sfreq), round(self.window_seconds * sfreq)


class PatchMAEConfig(Architecture):
    """The masked autoencoder's sizes. A token is one patch of one channel.

    Attributes:
        patch_samples: The length of a patch.
        width, n_layers, n_heads: Of the encoder. The width must divide by 8, and by the heads.
        decoder_layers: Of the decoder, which only pretraining uses.
        dropout: After attention and after each feed-forward layer.
        window_seconds: The length of a pretraining window.
    """

    type: Literal["patch-mae"]
    patch_samples: PositiveInt = 200
    width: PositiveInt = 512
    n_layers: PositiveInt = 4
    n_heads: PositiveInt = 8
    decoder_layers: PositiveInt = 2
    dropout: Share = 0.0
    window_seconds: PositiveFloat = 30

    MONTAGE = "any"
    OBJECTIVES = MASKED
    ADJUSTABLE = frozenset({"decoder_layers", "dropout", "window_seconds"})

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.patch_mae import PatchMAE

        return PatchMAE(self)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return round(self.window_seconds * sfreq), round(self.window_seconds * sfreq)

    @model_validator(mode="after")
    def _divisible(self) -> Self:
        if self.width % 8 or self.width % self.n_heads:
            raise ValueError(f"width is {self.width}, and must divide by 8 and by n_heads.")
        return self


class SimpleConvConfig(Architecture):
    """EEG-SimpleConv's sizes. The paper's resampling is left to the recipe, to be done once.

    Attributes:
        width: Filters in the first convolution. Each later block has 1.414 times as many.
        n_blocks: Pairs of convolutions, each of which halves the length.
        kernel_samples: The length of each filter.
    """

    type: Literal["simpleconv"]
    width: PositiveInt = 64
    n_blocks: PositiveInt = 2
    kernel_samples: PositiveInt = 8

    PREFIX = ""

    def backbone(self, n_chans: int, sfreq: float) -> "nn.Module":
        from neurofm.models.simpleconv import SimpleConvBackbone

        return SimpleConvBackbone(self, n_chans)

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.simpleconv import SimpleConv

        return SimpleConv(self, info.n_chans, len(info.classes))


class SPDNetConfig(Architecture):
    """Covariances, BiMap and ReEig layers, a logarithm and a linear head.

    Attributes:
        covariance: `auto` is `xdawn` for P300 and c-VEP, and otherwise `plain`. With `built-in`
            the network takes signals, and does not recentre their covariances.
        n_filters: XDAWN's, for the last class.
        order, lag: Of the `augmented` covariance.
        widths: Of each BiMap. None is wider than its input.
        batch_norm: `shared` by all, or with a mean for each `subject` or `session`.
    """

    type: Literal["spdnet"]
    covariance: Literal["auto", "plain", "xdawn", "augmented", "built-in"] = "auto"
    n_filters: PositiveInt = 4
    order: PositiveInt = 3
    lag: PositiveInt = 2
    widths: tuple[PositiveInt, ...] = Field((32, 24, 16), min_length=1)
    batch_norm: Literal["shared", "subject", "session"] | None = None

    def front_end(self, info: TrialInfo) -> dict[str, dict[str, Any]]:
        if self.covariance == "built-in":
            return {}
        plain = {"estimator": "ledoit-wolf"}
        if self.covariance == "augmented":
            return {"covariance": {**plain, "order": self.order, "lag": self.lag}}
        evoked = self.covariance == "auto" and info.paradigm in ("p300", "cvep")
        if self.covariance == "xdawn" or evoked:
            xdawn = {"n_filters": self.n_filters, "templates": True, "last_class": True}
            return {"xdawn": xdawn, "covariance": plain}
        return {"covariance": plain}

    def standalone(self) -> Self:
        return self.replace(covariance="built-in")

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.spdnet import SPDNet

        steps = self.front_end(info)
        n_rows = 2 * min(self.n_filters, info.n_chans) if "xdawn" in steps else info.n_chans
        return SPDNet(self, n_rows * steps.get("covariance", {}).get("order", 1), len(info.classes))


class CVEPCNNConfig(Architecture):
    """The c-VEP network's sizes.

    Attributes:
        n_spatial, n_temporal: Filters across the channels, and along time.
        hidden: The width of the dense layer.
        dropout: After each convolution.
    """

    type: Literal["cvep-cnn"]
    n_spatial: PositiveInt = 16
    n_temporal: PositiveInt = 8
    hidden: PositiveInt = 256
    dropout: Share = 0.25

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.cvep_cnn import CVEPCNN

        return CVEPCNN(self, info)


class BraindecodeConfig(Architecture):
    """One of braindecode's networks.

    Attributes:
        name: Its class.
        options: Its arguments.
        weights: A folder or a Hub name, with weights for the class under these options.
        patch_samples, patch_overlap: A trial is padded with zeros to whole patches of this kind.
        clip: Limit each value to this size, after the alignment.
    """

    type: Literal["braindecode"]
    name: str
    options: Options
    weights: str | None = None
    patch_samples: PositiveInt | None = None
    patch_overlap: NonNegativeInt = 0
    clip: PositiveFloat | None = None

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "Network":
        from neurofm.models.braindecode import build_classifier

        return build_classifier(self, info)

    def published_weights(self) -> str | None:
        return self.weights
