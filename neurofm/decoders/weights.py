"""A network's weights, to named arrays and back."""

from collections.abc import Iterable, Mapping

import torch
from torch import nn

from neurofm.decoders import hub
from neurofm.decoders.checkpoint import Checkpoint, weights_file
from neurofm.decoders.foreign import load_tensors
from neurofm.errors import InputError, joined
from neurofm.models.network import Network
from neurofm.signal import Array


def get_weights(network: nn.Module) -> dict[str, Array]:
    return {name: each.cpu().contiguous().numpy() for name, each in network.state_dict().items()}


def set_weights(network: nn.Module, arrays: Mapping[str, Array], names: Iterable[str] = ()) -> None:
    """Load the named weights, or all. One that is missing or misshapen raises `KeyError`."""
    state = network.state_dict()
    wanted = list(names or state)
    if unfit := [n for n in wanted if n not in arrays or arrays[n].shape != state[n].shape]:
        raise KeyError(f"{joined(unfit, 3)} missing or of another shape")
    network.load_state_dict(state | {name: torch.tensor(arrays[name]) for name in wanted})


def start_from(network: nn.Module, checkpoint: Checkpoint, names: Iterable[str] = ()) -> None:
    try:
        set_weights(network, checkpoint.arrays(), names)
    except KeyError as error:
        raise InputError(
            f"{checkpoint.source} does not fit this network and these trials: {error.args[0]}."
        ) from None


def start_from_published(network: Network, source: str) -> None:
    """All but the head, from a folder or a Hub name. Nothing there can run."""
    tensors = load_tensors(weights_file(hub.fetch(source)))
    arrays = {f"model.{name}": each.detach().float().numpy() for name, each in tensors.items()}
    try:
        set_weights(network, arrays, network.body_names())
    except KeyError as error:
        raise InputError(
            f"{source} does not fit the network: {error.args[0]}. Give it the `options`, channels "
            "and window that it was trained with."
        ) from None
