"""The Lightning data module. Step s takes samples s * size to (s + 1) * size, on any devices."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    Subset,
    get_worker_info,
)

from neurofm.data.batch import EEGBatch, Sample, collate
from neurofm.data.loaders import batch_loader, workers_with_room
from neurofm.data.sampling import Drawn, Mixture, Part, Samples, Shuffled
from neurofm.data.store.locations import Shard
from neurofm.data.store.remote import Remote
from neurofm.data.trial_dataset import CutTrials, TrialDataset
from neurofm.data.window_dataset import WindowDataset
from neurofm.errors import InputError
from neurofm.training.dataset_checks import check_sides

Batch = EEGBatch | dict[str, EEGBatch]
"""A step's samples. With both kinds of data, it has their `trials` and their `windows`."""

_SAMPLES_AHEAD = 128

Datasets = Dataset[Sample] | Sequence[Dataset[Sample]]


class EEGDataModule(LightningDataModule):
    """Batches of trials or windows, the same whatever the number of devices.

    Each batch comes from caps of one size, so nothing is padded. Every device validates on all of
    `val`, and so all reach the same decisions.

    Args:
        train: A data set, or several. With both trials and windows, each step has a batch of each.
            Spoilt trials are set aside.
        val: The same, to validate on. It must have the same input, and other trials or recordings.
        batch_size: Samples in an optimiser step, over all devices and accumulated parts.
        seed: Decides the order, and the windows' starts.
        workers: Loader processes for each device, as far as shared memory has room for them.
        val_samples: Validate on only this many samples of each part of `val`, spread evenly.
        steps: Give this many steps as one long epoch. By default, an epoch is a pass over `train`.
        nodes: The machines, each of which caches remote shards. By default, the trainer's.
        trained_on: Corpora in `val` that are training data on purpose. They are logged as `train_`.

    Example:
        >>> windows = neurofm.WindowDataset("shards/study", seconds=4, recipe={"sfreq": 100})
        >>> batch = next(iter(neurofm.EEGDataModule(windows, batch_size=8).train_dataloader()))
    """

    def __init__(
        self,
        train: Datasets,
        val: Datasets | None = None,
        *,
        batch_size: int = 32,
        seed: int = 0,
        workers: int = 0,
        val_samples: int | None = None,
        steps: int | None = None,
        nodes: int | None = None,
        trained_on: Collection[str] = (),
    ) -> None:
        super().__init__()
        if any(isinstance(each, IterableDataset) for each in (train, val)):
            raise InputError(
                "EEGDataModule draws samples by number. Give a stream to a DataLoader."
            )
        self.train, self.val = members(train), members(() if val is None else val)
        self.batch_size, self.seed, self.workers = batch_size, seed, workers
        self.val_samples, self.steps = val_samples, steps
        self.nodes, self.trained_on = nodes, trained_on
        if not self.train or batch_size < 1:
            raise InputError(
                "EEGDataModule needs a data set to train on, and a batch_size above 0."
            )
        check_sides(self.train, self.val, trained_on)
        self.train = [
            each.for_training() if isinstance(each, TrialDataset) else each for each in self.train
        ]
        by_kind = _parts(self.train, seed)
        self._parts = list(by_kind.values())
        self.samples = {
            kind: parts[0].samples if len(parts) == 1 else Mixture(parts, batch_size)
            for kind, parts in by_kind.items()
        }

    def train_dataloader(self) -> DataLoader[Any]:
        rank, n_ranks, accumulate = self._devices()
        size = self.batch_size // accumulate
        share = range(rank * size // n_ranks, (rank + 1) * size // n_ranks)
        per_epoch = max(
            math.ceil(each.per_epoch / self.batch_size) for each in self.samples.values()
        )
        length = accumulate * (self.steps or per_epoch)
        done = accumulate * self.trainer.global_step if self.trainer else 0
        batches = Batches(self.samples, size, share)
        if remote := _remote_shards(self.train):
            n_read = (length - done) * size / self._n_nodes()
            rereads = not self.steps or n_read >= self.samples["windows"].per_epoch
            total = sum(n_bytes for shards in remote.values() for _, n_bytes, _ in shards)
            worth_keeping = rereads and all(total <= files.cache.limit for files in remote)
            end = length if self.steps else math.inf
            batches = _FetchedAhead(self.samples, size, share, end, remote if worth_keeping else {})
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        numbers = _Numbers(length, done, one_epoch=bool(self.steps))
        return batch_loader(batches, self._workers_with_room(len(share)), device, numbers)

    def val_dataloader(self) -> Any:
        _, n_ranks, accumulate = self._devices()
        size, drawn = self.batch_size // (n_ranks * accumulate), []
        parts = _parts(self.val, 0, by_name=True).values()
        for samples in (part.samples for each in parts for part in each):
            count = min(self.val_samples or samples.per_epoch, samples.per_epoch)
            numbers = [k * samples.per_epoch // count for k in range(count)]
            drawn += [Drawn(samples, numbers[at : at + size]) for at in range(0, count, size)]
        if self.val_samples and _remote_shards(self.val):
            for each in drawn:
                for k in each.numbers:
                    each.samples.prefetch(k)
        batches: Any = [collate(each) for each in drawn] if self.val_samples else drawn
        ready: Any = None if self.val_samples else collate
        loader = DataLoader(batches, None, sampler=_Validation(len(drawn)), collate_fn=ready)
        return loader if drawn else []

    def part(self, step: int, n_parts: int) -> Batch:
        """The first of so many equal parts of a step's batch."""
        share = range(self.batch_size // n_parts)
        if _remote_shards(self.train):
            for k in share:
                self.samples["windows"].prefetch(step * self.batch_size + k)
        return Batches(self.samples, self.batch_size, share)[step]

    def paths_at(self, step: int) -> list[str]:
        """The files that a step's samples came from, those with the largest values first."""
        peaks: dict[str, float] = {}
        for samples in self.samples.values():
            for k in range((step - 1) * self.batch_size, step * self.batch_size):
                peak = float(np.nan_to_num(np.abs(samples[k].signal).max(), nan=np.inf))
                peaks[samples.path(k)] = max(peak, peaks.get(samples.path(k), 0))
        return sorted(filter(None, peaks), key=lambda path: -peaks[path])

    def _workers_with_room(self, n_samples: int) -> int:
        if not self.workers:
            return 0
        _, n_ranks, _ = self._devices()
        largest = (max(part.samples[0].signal.nbytes for part in each) for each in self._parts)
        return workers_with_room(self.workers, n_samples * sum(largest), n_ranks // self._n_nodes())

    def _n_nodes(self) -> int:
        return self.nodes or (self.trainer.num_nodes if self.trainer else 1)

    def _devices(self) -> tuple[int, int, int]:
        """This rank, the number of ranks, and the parts in which each takes its share."""
        if (trainer := self.trainer) is None:
            return 0, 1, 1
        if self.batch_size % (parts := trainer.world_size * trainer.accumulate_grad_batches):
            raise InputError(f"A batch of {self.batch_size} does not divide into {parts} parts.")
        return trainer.global_rank, trainer.world_size, trainer.accumulate_grad_batches


class Batches(Dataset[Batch]):
    """One rank's `share` of each batch of `size` samples, by the batch's number."""

    def __init__(self, samples: Mapping[str, Samples], size: int, share: range) -> None:
        self.samples, self.size, self.share = samples, size, share

    def __getitem__(self, number: int) -> Batch:
        numbers = [number * self.size + k for k in self.share]
        batches = {kind: collate(Drawn(each, numbers)) for kind, each in self.samples.items()}
        return batches if len(batches) > 1 else next(iter(batches.values()))


class _FetchedAhead(Batches):
    """Batches from remote stores, each of which sends for the windows of the next few.

    Args:
        end: The number after that of the last batch.
        kept: Shards to fetch whole too, since they fit in the cache and will be read again.
    """

    def __init__(
        self,
        samples: Mapping[str, Samples],
        size: int,
        share: range,
        end: float,
        kept: Mapping[Remote, Sequence[Shard]],
    ) -> None:
        super().__init__(samples, size, share)
        self.end, self.kept, self._next = end, kept, 0

    def __getitem__(self, number: int) -> Batch:
        worker = get_worker_info()  # the workers take the batches in turn
        stride = worker.num_workers if worker else 1
        if worker is None or worker.id == 0:
            for files, shards in self.kept.items():
                files.keep(shards)
        self.kept = {}
        stop = number + stride * max(3, math.ceil(_SAMPLES_AHEAD / len(self.share)))
        first = self._next if number <= self._next <= stop else number
        for coming in range(first, int(min(stop, self.end)), stride):
            for k in self.share:
                self.samples["windows"].prefetch(coming * self.size + k)
        self._next = stop
        return super().__getitem__(number)


class _Numbers(DistributedSampler[int]):
    """The numbers of an epoch's batches, from the first that is not `done`.

    As a `DistributedSampler`, Lightning tells it the epoch, and does not share it out among ranks.
    """

    def __init__(self, length: int, done: int = 0, *, one_epoch: bool = False) -> None:
        self.length, self.done, self.one_epoch, self.epoch = length, done, one_epoch, 0

    def __iter__(self) -> Iterator[int]:
        first = 0 if self.one_epoch else self.epoch * self.length
        start = self.done if first <= self.done < first + self.length else first
        return iter(range(start, first + self.length))

    def __len__(self) -> int:
        if self.one_epoch:  # with a length, Lightning would end a resumed run's epoch early
            raise TypeError("It has no length.")
        return self.length


class _Validation(_Numbers):
    """The same batches in every epoch."""

    def set_epoch(self, epoch: int) -> None:
        pass


def members(data: Any) -> list[Any]:
    """The data sets inside a list, a loader, a `Subset` or a `ConcatDataset`."""
    if isinstance(data, list | tuple) and not (data and isinstance(data[0], Sample)):
        return [member for each in data for member in members(each)]
    if isinstance(data, DataLoader):
        return members(data.dataset)
    if isinstance(data, ConcatDataset):
        return members(data.datasets)
    if isinstance(data, Subset) and isinstance((inner := members(data.dataset))[0], CutTrials):
        return [inner[0].take(np.asarray(data.indices))] if len(inner) == 1 else [data]
    return [getattr(data, "streamed", data)]


def _parts(datasets: Sequence[Any], seed: int, *, by_name: bool = False) -> dict[str, list[Part]]:
    """The parts of the labelled data sets, as `trials`, and of the others, as `windows`."""
    kinds: dict[str, list[Any]] = {}
    for each in datasets:
        labelled = not isinstance(each, WindowDataset) and each[0].target is not None
        kinds.setdefault("trials" if labelled else "windows", []).append(each)
    found: dict[str, list[Part]] = {kind: [] for kind in kinds}
    for kind, alike in kinds.items():
        for number, each in enumerate(alike):
            if isinstance(each, CutTrials | WindowDataset):
                found[kind] += each.parts(seed, number if len(alike) > 1 else None, by_name=by_name)
            else:
                found[kind].append(
                    Part(Shuffled(each, np.arange(len(each)), seed), number, len(each))
                )
    return found


def _remote_shards(datasets: Sequence[Any]) -> dict[Remote, list[Shard]]:
    windows = (each for each in datasets if isinstance(each, WindowDataset))
    return {files: shards for each in windows for files, shards in each.remote_shards.items()}
