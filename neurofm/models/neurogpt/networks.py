"""Neuro-GPT for pretraining, and as a classifier. Both name their shared weights alike."""

from itertools import pairwise

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from neurofm.errors import InputError
from neurofm.models.architecture import Strategy
from neurofm.models.network import Network
from neurofm.models.neurogpt.config import NeuroGPTConfig
from neurofm.models.neurogpt.encoder import Encoder
from neurofm.models.neurogpt.gpt import TokenGPT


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

    def forward(self, signal: Tensor) -> Tensor:
        """Map (batch, channel, time), padded to whole chunks, to tokens (batch, chunk, width)."""
        config = self.config
        length = config.window_samples(config.trial_chunks(signal.shape[2], config.hop))
        padded = functional.pad(signal, (0, length - signal.shape[2]))
        return self.encoder(chunk(padded, config.chunk_samples, config.hop))

    def chunks(self, windows: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The chunks, and which of them (batch, chunk) lie within the first `lengths` samples."""
        config = self.config
        chunks = chunk(windows, config.chunk_samples, config.hop)
        starts = config.hop * torch.arange(chunks.shape[1], device=windows.device)
        return chunks, starts + config.chunk_samples <= lengths[:, None]


class NeuroGPTClassifier(Network):
    """Maps trials (batch, channel, time) to logits, by one of the paper's three strategies."""

    def __init__(
        self, config: NeuroGPTConfig, strategy: Strategy, n_chans: int, n_times: int, n_outputs: int
    ) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config, n_chans)
        self.gpt = TokenGPT(config) if strategy == "encoder-gpt" else None
        self.hop = config.hop if self.gpt else config.chunk_samples
        n_chunks = config.trial_chunks(n_times, self.hop)
        self.padding = config.chunk_samples + (n_chunks - 1) * self.hop - n_times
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

    def tokens(self, trials: Tensor) -> Tensor:
        """The encoder's own time steps, rather than whole chunks."""
        return self._chunk_tokens(trials).flatten(1).unflatten(1, (-1, self.config.encoder_width))

    def embed(self, trials: Tensor, origins: Tensor | None = None) -> Tensor:
        tokens = self._chunk_tokens(trials)
        return self.gpt.summarise(tokens) if self.gpt else tokens.flatten(1)

    def _chunk_tokens(self, trials: Tensor) -> Tensor:
        padded = functional.pad(trials, (0, self.padding))
        return self.encoder(chunk(padded, self.config.chunk_samples, self.hop))


def _head(widths: tuple[int, ...], n_outputs: int, dropout: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for n_in, n_out in pairwise(widths):
        layers += [nn.Linear(n_in, n_out), nn.ELU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(widths[-1], n_outputs))
