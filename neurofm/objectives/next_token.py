"""Neuro-GPT's pretraining objectives."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.models.networks.neurogpt import NeuroGPT
from neurofm.objectives import OBJECTIVES
from neurofm.objectives.health import diversity


class Prediction(NamedTuple):
    """All N tokens (batch, N, width) as targets, and the predictions of tokens 2 to N.

    `valid` (batch, N - 1) says which of the predicted ones are real.
    """

    predicted: Tensor
    tokens: Tensor
    valid: Tensor

    def target(self) -> Tensor:  # torch 2.9 cannot compile a named tuple's property
        return self.tokens[:, 1:]

    def average(self, values: Tensor) -> Tensor:
        """The mean of (batch, N - 1, ...) over each window's real tokens, then over the windows.

        Every window so weighs the same, however a batch is split among devices.
        """
        weights = self.valid.to(values.dtype) / self.valid.sum(1, keepdim=True) / len(self.valid)
        return (weights.view(*weights.shape, *[1] * (values.ndim - 2)) * values).sum((0, 1))

    def error(self, guess: Tensor) -> Tensor:
        """The mean squared error of a guess at the targets."""
        return self.average((guess - self.target()).square().mean(2))


@OBJECTIVES.register("next-token")
class NextToken(nn.Module):
    """The paper's objective: predict each chunk's token from those before it.

    The target moves with the encoder, so the loss alone says little. `mean_token_loss` is what
    predicting the batch's mean token would cost: a run that learns falls below it.
    """

    NEEDS = ("chunks", "encoder", "gpt")

    def __init__(self, backbone: NeuroGPT) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, batch: EEGBatch) -> dict[str, Tensor]:
        result = self.predict(batch.signal, batch.lengths)
        mean = result.average(result.target())
        return {"loss": result.error(result.predicted), "mean_token_loss": result.error(mean)}

    def health(self, batches: Sequence[EEGBatch]) -> dict[str, float]:
        """Its skill over trivial guesses, and the diversity of its targets."""
        parts = [self.predict(batch.signal, batch.lengths) for batch in batches]
        result = Prediction(*(torch.cat(each).cpu() for each in zip(*parts, strict=True)))
        spread = diversity(result.target()[result.valid])
        return skill(result) | spread if spread else {}

    def predict(self, windows: Tensor, lengths: Tensor) -> Prediction:
        """`windows` is (batch, channel, time), of which the first `lengths` samples are real."""
        chunks, valid = self.backbone.chunks(windows, lengths)
        tokens = self.backbone.encoder(chunks, valid)
        # Padding comes last and attention is causal, so no real token attends to it.
        predicted = self.backbone.gpt.predict(tokens[:, :-1])
        targets = self.targets(tokens, chunks, valid)
        precise = self.backbone.gpt.mask_token.dtype  # not autocast's
        return Prediction(predicted.to(precise), targets.to(precise), valid[:, 1:])

    def targets(self, tokens: Tensor, chunks: Tensor, valid: Tensor) -> Tensor:
        return tokens.detach()


@OBJECTIVES.register("next-token-ema")
class NextTokenEMA(NextToken):
    """Next-token prediction of layer-normed targets from a moving average of the encoder.

    The targets so change slowly, and the loss cannot rise or fall with the tokens' scale.
    """

    def __init__(self, backbone: NeuroGPT, decay: float = 0.996) -> None:
        super().__init__(backbone)
        if not isinstance(decay, int | float) or not 0 <= decay < 1:
            raise InputError(f"The objective's decay must be from 0 to below 1, but is {decay}.")
        self.decay = decay
        self.teacher = copy.deepcopy(backbone.encoder).requires_grad_(False)

    @torch.no_grad()
    def targets(self, tokens: Tensor, chunks: Tensor, valid: Tensor) -> Tensor:
        return functional.layer_norm(self.teacher.eval()(chunks, valid), tokens.shape[-1:])

    @torch.no_grad()
    def after_step(self) -> None:
        student = self.backbone.encoder
        for mine, theirs in zip(self.teacher.parameters(), student.parameters(), strict=True):
            mine.lerp_(theirs, 1 - self.decay)
        for average, current in zip(self.teacher.buffers(), student.buffers(), strict=True):
            average.copy_(current)  # batch norm's statistics are moving averages already


def skill(result: Prediction) -> dict[str, float]:
    """One less the model's error over a trivial guess's: 1 is perfect, and 0 no better."""
    loss = result.error(result.predicted)
    guesses = {"mean": result.average(result.target()), "previous": result.tokens[:, :-1]}
    return {"loss": float(loss)} | {
        f"skill_{name}": float(1 - loss / result.error(guess)) for name, guess in guesses.items()
    }
