"""A classifying network behind scikit-learn's interface. `neurofm.training` adds `fit`."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import nn

from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import NetworkConfig
from neurofm.errors import InputError
from neurofm.models.registry import build_classifier
from neurofm.signal import Array


class NetworkDecoder(ClassifierMixin, BaseEstimator):
    """Classifies trials (trial, channel, time) that have been through the model's recipe."""

    config: NetworkConfig
    network_: nn.Module
    classes_: Array

    def __init__(self, config: NetworkConfig) -> None:
        self.config = config

    def build(self, n_chans: int, n_times: int, classes: Array) -> None:
        """Make the network, with random weights."""
        self.classes_ = classes
        config = self.config
        self.network_ = build_classifier(
            config.network,
            config.finetuning.strategy,
            (n_chans, n_times),
            config.recipe.sfreq or 0,
            len(classes),
        )

    def decision_function(self, X: Array) -> Array:
        """Logits (trial, class); with two classes, the second's less the first's."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Array) -> Array:
        return softmax(self._logits(X), axis=1)

    def predict(self, X: Array) -> Array:
        return self.classes_[self._logits(X).argmax(axis=1)]

    @torch.inference_mode()
    def _logits(self, X: Array) -> Array:
        network, size = self.network_.eval(), self.config.finetuning.batch_size
        like = next(network.parameters())
        batches = (
            torch.tensor(np.asarray(X[at : at + size])).to(like) for at in range(0, len(X), size)
        )
        logits = np.concatenate([network(batch).cpu().numpy() for batch in batches])
        if not np.isfinite(logits).all():
            raise InputError(
                f"{self.config.name}'s output is not finite. Try a lower learning rate."
            )
        return logits


def get_weights(network: nn.Module) -> dict[str, Array]:
    return {
        name: tensor.cpu().contiguous().numpy() for name, tensor in network.state_dict().items()
    }


def set_weights(network: nn.Module, checkpoint: Checkpoint, *, head: bool) -> None:
    """Load all that the network needs from a checkpoint, with or without the classifying head."""
    arrays: Mapping[str, Array] = checkpoint.arrays()
    state = network.state_dict()
    wanted = [name for name in state if head or not name.startswith("head.")]
    missing = [name for name in wanted if name not in arrays]
    if missing and checkpoint.card.head and all(name.startswith("gpt.") for name in missing):
        raise InputError(
            f"{checkpoint.source} was fine-tuned without its GPT. Start from the pretrained model."
        )
    for name in wanted:
        if name in missing or arrays[name].shape != state[name].shape:
            raise checkpoint.damaged(f"{name} is missing or has the wrong shape")
    network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in wanted}, strict=False)
