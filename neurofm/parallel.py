"""Long work: its progress bar, and spreading it over processes."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache, lru_cache
from multiprocessing import parent_process
from typing import Any, TypeVar

from filelock import FileLock, Timeout
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")
_LOG_SECONDS = 30
_BYTES_PER_WORKER = 2**28


class _Lines(tqdm):  # type: ignore[type-arg]
    """Progress as whole lines, for a log file or for one of several processes."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:
            print(self, file=sys.stderr, flush=True)

    def close(self) -> None:
        self.disable = True  # it has no bar to wipe
        self._instances.discard(self)  # type: ignore[attr-defined]


def progress(items: Iterable[Any] | None = None, **options: Any) -> "tqdm[Any]":
    """A bar on a terminal, and elsewhere a line every 30 s. Quick work shows neither."""
    if sys.stderr.isatty() and not parent_process():
        return tqdm(items, leave=False, delay=2, mininterval=0.5, **options)
    form = "{desc}: {n_fmt} of {total_fmt}, {elapsed} so far and {remaining} to go"
    return _Lines(
        items, delay=_LOG_SECONDS, mininterval=_LOG_SECONDS, miniters=1, bar_format=form, **options
    )


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int, label: str
) -> Iterator[Result]:
    """Yield `function(item)` for each item, under a progress bar."""
    from joblib import Parallel, delayed

    pool = Parallel(
        n_jobs=max(1, min(workers, len(items))),
        backend="loky",  # processes, even from within one of them
        return_as="generator",
        batch_size=1,
        initializer=_die_with,
        initargs=(os.getpid(),),
    )
    # loky takes a worker that has grown, as by importing torch, for a leak, and starts another.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    results = pool(delayed(function)(item) for item in items)
    yield from progress(results, desc=label, total=len(items))


def worthwhile_workers(n_bytes: int) -> int:
    """For filtering: every CPU, since the GPUs wait meanwhile; but each takes seconds to start."""
    from joblib import cpu_count

    return max(1, min(cpu_count(), n_bytes // _BYTES_PER_WORKER))


def worker_number(folder: str) -> int:
    """The lowest number that no other living process has taken in this folder."""
    return _take_number(folder)[0]


def one_blas_thread() -> AbstractContextManager[object]:
    """For NumPy and SciPy. On EEG's small matrices more threads are slower, and round otherwise."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


@lru_cache(maxsize=1)
def _take_number(folder: str) -> tuple[int, FileLock]:
    """The cache holds the lock, which the system frees if the process dies."""
    number = 0
    while True:
        with suppress(Timeout):
            (lock := FileLock(f"{folder}/{number}")).acquire(timeout=0)
            return number, lock
        number += 1


def _die_with(parent: int) -> None:
    """End this worker when its parent is killed, so that it stops writing."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
