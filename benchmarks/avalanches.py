"""Avalanche transition matrices of 45 real trials, against a vectorised NumPy form.

The ratio is for `atm-svm`'s whole grid of 7 thresholds by 7 durations, and `one_duration` for its
thresholds alone. Both sides have one BLAS thread, and work out the z-scores once.
"""

from functools import partial

import numpy as np
from harness import in_turn, physionet, report
from scipy import ndimage, stats

from neurofm.baselines.avalanches import transition_matrices
from neurofm.baselines.sharing import sharing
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
    X, grid = fitting.X, fitting.metadata.model.pipeline["avalanches"]

    def ours(durations):
        with sharing():
            return [transition_matrices(X, t, d) for t in grid["threshold"] for d in durations]

    def plain(durations):
        sizes = np.abs(stats.zscore(X.astype(float), axis=2)).swapaxes(1, 2).copy()
        actives = (sizes > each for each in grid["threshold"])
        return [[vectorised(trial, d) for trial in each] for each in actives for d in durations]

    with one_blas_thread():
        np.testing.assert_allclose(ours(grid["duration"]), plain(grid["duration"]), atol=1e-12)
        whole, one = (
            in_turn(7, ours=partial(ours, durations), plain=partial(plain, durations))
            for durations in (grid["duration"], [2])
        )
    report(
        whole["plain"] / whole["ours"],
        seconds=whole["ours"],
        numpy_seconds=whole["plain"],
        one_duration=one["plain"] / one["ours"],
    )


if __name__ == "__main__":
    main()
