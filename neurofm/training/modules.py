"""A Lightning module for each objective.

A step returns its metrics as tensors and reads none of them, so it never waits for the device.
"""

from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy

from neurofm.decoders.config import Schedule


def rate_factor(schedule: Schedule, step: int) -> float:
    """The share of the peak learning rate at a step, counted from 0."""
    warmup = round(schedule.warmup * schedule.steps)
    if step < warmup:
        return (step + 1) / warmup
    return max(0, schedule.steps - step) / max(1, schedule.steps - warmup)


class Objective(LightningModule):
    """A network and its optimiser. Subclasses add `training_step`."""

    def __init__(self, network: nn.Module, schedule: Schedule) -> None:
        super().__init__()
        self.network, self.schedule = network, schedule

    def configure_optimizers(self) -> Any:
        trainable = [weight for weight in self.parameters() if weight.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in trainable if weight.ndim > 1]},
            {"params": [weight for weight in trainable if weight.ndim <= 1], "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(
            groups, lr=self.schedule.lr, weight_decay=self.schedule.weight_decay, fused=True
        )
        rate = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(rate_factor, self.schedule))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}


class NextToken(Objective):
    """Neuro-GPT's pretraining.

    The target moves with the encoder, so the loss alone says little. `mean_token_loss` is what
    predicting the batch's mean token would cost: a run that learns falls below it.
    """

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> dict[str, Tensor]:
        prediction = self.network(*batch)
        weights = prediction.valid[..., None] / prediction.valid.sum()
        mean = (weights * prediction.target).sum((0, 1))
        trivial = prediction._replace(predicted=mean)
        return {"loss": prediction.loss(), "mean_token_loss": trivial.loss()}


class Classification(Objective):
    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> dict[str, Tensor]:
        trials, labels = batch
        logits = self.network(trials)
        accuracy = multiclass_accuracy(
            logits.argmax(1), labels, logits.shape[1], average="micro", validate_args=False
        )
        return {"loss": functional.cross_entropy(logits, labels), "accuracy": accuracy}
