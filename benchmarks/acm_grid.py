"""The nested search of `acm-ts-svm`, against `GridSearchCV` over MOABB's pipeline.

That has `memory=`, so it fits each fold's tangent space once for all of the SVM's settings.
The trials are real: 21 channels over the motor cortex, and one subject's 90 trials. Both sides use
one BLAS thread. `--full` instead times ours alone, on the 10 x 10 grid with 288 trials of 22.
"""

import argparse
import resource
import tempfile
import warnings

import numpy as np
from harness import in_turn, physionet, report

from neurofm.parallel import one_blas_thread
from tests.reference import searched
from tests.support import Fitting, trials_of

MOTOR = [f"{row}{place}" for row in ("FC", "C", "CP") for place in "531z246"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subject", default="S002")
    parser.add_argument("--full", action="store_true")
    args = parser.parse_args()

    grid = {} if args.full else {"order": [1, 2, 3, 4], "lag": [1, 2, 3]}
    changes = {"recipe.channels": MOTOR + ["Fz"] * args.full, "pipeline.covariance": grid}
    with physionet() as shards:
        trials = trials_of(shards, "left-right-all", *[args.subject] * (not args.full))
        fitting, found = Fitting("acm-ts-svm", trials, changes), {}
    rows = slice(288)

    def ours():
        found["ours"] = fitting.fit(rows, grouping=())

    def theirs():
        with (
            one_blas_thread(),
            warnings.catch_warnings(action="ignore"),
            tempfile.TemporaryDirectory() as memory,
        ):
            search = searched("acm-ts-svm", **grid).set_params(estimator__memory=memory)
            found["theirs"] = search.fit(fitting.X.astype(float), fitting.y)

    if args.full:
        seconds = in_turn(1, ours=ours)["ours"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        report(None, seconds=seconds, settings=len(found["ours"].search), peak_mb=peak / 2**10)
        return
    in_turn(1, theirs=theirs, ours=ours)  # to warm both
    seconds = in_turn(1, theirs=theirs, ours=ours)
    results = found["theirs"].cv_results_
    names = {
        "lag": "augmenteddataset__lag",
        "order": "augmenteddataset__order",
        "C": "svc__C",
        "kernel": "svc__kernel",
    }

    def their_score(settings):
        wanted = {names[key.partition(".")[2]]: value for key, value in settings.items()}
        return results["mean_test_score"][results["params"].index(wanted)]

    assert their_score(found["ours"].chosen) > found["theirs"].best_score_ - 1e-9
    differences = [abs(score - their_score(settings)) for settings, score in found["ours"].search]
    report(
        seconds["theirs"] / seconds["ours"],
        seconds=seconds["ours"],
        gridsearch_seconds=seconds["theirs"],
        chosen=found["ours"].chosen,
        equal_scores=float(np.mean(np.array(differences) < 1e-9)),
        largest_difference=max(differences),
    )


if __name__ == "__main__":
    main()
