"""Neuro-GPT (Cui et al. 2024): an encoder turns each chunk of EEG into a token, and GPT-2
predicts each token from those before it.
"""

import math
from itertools import pairwise
from typing import Literal, Self, cast

import torch
from einops import einsum, rearrange
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.settings import Share
from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch, signal_of
from neurofm.errors import InputError
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.batch_norm import MaskedBatchNorm
from neurofm.signal.trial_info import TrialInfo


@NETWORKS.register("neurogpt")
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

    TRIMS_BACKBONE = True
    HAS_GPT = True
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

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        backbone = NeuroGPT(self, info.n_chans, with_gpt=strategy.with_gpt)
        if strategy.with_gpt:
            if (n_chunks := self.trial_chunks(info.n_times, self.hop)) >= self.gpt_positions:
                raise InputError(
                    f"A trial fills {n_chunks} chunks, too many for the GPT's "
                    f"{self.gpt_positions} positions. Set a shorter --task.window."
                )
            backbone.gpt.train_to_summarise(summarise=True)
        return backbone

    def head(self, backbone: "NeuroGPT", info: TrialInfo) -> nn.Module:
        """The paper's head, on the GPT's summary or on all of the encoder's tokens."""
        n_tokens = self.trial_chunks(info.n_times, self.chunk_samples)
        n_features = self.gpt_width if backbone.has_gpt else n_tokens * self.token_width
        widths = n_features, *self.head_widths
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise(widths):
            layers += [nn.Linear(n_in, n_out), nn.ELU(), nn.Dropout(self.head_dropout)]
        return nn.Sequential(*layers, nn.Linear(widths[-1], len(info.classes)))

    def head_input(self, backbone: "NeuroGPT", batch: EEGBatch) -> Tensor:
        tokens = self._trial_tokens(backbone, batch)
        return backbone.gpt.summarise(tokens) if backbone.has_gpt else tokens.flatten(1)

    def time_steps(self, backbone: "NeuroGPT", batch: EEGBatch) -> Tensor:
        """The encoder's own steps, several of which make a token."""
        return self._trial_tokens(backbone, batch).flatten(1).unflatten(1, (-1, self.encoder_width))

    def _trial_tokens(self, backbone: "NeuroGPT", batch: EEGBatch) -> Tensor:
        """Without the GPT, the paper's chunks do not overlap."""
        hop = self.hop if backbone.has_gpt else self.chunk_samples
        return backbone.encoder(whole_chunks(self, batch.signal, hop))

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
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


def whole_chunks(config: NeuroGPTConfig, signal: Tensor, hop: int) -> Tensor:
    """Signals, padded with zeros to whole chunks, as (batch, chunk, channel, time)."""
    length = config.chunk_samples + (config.trial_chunks(signal.shape[2], hop) - 1) * hop
    return chunk(functional.pad(signal, (0, length - signal.shape[2])), config.chunk_samples, hop)


def chunk(signal: Tensor, length: int, hop: int) -> Tensor:
    """View (batch, channel, time) as (batch, chunk, channel, `length`)."""
    return rearrange(signal.unfold(2, length, hop), "b c n t -> b n c t")


class NeuroGPT(nn.Module):
    """The backbone: the encoder, and the GPT that an objective trains it with."""

    def __init__(self, config: NeuroGPTConfig, n_chans: int, *, with_gpt: bool = True) -> None:
        super().__init__()
        self.config, self.has_gpt = config, with_gpt
        self.encoder = Encoder(config, n_chans)
        if with_gpt:
            self.gpt = TokenGPT(config)
            self.gpt.train_to_summarise(summarise=False)

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        """Map signals to tokens (batch, chunk, width)."""
        return self.encoder(whole_chunks(self.config, signal_of(trials), self.config.hop))

    def chunks(self, windows: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The chunks, and which of them (batch, chunk) lie within the first `lengths` samples."""
        config = self.config
        chunks = chunk(windows, config.chunk_samples, config.hop)
        starts = config.hop * torch.arange(chunks.shape[1], device=windows.device)
        return chunks, starts + config.chunk_samples <= lengths[:, None]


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


class TokenGPT(nn.Module):
    def __init__(self, config: NeuroGPTConfig) -> None:
        super().__init__()
        from transformers import GPT2Config, GPT2Model  # slow to import, and often not needed

        token_width, width, dropout = config.token_width, config.gpt_width, config.gpt_dropout
        self.mask_token = nn.Parameter(torch.randn(token_width))
        self.cls_token = nn.Parameter(torch.randn(token_width))
        self.embed = nn.Sequential(
            nn.Linear(token_width, width), nn.LayerNorm(width), nn.Dropout(dropout)
        )
        self.transformer = GPT2Model(
            GPT2Config(
                vocab_size=1,
                bos_token_id=None,
                eos_token_id=None,
                n_positions=config.gpt_positions,
                n_embd=width,
                n_layer=config.gpt_layers,
                n_head=config.gpt_heads,
                activation_function="gelu_pytorch_tanh",  # GPT-2's own, in one kernel
                resid_pdrop=dropout,
                embd_pdrop=dropout,
                attn_pdrop=dropout,
                use_cache=False,
            )
        )
        self.unembed = nn.Linear(width, token_width)
        self.pooler = nn.Linear(width, width)
        self.transformer.wte.requires_grad_(False)  # there are no words

    def train_to_summarise(self, *, summarise: bool) -> None:
        """Freeze the parts that only `predict` uses, or only `summarise`. DDP refuses idle ones."""
        for part in (self.cls_token, self.pooler):
            part.requires_grad_(summarise)
        for part in (self.mask_token, self.unembed):
            part.requires_grad_(not summarise)

    def predict(self, context: Tensor) -> Tensor:
        """For each of the tokens (batch, n, width), predict the next from it and those before.

        The paper runs a copy of the sequence for each prediction, ending in the mask token. No
        real token sees a mask, so the copies agree on all of them. One pass therefore holds the
        n real tokens and n masks: mask i takes position i + 1, and sees real tokens 0 to i and
        itself.
        """
        n = context.shape[1]
        index = torch.arange(2 * n, device=context.device)
        is_real = index < n
        positions = torch.where(is_real, index, index - n + 1)
        sees = (is_real & (positions < positions[:, None])) | (index == index[:, None])
        tokens = torch.cat([context, self.mask_token.expand_as(context)], dim=1)
        return self.unembed(self._run(tokens, positions, sees)[:, n:])

    def summarise(self, tokens: Tensor) -> Tensor:
        """Pool tokens (batch, n, width) into (batch, GPT width), through a CLS token after them."""
        tokens = torch.cat([tokens, self.cls_token.expand_as(tokens[:, :1])], dim=1)
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        hidden = self._run(tokens, positions, positions <= positions[:, None])
        return torch.tanh(self.pooler(hidden[:, -1]))

    def _run(self, tokens: Tensor, positions: Tensor, sees: Tensor) -> Tensor:
        """`sees[i, j]` says whether token i attends to token j."""
        embedded = self.embed(tokens)
        # torch 2.9 cannot export `where` between two numbers.
        bias = embedded.new_zeros(sees.shape).masked_fill(~sees, -torch.inf)
        return self.transformer(
            inputs_embeds=embedded, position_ids=positions[None], attention_mask=bias[None, None]
        ).last_hidden_state
