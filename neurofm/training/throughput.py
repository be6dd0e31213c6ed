"""How much arithmetic a step takes, for the share of a device's peak that a run reaches."""

import copy
import logging

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from neurofm.objectives.choosing import call_objective
from neurofm.training.data import Batch
from neurofm.training.modules import TrainingModule

log = logging.getLogger(__name__)


def without_values(module: nn.Module) -> nn.Module:
    """A copy whose tensors have shapes alone. Running it takes no time, and reads no value."""
    twins = {id(each): torch.empty_like(each, device="meta") for each in module.buffers()}
    for each in module.parameters():
        twins[id(each)] = nn.Parameter(torch.empty_like(each, device="meta"), each.requires_grad)
    return copy.deepcopy(module, twins)


def on_device(batch: Batch, device: torch.device | str) -> Batch:
    if isinstance(batch, dict):
        return {kind: each.to(device) for kind, each in batch.items()}
    return batch.to(device)


def count_flops(module: TrainingModule, batches: list[Batch]) -> float | None:
    """The mean FLOPs of a batch's matrix products and convolutions, forward and backward.

    None for a network that needs its input's values to run.
    """
    try:
        objective = without_values(module.objective).train()
        with torch.random.fork_rng([]):
            shapes = [on_device(module.augmented(batch), "meta") for batch in batches]
            with FlopCounterMode(display=False) as counter:
                for batch in shapes:
                    call_objective(objective, batch)["loss"].backward()
    except Exception as error:  # a user's own network may fail in any way
        log.info("The share of peak FLOPs is not logged, as they cannot be counted: %s", error)
        return None
    return counter.get_total_flops() / len(batches)
