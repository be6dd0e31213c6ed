"""Fitting a module to a run's devices: sharding, batch norm across them, memory and compiling."""

from functools import partial
from typing import Any

import torch
from lightning import Callback, Trainer
from torch.distributed.fsdp import fully_shard
from torch.utils.checkpoint import checkpoint

from neurofm.config.trainer import TrainerConfig
from neurofm.models.batch_norm import synchronise
from neurofm.models.state import blocks


class Spread(Callback):
    """Applies the `trainer` settings that change how an objective's layers run."""

    def __init__(self, config: TrainerConfig) -> None:
        self.config = config

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        module.setup(stage)  # it may add layers, and Lightning would call it only after this
        config, objective = self.config, module.objective
        layers = blocks(objective)
        if config.sync_batch_norm and config.n_ranks > 1:
            synchronise(objective)
        if config.activation_checkpointing:
            for block in layers:
                block.forward = partial(checkpoint, block.forward, use_reentrant=False)
        if config.sharded:
            for part in [*reversed(layers), objective]:
                fully_shard(part, mesh=module.device_mesh["data_parallel"])
        if config.compile and getattr(objective, "DRAWS_SIZES", False):
            for block in layers:
                block.compile(dynamic=True)
        elif config.compile:
            objective.compile()  # in place, so the weights keep their names

    def on_validation_start(self, *_: Any) -> None:
        """Compiling again for each shape of validation batch would cost more than it saves."""
        if self.config.compile:
            torch.compiler.set_stance("force_eager")

    def on_validation_end(self, *_: Any) -> None:
        if self.config.compile:
            torch.compiler.set_stance("default")

    def on_exception(self, *_: Any) -> None:
        self.on_validation_end()
