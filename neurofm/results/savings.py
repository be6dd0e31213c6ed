"""How many trials each model needs to reach the score of the best classical one."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from neurofm.results.summary import Comparison

RARER = "trials of the rarer class"
"""What a learning curve over stretches of time limits."""


class Savings(NamedTuple):
    """One learning curve, on the subjects who have all of its sizes.

    Attributes:
        rival, size, score: The best classical model at the largest size, and its score there.
        needed: The trials with which each model reaches that score. It is the smallest size for one
            that has it there already, and infinite for one that never does.
    """

    rival: str
    size: int
    score: float
    smallest: int
    needed: "pd.Series[float]"

    def in_words(self, model: str) -> str:
        if math.isinf(count := self.needed[model]):
            return f"over {self.size}"
        return f"{count:.0f}" + (" or fewer" if count == self.smallest < self.size else "")


def savings(points: Mapping[int, Comparison]) -> Savings | None:
    """None without two sizes and a classical model that is above chance.

    A size that under half of the subjects have is left out.
    """
    most = max((each.scores.shape[1] for each in points.values()), default=0)
    sizes = sorted(int(size) for size, each in points.items() if 2 * each.scores.shape[1] >= most)
    if len(sizes) < 2:
        return None
    last = points[sizes[-1]]
    rival = last.best("classical")
    if rival is None or not last.is_above_chance(rival):
        return None
    subjects = last.scores.columns
    means = {size: points[size].scores.reindex(columns=subjects).mean(axis=1) for size in sizes}
    curves, score = pd.DataFrame(means).dropna(), float(means[sizes[-1]][rival])
    needed = {name: _crossing(sizes, curve.tolist(), score) for name, curve in curves.iterrows()}
    return Savings(rival, sizes[-1], score, sizes[0], pd.Series(needed).sort_values(kind="stable"))


def savings_by_task(found: Sequence[Comparison]) -> dict[str, Savings]:
    """For each setting that has a curve over stretches of time."""
    named = {
        f"{each.dataset} / {each.task}"
        + ("" if each.target_data == "none" else f" / {each.target_data}"): each
        for each in found
    }
    curves = {name: savings(each.curves.get(RARER, {})) for name, each in named.items()}
    return {name: each for name, each in curves.items() if each}


def _crossing(sizes: Sequence[int], scores: Sequence[float], goal: float) -> float:
    """Where a curve reaches a goal for good. Between sizes, it is straight in their logarithm."""
    below = [place for place, score in enumerate(scores) if score < goal]
    if not below:
        return sizes[0]
    if (last := below[-1]) == len(sizes) - 1:
        return math.inf
    around = slice(last, last + 2)
    return float(np.exp(np.interp(goal, scores[around], np.log(sizes[around]))))
