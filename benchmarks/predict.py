"""`neurofm predict` of a two-minute file, against only importing torch and MNE.

Each is a new process, with none of the benchmarks' guard, which changes how Python starts.
"""

import os
import subprocess
import sys
from functools import partial

from harness import DATA, in_turn, report

FILE = DATA / "eegmmidb/S001/S001R04.edf"


def run(*words):
    env = os.environ | {"PYTHONPATH": ""}
    subprocess.run([sys.executable, *words], check=True, capture_output=True, env=env)


if __name__ == "__main__":
    commands = {
        "predict": partial(run, "-m", "neurofm", "predict", "anycap-v1", FILE),
        "imports": partial(run, "-c", "import torch, mne"),
    }
    in_turn(1, **commands)
    seconds = in_turn(7, **commands)
    times = seconds["predict"] / seconds["imports"]
    report(1 / times, times_as_long=times, **seconds)
