"""What the benchmarks share: the socket guard, timing in turn, and the last line."""

import json
import os
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import tests.guard  # noqa: F401

DATA = Path(
    os.environ.get("NEUROFM_TEST_DATA", Path(__file__).resolve().parents[2] / "shared/data")
)


@contextmanager
def physionet():
    """Shards of the real PhysioNet recordings."""
    import neurofm

    with tempfile.TemporaryDirectory() as folder:
        yield neurofm.prepare(DATA / "eegmmidb", out=folder)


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
    print(json.dumps({"ratio": ratio and round(ratio, 2), **rounded}))
