"""Pretraining a network on windows of stored recordings."""

from collections.abc import Sequence

import torch

from neurofm.data.order import key
from neurofm.data.selection import Item
from neurofm.data.windows import Windows
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.network import set_weights
from neurofm.models.neurogpt.networks import NeuroGPT
from neurofm.training.modules import NextToken


def pretraining_windows(config: NetworkConfig, items: Sequence[Item], seed: int) -> Windows:
    """Two chunks are the least that holds a target."""
    network = config.network
    return Windows(items, network.window_samples(network.n_chunks), network.window_samples(2), seed)


def pretraining_objective(
    config: NetworkConfig, n_chans: int, checkpoint: Checkpoint | None, seed: int
) -> NextToken:
    torch.manual_seed(key(seed, "weights"))
    network = NeuroGPT(config.network, n_chans)
    if checkpoint:
        set_weights(network, checkpoint, head=False)
    return NextToken(network, config.pretraining)
