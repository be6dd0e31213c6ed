"""Reading a large task's trials from the cache, against filtering each when it is read.

The recordings are simulated, and like TUAB's: 20 minutes of 19 channels at 250 Hz. Trials of 10 s
are read in a random order, under LaBraM's recipe. Each size runs in a new process.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import in_turn, report
from recording_task import tuab_like

import neurofm
from neurofm.config.settings import resolve
from neurofm.data import cutting

N_READ, N_FILTERED = 5000, 200


def measure(root, n_people):
    os.environ["NEUROFM_CACHE"] = str(root / f"cache-{n_people}")
    people, recipe = [f"{n:04}" for n in range(n_people)], resolve("model", "labram")["recipe"]
    began = time.perf_counter()
    cached = neurofm.TrialDataset(root / "shards", "tuab", recipe=recipe, subjects=people)
    first = (time.perf_counter() - began) / len(cached)
    reader = cutting._Reader(cached.trials, cached.input, {})
    rows = np.random.default_rng(0).integers(len(cached), size=N_READ)

    def filtered(row):
        return next(reader(np.array([row])))

    def read(function, count):
        for row in rows[:count]:
            function(row)

    for row in rows[:20]:
        np.testing.assert_allclose(cached[row].signal, filtered(row), atol=2e-3)
    seconds = in_turn(
        3,
        second_read=lambda: read(cached.__getitem__, N_READ),
        filtered=lambda: read(filtered, N_FILTERED),
    )
    return {
        "trials": len(cached),
        "first_ms": 1000 * first,
        "second_ms": 1000 * seconds["second_read"] / N_READ,
        "filtered_ms": 1000 * seconds["filtered"] / N_FILTERED,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10,
    }


def main(root, sizes):
    tuab_like(root / "shards", max(sizes))
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        found = pool.starmap(measure, [(root, size) for size in sizes], 1)
    figures = {f"{name}_{each['trials']}": each[name] for each in found for name in [*each][1:]}
    report(found[-1]["filtered_ms"] / found[-1]["second_ms"], **figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, nargs="+", default=[60, 600])
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), parser.parse_args().recordings)
