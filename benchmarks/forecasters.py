"""Train forecasters on three data sets, and score them on unseen subjects and an unseen data set.

Give it the folder that holds the raw shards, a folder for the results, and the variants to train.
It scores validation subjects, which is how settings are chosen, or with `--test` the test subjects.
Run again, it trains only what is missing.
"""

import argparse
import time
from pathlib import Path

import harness  # noqa: F401
import huggingface_hub.constants

import neurofm
from tests.support import download

BOLT = "amazon/chronos-bolt-tiny"
SHORTER = {"base": "bfm-patch-tiny", "pretraining": {"steps": 1000}}
VARIANTS = {
    **{name: {"base": name} for name in ("bfm-patch-tiny", "bfm-micro", "bfm-nano")},
    "shorter": SHORTER,
    "shorter-no-ar": SHORTER | {"network": {"ar_order": 0}},
}


def people(eegmmidb, eegmat, kalunga):
    return {
        "eegmmidb": [f"S{n:03}" for n in eegmmidb if n not in (88, 92)],
        "eegmat": [f"{n:02}" for n in eegmat],
        "kalunga2016": [f"{n:02}" for n in kalunga],
    }


TRAINING = people(range(6, 60), range(6, 23), ())
VALIDATION = people(range(60, 68), range(23, 28), (1, 2))
TEST = people(range(68, 100), range(28, 36), (3, 4, 5))


def trained(name):
    corpora = [args.shards / each for each in ("eegmmidb", "eegmat", "muse-cueing")]
    muse = {row["subject"] for row in neurofm.inspect(corpora[2])["recordings"]}
    held_out, began = VALIDATION["eegmmidb"] + VALIDATION["eegmat"], time.perf_counter()
    run = neurofm.pretrain(
        model=VARIANTS[name] | {"name": name},
        data=corpora,
        weights=[0.5, 0.3, 0.2],
        subjects=[*TRAINING["eegmmidb"], *TRAINING["eegmat"], *sorted(muse), *held_out],
        val_subjects=held_out,
        seed=args.seed,
        out=args.out / f"{name}-{args.seed}",
        resume=True,
    )
    print(f"{name} took {(time.perf_counter() - began) / 60:.1f} minutes.", flush=True)
    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("variants", nargs="+", choices=VARIANTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--test", action="store_true")
    args = parser.parse_args()

    models = [*map(trained, args.variants), "ar", "ridge", "climatology", BOLT]
    download(BOLT).check_returncode()
    huggingface_hub.constants.HF_HUB_OFFLINE = True
    for name, subjects in (TEST if args.test else VALIDATION).items():
        rows = neurofm.forecast(
            models=models,
            data=args.shards / name,
            subjects=subjects,
            windows=2000 // len(subjects),
            allow_seen=not args.test,
            out=args.out / ("test" if args.test else "validation") / name,
            overwrite=True,
        )
        measures = ["score", "coverage", "context", "predict_seconds"]
        table = rows.groupby(["model", "subject"])[measures].mean().groupby("model").mean()
        table["over_ar"] = table["score"] / table.loc["ar", "score"]
        print(name, table.sort_values("score").round(5).to_string(), sep="\n", flush=True)
