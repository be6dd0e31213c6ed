"""What a comparison shows, in plain words."""

from collections.abc import Sequence
from itertools import pairwise

import pandas as pd

from neurofm.results.statistics import LEVEL, subjects_needed
from neurofm.results.summary import Comparison


def number(value: float) -> str:
    """Three decimals, or three digits where those would say too little or too much."""
    return f"{value:.3f}" if 0.01 <= abs(value) < 10 or abs(value) < 1e-12 else f"{value:.3g}"


def questions(comparison: Comparison) -> list[tuple[str, str]]:
    """The pairs of models that a reader came for."""
    names = list(comparison.scores.index)
    classical, pretrained = comparison.best("classical"), comparison.best("pretrained")
    leader = pretrained or comparison.best("network")
    twin = pretrained and pretrained.replace(":pretrained", ":scratch")
    scratch = twin if twin in names and twin != pretrained else comparison.best("network")
    pairs = [(a, b) for a, b in ((pretrained, scratch), (leader, classical)) if a and b]
    asked = pairs or list(pairwise(names[:2]))
    return [pair for pair in asked if pair in comparison.pairs.index]


def verdict(comparison: Comparison) -> list[str]:
    scores = comparison.scores
    if scores.empty:
        return ["Every model failed."]
    n, chance = scores.shape[1], comparison.chance
    lines = [
        f"{scores.index[0]} has the best mean {comparison.metric}, "
        f"{number(scores.iloc[0].mean())}, on {n} subject{'s' * (n > 1)}"
        + (f"; chance is {chance:.3f}." if chance > 0 else ".")
    ]
    lines += [_answer(comparison, *pair) for pair in questions(comparison)]
    if len(scores) > 1 and n < (needed := subjects_needed(len(comparison.pairs))):
        lines.append(
            f"With {len(scores)} models, no difference can be shown on fewer than {needed} "
            "subjects."
        )
    return lines


def joint_verdict(group: Sequence[Comparison], pairs: pd.DataFrame) -> list[str]:
    """The first data set's questions, answered by the `pairs` that are joined over them all."""
    lines = []
    for model, other in questions(group[0]):
        p, ahead, behind = min(
            (float(pairs["corrected"][a, b]), a, b) for a, b in ((model, other), (other, model))
        )
        finding = (
            f"{ahead} is significantly better than {behind}"
            if p < LEVEL
            else f"{model} and {other} cannot be told apart"
        )
        lines.append(f"Over the data sets, {finding} (corrected p = {p:.2g}).")
    return lines


def _answer(comparison: Comparison, model: str, other: str) -> str:
    pairs, kinds = comparison.pairs, comparison.kinds
    gain, margin = (float(pairs[column][model, other]) for column in ("gain", "margin"))
    ahead, behind = (model, other) if gain >= 0 else (other, model)
    p, against = (float(pairs["corrected"][pair]) for pair in ((ahead, behind), (behind, ahead)))
    if other == model.replace(":pretrained", ":scratch"):
        role = ", the same network from scratch,"
    else:
        role = ", the best classical model," if kinds[other] == "classical" != kinds[model] else ""
    how = "ahead of" if gain >= 0 else "behind"
    show = number if comparison.scores.iloc[0].mean() < 0.01 else "{:.3f}".format
    low, high = abs(gain) - margin, abs(gain) + margin
    interval = f" (95% interval {show(low)} to {show(high)})" if margin >= 0 else ""
    belief = "The difference is significant" if p < LEVEL else "The data cannot tell them apart"
    if against < LEVEL:
        belief, p = f"Yet by the subjects' ranks, {behind} is significantly better", against
    return (
        f"{model} is {how} {other}{role} by {show(abs(gain))}{interval}. {belief} (corrected p = "
        f"{p:.2g})."
    )
