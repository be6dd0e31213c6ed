"""Windows for pretraining. Sample k is a function of k and the seed alone."""

import json
import logging
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from neurofm.data.order import draws, key, permutation
from neurofm.data.selection import StoredRecording
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.spans import Span

log = logging.getLogger(__name__)

SHARDS_AT_A_TIME = 8
# A piece is a range of starts [low, high) that lie in one shard. Its windows end by `limit`.
_PIECE = np.dtype([(name, "i8") for name in ("store", "shard", "number", "low", "high", "limit")])
_SEGMENTS = """
SELECT recording, shard, start, start + n_samples, spans, json_extract(info, '$.sfreq')
FROM arrays JOIN recordings ON id = recording WHERE name = 'signal' ORDER BY recording, start
"""


class Windows:
    """An endless sequence of windows from random starts.

    An epoch takes about one window for each window's length of signal. It shuffles the shards,
    then the windows within a few shards at a time, so that only those need be at hand.

    Args:
        length: Samples in a window. One from a shorter stretch of signal is padded with zeros.
        shortest: Stretches with fewer samples than this are not used.
        share: Use only this first part of each recording.
    """

    def __init__(
        self,
        items: Sequence[StoredRecording],
        length: int,
        shortest: int,
        seed: int,
        share: float = 1,
    ) -> None:
        self.length, self.shortest, self.seed = length, shortest, seed
        self.stores = list(dict.fromkeys(item.store for item in items))
        pieces = np.concatenate(
            [
                _pieces(store, position, items, length, shortest, share)
                for position, store in enumerate(self.stores)
            ]
        )
        _check_lengths(items, pieces, shortest)
        new_shard = (np.diff(pieces["store"]) != 0) | (np.diff(pieces["shard"]) != 0)
        self._shards = np.split(pieces, np.flatnonzero(new_shard) + 1)
        self._counts = np.array([self._slots(shard).sum() for shard in self._shards])
        self.per_epoch = int(self._counts.sum())
        self._cache_plans()

    def __getitem__(self, k: int) -> tuple[Array, int]:
        """The window, as float32 (channel, `length`), and how many of its samples are real."""
        store, number, start, stop = self.locate(k)
        store.prefetch(number, start, stop)  # a remote store then sends no whole shard
        window = store.read(number, start, stop)
        if stop - start < self.length:
            window = np.pad(window, ((0, 0), (0, self.length - (stop - start))))
        return window, stop - start

    def locate(self, k: int) -> tuple[Store, int, int, int]:
        """The store, recording, start and stop of sample `k`."""
        epoch, position = divmod(k, self.per_epoch)
        _, bounds = self._epoch(epoch)
        group = bisect_right(bounds, position) - 1
        store, number, start, limit = self._group(epoch, group)[position - bounds[group]].tolist()
        return self.stores[store], number, start, min(start + self.length, limit)

    def recordings(self) -> set[tuple[Store, int]]:
        """The store and number of each recording that is long enough."""
        pairs = (each[["store", "number"]].tolist() for each in self._shards)
        return {(self.stores[store], number) for each in pairs for store, number in each}

    def first_epoch(self) -> Array:
        """The store, recording, start and limit of each window of one epoch, for random access."""
        return np.concatenate([self._plan_group(0, n) for n in range(len(self._epoch(0)[0]))])

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("_epoch", "_group")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._cache_plans()

    def _cache_plans(self) -> None:
        self._epoch = lru_cache(maxsize=2)(self._plan_epoch)
        self._group = lru_cache(maxsize=2)(self._plan_group)

    def _slots(self, pieces: Array) -> Array:
        return -(-(pieces["high"] - pieces["low"]) // self.length)

    def _plan_epoch(self, epoch: int) -> tuple[list[Array], list[int]]:
        """The epoch's groups of shards, and the position at which each begins."""
        order = permutation(len(self._shards), self.seed, "shards", epoch)
        groups = np.array_split(order, -(-len(order) // SHARDS_AT_A_TIME))
        return groups, np.cumsum([0, *(self._counts[group].sum() for group in groups)]).tolist()

    def _plan_group(self, epoch: int, group: int) -> Array:
        """The store, recording, start and limit of each of the group's windows, in order."""
        pieces = np.concatenate([self._shards[shard] for shard in self._epoch(epoch)[0][group]])
        counts = self._slots(pieces)
        slots, share = np.repeat(pieces, counts), np.repeat(counts, counts)
        rank = np.arange(len(slots)) - np.repeat(np.cumsum(counts) - counts, counts)
        # Each slot draws from its own share of the piece, so an epoch covers the signal evenly.
        width = slots["high"] - slots["low"]
        low, high = rank * width // share, (rank + 1) * width // share
        drawn = draws(len(slots), self.seed, "starts", epoch, group) % (high - low).astype(
            np.uint64
        )
        starts = slots["low"] + low + drawn.astype(np.int64)
        plan = np.stack([slots["store"], slots["number"], starts, slots["limit"]], axis=1)
        return plan[permutation(len(plan), self.seed, "windows", epoch, group)]


class Series(Windows):
    """Windows of one random channel, as (1, `length`), from any montage and rate.

    A stretch that is shorter than a window, as in fMRI, is cut at a random end.
    """

    def __getitem__(self, k: int) -> tuple[Array, int]:
        window, n_real = super().__getitem__(k)
        if n_real < self.length:
            n_real = self.shortest + key(self.seed, "end", k) % (n_real - self.shortest + 1)
        series = window[None, self.channel(k, len(window))].copy()
        series[:, n_real:] = 0
        return series, n_real

    def channel(self, k: int, n_channels: int) -> int:
        return key(self.seed, "channel", k) % n_channels


def sound_spans(store: Store, number: int, spans: Sequence[Span], sfreq: float) -> Sequence[Span]:
    """A recording's spans, without its faulty stretches."""
    quality = store.quality(number)
    return quality.sound_spans(spans, sfreq) if quality else spans


def _pieces(
    store: Store,
    position: int,
    items: Sequence[StoredRecording],
    length: int,
    shortest: int,
    share: float,
) -> Array:
    chosen = {item.number for item in items if item.store is store}
    flat = array("q")
    for number, rows in groupby(store.query(_SEGMENTS), key=lambda row: row[0]):
        if number in chosen:
            segments = list(rows)
            spans = sound_spans(store, number, json.loads(segments[0][-2]), segments[0][-1])
            for shard, low, high, limit in _starts(segments, spans, length, shortest, share):
                flat.extend((position, shard, number, low, high, limit))
    return np.frombuffer(flat, _PIECE)


def _starts(
    segments: list[Any], spans: Sequence[Span], length: int, shortest: int, share: float
) -> Iterator[tuple[int, int, int, int]]:
    last = int(share * segments[-1][3])
    spans = [(a, min(b, last)) for a, b in spans if min(b, last) - a >= shortest]
    for _, shard, begin, end, *_ in segments:
        for start, stop in spans:
            low, high = max(start, begin), min(max(start, stop - length) + 1, end)
            if low < high:
                yield shard, low, high, stop


def _check_lengths(items: Sequence[StoredRecording], pieces: Array, shortest: int) -> None:
    used = set(zip(pieces["store"].tolist(), pieces["number"].tolist(), strict=True))
    stores = list(dict.fromkeys(item.store for item in items))
    unused = [item for item in items if (stores.index(item.store), item.number) not in used]
    short, faulty = list[str](), list[str]()
    for item in unused:
        info, quality = item.info(), item.quality()
        longest = max(stop - start for start, stop in info.spans) / info.sfreq
        needs = f"the model needs {shortest / info.sfreq:.3g} s"
        if quality and quality.verdict.unusable and info.n_samples >= shortest:
            faulty.append(f"the fault of {info.path} is {quality.verdict.unusable}")
        elif quality and quality.faulty_ticks().any() and longest >= shortest / info.sfreq:
            faulty.append(f"{info.path} has faults all through it, and {needs} without one")
        else:
            short.append(f"{info.path} has {longest:.3g} s of continuous signal, and {needs}")
    if len(short) == len(items):
        raise InputError(
            f"Every recording is too short: {short[0]}. Use longer recordings, or a network that "
            "needs less."
        )
    if len(unused) == len(items):
        raise InputError(
            f"No recording has a sound window: {faulty[0]}. `neurofm check` shows the faults, and "
            "--keep-faults takes the recordings as they are."
        )
    for causes, why in ((short, "as too short"), (faulty, "for their faults")):
        if causes:
            log.warning("Left out %d of the recordings %s: %s.", len(causes), why, causes[0])
