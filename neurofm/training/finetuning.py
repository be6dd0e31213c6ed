"""Fitting a network as a decoder."""

from typing import Self

import numpy as np
import torch

from neurofm.data.order import key
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.network import NetworkDecoder, set_weights
from neurofm.signal import Array
from neurofm.training.batches import ShuffledTrials
from neurofm.training.loop import train
from neurofm.training.modules import Classification
from neurofm.training.run import Run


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

    def fit(self, X: Array, y: Array) -> Self:
        classes, labels = np.unique(y, return_inverse=True)
        torch.manual_seed(key(self.seed, "weights"))
        self.build(X.shape[1], X.shape[2], classes)
        if self.checkpoint:
            set_weights(self.network_, self.checkpoint, head=False)
        objective = Classification(self.network_, self.config.finetuning)
        train(objective, ShuffledTrials(X, labels, self.seed), self.seed, self.run)
        return self
