"""What fewshot's score depends on: its size, its steps, its prior and the EEG that it has met.

Each row pretrains fewshot-tiny with one change and one seed, and scores it on the validation people
of few-trials-validation.yaml. A stopped run resumes.
"""

import argparse
from pathlib import Path

import harness  # noqa: F401
import pandas as pd
import yaml
from few_trials import KINDS

import neurofm
from neurofm.results.tables import read_tables

HERE = Path(__file__).parent
RELEASE = yaml.load((HERE.parent / "checkpoints/fewshot-v1.yaml").read_text(), yaml.BaseLoader)
STEPS = 600
ROWS = {
    "tiny": {},
    "fewer-steps": {"steps": STEPS // 4},
    "small": {"model": "fewshot-small"},
    "no-textbook": {"overrides": {"pretraining.options.textbook": False}},
    "one-person": {"people": 1},
    "ten-people": {"people": 10},
    "simulated": {"simulated": True},
}


def pretrained(name, shards, out, model="fewshot-tiny", steps=STEPS, overrides=None, **noise):
    data = {"data": [shards / Path(each).name for each in RELEASE["data"]]}
    data |= {"subjects": RELEASE["subjects"], "weights": RELEASE["weights"]}
    if "people" in noise:  # each has six minutes
        data = {"data": shards / "eegmmidb", "subjects": RELEASE["subjects"][: noise["people"]]}
    if "simulated" in noise:
        if not (out / "simulated-files").exists():
            neurofm.simulate(out=out / "simulated-files", n_subjects=10, n_sessions=1, n_trials=50)
        data = {"data": neurofm.prepare(out / "simulated-files", out=out / "simulated-shards")}
    changes = {"name": name, "pretraining.val_share": 0, "pretraining.val_windows": 8}
    changes |= {"pretraining.val_every": steps, **(overrides or {})}
    return neurofm.pretrain(
        model=model, **data, steps=steps, overrides=changes, out=out / name, resume=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path, help="The folder that holds the shards.")
    parser.add_argument("out", type=Path)
    parser.add_argument("--rows", nargs="*", default=list(ROWS), choices=list(ROWS))
    parser.add_argument("--beside", nargs="*", default=["fewshot-v1"], help="More networks.")
    parser.add_argument("--no-scores", action="store_true", help="Only pretrain.")
    args = parser.parse_args()

    models = [pretrained(name, args.shards, args.out, **ROWS[name]) for name in args.rows]
    if args.no_scores:
        return
    neurofm.benchmark(
        suite=HERE / "few-trials-validation.yaml",
        data=args.shards,
        models=["fewshot-tiny", *models, *args.beside],
        allow_seen=True,
        no_controls=True,
        out=args.out / "scores",
    )
    rows = read_tables([args.out / "scores"])["learning"]
    rows = rows.assign(response=rows["task"].map(KINDS).fillna("evoked"))
    people = rows.groupby(["model", "response", "size", "dataset", "subject"])["score"].mean()
    means = people.groupby(["model", "response", "size"]).mean()
    print(
        pd.DataFrame(means).pivot_table("score", "model", ["response", "size"]).round(3).to_string()
    )


if __name__ == "__main__":
    main()
