"""What a window costs `ts-lr` in a task with one label for each recording, as TUAB's.

The recordings are simulated: 20 minutes of 19 channels at 250 Hz, in windows of 10 s. They are too
many to be held in memory. Each size runs in a new process, with one thread, from the shards to the
report, and a fifth of the people are scored.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import report

import neurofm
from tests.support import noise, recording, store_of

SFREQ, SECONDS, WINDOW = 250, 1200, 10


def seconds_and_peak(root, n_people):
    os.environ["NEUROFM_CACHE"] = str(root / f"cache-{n_people}")
    people = [f"{number:04}" for number in range(n_people)]
    run = {"models": "ts-lr", "data": root / "shards", "task": "tuab", "protocol": "held-out"}
    run |= {"no_controls": True}
    for name, subjects in {"warm": people[:10], "timed": people}.items():
        began, out = time.perf_counter(), root / f"{name}-{n_people}"
        neurofm.benchmark(subjects=subjects, test_subjects=subjects[::5], out=out, **run)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def tuab_like(folder, n_people):
    def recorded(n):
        """Each mixes the same noise in its own way, as it is read, so that none is a copy."""
        facts = {"path": f"{n}.edf", "subject": f"{n:04}", "label": ("normal", "abnormal")[n % 2]}
        mixing = np.linalg.qr(noise(19, 19, seed=n))[0]
        stored = recording(signal, SFREQ, **facts)
        return replace(stored, read=lambda start, stop: mixing @ signal[:, start:stop])

    signal = noise(19, SFREQ * SECONDS)
    store_of(folder, *map(recorded, range(n_people)))


def main(root, sizes):
    tuab_like(root / "shards", max(sizes))
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        found = pool.starmap(seconds_and_peak, [(root, size) for size in sizes], 1)
    figures = {}
    for size, (seconds, peak) in zip(sizes, found, strict=True):
        n_windows = size * SECONDS // WINDOW
        figures |= {f"ms_each_of_{n_windows}": 1000 * seconds / n_windows, f"mb_{n_windows}": peak}
    report(None, **figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, nargs="+", default=[100, 300])
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), parser.parse_args().recordings)
