"""What heeding quality does to scores: the defaults against --keep-faults, on validation subjects.

SHARDS holds a folder of raw shards for each data set below. Sets that are missing are passed over.
A score is the ROC-AUC, or with more classes the balanced accuracy, since the models decide as if
the classes were equally common. The last column has the plain accuracy in its place.
Run again into the same --out, it fits only what has changed. It takes about 40 minutes.
"""

import argparse
import logging
import re
from itertools import product
from pathlib import Path

import pandas as pd
from harness import report

import neurofm


def between(low, high):
    return lambda number: low <= number <= high


def is_odd(number):
    return number % 2


CUEING = {
    "paradigm": "p300",
    "classes": {"cue": [1, 2], "unexpected": [11, 12], "expected": [21, 22]},
}
SSVEP = {"paradigm": "ssvep", "classes": {"rest": 1, 13: 2, 21: 3, 17: 4}, "window": [2, 4]}
IMAGERY, EVOKED = ["ts-lr", "csp-lda"], ["xdawncov-ts-svm", "xdawn-lda"]
WITHIN, ACROSS = "within-session", "cross-subject:5"
# In a small set, one trial moves a score more than the defaults do, so its folds are reshuffled.
LARGE, N_SHUFFLES = ("eegmmidb", "muse-cueing", "guess-the-number"), 8
# Each data set's validation subjects, task, models and protocols.
SETS = {
    "eegmmidb": (between(6, 67), "left-right", IMAGERY, [WITHIN, ACROSS]),
    "eegmat": (between(6, 27), "arithmetic", ["ts-lr"], [ACROSS]),
    "kalunga2016": (bool, SSVEP, ["ssvep-ts-lr"], [WITHIN, ACROSS]),
    "muse-cueing": (bool, CUEING, ["xdawn-lda", "xdawncov-mdm"], [WITHIN, ACROSS]),
    "guess-the-number": (
        is_odd,
        {"paradigm": "p300", "classes": {"nontarget": "nontarget", "target": "target"}},
        EVOKED,
        [WITHIN, ACROSS],
    ),
    "uci-alcohol": (
        is_odd,
        {"paradigm": "p300", "classes": {"match": "match", "nomatch": "nomatch"}},
        EVOKED,
        [WITHIN, ACROSS],
    ),
    "mtc-ssvep": (
        is_odd,
        {"paradigm": "ssvep", "window": [1, 6]},
        ["ssvep-ts-lr"],
        [WITHIN, ACROSS],
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--sets", nargs="+", default=list(SETS))
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    parts = []
    for name in (each for each in args.sets if (args.shards / each).exists()):
        is_chosen, task, models, protocols = SETS[name]
        everyone = {each["subject"] for each in neurofm.inspect(args.shards / name)["recordings"]}
        subjects = sorted(each for each in everyone if is_chosen(int(re.findall(r"\d+", each)[-1])))
        n_shuffles = 1 if name in LARGE else N_SHUFFLES
        for mode, shuffle in product(("kept", "default"), range(n_shuffles)):
            results = neurofm.benchmark(
                models=models,
                data=args.shards / name,
                task=task,
                protocol=protocols,
                subjects=subjects,
                keep_faults=mode == "kept",
                no_controls=True,
                fold_seed=42 + shuffle,
                out=args.out / name / f"{mode}-{shuffle}",
                overwrite=True,
            )
            is_auc = results["metric"] == "roc_auc"
            fair = results["score"].where(is_auc, results["balanced_accuracy"])
            parts.append(results.assign(mode=mode, score=fair, as_reported=results["score"]))
    setting = ["dataset", "protocol", "model"]
    scores = pd.concat(parts).pivot_table("score", [*setting, "subject"], "mode")
    gains = (scores["default"] - scores["kept"]).groupby(setting)
    table = scores.groupby(setting).mean().assign(gain=gains.mean(), error=gains.sem())
    plain = pd.concat(parts).pivot_table("as_reported", [*setting, "subject"], "mode")
    table["gain_as_reported"] = (plain["default"] - plain["kept"]).groupby(setting).mean()
    print(table.round(4).to_string())
    report(None, worst_gain=table["gain"].min(), mean_gain=table["gain"].mean())


if __name__ == "__main__":
    main()
