"""Validation while fine-tuning, and early stopping."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_auroc

from neurofm.training.batches import Batch, ShuffledTrials, in_batches
from neurofm.training.journal import Monitor
from neurofm.training.modules import Learner

_MOST_TRIALS = 2048


class Validation(Monitor):
    """Scores held-out trials. With `patience`, it keeps the weights with the lowest loss on them,
    and stops after that many measurements with no lower one.
    """

    def __init__(self, trials: ShuffledTrials, patience: int | None) -> None:
        self.trials, self.patience = trials, patience
        self._batches: list[Batch] = []
        self._state: dict[str, Any] = {"lowest": math.inf, "waited": 0, "weights": {}}

    def measure(self, learner: Learner) -> dict[str, float]:
        hardware, objective = learner.hardware, learner.objective
        if not self._batches:
            size = learner.schedule.batch_size // (hardware.n_ranks * hardware.accumulate)
            count = min(len(self.trials.rows), _MOST_TRIALS)
            self._batches = in_batches(self.trials, range(count), size)
        network, weights = cast(nn.Module, objective.network), cast(Tensor, objective.class_weights)
        logits = torch.cat([network(x.to(learner.device)).float().cpu() for x, _ in self._batches])
        labels, n_classes = torch.cat([y[:, 0] for _, y in self._batches]), logits.shape[1]
        loss = functional.cross_entropy(logits, labels, weights.cpu())
        if self.patience:
            # Batch norm's statistics differ a little between ranks, and all must decide alike.
            self._decide(learner.trainer.strategy.broadcast(float(loss)), learner, self.patience)
        return {
            "val_loss": float(loss),
            "val_accuracy": float(multiclass_accuracy(logits, labels, n_classes, "micro")),
            "val_balanced_accuracy": float(multiclass_accuracy(logits, labels, n_classes, "macro")),
            "val_roc_auc": float(multiclass_auroc(logits.softmax(1), labels, n_classes)),
        }

    def _decide(self, loss: float, learner: Learner, patience: int) -> None:
        if loss < self._state["lowest"]:
            whole = {
                name: (each.full_tensor() if isinstance(each, DTensor) else each).to(
                    "cpu", copy=True
                )
                for name, each in learner.state_dict().items()
            }
            self._state = {"lowest": loss, "waited": 0, "weights": whole}
        else:
            self._state["waited"] += 1
            learner.trainer.should_stop = self._state["waited"] >= patience

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict
