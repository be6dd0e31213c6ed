"""Keeps PyTorch's CPU threads from spinning while other processes need the CPUs.

Between two operators, OpenMP's threads spin for milliseconds. On an idle machine that is fastest.
Beside one busy process it is several times slower than one thread, as they spin for a partner that
has no CPU. No fixed `GOMP_SPINCOUNT` suits both, and fewer threads would round differently.

But GNU OpenMP hardly spins while it has more threads than CPUs, as its manual says under that
variable. So on a crowded machine, we give it spare threads that only sleep. No result changes.
"""

import math
import os
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

_STAT = Path("/proc/stat")
_SECONDS = 0.25  # between two looks at the machine
_SLACK = 0.3  # of a CPU, that others may use


class YieldWhenCrowded(Callback):
    """Stops the threads' spinning for as long as other processes leave them too few CPUs."""

    def __init__(self) -> None:
        self._release: threading.Event | None = None
        self._last: tuple[float, float] | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        n_threads, now = torch.get_num_threads(), time.monotonic()
        if n_threads == 1 or trainer.strategy.root_device.type != "cpu" or not _STAT.exists():
            return
        if self._last and now - self._last[0] < _SECONDS:
            return
        n_cpus, used = len(os.sched_getaffinity(0)), others_cpu_seconds()
        if self._last:
            taken = (used - self._last[1]) / (now - self._last[0])
            if taken < max(0, n_cpus - n_threads) + _SLACK:
                self.on_train_end()
            elif self._release is None:
                self._release = threading.Event()
                for _team in range(math.ceil(n_cpus / (n_threads - 1))):
                    threading.Thread(target=_hold_team, args=[self._release], daemon=True).start()
        self._last = now, used

    def on_train_end(self, *_: Any) -> None:
        if self._release:
            self._release.set()
        self._release = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def others_cpu_seconds() -> float:
    """How long other processes have run on this one's CPUs, give or take a constant."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = (line.split() for line in _STAT.read_text().splitlines() if line.startswith("cpu"))
    ticks = sum(int(each) for row in rows if row[0] in ours for each in row[1:4])
    return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()


def _hold_team(release: threading.Event) -> None:
    """A thread that has run one parallel operator keeps its own team of threads until it ends."""
    torch.ones(2**20)
    release.wait()
