"""Batches by number: step s takes samples s * size to (s + 1) * size, whatever the devices."""

import os
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from neurofm.checkpoints.config import Schedule
from neurofm.data.order import permutation
from neurofm.signal import Array
from neurofm.signal.trial_info import Signals
from neurofm.training.config import TrainerConfig

Batch = tuple[Tensor, Tensor]


class Samples(Protocol):
    """An endless sequence of a signal and one or more integers."""

    def __getitem__(self, k: int, /) -> tuple[Array, int | Array]: ...

    def path(self, k: int, /) -> str: ...


def paths_by_size(samples: Samples, numbers: Sequence[int]) -> list[str]:
    """The files that these samples come from, those with the largest values first."""
    peaks = {k: np.nan_to_num(np.abs(samples[k][0]).max(), nan=np.inf) for k in numbers}
    paths = (samples.path(k) for k in sorted(peaks, key=lambda k: -peaks[k]))
    return [path for path in dict.fromkeys(paths) if path]


class ShuffledTrials:
    """Some rows of trials and their labels, in a new order in each epoch."""

    def __init__(self, X: Signals, y: Array, rows: Array, seed: int, paths: Array) -> None:
        self.X, self.y, self.rows, self.seed, self.paths = X, y, rows, seed, paths
        self._epoch, self._order = -1, rows

    def __getitem__(self, k: int) -> tuple[Array, Array]:
        trial = self._trial(k)
        return self.X[trial], self.y[trial]

    def path(self, k: int) -> str:
        return str(self.paths[self._trial(k)])

    def _trial(self, k: int) -> int:
        epoch, position = divmod(k, len(self.rows))
        if epoch != self._epoch:
            order = permutation(len(self.rows), self.seed, "trials", epoch)
            self._epoch, self._order = epoch, self.rows[order]
        return int(self._order[position])


def collate(samples: Samples, numbers: Sequence[int]) -> Batch:
    """Each signal is copied while it is in the cache, and its memory then serves the next."""
    signals, integers = np.empty(0), []
    for place, k in enumerate(numbers):
        window, integer = samples[k]
        if not place:
            signals = _room(len(numbers), window)
        signals[place] = window
        integers.append(integer)
    return torch.from_numpy(signals), torch.from_numpy(np.array(integers))


def _room(count: int, like: Array) -> Array:
    """In the signal's own memory order, which for a stored window is time-major."""
    if like.ndim == 2 and like.flags.f_contiguous:
        return np.empty((count, *like.T.shape), np.float32).swapaxes(1, 2)
    return np.empty((count, *like.shape), np.float32)


def in_batches(samples: Samples, numbers: Sequence[int], size: int) -> list[Batch]:
    return [collate(samples, numbers[at : at + size]) for at in range(0, len(numbers), size)]


class Batches(Dataset[Batch]):
    """One rank's share of each batch of `size` samples."""

    def __init__(self, samples: Samples, size: int, rank: int = 0, n_ranks: int = 1) -> None:
        self.samples, self.size = samples, size
        self.share = range(rank * size // n_ranks, (rank + 1) * size // n_ranks)

    def __getitem__(self, number: int) -> Batch:
        return collate(self.samples, [number * self.size + k for k in self.share])


class _Numbers:
    """It has no length, so Lightning never ends an epoch early after a resume."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop = start, stop

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.start, self.stop))


class EEGDataModule(LightningDataModule):
    """Under gradient accumulation, a step's batch comes in several parts."""

    def __init__(
        self, samples: Samples, schedule: Schedule, trainer_config: TrainerConfig, start: int
    ) -> None:
        super().__init__()
        self.samples, self.schedule, self.trainer_config, self.start = (
            samples,
            schedule,
            trainer_config,
            start,
        )

    def train_dataloader(self) -> DataLoader[Any]:
        trainer, parts = self.trainer, self.trainer_config.accumulate
        assert trainer is not None
        size = self.schedule.batch_size // parts
        return DataLoader(
            Batches(self.samples, size, trainer.global_rank, trainer.world_size),
            batch_size=None,
            sampler=_Numbers(self.start * parts, self.schedule.steps * parts),
            num_workers=self.trainer_config.workers,
            pin_memory=trainer.strategy.root_device.type == "cuda",
            worker_init_fn=_heed_only_parent,
        )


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
