"""Fitted decoders of every kind, to arrays and back."""

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from neurofm.baselines.state import get_arrays, set_arrays
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import ClassicalConfig
from neurofm.decoders.network import NetworkDecoder, get_weights, set_weights
from neurofm.errors import InputError
from neurofm.signal import Array


def decoder_arrays(decoder: BaseEstimator) -> dict[str, Array]:
    if isinstance(decoder, Pipeline):
        return get_arrays(decoder)
    return get_weights(decoder.network_)


def load_decoder(checkpoint: Checkpoint) -> BaseEstimator:
    """The classifier that was saved. It predicts positions in the task's classes."""
    card = checkpoint.card
    if card.head is None:
        raise InputError(f"{checkpoint.folder} is only pretrained. Run finetune on it first.")
    if isinstance(card.model, ClassicalConfig):
        try:
            return set_arrays(card.model.pipeline.estimator(), checkpoint.arrays())
        except KeyError as error:
            raise checkpoint.damaged(f"{error} is missing") from None
    decoder = NetworkDecoder(card.model)
    classes = np.arange(len(card.head.task.classes or ()))
    decoder.build(len(card.channels), card.head.n_times, classes)
    set_weights(decoder.network_, checkpoint, head=True)
    return decoder
