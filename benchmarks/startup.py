"""How long the commands that only look take, and a refusal. Each is a new process."""

import subprocess
import sys
from functools import partial

from harness import in_turn, report

COMMANDS = {
    "help": "--help",
    "list": "list",
    "inspect_network": "inspect neurogpt-tiny",
    "inspect_pipeline": "inspect ts-lr",
    "inspect_task": "inspect left-right",
    "wrong_pretraining": "pretrain --config anycap-tiny --network.widht=3 --data=a --out=b",
    "wrong_benchmark": "benchmark --models ts-lr,simpleconv --task lft-right --data=a --out=b",
}


def run(words):
    done = subprocess.run([sys.executable, "-m", "neurofm", *words.split()], capture_output=True)
    assert done.returncode == (2 if "--out" in words else 0), done.stderr


if __name__ == "__main__":
    seconds = in_turn(5, **{name: partial(run, words) for name, words in COMMANDS.items()})
    report(None, slowest_over_help=max(seconds.values()) / seconds["help"], **seconds)
