"""The batch type that lies between all data and all models."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from neurofm.signal import Array


class Sample(NamedTuple):
    """One trial or window, as arrays. `EEGBatch` describes the fields."""

    signal: Array
    positions: Array
    length: int
    sfreq: float
    target: float | None = None
    subject: int | None = None
    session: int | None = None
    dataset: int | None = None
    mixing: Array | None = None
    task: str | None = None


@dataclass
class EEGBatch:
    """Signals, with where each electrode is and which parts are real.

    Attributes:
        signal: (batch, channel, time), after a recipe. Padding is zero.
        positions: (batch, channel, 3), in metres in the head frame: x right, y front, z up. They
            are zero for padding, and NaN for a recording whose positions are not known.
        channel_mask: (batch, channel), true where a channel was recorded.
        lengths: (batch,), how many of each signal's samples are real.
        sfreq: The rate in Hz, or NaN if the signals' rates differ.
        target: (batch,), each trial's class, or its value in a regression. None for windows.
        subject, session, dataset: (batch,), numbered from 0 within a data set, where known.
        mixing: (batch, channel, channel), for aligned signals of any cap. It maps them back to
            the recorded ones, so that a part of the cap can be aligned anew.
        rates: (batch,), each signal's rate in Hz if they differ, and otherwise None.
        task: The name of the trials' task, if they share one. It chooses a model's head.

    Example:
        >>> windows = neurofm.WindowDataset("shards/study", seconds=4, recipe={"sfreq": 100})
        >>> batch = neurofm.collate([windows[0], windows[1]])
        >>> power = (batch.signal.square().mean(2) * batch.channel_mask).sum(1)
    """

    signal: Tensor
    positions: Tensor
    channel_mask: Tensor
    lengths: Tensor
    sfreq: float
    target: Tensor | None = None
    subject: Tensor | None = None
    session: Tensor | None = None
    dataset: Tensor | None = None
    mixing: Tensor | None = None
    rates: Tensor | None = None
    task: str | None = None

    @classmethod
    def of(cls, signal: Tensor, positions: Tensor | None = None, sfreq: float = math.nan) -> Self:
        """A batch of signals with no padding, which share their `positions` (channel, 3)."""
        size, n_chans, n_times = signal.shape
        places = signal.new_full((n_chans, 3), torch.nan) if positions is None else positions
        mask = signal.new_ones((size, n_chans), dtype=torch.bool)
        lengths = signal.new_full((size,), n_times, dtype=torch.long)
        return cls(
            signal, places.to(signal).expand(size, -1, -1), mask, lengths, sfreq
        ).without_padding()

    def __len__(self) -> int:
        return self.signal.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Self:
        """Some of the samples, as a batch."""
        return self._map(lambda tensor: tensor[rows])

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The batch on another device."""
        moved = self._map(lambda tensor: tensor.to(*args, **kwargs))
        # To read these from the device later would wait for it.
        vars(moved)["is_padded"] = self.is_padded
        if self.is_padded:
            vars(moved)["_shapes"] = moved.channel_mask, moved.lengths, self.shapes_on_host()
        return moved

    def shapes_on_host(self) -> tuple[Tensor, Tensor]:
        """Its `channel_mask` and `lengths` on the CPU. One that came from there has kept them."""
        mask, lengths, on_host = vars(self).get("_shapes", (None, None, None))
        if mask is self.channel_mask and lengths is self.lengths:
            return on_host
        return self.channel_mask.cpu(), self.lengths.cpu()

    def pin_memory(self) -> Self:
        # Pinning keeps a tensor's strides, and cannot write to one whose rows share their memory.
        return self._map(lambda each: (each if all(each.stride()) else each.clone()).pin_memory())

    def without_padding(self, **changes: Any) -> Self:
        """The batch with other fields, which are known to hold no padding."""
        changed = replace(self, **changes)
        vars(changed)["is_padded"] = False  # to find that out would wait for the device
        return changed

    def with_signal(self, signal: Tensor) -> Self:
        """The batch with other values, of the same shape."""
        changed = copy.copy(self)
        changed.signal = signal
        return changed

    @cached_property
    def is_padded(self) -> bool:
        return not (self.channel_mask.all() and (self.lengths == self.signal.shape[2]).all())

    def unpadded(self) -> Iterator[tuple[Tensor, Self]]:
        """Split the batch into parts with no padding. Yield each one's rows, and the part."""
        mask, lengths = self.shapes_on_host()
        shapes = torch.cat([mask.long(), lengths[:, None]], dim=1)
        kinds, kind_of = shapes.unique(dim=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            rows, channels = (
                places_of(each, self.signal) for each in (kind_of == number, kind[:-1])
            )
            part = self[rows].pick(channels)
            yield rows, part.without_padding(signal=part.signal[..., : int(kind[-1])])

    def pick(self, channels: Tensor) -> Self:
        """The batch with only the channels at these places."""
        names = ("signal", "positions", "channel_mask")
        picked = {name: getattr(self, name)[:, channels] for name in names}
        change = (
            self.without_padding if vars(self).get("is_padded") is False else partial(replace, self)
        )
        return change(**picked, mixing=None)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        values = ((each.name, getattr(self, each.name)) for each in fields(self))
        tensors: Any = {name: function(each) for name, each in values if isinstance(each, Tensor)}
        return replace(self, **tensors)


def places_of(marks: Tensor, like: Tensor) -> Tensor:
    """The places that are marked on the host, as indices on a tensor's device."""
    return marks.nonzero()[:, 0].to(like.device, non_blocking=like.is_cuda)


def collate(samples: Sequence[Sample]) -> EEGBatch:
    """Stack samples into a batch, padding those with fewer channels or a shorter signal.

    Example:
        >>> trials = neurofm.TrialDataset("shards/study", "left-right")
        >>> loader = torch.utils.data.DataLoader(trials, batch_size=8, collate_fn=neurofm.collate)
    """
    signal, facts = np.empty((0, 0, 0), np.float32), []
    # Each signal is copied as soon as it is read, while it is in the processor's cache.
    for row in range(len(samples)):
        sample = samples[row]
        n_chans, n_times = sample.signal.shape
        if not row:
            signal = _room(len(samples), sample.signal)
        elif signal.shape[1:] != sample.signal.shape:
            more = np.maximum(np.subtract(sample.signal.shape, signal.shape[1:]), 0).tolist()
            signal = np.pad(signal, [(0, 0), *((0, n) for n in more)]) if any(more) else signal
            signal[row] = 0
        signal[row, :n_chans, :n_times] = sample.signal
        facts.append(sample[1:])
        del sample  # so that its memory serves the next
    places, lengths, rates, *labels, mixings, tasks = zip(*facts, strict=True)
    positions = np.zeros((*signal.shape[:2], 3), np.float32)
    for row, each in enumerate(places):
        positions[row, : len(each)] = each
    mask = np.arange(signal.shape[1]) < np.array([len(each) for each in places])[:, None]
    tensors = [torch.from_numpy(each) for each in (signal, positions, mask, np.array(lengths))]
    known: Any = [None if None in each else torch.from_numpy(np.array(each)) for each in labels]
    sfreq = rates[0] if len(set(rates)) == 1 else math.nan
    batch = EEGBatch(tensors[0], tensors[1], tensors[2], tensors[3], sfreq, *known)
    if len(set(tasks)) == 1:
        batch.task = tasks[0]
    if len(set(rates)) > 1:
        batch.rates = torch.tensor(rates)
    if mask.all() and all(each is not None for each in mixings):
        batch.mixing = torch.from_numpy(np.stack(mixings))
    return batch


def _room(count: int, like: Array) -> Array:
    """Room for a batch, in its signals' own memory order. A stored window is time-major."""
    if like.flags.f_contiguous and not like.flags.c_contiguous:
        return np.empty((count, *like.T.shape), np.float32).swapaxes(1, 2)
    return np.empty((count, *like.shape), np.float32)


def without_padding(function: Callable[[EEGBatch], Tensor], batch: EEGBatch) -> Tensor:
    """A vector for each sample, from a function that never sees padding."""
    if not batch.is_padded:
        return function(batch)
    rows, vectors = zip(*((at, function(part)) for at, part in batch.unpadded()), strict=True)
    return torch.cat(vectors)[torch.cat(rows).argsort()]


def signal_of(trials: EEGBatch | Tensor) -> Tensor:
    """The signals (batch, channel, time), for a backbone that takes them bare or in a batch."""
    return trials.signal if isinstance(trials, EEGBatch) else trials
