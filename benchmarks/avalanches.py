"""Avalanche transition matrices of 45 real trials, against a plain loop over their definition.

It takes each threshold of `atm-svm`'s grid, with one BLAS thread.
"""

import numpy as np
from harness import in_turn, physionet, report

from neurofm.baselines.avalanches import transition_matrices
from neurofm.parallel import one_blas_thread
from tests.reference import plain_transitions
from tests.support import Fitting, trials_of


def main():
    with physionet() as shards:
        fitting = Fitting("atm-svm", trials_of(shards, "left-right", "S001"))
    X, thresholds = fitting.X, fitting.metadata.model.pipeline["avalanches"]["threshold"]

    def ours():
        return [transition_matrices(X, threshold, 2) for threshold in thresholds]

    def plain():
        return [[plain_transitions(trial, threshold, 2) for trial in X] for threshold in thresholds]

    with one_blas_thread():
        np.testing.assert_allclose(ours(), plain(), atol=1e-12)
        seconds = in_turn(7, ours=ours, plain=plain)
    report(
        seconds["plain"] / seconds["ours"], seconds=seconds["ours"], loop_seconds=seconds["plain"]
    )


if __name__ == "__main__":
    main()
