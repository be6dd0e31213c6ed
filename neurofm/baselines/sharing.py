"""Work that the pipelines of one fold have in common is done once.

A shared function is pure, and its result is found by the content of its arguments. So sharing
cannot carry anything from one fold's trials to another's.
"""

import functools
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
import xxhash

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_BYTES = 2**28


@dataclass
class _Memo:
    entries: OrderedDict[Any, tuple[Any, float, int]] = field(default_factory=OrderedDict)
    charged: set[Any] = field(default_factory=set)
    n_bytes: int = 0
    seconds_saved: float = 0.0


_memo: ContextVar[_Memo | None] = ContextVar("memo", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _memo.set(_memo.get() or _Memo())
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
        if key not in memo.entries:
            began, result = clock(), function(*args)
            size = sum(np.asarray(each).nbytes for each in _as_tuple(result))
            memo.entries[key] = result, clock() - began, size
            memo.n_bytes += size
        elif key not in memo.charged:
            memo.seconds_saved += memo.entries[key][1]
        memo.charged.add(key)
        memo.entries.move_to_end(key)
        result = memo.entries[key][0]
        while memo.n_bytes > _MOST_BYTES:
            memo.n_bytes -= memo.entries.popitem(last=False)[1][2]
        return result

    return cast(Function, call)


def _is_streamed(value: Any) -> bool:
    return hasattr(value, "shape") and not isinstance(value, np.ndarray | np.generic)


def _identity(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        digest = xxhash.xxh3_128_digest(np.ascontiguousarray(value).data.cast("B"))
        return value.shape, value.dtype.str, digest
    return value


def _as_tuple(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)
