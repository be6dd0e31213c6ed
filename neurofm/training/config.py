"""How a run uses its machines. None of this changes what is learned, beyond rounding."""

import os
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from neurofm.config.settings import Settings, Spec, resolve
from neurofm.data.store.locations import Cache, default_cache
from neurofm.errors import InputError


class TrainerConfig(Settings):
    """The `trainer` settings: devices, precision and saving. docs/scaling.md describes them."""

    devices: PositiveInt = 1
    nodes: PositiveInt = 1
    parallel: Literal["ddp", "fsdp"] = "ddp"
    precision: Literal["auto", "32", "bf16", "16"] = "auto"
    accumulate: PositiveInt = 1
    activation_checkpointing: bool = False
    compile: bool = False
    workers: NonNegativeInt = 0
    checkpoint_every: PositiveInt = 1000
    keep_every: PositiveInt | None = None
    keep_best: str | None = None
    checkpoint_minutes: PositiveFloat = 30
    timeout_minutes: PositiveFloat = 30
    cache_gb: PositiveFloat = 50

    @property
    def n_ranks(self) -> int:
        return self.devices * self.nodes

    @property
    def sharded(self) -> bool:
        return self.parallel == "fsdp" and self.n_ranks > 1

    @property
    def timeout(self) -> timedelta:
        return timedelta(minutes=self.timeout_minutes)

    def cache(self, folder: str | Path | None) -> Cache:
        return Cache(Path(folder or default_cache()), self.cache_gb * 2**30)

    def is_first(self) -> bool:
        """Whether this is rank 0, by what torchrun, SLURM or Lightning's own launcher has set."""
        ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
        return self.n_ranks == 1 or all(os.environ.get(name, "0") == "0" for name in ranks)

    def lightning_precision(self) -> Any:
        """`auto` is mixed precision on a GPU: bfloat16 where it is native, or else float16."""
        choice = self.precision
        if choice == "auto" and torch.cuda.is_available():
            native = torch.cuda.is_bf16_supported(including_emulation=False)
            choice = "bf16" if native else "32" if self.sharded else "16"
        return f"{choice}-mixed" if choice in ("bf16", "16") else "32-true"

    def check(self, batch_size: int) -> None:
        if batch_size % (self.n_ranks * self.accumulate):
            parts = f", in {self.accumulate} parts each" * (self.accumulate > 1)
            raise InputError(
                f"A batch of {batch_size} does not divide among {self.n_ranks} devices{parts}. "
                "Change batch_size, --devices or --trainer.accumulate."
            )
        if 0 < (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"--devices is {self.devices}, and this machine has {found} GPUs.")
        if self.precision == "16" and (self.sharded or not torch.cuda.is_available()):
            raise InputError("--trainer.precision 16 needs a GPU and DDP. Use bf16.")
        by_slurm = self.n_ranks > 1 and slurm_tasks() > 1 and slurm_tasks()
        launched = int(os.environ.get("WORLD_SIZE") or by_slurm or self.n_ranks)
        if launched != self.n_ranks:
            raise InputError(
                f"{launched} processes were started, but --devices x --nodes is {self.n_ranks}."
            )


def slurm_tasks() -> int:
    """The processes that SLURM starts. In a job of one task, Lightning starts the others."""
    interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return 1 if interactive else int(os.environ.get("SLURM_NTASKS") or 1)


def load_trainer_config(
    spec: Spec | None, flags: Mapping[str, Any], batch_size: int
) -> TrainerConfig:
    """The `trainer` settings under the flags that are short for some, checked against a batch."""
    trainer_config = TrainerConfig.build({**resolve("trainer", spec or {}), **flags}, "trainer")
    trainer_config.check(batch_size)
    return trainer_config
