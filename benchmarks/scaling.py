"""Pretraining `neurogpt-tiny` in two one-thread processes, against one, with one batch per rank.

Throughput and waiting come from each run's own metrics.csv, after its first steps. Waiting is all
the time between one step's end and the next one's start.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import report

import neurofm
from neurofm.data.io.simulator.imagery import simulate_imagery

BATCH, WARM_UP = 16, 40


def run(shards, out, devices, steps):
    """The median samples per second, and the median share of the time spent waiting."""
    words = ["pretrain", "--config=neurogpt-tiny", "--data", shards, "--out", out, "--overwrite"]
    words += [f"--devices={devices}", f"--pretraining.batch_size={BATCH * devices}"]
    words += [f"--steps={steps}", f"--pretraining.val_every={steps}"]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-m", "neurofm", *words]
    subprocess.run(command, env=os.environ | threads, check=True, capture_output=True)
    metrics = pd.read_csv(out / "metrics.csv")
    assert len(metrics) == steps
    return metrics[WARM_UP:][["samples_per_second", "data_wait"]].median()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        simulate_imagery(root / "files", n_subjects=4)
        shards = neurofm.prepare(root / "files", out=root / "shards", recipe="neurogpt")
        runs = {
            (devices, number): run(shards, root / "run", devices, args.steps)
            for number in range(args.rounds)
            for devices in (1, 2)
        }
    figures = pd.DataFrame(runs).T.groupby(level=0).mean()
    (one, two), waits = figures["samples_per_second"], figures["data_wait"]
    report(
        two / one,
        samples_per_second_one=one,
        samples_per_second_two=two,
        data_wait_one=waits[1],
        data_wait_two=waits[2],
    )


if __name__ == "__main__":
    main()
