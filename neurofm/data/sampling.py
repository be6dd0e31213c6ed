"""Training samples by number. Sample k is always the same, on any device."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from neurofm.data.batch import Sample
from neurofm.data.order import permutation
from neurofm.signal import Array

_PERIOD = 10_000  # turns, after which a mixture repeats its pattern


class Samples(Protocol):
    """An endless sequence of samples that all have one shape."""

    @property
    def per_epoch(self) -> int: ...
    def __getitem__(self, k: int, /) -> Sample: ...
    def path(self, k: int, /) -> str:
        """The file that sample `k` comes from, or nothing."""

    def prefetch(self, k: int, /) -> None:
        """Say that sample `k` will soon be read, so that a remote store can send for it."""


class Part(NamedTuple):
    """A part of a data set. Parts with the same `shape` can share a batch with no padding."""

    samples: Samples
    shape: Hashable
    weight: float


class Shuffled:
    """Some rows of a data set, in a new order in each epoch."""

    def __init__(self, dataset: Any, rows: Array, seed: int, number: int | None = None) -> None:
        """`number` becomes each sample's `dataset`."""
        self.dataset, self.rows, self.seed, self.number = dataset, rows, seed, number
        self.per_epoch, self._epoch, self._order = len(rows), -1, rows

    def __getitem__(self, k: int) -> Sample:
        sample = self.dataset[self._row(k)]
        return sample if self.number is None else sample._replace(dataset=self.number)

    def path(self, k: int) -> str:
        return self.dataset.path(self._row(k)) if hasattr(self.dataset, "path") else ""

    def prefetch(self, k: int) -> None:
        """Its rows are on this machine."""

    def _row(self, k: int) -> int:
        epoch, position = divmod(k, len(self.rows))
        if epoch != self._epoch:
            order = permutation(len(self.rows), self.seed, "trials", epoch)
            self._epoch, self._order = epoch, self.rows[order]
        return int(self._order[position])


class Mixture:
    """Parts that take turns evenly, so that every stretch of samples has their proportions.

    A turn is one sample. If the parts differ in shape it is a whole batch, so nothing is padded.
    """

    def __init__(self, parts: Sequence[Part], batch_size: int) -> None:
        self.parts = [part.samples for part in parts]
        self.per_epoch = sum(each.per_epoch for each in self.parts)
        self._turn = batch_size if len({part.shape for part in parts}) > 1 else 1
        total = sum(part.weight for part in parts)
        self._counts = [max(1, round(_PERIOD * part.weight / total)) for part in parts]
        turns = [
            ((rank + 0.5) / count, part, rank)
            for part, count in enumerate(self._counts)
            for rank in range(count)
        ]
        self._turns = np.array([turn[1:] for turn in sorted(turns)])

    def __getitem__(self, k: int) -> Sample:
        samples, number = self._locate(k)
        return samples[number]

    def path(self, k: int) -> str:
        samples, number = self._locate(k)
        return samples.path(number)

    def prefetch(self, k: int) -> None:
        samples, number = self._locate(k)
        samples.prefetch(number)

    def _locate(self, k: int) -> tuple[Samples, int]:
        turn, within = divmod(k, self._turn)
        period, position = divmod(turn, len(self._turns))
        part, rank = self._turns[position].tolist()
        return self.parts[part], (period * self._counts[part] + rank) * self._turn + within


class Drawn(Sequence[Sample]):
    """The samples with some numbers, each read only when it is reached."""

    def __init__(self, samples: Samples, numbers: Sequence[int]) -> None:
        self.samples, self.numbers = samples, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: Any) -> Any:
        return self.samples[self.numbers[place]]
