"""Paired statistics over subjects, as in MOABB (Jayaram and Barachant 2018).

Each takes one score, or one difference of scores, for each subject.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from neurofm.signal import Array

LEVEL = 0.05
_FEWEST_FOR_WILCOXON = 20


def paired_p(differences: Array) -> float:
    """The one-tailed p that the differences are above zero.

    Under 20 subjects it counts every sign permutation. From 14 on, MOABB draws 10,000 of them.
    From 20 on it goes by ranks. MOABB takes the tail from the mean, which may point the other way.
    """
    if len(differences) >= _FEWEST_FOR_WILCOXON:
        if not differences.any():
            return 0.5
        above, below = (
            stats.wilcoxon(sign * differences, alternative="greater").pvalue for sign in (1, -1)
        )
        return float(np.clip(above if above <= below else 1 - below, 1e-300, 1 - 1e-16))
    flipped = np.zeros(1)  # the sum of each subset. Flipping its signs must not lower the total
    for each in differences:
        flipped = np.concatenate([flipped, flipped + each])
    return min(int(np.sum(flipped <= 1e-12)), len(flipped) - 1) / len(flipped)


def seeded_test(one: Array, other: Array) -> tuple[float, float]:
    """The one-tailed p that the first model is better, and half the width of the 95% interval.

    Each model's scores are (seed, subject), with one row if it draws nothing at random. Seeds and
    subjects are crossed random effects. The gain's variance is what the subjects show, plus what
    each model's seeds show beyond their noise on single subjects. The degrees of freedom are
    Satterthwaite's.
    """
    gains = one.mean(axis=0) - other.mean(axis=0)
    if (n := len(gains)) < 2:
        return 0.5, np.nan
    parts = [(gains.var(ddof=1) / n, n - 1)]  # each is a variance, and its degrees of freedom
    for scores in (each for each in (one, other) if len(each) > 1):
        n_seeds, means = len(scores), scores.mean(axis=1)
        noise = scores - means[:, None] - scores.mean(axis=0) + scores.mean()
        within = np.sum(noise**2) / ((freedom := (n_seeds - 1) * (n - 1)) * n * n_seeds)
        if (between := means.var(ddof=1) / n_seeds) > within:
            parts += [(between, n_seeds - 1), (-within, freedom)]
    if (variance := sum(each for each, _ in parts)) < 1e-24:
        return paired_p(gains), 0.0
    student = stats.t(max(1, variance**2 / sum(each**2 / freedom for each, freedom in parts)))
    error = np.sqrt(variance)
    p = np.clip(student.sf(gains.mean() / error), 1e-300, 1 - 1e-16)
    return float(p), float(student.ppf(1 - LEVEL / 2) * error)


def ranks_p(ranks: Array) -> float:
    """The p that models (model, task) differ: Friedman's, or for two models the sign test's."""
    if not np.ptp(ranks, axis=0).any():
        return 1.0
    if len(ranks) > 2:
        return float(stats.friedmanchisquare(*ranks).pvalue)
    wins, losses = (int(np.sum(sign * (ranks[1] - ranks[0]) > 0)) for sign in (1, -1))
    return float(stats.binomtest(wins, wins + losses).pvalue)


def effect_size(differences: Array) -> float:
    """The standardised mean difference."""
    if not differences.any():
        return 0.0
    if not np.ptp(differences):
        return float(np.copysign(np.inf, differences[0]))
    return float(differences.mean() / differences.std(ddof=1))


def effect_error(effect: float, n: int) -> float:
    """The standard error of `effect_size`."""
    return float(np.sqrt((1 + effect**2 / 2) / n))


def margin(values: Array) -> float:
    """Half the width of Student's 95% interval for the mean. NaN for one subject."""
    n = len(values)
    return float(stats.t.ppf(1 - LEVEL / 2, n - 1) * stats.sem(values)) if n > 1 else np.nan


def stouffer(ps: Sequence[float], n_subjects: Sequence[int]) -> float:
    """One p for several data sets."""
    return float(stats.combine_pvalues(ps, "stouffer", np.sqrt(n_subjects)).pvalue)


def combined_effect(effects: Sequence[float], n_subjects: Sequence[int]) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.average(effects, weights=np.sqrt(n_subjects)))


def holm(ps: Array) -> Array:
    """Adjusted so that the chance of any false finding among them is at most the level."""
    order = np.argsort(ps, kind="stable")
    adjusted = np.empty(len(ps))
    adjusted[order] = np.maximum.accumulate(ps[order] * np.arange(len(ps), 0, -1))
    return np.minimum(adjusted, 1)
