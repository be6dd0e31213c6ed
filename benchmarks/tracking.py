"""How long Weights & Biases holds a run, with a login and a server that never answers.

The server is a mock on loopback. It is silent from the start, or falls silent at the first step.
The seconds count from a command's start to its first step, and from its last step to its exit.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import report

import neurofm
from tests.servers import until, wandb_server


def timed(shards, out, server, *flags):
    words = ["pretrain", "--config=neurogpt-tiny", "--steps=20", "--data", shards, "--out", out]
    began = time.time()
    with subprocess.Popen(
        [sys.executable, "-m", "neurofm", *words, *flags], stdout=sys.stderr
    ) as run:
        until((out / "metrics.csv").exists)
        started, server.silent = time.time(), True
    assert run.returncode == 0
    return started - began, time.time() - (out / "last.ckpt").stat().st_mtime


def main(root):
    files = neurofm.simulate(out=root / "files", n_subjects=3)
    shards, figures = neurofm.prepare(files, out=root / "shards", recipe="neurogpt"), {}
    with wandb_server() as server:
        for name in ("untracked", "silent", "falls_silent"):
            server.silent, flags = name == "silent", ["--wandb=eeg"] * (name != "untracked")
            seconds = timed(shards, root / name, server, *flags)
            figures[f"start_{name}"], figures[f"end_{name}"] = seconds
            if flags:
                server.silent, server.requests = False, []
                sync = ["-m", "wandb", "sync", "--include-online", root / name / "wandb/latest-run"]
                subprocess.run([sys.executable, *sync], cwd=root, check=True, capture_output=True)
                assert "val_loss" in json.dumps(server.requests)
    report(None, **figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
