"""Building a model's network, with an error that names the cause if it cannot take its trials."""

import math
import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from neurofm.config.imports import is_users_error
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, is_out_of_memory, joined, relayed_warnings, with_traceback
from neurofm.models.heads import find_last_layer, pooling_layer
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import Model
from neurofm.models.settings import NetworkConfig
from neurofm.models.state import Module, device_of
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.signal.electrodes import position_of, standard_positions
from neurofm.signal.paradigms import DEFAULT_PARADIGM
from neurofm.signal.tasks import Task
from neurofm.signal.trial_info import TrialInfo

_MOST_TENSORS = 20_000
_LONGEST = 2**13  # samples; a network that fails on this many has another fault
_ANY_CAP = ("C3", "Cz", "C4")  # to find the shapes of a network that takes any


def build_backbone(config: NetworkConfig) -> nn.Module:
    """A backbone with random weights, to pretrain."""
    shape = len(config.recipe.channels or ()), config.recipe.sfreq or 0
    return build_within_memory(config, lambda: config.network.backbone(*shape))


def build_classifier(
    metadata: ModelMetadata, info: TrialInfo | None = None, backbone: nn.Module | None = None
) -> Model:
    """A classifier with a new head.

    Args:
        info: The trials that the network itself gets. By default, those of the model's input.
        backbone: By default, one with random weights.
    """
    config, info = metadata.model.as_network(), info or metadata.input.trial_info()
    if config.finetuning.head_strategy.with_gpt and not config.network.HAS_GPT:
        raise InputError(f"{config.name} has no GPT. Use the strategy encoder or linear.")
    outcome = _attempt(metadata, info, backbone)
    if isinstance(outcome, Model):
        return outcome
    if is_out_of_memory(outcome):
        raise InputError(f"{config.name} does not fit in memory with trials this long.")
    more = f" {with_traceback(outcome)}" if is_users_error(outcome) else ""
    if fewest := _fewest_samples(metadata, info, backbone):
        raise InputError(
            f"{config.name} needs at least {fewest} samples, or {fewest / info.sfreq:.3g} s, "
            f"and gets {info.n_times}. Set a longer --task.window.{more}"
        )
    raise InputError(
        f"{config.name} cannot take {info.n_chans} channels of {info.n_times} samples at "
        f"{info.sfreq:g} Hz:{more or ' ' + ' '.join(str(outcome).split())[:300]}"
    )


def input_with_no_task(config: NetworkConfig, n_times: int, n_outputs: int) -> InputSpec:
    """The input of a classifier whose task is not known yet. That task's name is empty."""
    classes: Any = {str(number): (str(number),) for number in range(n_outputs)}
    channels = config.recipe.channels or _ANY_CAP
    return InputSpec.model_construct(
        task=Task.model_construct(name="", paradigm=DEFAULT_PARADIGM, classes=classes),
        recipe=config.recipe,
        alignment=config.alignment,
        channels=channels,
        positions=tuple(position_of(name, standard_positions()) for name in channels),
        n_times=n_times,
    )


def example_batch(info: TrialInfo) -> EEGBatch:
    """Two trials of noise, to find a network's shapes with. It draws on no shared random state."""
    noise = np.random.default_rng(0).standard_normal((2, info.n_chans, info.n_times), np.float32)
    positions = torch.tensor(info.montage.array(info.n_bands))
    return EEGBatch.of(torch.tensor(noise), positions, info.sfreq)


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


def _attempt(
    metadata: ModelMetadata, info: TrialInfo, backbone: nn.Module | None
) -> Model | Exception:
    config = metadata.model.as_network()
    try:
        with relayed_warnings(config.name), torch.no_grad():
            build = partial(_with_head, metadata, info, backbone)
            model = build_within_memory(config, build).eval()
            if config.network.front_end(info) or config.network.TAKES_ANY_TRIALS:
                return model
            logits = model.logits(example_batch(info).to(device_of(model)))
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
    return model


def _with_head(metadata: ModelMetadata, info: TrialInfo, backbone: nn.Module | None) -> Model:
    config = metadata.model.as_network()
    network, schedule = config.network, config.finetuning
    if backbone is None:
        backbone = network.backbone_for(info, schedule.head_strategy)
    model, device = Model(backbone, metadata, info).eval(), device_of(backbone)
    example = example_batch(info).to(device)
    if schedule.pooling and (network.gives_logits or network.front_end(info)):
        raise InputError(f"{config.name} does its own pooling, so it takes no `pooling`.")
    if network.gives_logits:
        model.inner_head = find_last_layer(backbone, lambda: model.logits(example))
        return model

    def linear_head() -> nn.Module:
        return nn.Linear(model.embed(example).shape[1], len(info.classes))

    if (head := network.head(backbone, info)) is None:
        _check_tokens(backbone, network.encode(backbone, example))
        head = linear_head()
    if schedule.pooling:
        width = network.encode(backbone, example).shape[2]
        model.pooling = pooling_layer(schedule.pooling, width).to(device)
    is_probe = schedule.head_strategy.head == "linear" and not network.front_end(info)
    if schedule.pooling or is_probe:
        head = linear_head()
    model.heads["0"] = head.to(device)
    return model


def _check_tokens(backbone: nn.Module, tokens: object) -> None:
    if not isinstance(tokens, Tensor) or tokens.ndim != 3:
        raise InputError(
            f"{type(backbone).__name__} must give tokens as (batch, token, width), or else "
            "take `n_outputs` and give logits."
        )


def _fewest_samples(
    metadata: ModelMetadata, info: TrialInfo, backbone: nn.Module | None
) -> int | None:
    def works(n_times: int) -> bool:
        return isinstance(_attempt(metadata, replace(info, n_times=n_times), backbone), Model)

    high = 2 * info.n_times
    while not works(high):
        if (high := 2 * high) > _LONGEST:
            return None
    return bisect_left(range(high), True, lo=high // 2 + 1, key=works)
