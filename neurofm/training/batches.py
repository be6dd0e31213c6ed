"""Batches by number: step s takes samples s * size to (s + 1) * size, whatever the devices."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from neurofm.data.order import permutation
from neurofm.decoders.config import Schedule
from neurofm.signal import Array


class Samples(Protocol):
    """An endless sequence of (signal, integer)."""

    def __getitem__(self, k: int, /) -> tuple[Array, int]: ...


class ShuffledTrials:
    """Trials and their labels, in a new order in each epoch."""

    def __init__(self, X: Array, y: Array, seed: int) -> None:
        self.X, self.y, self.seed = X, y, seed
        self._epoch, self._order = -1, np.empty(0, int)

    def __getitem__(self, k: int) -> tuple[Array, int]:
        epoch, position = divmod(k, len(self.y))
        if epoch != self._epoch:
            self._epoch, self._order = epoch, permutation(len(self.y), self.seed, "trials", epoch)
        trial = self._order[position]
        return self.X[trial], int(self.y[trial])


class Batches(Dataset[tuple[Tensor, Tensor]]):
    """One rank's share of each step's batch."""

    def __init__(self, samples: Samples, size: int, rank: int = 0, n_ranks: int = 1) -> None:
        self.samples, self.size = samples, size
        self.share = range(rank * size // n_ranks, (rank + 1) * size // n_ranks)

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        pairs = [self.samples[step * self.size + k] for k in self.share]
        signals = np.stack([signal for signal, _ in pairs], dtype=np.float32)
        return torch.from_numpy(signals), torch.tensor([number for _, number in pairs])


class _Steps:
    """It has no length, so Lightning never ends an epoch early after a resume."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop = start, stop

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.start, self.stop))


class BatchFeed(LightningDataModule):
    def __init__(self, samples: Samples, schedule: Schedule, start: int, workers: int) -> None:
        super().__init__()
        self.samples, self.schedule, self.start, self.workers = samples, schedule, start, workers

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        assert trainer is not None
        size = self.schedule.batch_size
        return DataLoader(
            Batches(self.samples, size, trainer.global_rank, trainer.world_size),
            batch_size=None,
            sampler=_Steps(self.start, self.schedule.steps),
            num_workers=self.workers,
            pin_memory=trainer.strategy.root_device.type == "cuda",
        )
