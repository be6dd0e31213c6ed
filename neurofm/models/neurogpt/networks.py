"""Neuro-GPT for pretraining, and as a classifier. Both name their shared weights alike."""

from itertools import pairwise
from typing import NamedTuple, Self

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from neurofm.errors import InputError
from neurofm.models.neurogpt.config import NeuroGPTConfig, Strategy
from neurofm.models.neurogpt.encoder import Encoder
from neurofm.models.neurogpt.gpt import TokenGPT


def chunk(signal: Tensor, length: int, hop: int) -> Tensor:
    """View (batch, channel, time) as (batch, chunk, channel, `length`)."""
    return rearrange(signal.unfold(2, length, hop), "b c n t -> b n c t")


class Prediction(NamedTuple):
    """Tokens 2 to N as (batch, N - 1, width), and which of them are real, as (batch, N - 1)."""

    predicted: Tensor
    target: Tensor
    valid: Tensor

    def loss(self) -> Tensor:
        """The mean squared error over the real tokens."""
        errors = (self.predicted - self.target).square().mean(2)
        return (errors * self.valid).sum() / self.valid.sum()


class NeuroGPT(nn.Module):
    """Predicts each chunk's token from those before it."""

    def __init__(self, config: NeuroGPTConfig, n_chans: int) -> None:
        super().__init__()
        self.config = config
        self.encoder = Encoder(config, n_chans)
        self.gpt = TokenGPT(config)
        # DDP refuses trainable parameters that get no gradient.
        self.gpt.cls_token.requires_grad_(False)
        self.gpt.pooler.requires_grad_(False)

    def forward(self, windows: Tensor, lengths: Tensor) -> Prediction:
        """`windows` is (batch, channel, time), of which the first `lengths` samples are real."""
        config = self.config
        chunks = chunk(windows, config.chunk_samples, config.hop)
        starts = config.hop * torch.arange(chunks.shape[1], device=windows.device)
        valid = starts + config.chunk_samples <= lengths[:, None]
        tokens = self.encoder(chunks, valid)
        # Padding comes last and attention is causal, so no real token attends to it.
        return Prediction(self.gpt.predict(tokens[:, :-1]), tokens[:, 1:].detach(), valid[:, 1:])


class NeuroGPTClassifier(nn.Module):
    """Maps trials (batch, channel, time) to logits, by one of the paper's three strategies."""

    def __init__(
        self, config: NeuroGPTConfig, strategy: Strategy, n_chans: int, n_times: int, n_outputs: int
    ) -> None:
        super().__init__()
        self.config, self.frozen = config, strategy == "linear"
        self.encoder = Encoder(config, n_chans).requires_grad_(not self.frozen)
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

    def forward(self, trials: Tensor) -> Tensor:
        padded = functional.pad(trials, (0, self.padding))
        tokens = self.encoder(chunk(padded, self.config.chunk_samples, self.hop))
        return self.head(self.gpt.summarise(tokens) if self.gpt else tokens.flatten(1))

    def train(self, mode: bool = True) -> Self:
        """A frozen encoder also keeps its batch-norm statistics, and drops nothing out."""
        super().train(mode)
        self.encoder.train(mode and not self.frozen)
        return self


def _head(widths: tuple[int, ...], n_outputs: int, dropout: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for n_in, n_out in pairwise(widths):
        layers += [nn.Linear(n_in, n_out), nn.ELU(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(widths[-1], n_outputs))
