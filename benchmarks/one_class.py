"""What `predict` makes of anycap-v1 by default, and on sessions that hold one class.

Give it raw shards of eegmmidb. A file of one class holds a run's trials of that class, with nothing
between them. Each score is the mean over subjects of the ROC-AUC over all of their trials. One
that gets no answer counts as a guess.
"""

import argparse
import json
import logging
import tempfile
from pathlib import Path

import harness  # noqa: F401
import numpy as np
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from tests.support import files_of_one_class, store_of

TEST_SUBJECTS = [f"S{number:03}" for number in range(68, 100) if number not in (88, 92)]


def auc(table):
    return roc_auc_score(table["label"] == "left_hand", table["p_left_hand"].fillna(0.5))


def scores(items):
    with tempfile.TemporaryDirectory() as folder:
        runs, halves = Path(folder, "runs"), Path(folder, "halves")
        store_of(runs, *(item.recording() for item in items))
        store_of(halves, *files_of_one_class(items))
        default = neurofm.predict("anycap-v1", runs)
        return {
            "default": auc(default),
            "unanswered": default["p_left_hand"].isna().mean(),
            "keep_faults": auc(neurofm.predict("anycap-v1", runs, keep_faults=True)),
            "one_class_calibrate_all": auc(neurofm.predict("anycap-v1", halves, calibrate="all")),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("--subjects", nargs="+", default=TEST_SUBJECTS)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    rows = [scores(select([Store(args.shards)], [subject])) for subject in args.subjects]
    print(json.dumps({name: round(np.mean([row[name] for row in rows]), 3) for name in rows[0]}))


if __name__ == "__main__":
    main()
