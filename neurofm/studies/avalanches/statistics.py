"""Statistics on the edges of transition matrices (Corsi et al. 2024)."""

import warnings

import numpy as np
from scipy import stats

from neurofm.signal import Array

_AT_ONCE = 1000


def edge_test(
    edges: Array, y: Array, sessions: Array, n_permutations: int, seed: int
) -> tuple[Array, Array]:
    """For (trial, edge): class 1's mean less class 0's, and its two-sided q.

    Labels are shuffled among a session's trials. The paper shuffles avalanches, but those of one
    trial are dependent, which would make too many edges pass.
    """
    weights = np.where(y == 1, 1 / np.sum(y == 1), -1 / np.sum(y == 0))
    difference, as_large = weights @ edges, np.ones(edges.shape[1])
    random = np.random.default_rng(seed)
    for done in range(0, n_permutations, _AT_ONCE):
        shuffled = np.tile(weights, (min(_AT_ONCE, n_permutations - done), 1))
        for rows in (sessions == each for each in np.unique(sessions)):
            shuffled[:, rows] = random.permuted(shuffled[:, rows], axis=1)
        as_large += np.sum(np.abs(shuffled @ edges) >= np.abs(difference) - 1e-12, axis=0)
    return difference, stats.false_discovery_control(as_large / (1 + n_permutations))


def recurrence(significant: Array) -> Array:
    """For (subject, edge): the q that so many subjects share an edge, had theirs lain anywhere."""
    chances = np.ones(1)
    for rate in significant.mean(axis=1):
        chances = np.convolve(chances, [1 - rate, rate])
    at_least = np.minimum(np.cumsum(chances[::-1])[::-1], 1)
    return stats.false_discovery_control(at_least[significant.sum(axis=0)])


def rank_correlation(edges: Array, performance: Array) -> tuple[Array, Array]:
    """For (subject, edge): Spearman's r with the subjects' performance, and its q."""
    if len(performance) < 3:
        return np.full(edges.shape[1], np.nan), np.full(edges.shape[1], np.nan)
    with warnings.catch_warnings(action="ignore"):  # of edges that are the same for everyone
        found = stats.pearsonr(
            stats.rankdata(edges, axis=0), stats.rankdata(performance)[:, None], axis=0
        )
    # Student's approximation would give a perfect order a p of 0, however few the subjects.
    least = 2 / np.prod(np.arange(1.0, min(len(performance), 100) + 1))
    return found.statistic, stats.false_discovery_control(
        np.nan_to_num(found.pvalue, nan=1).clip(least, 1)
    )


def resampled_t(differences: Array, test_share: float, n_test: float) -> float:
    """The two-sided p over random splits, corrected for their overlap (Nadeau and Bengio 2003).

    Accuracies on `n_test` trials come in steps, so splits that agree exactly still have an error.
    """
    n = len(differences)
    if n < 2 or not differences.any():
        return 1.0
    variance = max(differences.var(ddof=1), 1 / (12 * n_test**2))
    error = np.sqrt(variance * (1 / n + test_share / (1 - test_share)))
    return float(2 * stats.t.sf(abs(differences.mean()) / error, n - 1))
