"""Fitting a network as a decoder."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy

from neurofm.data.order import key
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.network import NetworkDecoder, set_weights
from neurofm.signal import Array
from neurofm.training.batches import ShuffledTrials
from neurofm.training.loop import train
from neurofm.training.modules import Learner
from neurofm.training.run import Run
from neurofm.training.stopping import Validation


class Classification(nn.Module):
    """Cross-entropy. The class weights average 1 over the training trials, not over each batch."""

    class_weights: Tensor

    def __init__(self, network: nn.Module, class_weights: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("class_weights", class_weights)

    def forward(self, trials: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.network(trials)
        accuracy = multiclass_accuracy(
            logits.argmax(1), labels, logits.shape[1], average="micro", validate_args=False
        )
        losses = functional.cross_entropy(logits, labels, self.class_weights, reduction="none")
        return {"loss": losses.mean(), "accuracy": accuracy}


class NetworkClassifier(NetworkDecoder):
    """Fine-tunes from `checkpoint`, under a new head, or with none trains from scratch."""

    def __init__(
        self,
        config: NetworkConfig,
        checkpoint: Checkpoint | None = None,
        seed: int = 0,
        run: Run | None = None,
    ) -> None:
        super().__init__(config)
        self.checkpoint, self.seed, self.run = checkpoint, seed, run

    def fit(self, X: Any, y: Array, held_out: Array | None = None) -> Self:
        """`held_out` marks trials that are only validated on, as early stopping needs."""
        schedule, hardware = self.config.finetuning, self.run.hardware if self.run else None
        classes, labels = np.unique(y, return_inverse=True)
        held_out = np.zeros(len(y), bool) if held_out is None else held_out
        torch.manual_seed(key(self.seed, "weights"))
        self.build(X.shape[1], X.shape[2], classes)
        if self.checkpoint:
            set_weights(self.network_, self.checkpoint, head=False)

        counts = np.bincount(labels[~held_out])
        weights = counts.mean() / counts if schedule.class_weights else np.ones(len(counts))
        objective = Classification(self.network_, torch.tensor(weights, dtype=torch.float32))
        slow = ("network.encoder.", "network.gpt.")
        learner = Learner(objective, schedule, hardware, slow, schedule.backbone_lr_factor)
        training, others = (
            ShuffledTrials(X, labels, np.flatnonzero(side), self.seed)
            for side in (~held_out, held_out)
        )
        monitor = Validation(others, schedule.patience) if held_out.any() else None
        state = train(learner, training, self.seed, self.run, monitor)

        if state:  # the trained network may be spread over devices, so it is built anew
            self.build(X.shape[1], X.shape[2], classes)
            self.network_.load_state_dict(
                {n: state[f"network.{n}"] for n in self.network_.state_dict()}
            )
            self.network_.to("cuda" if torch.cuda.is_available() else "cpu")
            self.predict(X[:2])  # the last step may have diverged, after its loss was read
        return self
