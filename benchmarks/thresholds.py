"""How much balanced accuracy the P300 pipelines' own decisions lose against the best threshold.

Each person is scored within their session. Their best threshold is chosen afterwards, on the very
predictions that it is scored on, so it has some luck on its side.
"""

import argparse
from pathlib import Path

import harness  # noqa: F401
import pandas as pd
from sklearn.metrics import balanced_accuracy_score, roc_auc_score, roc_curve

import neurofm

MODELS = "xdawn-lda,xdawncov-mdm,xdawncov-ts-svm,erpcov-mdm,erpcov-svd-mdm"
TASK = {
    "name": "p300",
    "paradigm": "p300",
    "classes": {"nontarget": "nontarget", "target": "target"},
    "window": [0, 0.8],
}


def scores(rows):
    is_target = rows["label"] == "target"
    false, true, _ = roc_curve(is_target, rows["p_target"])
    own = balanced_accuracy_score(rows["label"], rows["prediction"])
    best = (1 + (true - false).max()) / 2
    auc = roc_auc_score(is_target, rows["p_target"])
    return pd.Series({"auc": auc, "own": own, "best": best, "lost": best - own})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--models", default=MODELS)
    args = parser.parse_args()
    neurofm.benchmark(
        models=args.models,
        data=args.shards,
        task=TASK,
        protocol="within-session",
        no_controls=True,
        out=args.out,
    )
    predictions = pd.read_csv(args.out / "predictions.csv")
    by_person = predictions.groupby(["model", "subject"]).apply(scores)
    print(by_person["lost"].unstack().round(3).to_string())
    print(by_person.groupby("model").mean().round(3).to_string())


if __name__ == "__main__":
    main()
