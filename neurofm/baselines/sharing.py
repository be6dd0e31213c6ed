"""Work that pipelines and folds have in common is done once.

A shared function is pure, and its result is found by the content of its arguments. So no result
depends on which fits came before it.
"""

import functools
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xxhash

from neurofm.signal import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_BYTES = 2**28


@dataclass
class Memo:
    """Results by their keys. Past `most_bytes`, the least recently used go."""

    most_bytes: int = _MOST_BYTES
    entries: OrderedDict[Any, tuple[Any, float, int]] = field(default_factory=OrderedDict)
    charged: set[Any] = field(default_factory=set)
    n_bytes: int = 0
    seconds_saved: float = 0.0

    def result_of(self, key: Any, call: Callable[[], Any]) -> tuple[Any, float]:
        """A call's result, and the seconds that finding it here has saved."""
        if key in self.entries:
            self.entries.move_to_end(key)
            result, saved, _ = self.entries[key]
            return result, saved
        began, result = clock(), call()
        size = sum(np.asarray(each).nbytes for each in _as_tuple(result))
        self.entries[key] = result, clock() - began, size
        self.n_bytes += size
        while self.n_bytes > self.most_bytes:
            self.n_bytes -= self.entries.popitem(last=False)[1][2]
        return result, 0.0


_memo: ContextVar[Memo | None] = ContextVar("memo", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _memo.set(_memo.get() or Memo())
    try:
        yield
    finally:
        _memo.reset(token)


def clock() -> float:
    """Seconds, as if nothing were shared between pipelines, so that each is charged its own."""
    memo = _memo.get()
    return time.perf_counter() + (memo.seconds_saved if memo else 0)


def next_pipeline() -> None:
    """What the memo holds now is another pipeline's work, to be charged at its first use."""
    if memo := _memo.get():
        memo.charged.clear()


def shared(function: Function) -> Function:
    """For a function of arrays and hashable values that gives an array or a tuple of them."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        memo = _memo.get()
        if memo is None or any(map(_is_streamed, args)):
            return function(*args)
        key = (function, *map(_identity, args))
        result, seconds = memo.result_of(key, functools.partial(function, *args))
        if key not in memo.charged:
            memo.seconds_saved += seconds
        memo.charged.add(key)
        return result

    return cast(Function, call)


class Pool(NamedTuple):
    """The trials of a study in which each fold trains on nearly all of them.

    A step that learns nothing then runs once for all the folds, and a Riemannian mean starts from
    that of the pool. No label is in it. The other trials decide only where that search starts,
    and so change a fit by no more than its tolerance.

    Attributes:
        values: All the trials, after the steps so far.
        rows: The fold's training trials.
        memo: What the folds have worked out for all the trials.
        calls: Those that have made the `values`, and so name them in the memo.
    """

    values: Any
    rows: Array
    memo: Memo
    calls: tuple[Any, ...] = ()

    def through(self, function: Callable[..., Any], *args: Any) -> "Pool":
        """With `function(values, *args)` as its values. Each fold is charged the time for that."""
        calls = (*self.calls, (function, *args))
        values, seconds = self.memo.result_of(calls, lambda: function(self.values, *args))
        if own := _memo.get():
            own.seconds_saved += seconds
        return Pool(values, self.rows, self.memo, calls)


def _is_streamed(value: Any) -> bool:
    return hasattr(value, "shape") and not isinstance(value, np.ndarray | np.generic)


def _identity(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        digest = xxhash.xxh3_128_digest(np.ascontiguousarray(value).data.cast("B"))
        return value.shape, value.dtype.str, digest
    return value


def _as_tuple(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)
