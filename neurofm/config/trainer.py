"""How a run uses its machines. Batch norm and rounding aside, none of it changes the result."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, NonNegativeInt, PositiveFloat, PositiveInt

from neurofm.config.settings import Settings, Spec, resolve


def _device_name(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d{1,2})?", name):
        raise ValueError(f"'{name}' is none of auto, cpu, cuda, cuda:NUMBER and mps.")
    return name


Device = Annotated[str, AfterValidator(_device_name)]


class TrainerConfig(Settings):
    """The `trainer` settings: devices, precision and saving.

    Attributes:
        device: `cpu`, `cuda`, `cuda:NUMBER` or `mps`. `auto` is CUDA if there is a GPU.
        devices: GPUs on each node, or CPU processes if it has none.
        nodes: Machines.
        parallel: `fsdp` shards the weights and the optimiser, by FSDP2.
        precision: `auto` is mixed on a CUDA GPU, and otherwise 32.
        tf32: Let a GPU multiply and convolve float32 as TF32. Whitening and SPDNet's forward pass
            never do.
        accumulate: Parts in which a device takes its share of a batch.
        sync_batch_norm: Take batch norm's statistics over all devices. Not for SPD batch norm.
        activation_checkpointing: Recompute each block in the backward pass, to save memory.
        compile: Use `torch.compile`.
        workers: Loader processes for each device. By default, a GPU's share of the CPUs less one,
            up to 8; and none for a CPU. There are fewer if `/dev/shm` lacks room for two batches of
            each.
        checkpoint_every, checkpoint_minutes: Steps, and minutes, between saves of the resume state.
        keep_every: Also keep the model every so many steps.
        keep_best: Also keep the best model by this measure.
        timeout_minutes: How long a rank waits for the others. A dead rank ends the job at once.
        cache_gb: The bound on copies of remote shards, and as much again on filtered trials.
        peak_tflops: A device's peak, for `share_of_peak_flops`. It is known for NVIDIA's
            data-centre GPUs.
    """

    device: Device = "auto"
    devices: PositiveInt = 1
    nodes: PositiveInt = 1
    parallel: Literal["ddp", "fsdp"] = "ddp"
    precision: Literal["auto", "32", "bf16", "16"] = "auto"
    tf32: bool = True
    accumulate: PositiveInt = 1
    sync_batch_norm: bool = False
    activation_checkpointing: bool = False
    compile: bool = False
    workers: NonNegativeInt | None = None
    checkpoint_every: PositiveInt = 1000
    keep_every: PositiveInt | None = None
    keep_best: str | None = None
    checkpoint_minutes: PositiveFloat = 30
    timeout_minutes: PositiveFloat = 30
    cache_gb: PositiveFloat = 50
    peak_tflops: PositiveFloat | None = None

    def alone(self) -> "TrainerConfig":
        """For a fit that takes one device and keeps no model, as in a search."""
        return self.replace(devices=1, nodes=1, keep_every=None, keep_best=None)

    @property
    def n_ranks(self) -> int:
        return self.devices * self.nodes

    @property
    def sharded(self) -> bool:
        return self.parallel == "fsdp" and self.n_ranks > 1

    @property
    def timeout(self) -> timedelta:
        return timedelta(minutes=self.timeout_minutes)


def load_trainer_config(spec: Spec | None, flags: Mapping[str, Any]) -> TrainerConfig:
    """The `trainer` settings, under the flags that are short for some of them."""
    return TrainerConfig.build({**resolve("trainer", spec or {}), **flags}, "trainer")
