"""Pretraining from an S3 server that adds 100 ms to each request, against pretraining from disk.

The server is moto's, on loopback, and the data are simulated. `streamed` has a cache too small for
the store, as a large corpus has, and `cached` one that holds it. Then two nodes stream the same
run, each with a cache of its own. The ratio is the disk's time over that of `streamed`.
Other flags go to `neurofm pretrain`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import fsspec
import pandas as pd
from harness import report

import neurofm
from tests.servers import SEARCHED, free_port, s3_server
from tests.support import assert_same_run

URL, SMALL_CACHE = "s3://bucket/shards", "--trainer.cache_gb=0.01"


def start(data, out, *flags, launcher=(sys.executable, "-m", "neurofm"), **variables):
    words = ["pretrain", "--config", args.model, "--data", data, "--out", out, *flags]
    words += [f"--steps={args.steps}", f"--pretraining.val_every={args.steps}", "--device=cpu"]
    words += args.flags
    env = os.environ | {"PATH": SEARCHED, "OMP_NUM_THREADS": "1", **variables}
    env["NEUROFM_CACHE"] = f"{out}-cache{env.get('NODE_RANK', '')}"
    return subprocess.Popen([*launcher, *words], env=env, stdout=subprocess.DEVNULL)


def seconds_and_wait(out):
    """Over the whole run, with its first steps."""
    rows = pd.read_csv(out / "metrics.csv").dropna(subset="data_wait")
    seconds = rows["step"].diff().fillna(rows["step"]) / rows["samples_per_second"]
    return seconds.sum(), (rows["data_wait"] * seconds).sum() / seconds.sum()


def main(root):
    files = neurofm.simulate(out=root / "files", n_subjects=12)
    shards = neurofm.prepare(files, out=root / "shards", recipe="neurogpt", shard_mb=4)
    runs = {"disk": (shards,), "streamed": (URL, SMALL_CACHE), "cached": (URL,)}
    seconds, figures = {}, {}
    with s3_server(latency=0.1) as sent:
        fsspec.filesystem("s3").put(f"{shards}/", URL, recursive=True)
        for name, (data, *flags) in runs.items():
            before = sent()
            assert start(data, root / name, *flags).wait() == 0
            assert_same_run(root / name, root / "disk")
            seconds[name], figures[f"data_wait_{name}"] = seconds_and_wait(root / name)
            figures[f"mb_{name}"] = (sent() - before) / 2**20
        before, cluster = sent(), {"DEVICES": "1", "NODES": "2", "MASTER_PORT": free_port()}
        cluster["launcher"] = [Path(__file__).parents[1] / "scripts/torchrun"]
        nodes = [start(URL, root / "two", SMALL_CACHE, **cluster, NODE_RANK=n) for n in "01"]
        assert [node.wait() for node in nodes] == [0, 0]
        two_over_one = (sent() - before) / 2**20 / figures["mb_streamed"]
    report(seconds["disk"] / seconds["streamed"], **figures, bytes_two_nodes_over_one=two_over_one)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="neurogpt-tiny")
    parser.add_argument("--steps", type=int, default=200)
    args, args.flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
