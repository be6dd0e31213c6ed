"""anycap-v1 on eegmmidb's 30 test subjects: with no training, and with 20 trials of each person.

Give it raw shards of eegmmidb, a folder for the results, and the model as it was pretrained with
several seeds. The tests count those as the seeds of one model. Run again, it reads what is done.
"""

import argparse
from itertools import product
from pathlib import Path

import harness  # noqa: F401
import pandas as pd
from ablations import CONDITIONS, TEST, VALIDATION

import neurofm
from neurofm.results.summary import comparisons
from neurofm.results.tables import read_tables

RECENTRED = {"base": "ts-lr-cv", "name": "ts-lr-cv", "alignment": {"method": "riemann"}}
FEW = {"protocol": "first-trials:20", "subjects": TEST}


def scored(name, model, condition="64", **settings):
    channels, start = CONDITIONS[condition]
    if not ((out := args.out / name) / "results.csv").exists():
        usual = {"protocol": "held-out", "test_subjects": TEST, "target_data": "unlabelled"}
        neurofm.benchmark(
            models=[model],
            data=args.shards,
            task={"base": "left-right", "name": "imagery", "window": [start, 4], "band": [8, 30]},
            overrides={"recipe.channels": channels.split()} if channels else None,
            no_controls=True,
            out=out,
            **usual | settings,
        )
    return read_tables([out])["results"]


def ours(name, condition="64", **settings):
    """Each of the models gives one seed."""
    parts = (
        scored(f"{name}-{seed}", model, condition, **settings).assign(seed=seed, model=name)
        for seed, model in enumerate(args.models)
    )
    return pd.concat(parts)


def show(first, *others):
    """Each model's mean over seeds and subjects, and the two-sided test of the first against it."""
    rows = pd.concat([first, *others]).assign(protocol="", target_data="")
    (found,), name = comparisons(rows), first["model"].iloc[0]
    for other in found.scores.index:
        seeds = " ".join(f"{each:.3f}" for each in found.by_seed(other).mean(axis=1))
        line = f"{other}: {found.scores.loc[other].mean():.3f} ({seeds})"
        if other != name:
            test = found.test(name, other)
            line += f"; {name} leads by {test['gain']:.3f} ± {test['margin']:.3f}"
            line += f", p = {2 * min(test['p'], 1 - test['p']):.2g}"
        print(line, flush=True)
    print()


def zero_shot():
    for condition in CONDITIONS:
        # With no training, one other subject is enough for the protocol.
        both = {"subjects": ["S001", *TEST], "target_data": "unlabelled,none"}
        rows = ours(f"zero-shot-{condition}", condition, strategy="zero-shot", **both)
        aligned, alone = (rows[rows["target_data"] == each] for each in ("unlabelled", "none"))
        rivals = [scored(f"ts-lr-cv-{condition}", RECENTRED, condition)]
        if condition == "64" and not args.quick:
            rivals.append(scored("simpleconv", "simpleconv", seeds=3))
        show(aligned, alone.assign(model="with no target data"), *rivals)


def tuned_twin():
    """anycap-small from scratch, with the rate and length that suit the validation subjects."""
    tried, few = [], FEW | {"subjects": VALIDATION, "test_subjects": VALIDATION}
    for epochs, lr in product((10, 30, 100), (3e-4, 1e-3, 3e-3)):
        twin = {"base": "anycap-small", "name": "twin", "finetuning": {"lr": lr, "epochs": epochs}}
        tried.append((scored(f"twin-{lr}-{epochs}", twin, **few)["score"].mean(), twin))
        print(f"On validation subjects, {twin['finetuning']}: {tried[-1][0]:.3f}", flush=True)
    return max(tried, key=lambda each: each[0])[1]


def few_labels():
    """The same 25 trials of each subject score every row."""
    twin = scored("twin", tuned_twin(), seeds=3, **FEW)
    own = [scored(f"own-{name}", name, **FEW) for name in ("ts-lr-cv", "csp-lda")]
    everyone = scored("all-labels", RECENTRED, target_data="both", calibration=20)
    everyone = everyone.assign(model="ts-lr-cv, with all others' labels too")
    untrained = ours("untrained", strategy="zero-shot", **FEW)
    show(ours("fine-tuned", **FEW), untrained, twin, *own, everyone)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards")
    parser.add_argument("out", type=Path)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--quick", action="store_true", help="Train no network.")
    args = parser.parse_args()
    zero_shot()
    if not args.quick:
        few_labels()
