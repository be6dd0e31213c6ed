"""Whether `patch-mae-tiny` learns: to fill in electrodes, and then imagery.

Give it raw shards of eegmmidb, and a folder for the runs. It pretrains and fine-tunes on S006 to
S047, and is scored on the validation subjects, S048 to S067. Changes to the preset's keys follow,
as in `network.patch_samples=100`. Run again, it goes on where it stopped.
"""

import argparse
import time
from pathlib import Path

import pandas as pd
import yaml
from harness import report

import neurofm

TRAIN, VALIDATION = ([f"S{n:03}" for n in range(*ends)] for ends in ((6, 48), (48, 68)))
IMAGERY = {"base": "left-right", "name": "imagery", "window": [0, 4], "band": [8, 30]}


def pretrain(shards, out, seed, overrides):
    """Its skill over interpolation, on the validation subjects' whole cap."""
    people = {"subjects": TRAIN + VALIDATION, "val_subjects": VALIDATION}
    overrides = {"pretraining.val_windows": 512, **overrides}
    neurofm.pretrain(
        model="patch-mae-tiny",
        data=shards,
        **people,
        seed=seed,
        overrides=overrides,
        out=out,
        resume=True,
    )
    curves = pd.read_csv(out / "metrics.csv").dropna(subset="val_loss")
    return curves.set_index("step")["val_skill_neighbours"].round(3).to_dict()


def imagery(model, shards, out, overrides):
    """The mean ROC-AUC. Pretraining was measured on these subjects, and chose nothing by them."""
    results = neurofm.benchmark(
        models=[model],
        data=shards,
        task=IMAGERY,
        protocol="held-out",
        subjects=TRAIN + VALIDATION,
        test_subjects=VALIDATION,
        target_data="unlabelled",
        allow_seen=True,
        no_controls=True,
        overrides=overrides,
        out=out,
    )
    return results["score"].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards")
    parser.add_argument("out", type=Path)
    parser.add_argument("changes", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--seed", type=int, default=0, help="Of the pretraining.")
    parser.add_argument("--scratch", action="store_true", help="Leave out the pretraining.")
    args = parser.parse_intermixed_args()
    pairs = (each.split("=", 1) for each in args.changes)
    overrides = {key: yaml.safe_load(value) for key, value in pairs}

    began, model, figures = time.perf_counter(), "patch-mae-tiny", {}
    if not args.scratch:
        model = args.out / "pretrained"
        figures["skill_by_step"] = pretrain(args.shards, model, args.seed, overrides)
    figures["imagery"] = imagery(model, args.shards, args.out / "imagery", overrides)
    report(None, **figures, minutes=(time.perf_counter() - began) / 60)


if __name__ == "__main__":
    main()
