"""Pretraining `neurogpt-tiny` with the default threads, alone and beside one busy process.

Idle, the peer is OpenMP's own setting, under which threads spin. Busy, it is one thread. The ratio
is the busy one: the time with one thread over that with the default threads.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
from harness import report

import neurofm
from tests.servers import running

SPINNING, ONE = {"GOMP_SPINCOUNT": "300000"}, {"OMP_NUM_THREADS": "1"}
CASES = {"idle": {}, "idle_spinning": SPINNING, "busy": {}, "busy_one_thread": ONE}


def samples_per_second(shards, out, variables, steps):
    words = ["pretrain", "--config=neurogpt-tiny", "--data", shards, "--out", out, "--overwrite"]
    words += [f"--steps={steps}", f"--pretraining.val_every={steps}", "--device=cpu"]
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_", "MKL_"))}
    command = [sys.executable, "-m", "neurofm", *words]
    subprocess.run(command, env=plain | variables, check=True, capture_output=True)
    return pd.read_csv(out / "metrics.csv")["samples_per_second"].dropna()[1:].median()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--spinning", action="store_true", help="Also spin beside the busy process."
    )
    args = parser.parse_args()

    cases, rates = CASES | ({"busy_spinning": SPINNING} if args.spinning else {}), []
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        files = neurofm.simulate(out=root / "files", n_subjects=3)
        shards = neurofm.prepare(files, out=root / "shards", recipe="neurogpt")
        for name, variables in [*cases.items()] * args.rounds:
            busy = name.startswith("busy")
            with running(sys.executable, "-c", "while True: pass") if busy else nullcontext():
                rate = samples_per_second(shards, root / "run", variables, args.steps)
            rates.append({name: rate})
    found = pd.DataFrame(rates).median()
    loss = 1 - found["idle"] / found["idle_spinning"]
    report(found["busy"] / found["busy_one_thread"], idle_loss=loss, **found.to_dict())


if __name__ == "__main__":
    main()
