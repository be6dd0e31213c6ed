"""A cross-subject study with `ts-lr`, from the EDF files to the scores, against a pyRiemann script.

Give it a copy of PhysioNet's motor imagery data. Each subject is left out in turn. The script works
out each trial's covariance once for all the folds. Both have one BLAS thread, and are warmed on two
subjects. Ours also writes shards, every prediction and the report.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from harness import in_turn, report
from pyriemann.estimation import Covariances
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

import neurofm
from neurofm.parallel import one_blas_thread
from tests import reference

IMAGERY_RUNS, HANDS = (4, 8, 12), {"T1": 0, "T2": 1}


def ours(subjects):
    with tempfile.TemporaryDirectory() as scratch:
        shards = neurofm.prepare(args.eegmmidb, subjects=subjects, out=f"{scratch}/shards")
        rows = neurofm.benchmark(
            models="ts-lr",
            data=shards,
            task="left-right",
            protocol="cross-subject",
            no_controls=True,
            keep_faults=True,  # as the script does, or the scores would differ
            out=f"{scratch}/results",
        )
    scores["ours"] = rows.sort_values("subject")["score"].to_numpy()


def script(subjects):
    covariances, y, groups = [], [], []
    for subject in subjects:
        for run in IMAGERY_RUNS:
            raw = mne.io.read_raw(args.eegmmidb / subject / f"{subject}R{run:02}.edf", preload=True)
            raw.filter(8, 32, method="iir")
            events, _ = mne.events_from_annotations(raw, HANDS)
            epochs = mne.Epochs(raw, events, tmin=0, tmax=3, baseline=None, preload=True)
            covariances.append(Covariances("oas").transform(epochs.get_data(units="uV")))
            y += [*epochs.events[:, 2]]
            groups += [subject] * len(epochs)
    model, X = reference.pipeline("ts-lr")[1:], np.concatenate(covariances)
    folds = LeaveOneGroupOut().split(X, groups=groups)
    scores["script"] = cross_val_score(model, X, y, scoring="roc_auc", cv=folds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("eegmmidb", type=Path)
    parser.add_argument("--subjects", type=int, default=20)
    args, scores = parser.parse_args(), {}

    mne.set_log_level("error")
    with one_blas_thread():
        for count in (2, args.subjects):
            names = [f"S{number + 1:03}" for number in range(count)]
            seconds = in_turn(1, ours=partial(ours, names), script=partial(script, names))
    difference = np.abs(scores["ours"] - scores["script"]).max()
    assert difference < 0.01, scores
    report(
        seconds["script"] / seconds["ours"],
        seconds=seconds["ours"],
        script_seconds=seconds["script"],
        score=scores["ours"].mean(),
        largest_difference=difference,
    )
