"""Neuro-GPT (Cui et al. 2024): an encoder turns each chunk of EEG into a token, and GPT-2
predicts each token from those before it.
"""

from itertools import pairwise
from typing import cast

import torch
from einops import einsum, rearrange
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.models.batch_norm import MaskedBatchNorm
from neurofm.models.configs import NeuroGPTConfig
from neurofm.models.network import Network, signal_of


def whole_chunks(config: NeuroGPTConfig, signal: Tensor, hop: int) -> Tensor:
    """Signals, padded with zeros to whole chunks, as (batch, chunk, channel, time)."""
    length = config.chunk_samples + (config.trial_chunks(signal.shape[2], hop) - 1) * hop
    return chunk(functional.pad(signal, (0, length - signal.shape[2])), config.chunk_samples, hop)


def chunk(signal: Tensor, length: int, hop: int) -> Tensor:
    """View (batch, channel, time) as (batch, chunk, channel, `length`)."""
    return rearrange(signal.unfold(2, length, hop), "b c n t -> b n c t")


class NeuroGPT(nn.Module):
    """The backbone: the encoder, and the GPT that an objective trains it with."""

    def __init__(self, config: NeuroGPTConfig, n_chans: int) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config, n_chans)
        self.gpt = TokenGPT(config)
        # DDP refuses trainable parameters that get no gradient.
        self.gpt.cls_token.requires_grad_(False)
        self.gpt.pooler.requires_grad_(False)

    def forward(self, trials: EEGBatch | Tensor) -> Tensor:
        """Map signals to tokens (batch, chunk, width)."""
        return self.encoder(whole_chunks(self.config, signal_of(trials), self.config.hop))

    def chunks(self, windows: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The chunks, and which of them (batch, chunk) lie within the first `lengths` samples."""
        config = self.config
        chunks = chunk(windows, config.chunk_samples, config.hop)
        starts = config.hop * torch.arange(chunks.shape[1], device=windows.device)
        return chunks, starts + config.chunk_samples <= lengths[:, None]


class NeuroGPTClassifier(Network):
    """Neuro-GPT's encoder under the paper's head, with or without the GPT between them."""

    def __init__(
        self, config: NeuroGPTConfig, strategy: Strategy, n_chans: int, n_times: int, n_outputs: int
    ) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config, n_chans)
        self.gpt = TokenGPT(config) if strategy.with_gpt else None
        self.hop = config.hop if self.gpt else config.chunk_samples
        n_chunks = config.trial_chunks(n_times, self.hop)
        if self.gpt:
            if n_chunks >= config.gpt_positions:
                raise InputError(
                    f"A trial fills {n_chunks} chunks, too many for the GPT's "
                    f"{config.gpt_positions} positions. Set a shorter --task.window."
                )
            self.gpt.mask_token.requires_grad_(False)
            self.gpt.unembed.requires_grad_(False)
        n_features = config.gpt_width if self.gpt else n_chunks * config.token_width
        self.head = _head((n_features, *config.head_widths), n_outputs, config.head_dropout)

    def tokens(self, batch: EEGBatch) -> Tensor:
        """For a pooling, the backbone's tokens. Otherwise the encoder's own time steps in them."""
        if self.pooling:
            return self.encoder(whole_chunks(self.config, batch.signal, self.config.hop))
        return self._chunk_tokens(batch).flatten(1).unflatten(1, (-1, self.config.encoder_width))

    def own_embedding(self, batch: EEGBatch) -> Tensor:
        tokens = self._chunk_tokens(batch)
        return self.gpt.summarise(tokens) if self.gpt else tokens.flatten(1)

    def _chunk_tokens(self, batch: EEGBatch) -> Tensor:
        return self.encoder(whole_chunks(self.config, batch.signal, self.hop))


def _head(widths: tuple[int, ...], n_outputs: int, dropout: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for n_in, n_out in pairwise(widths):
        layers += [nn.Linear(n_in, n_out), nn.ELU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(widths[-1], n_outputs))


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
