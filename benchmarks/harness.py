"""What the benchmarks share: the socket guard, timing in turn, and the last line."""

import json
import statistics
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import tests.guard  # noqa: F401


def in_turn(rounds, **functions):
    """Each function's median seconds. They alternate, so a busy spell hits them alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            began = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def report(ratio, **figures):
    """`ratio` is the peer's time over ours."""
    rounded = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in figures.items()}
    print(json.dumps({"ratio": round(ratio, 2), **rounded}))
