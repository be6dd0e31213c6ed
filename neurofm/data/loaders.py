"""Loader processes, which make batches while the device works."""

import logging
import math
import os
import shutil
import signal
import sys
import threading
from typing import Any

import torch
from torch.utils.data import DataLoader

from neurofm.config.trainer import TrainerConfig

log = logging.getLogger(__name__)

SHARED_MEMORY = "/dev/shm"
"""Where workers leave their batches, on Linux."""
MORE_SHARED_MEMORY = "Give it more, as with Docker's --shm-size=16g."
_MOST_WORKERS = 8  # for each GPU
_BATCHES_AHEAD = 2  # of each worker
_BATCHES_IN_USE = 2  # the one in the step, and the one being pinned


def loader_workers(config: TrainerConfig, device: torch.device, cpus: int) -> int:
    """For a process with so many CPUs. With no GPU, loaders would take cores from the network."""
    if config.workers is not None:
        return config.workers
    return max(0, min(_MOST_WORKERS, cpus - 1)) if device.type == "cuda" else 0


def batch_loader(
    batches: Any, workers: int, device: torch.device, sampler: Any = None
) -> DataLoader[Any]:
    """A loader for a data set whose items are whole batches."""
    return DataLoader(
        batches,
        batch_size=None,
        sampler=sampler,
        num_workers=workers,
        pin_memory=device.type == "cuda",
        prefetch_factor=_BATCHES_AHEAD if workers else None,
        worker_init_fn=_heed_only_parent,
        # A benchmark's processes would start theirs as joblib does, which PyTorch cannot use.
        multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
    )


def free_shared_memory() -> float:
    """The bytes that workers' batches can take."""
    return shutil.disk_usage(SHARED_MEMORY).free if sys.platform == "linux" else math.inf


def shared_bytes(workers: int, batch_bytes: int) -> int:
    """The shared memory that one loader takes at most."""
    return (_BATCHES_AHEAD * workers + _BATCHES_IN_USE) * batch_bytes


def workers_with_room(workers: int, batch_bytes: int, n_loaders: int = 1) -> int:
    """So many workers, or as many as there is shared memory for. One that runs out is killed.

    Args:
        n_loaders: Those on this machine, which share its memory.
    """
    room, fitting = free_shared_memory() / max(1, n_loaders), workers
    while fitting and shared_bytes(fitting, batch_bytes) > room:
        fitting -= 1
    if fitting < workers:
        log.warning(
            "%s has room for the batches of only %d of %d loader workers, so a GPU may wait. %s",
            *(SHARED_MEMORY, fitting, workers, MORE_SHARED_MEMORY),
        )
    return fitting


def _heed_only_parent(_: int) -> None:
    """A scheduler signals every process of a job. A loader must last until the run has saved."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGUSR1})

    def wait() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
