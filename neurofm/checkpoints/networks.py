"""Building a model's network, and moving its weights to named arrays and back."""

import math
import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from neurofm.checkpoints import hub
from neurofm.checkpoints.checkpoint import Checkpoint, weights_file
from neurofm.checkpoints.config import NetworkConfig
from neurofm.checkpoints.foreign import load_tensors
from neurofm.config.imports import is_users_error
from neurofm.errors import InputError, is_out_of_memory, joined, relayed_warnings, with_traceback
from neurofm.models.network import Network, example_batch
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialInfo

Module = TypeVar("Module", bound=nn.Module)
_MOST_TENSORS = 20_000
_LONGEST = 2**13  # samples; a network that fails on this many has another fault


def build_classifier(config: NetworkConfig, info: TrialInfo) -> Network:
    """A classifier with random weights. What its strategy never trains is frozen."""
    if config.finetuning.layout.with_gpt and config.network.type != "neurogpt":
        raise InputError(f"{config.name} has no GPT. Use the strategy encoder or linear.")
    outcome = _attempt(config, info)
    if isinstance(outcome, Network):
        return (
            outcome
            if config.finetuning.plan.trains_body or not config.schedule
            else outcome.freeze()
        )
    if is_out_of_memory(outcome):
        raise InputError(f"{config.name} does not fit in memory with trials this long.")
    more = f" {with_traceback(outcome)}" if is_users_error(outcome) else ""
    if fewest := _fewest_samples(config, info):
        raise InputError(
            f"{config.name} needs at least {fewest} samples, or {fewest / info.sfreq:.3g} s, "
            f"and gets {info.n_times}. Set a longer --task.window.{more}"
        )
    raise InputError(
        f"{config.name} cannot take {info.n_chans} channels of {info.n_times} samples at "
        f"{info.sfreq:g} Hz:{more or ' ' + ' '.join(str(outcome).split())[:300]}"
    )


def fit_out(network: Network, config: NetworkConfig, info: TrialInfo) -> Network:
    """Tell a new classifier of its trials, and give it the head that its settings ask for."""
    network.info, network.takes_positions = info, config.takes_positions
    pooling = config.finetuning.pooling
    if config.network.front_end(info):
        if pooling:
            raise InputError(f"{config.name} gives one token, so it takes no `pooling`.")
    elif pooling or config.finetuning.layout.head == "linear":
        network.use_linear_head(pooling, example_batch(info), len(info.classes))
    return network


def machine_memory() -> float:
    """The bytes of RAM, where the system says."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def build_within_memory(config: NetworkConfig, build: Callable[[], Module]) -> Module:
    """Build a network, but refuse one that cannot fit before it has filled the memory."""
    sizes = re.findall(r"\b\d{5,}\b", config.network.model_dump_json())
    if any(int(size) >= 10**5 for size in sizes):  # a trial with no storage costs a second
        with torch.random.fork_rng([]), torch.device("meta"), _counting_weights(config.name):
            try:
                build()
            except Exception as error:  # not every network can be built so
                if isinstance(error, InputError):
                    raise
    with _counting_weights(config.name):
        return build()


@contextmanager
def _counting_weights(name: str) -> Iterator[None]:
    sizes: dict[int, int] = {}
    total = 0

    def count(_: nn.Module, __: str, weight: nn.Parameter | None) -> None:
        nonlocal total
        if weight is not None and not is_lazy(weight) and id(weight) not in sizes:
            total += sizes.setdefault(id(weight), weight.numel() * weight.element_size())
        if total > machine_memory() or len(sizes) > _MOST_TENSORS:
            raise InputError(
                f"{name} is too large for this machine's memory: its weights take at least "
                f"{total / 2**30:,.1f} GiB, in {len(sizes):,} tensors. Check its sizes."
            )

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield


def _attempt(config: NetworkConfig, info: TrialInfo) -> Network | Exception:
    try:
        with relayed_warnings(config.name), torch.no_grad():
            build = partial(config.network.classifier, info, config.finetuning.layout)
            network = fit_out(build_within_memory(config, build), config, info).eval()
            if config.network.front_end(info) or config.network.type == "bfm":  # which takes all
                return network
            logits = network(example_batch(info))
        if logits.shape != (2, len(info.classes)):
            raise ValueError(f"for 2 trials it gives {tuple(logits.shape)}, not a logit a class")
        if None in info.positions and not logits.isfinite().all():
            unplaced = (n for n, at in zip(info.channels, info.positions, strict=True) if not at)
            raise InputError(
                f"{config.name} needs the position of {joined(unplaced)}. Name the cap's `montage` "
                "in a manifest."
            )
    except InputError:
        raise
    except Exception as error:  # other people's networks fail in every way
        return error
    return network


def _fewest_samples(config: NetworkConfig, info: TrialInfo) -> int | None:
    def works(n_times: int) -> bool:
        return isinstance(_attempt(config, replace(info, n_times=n_times)), Network)

    high = 2 * info.n_times
    while not works(high):
        if (high := 2 * high) > _LONGEST:
            return None
    return bisect_left(range(high), True, lo=high // 2 + 1, key=works)


def get_weights(network: nn.Module) -> dict[str, Array]:
    return {name: each.cpu().contiguous().numpy() for name, each in network.state_dict().items()}


def set_weights(network: nn.Module, arrays: Mapping[str, Array], names: Iterable[str] = ()) -> None:
    """Load the named weights, or all. One that is missing or misshapen raises `KeyError`."""
    state = network.state_dict()
    wanted = list(names or state)
    if unfit := [n for n in wanted if n not in arrays or arrays[n].shape != state[n].shape]:
        raise KeyError(f"{joined(unfit, 3)} missing or of another shape")
    network.load_state_dict(state | {name: torch.tensor(arrays[name]) for name in wanted})


def start_from(
    network: nn.Module, checkpoint: Checkpoint, names: Iterable[str] = (), prefix: str = ""
) -> None:
    """Load a checkpoint's weights. `prefix` comes before the names of the network's there."""
    arrays = {name.removeprefix(prefix): each for name, each in checkpoint.arrays().items()}
    try:
        set_weights(network, arrays, names)
    except KeyError as error:
        raise InputError(
            f"{checkpoint.source} does not fit this network and these trials: {error.args[0]}."
        ) from None


def start_from_published(network: Network, source: str) -> None:
    """All but the head, from a folder or a Hub name. Nothing there can run."""
    tensors = load_tensors(weights_file(hub.fetch(source)))
    arrays = {f"model.{name}": each.detach().float().numpy() for name, each in tensors.items()}
    if (times := "model.temporal_embedding") in arrays and times in network.state_dict():
        # LaBraM's has a row for each patch of its longest window. A shorter one takes the first.
        arrays[times] = arrays[times][:, : network.state_dict()[times].shape[1]]
    try:
        set_weights(network, arrays, network.body_names())
    except KeyError as error:
        raise InputError(
            f"{source} does not fit the network: {error.args[0]}. Give it the `options`, channels "
            "and window that it was trained with."
        ) from None
