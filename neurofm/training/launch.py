"""Where this process stands in a job: who started it, and which device and CPUs are its own."""

import logging
import os
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import joblib
import torch

from neurofm.config.trainer import TrainerConfig
from neurofm.data.loaders import loader_workers
from neurofm.devices import choose_device, device_name, n_gpus, peak_flops
from neurofm.errors import InputError

log = logging.getLogger(__name__)


class Launch(NamedTuple):
    """One of the processes that torchrun or srun has started."""

    by: Literal["torchrun", "srun"]
    rank: int
    local_rank: int
    n_ranks: int


def launch() -> Launch | None:
    """None if no launcher has started this process. Lightning then starts any others."""
    env = os.environ
    # torchrun comes first: under srun, it ranks the nodes otherwise than SLURM does.
    if "RANK" in env and "WORLD_SIZE" in env:
        numbers = env["RANK"], env.get("LOCAL_RANK", 0), env["WORLD_SIZE"]
        return Launch("torchrun", *map(int, numbers))
    # A batch script has SLURM_NTASKS too, but no step. `srun --pty bash` is a step of shells.
    in_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive") and any(
        map(os.isatty, range(3))
    )
    by_srun = "SLURM_STEP_ID" in env and not in_shell
    n_tasks = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("SLURM_NTASKS") or 1)
    if by_srun and n_tasks > 1:
        return Launch("srun", int(env["SLURM_PROCID"]), int(env.get("SLURM_LOCALID", 0)), n_tasks)
    return None


def meeting_point() -> tuple[str, int]:
    """The address and port of rank 0. Under srun, it runs on the first node of the step."""
    env = os.environ
    nodes = env.get("SLURM_STEP_NODELIST") or env.get("SLURM_NODELIST") or "127.0.0.1"
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]  # as in gpu[07-09,12]
    port = 15000 + int(env.get("SLURM_JOB_ID") or 0) % 10000
    return env.get("MASTER_ADDR") or first, int(env.get("MASTER_PORT") or port)


def is_first(config: TrainerConfig) -> bool:
    """Whether this is rank 0, which writes the run's files."""
    if config.n_ranks == 1:
        return True
    if started := launch():
        return started.rank == 0
    return all(os.environ.get(n, "0") == "0" for n in ("LOCAL_RANK", "NODE_RANK", "GROUP_RANK"))


def own_device(kind: torch.device) -> torch.device:
    """This process's device, in a job of several. With --gpus-per-task, it sees no other."""
    started = launch()
    number = started.local_rank if started else int(os.environ.get("LOCAL_RANK", 0))
    return torch.device("cuda", number if n_gpus() > 1 else 0) if kind.type == "cuda" else kind


@dataclass(frozen=True)
class Resources:
    """What this process trains with, once all that its settings leave open is decided.

    Attributes:
        precision: 32, or for mixed precision bf16 or 16.
        cpus: Its share of the machine's.
        peak: Its device's FLOPs a second at best, if that is known.
    """

    device: torch.device
    precision: str
    workers: int
    cpus: int
    peak: float | None

    def facts(self, config: TrainerConfig) -> dict[str, str | int]:
        """A row of devices.csv."""
        exact = self.precision == "32" and not (config.tf32 and self.device.type == "cuda")
        return {
            "device": device_name(self.device),
            "count": config.n_ranks,
            "precision": "float32" if exact else _PRECISIONS[self.precision],
            "workers": self.workers,
            "threads": torch.get_num_threads(),
            "torch": str(torch.__version__),
        }


_PRECISIONS = {"32": "tf32", "bf16": "mixed bfloat16", "16": "mixed float16"}


def resources(config: TrainerConfig) -> Resources:
    """`auto` is mixed precision on a GPU: bfloat16 where it is native, or else float16."""
    device, precision, started = (
        choose_device(config.device, or_cpu=True),
        config.precision,
        launch(),
    )
    if config.n_ranks > 1:
        device = own_device(device)
    cpus = max(1, joblib.cpu_count() // config.devices)
    if started and started.by == "srun":  # which may have bound this task to its share already
        cpus = min(joblib.cpu_count(), int(os.environ.get("SLURM_CPUS_PER_TASK") or 1))
    on_gpu = device.type == "cuda"
    if precision == "auto" and on_gpu:
        native = torch.version.hip or torch.cuda.get_device_capability(device)[0] >= 8
        precision = "bf16" if native else "32" if config.sharded else "16"
    precision = "32" if precision == "auto" else precision
    peak = peak_flops(device_name(device), half=precision != "32")
    peak = 1e12 * config.peak_tflops if config.peak_tflops else peak
    return Resources(device, precision, loader_workers(config, device, cpus), cpus, peak)


def start_on_device(config: TrainerConfig, batch_size: int) -> None:
    """Refuse settings that these machines or this batch do not allow, and take this rank's GPU."""
    if batch_size % (config.n_ranks * config.accumulate):
        parts = f", in {config.accumulate} parts each" if config.accumulate > 1 else ""
        raise InputError(
            f"A batch of {batch_size} does not divide among {config.n_ranks} devices{parts}. "
            "Change batch_size, --devices or --trainer.accumulate."
        )
    device, started = choose_device(config.device), launch()
    _check_processes(config, started)
    if config.n_ranks > 1 and (device.type == "mps" or device.index is not None):
        raise InputError(f"The device {device} is only one, and --devices x --nodes is more.")
    sees_own = started and started.by == "srun" and n_gpus() == 1
    if device.type == "cuda" and n_gpus() < config.devices and not sees_own:
        raise InputError(f"--devices is {config.devices}, and this machine has {n_gpus()} GPUs.")
    if config.precision == "16" and (config.sharded or device.type == "cpu"):
        raise InputError("--trainer.precision 16 needs a GPU and DDP. Use bf16.")
    if (own := resources(config)).device.type == "cuda":
        torch.cuda.set_device(own.device.index or 0)  # or else each rank would also open GPU 0
        if own.cpus == 1 and config.workers is None and is_first(config):
            log.warning("Each GPU has one CPU, and may wait for data. Raise --cpus-per-task.")


def _check_processes(config: TrainerConfig, started: Launch | None) -> None:
    env = os.environ
    n_started = started.n_ranks if started else int(env.get("WORLD_SIZE") or config.n_ranks)
    on_its_own = config.n_ranks == 1 and started and started.by == "srun"
    if n_started != config.n_ranks and not on_its_own:
        raise InputError(
            f"{n_started} processes were started, but --devices x --nodes is {config.n_ranks}."
        )
    if config.nodes > 1 and not started and "SLURM_JOB_ID" in env and "NODE_RANK" not in env:
        raise InputError(
            "Nothing has started this command on the job's other nodes. Put srun before it, or "
            "submit scripts/slurm."
        )
