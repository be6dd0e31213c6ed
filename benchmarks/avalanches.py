"""Avalanche transition matrices of 45 real trials, against a vectorised NumPy form.

It takes each threshold of `atm-svm`'s grid, with one BLAS thread.
"""

import numpy as np
from harness import in_turn, physionet, report
from scipy import ndimage, stats

from neurofm.baselines.avalanches import transition_matrices
from neurofm.parallel import one_blas_thread
from tests.support import Fitting, trials_of


def vectorised(active, duration):
    """For one trial's (time, channel) activity."""
    avalanche, _ = ndimage.label(active.any(axis=1))
    is_long = np.bincount(avalanche) >= duration
    times = np.flatnonzero((avalanche[:-1] > 0) & (avalanche[1:] > 0) & is_long[avalanche[:-1]])
    if not len(times):
        return np.zeros((active.shape[1],) * 2)
    _, firsts, number = np.unique(avalanche[times], return_index=True, return_inverse=True)
    now = active[times].astype(float)
    counts = np.maximum(np.add.reduceat(now, firsts), 1)
    return (now / counts[number]).T @ active[times + 1] / len(firsts)


def main():
    with physionet() as shards:
        fitting = Fitting("atm-svm", trials_of(shards, "left-right", "S001"))
    X, thresholds = fitting.X, fitting.metadata.model.pipeline["avalanches"]["threshold"]

    def ours():
        return [transition_matrices(X, threshold, 2) for threshold in thresholds]

    def plain():
        sizes = np.abs(stats.zscore(X.astype(float), axis=2)).swapaxes(1, 2)
        return [[vectorised(trial, 2) for trial in sizes > each] for each in thresholds]

    with one_blas_thread():
        np.testing.assert_allclose(ours(), plain(), atol=1e-12)
        seconds = in_turn(7, ours=ours, plain=plain)
    report(
        seconds["plain"] / seconds["ours"], seconds=seconds["ours"], numpy_seconds=seconds["plain"]
    )


if __name__ == "__main__":
    main()
