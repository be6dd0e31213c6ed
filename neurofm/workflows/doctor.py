from pathlib import Path
from typing import Any

from neurofm.config.settings import checked
from neurofm.config.trainer import Device


@checked
def doctor(
    *, device: Device = "auto", out: str | Path = ".", wandb: str | None = None
) -> list[dict[str, Any]]:
    """Check that this machine, or this job, can train.

    It takes a few steps of each objective on each device. Started by srun or torchrun, it also sums
    a tensor over the ranks. It connects to nothing else unasked, and exits with 1 if a check fails.

    Args:
        device: Try only this: cpu, cuda, cuda:NUMBER or mps.
        out: Where your runs will be written. Locks are tried on its file system.
        wandb: Also connect to Weights & Biases, for this [ENTITY/]PROJECT.

    Returns:
        Each `check`, with its `status` and what was `found`. A failure says what to do. In a job,
        a rank other than the first gives only its failures.

    Example:
        >>> failed = [each for each in neurofm.doctor() if each["status"] == "failed"]
    """
    from neurofm.training.diagnosis import findings
    from neurofm.training.launch import launch

    found, started = [dict(each) for each in findings(device, Path(out), wandb)], launch()
    if started and started.rank:
        failures = (each for each in found if each["status"] == "failed")
        return [each | {"check": f"{each['check']}, rank {started.rank}"} for each in failures]
    return found
