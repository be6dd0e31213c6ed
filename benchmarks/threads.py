"""Pretraining `neurogpt-tiny` with the default threads, alone and beside one busy process.

Idle, the peer is the same run with its threads left to spin. Busy, it is one thread, and the ratio
is that one's time over ours.
"""

import argparse
import logging
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import lightning
import pandas as pd
import torch
from harness import report

import neurofm
from tests.servers import running

CASES = ("idle", "idle_spinning", "busy", "busy_one_thread", "busy_spinning")


def samples_per_second(case, shards, out, steps):
    with ExitStack() as stack:
        if case.startswith("busy"):
            stack.enter_context(running(sys.executable, "-c", "while True: pass"))
        if case.endswith("spinning"):
            plain = mock.patch("neurofm.training.loop.YieldWhenCrowded", lightning.Callback)
            stack.enter_context(plain)
        if case.endswith("one_thread"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        settings = {"steps": steps, "device": "cpu", "overwrite": True}
        neurofm.pretrain(model="neurogpt-tiny", data=shards, out=out, **settings)
    return 1 / (1 / pd.read_csv(out / "metrics.csv")["samples_per_second"].dropna()).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()

    logging.getLogger("neurofm").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        files = neurofm.simulate(out=root / "files", n_subjects=2)
        shards = neurofm.prepare(files, out=root / "shards", recipe="neurogpt")
        turns = [*CASES[:4] * args.rounds, CASES[4]]  # the last is slow, and needs no repeat
        rates = [{c: samples_per_second(c, shards, root / "run", args.steps)} for c in turns]
    found = pd.DataFrame(rates).median()
    loss = 1 - found["idle"] / found["idle_spinning"]
    report(found["busy"] / found["busy_one_thread"], idle_loss=loss, **found.to_dict())


if __name__ == "__main__":
    main()
