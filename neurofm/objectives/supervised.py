"""The loss of a classifying network."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy

from neurofm.models.network import Network


class Classification(nn.Module):
    """Cross-entropy. The class weights average 1 over the training trials, not over each batch."""

    class_weights: Tensor

    def __init__(
        self,
        network: Network,
        class_weights: Tensor,
        schedule: Any,
        subject_head: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.subject_head = network, schedule, subject_head
        self.register_buffer("class_weights", class_weights)

    def forward(self, trials: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """`labels` is (batch, 3): each trial's class, subject and session."""
        blend = [(trials.new_ones(()), labels)]
        if self.schedule.mixup:
            share = torch.rand((), device=trials.device)
            partners = torch.randperm(len(trials), device=trials.device)
            trials = trials[partners].lerp_(trials, share)
            blend = [(share, labels), (1 - share, labels[partners])]
        if self.subject_head is None:
            logits = self.network(trials, labels[:, 1:])
            loss = _cross_entropy(logits, blend, 0, self.class_weights)
        else:
            logits = self.network.head(embedded := self.network.embed(trials, labels[:, 1:]))
            whose = self.schedule.subject_weight * _cross_entropy(
                self.subject_head(embedded), blend, 1
            )
            loss = (_cross_entropy(logits, blend, 0, self.class_weights) + whose) / 2
        accuracy = multiclass_accuracy(
            logits.argmax(1), labels[:, 0], logits.shape[1], average="micro", validate_args=False
        )
        return {"loss": loss, "accuracy": accuracy}


def _cross_entropy(
    logits: Tensor, blend: list[tuple[Tensor, Tensor]], column: int, weights: Tensor | None = None
) -> Tensor:
    losses = [
        share * functional.cross_entropy(logits, labels[:, column], weights, reduction="none")
        for share, labels in blend
    ]
    return torch.stack(losses).sum(0).mean()
