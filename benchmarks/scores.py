"""The scores on real recordings that docs/benchmarks.md gives, one group at a time.

Each group keeps its shards, results and reports under `--out`, so a rerun fits only what changed.
"""

import argparse
from pathlib import Path

import pandas as pd
from harness import DATA

import neurofm

TASKS = DATA.parent / "tasks"
XDAWN_TS_LR = {
    "name": "xdawncov-ts-lr",
    "pipeline": {
        "xdawn": {"n_filters": 2, "templates": True},
        "covariance": None,
        "tangent": None,
        "logistic": None,
    },
}


def shards(name, out):
    return neurofm.prepare(DATA / name, out=out.parent / "shards" / name)


def compare(name, out, **settings):
    return neurofm.benchmark(data=shards(name, out), out=out, jobs=2, **settings)


def classical(out):
    protocol = "within-session,cross-subject"
    for task in ("left-right", "left-right-all"):
        models = "ts-lr,csp-lda,mdm"
        yield compare("eegmmidb", out / task, models=models, task=task, protocol=protocol)
    for name, task, models in (
        ("kalunga2016", "kalunga-ssvep", "ssvep-mdm,ssvep-ts-lr,cca,msetcca,trca"),
        ("muse-p300", "muse-p300", [XDAWN_TS_LR]),
    ):
        path = TASKS / f"{task}.yaml"
        yield compare(name, out / task, models=models, task=path, protocol="within-session")


def cvep(out):
    settings = {"models": "cvep-lda", "task": TASKS / "thielen-cvep.yaml"}
    yield compare("thielen2021", out / "within", protocol="within-session", **settings)
    targets = "none,unlabelled,both"
    yield compare("thielen2021", out / "cross", target_data=targets, calibration=20, **settings)


def main():
    groups = {group.__name__: group for group in (classical, cvep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=groups)
    parser.add_argument("--out", type=Path, default=Path("runs/scores"))
    args = parser.parse_args()

    rows = pd.concat(groups[args.group](args.out / args.group))
    keys = ["dataset", "task", "protocol", "target_data", "model", "metric"]
    by_subject = rows.groupby([*keys, "subject"])["score"].mean()
    print(by_subject.groupby(keys).mean().round(3).to_string())


if __name__ == "__main__":
    main()
