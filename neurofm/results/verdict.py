"""What a comparison shows, in plain words."""

from itertools import pairwise

from neurofm.results.statistics import LEVEL, subjects_needed
from neurofm.results.summary import Comparison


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
        f"{scores.index[0]} has the best mean {comparison.metric}, {scores.iloc[0].mean():.3f}, on "
        f"{n} subject{'s' * (n > 1)}{f'; chance is {chance:.3f}' if chance > 0 else ''}."
    ]
    lines += [_answer(comparison, *pair) for pair in questions(comparison)]
    if len(scores) > 1 and n < (needed := subjects_needed(len(comparison.pairs))):
        lines.append(
            f"With {len(scores)} models, no difference can be shown on fewer than {needed} "
            "subjects."
        )
    return lines


def _answer(comparison: Comparison, model: str, other: str) -> str:
    pairs, kinds = comparison.pairs, comparison.kinds
    gain, margin = (float(pairs[column][model, other]) for column in ("gain", "margin"))
    p = float(pairs["corrected"][(model, other) if gain >= 0 else (other, model)])
    if other == model.replace(":pretrained", ":scratch"):
        role = ", the same network from scratch,"
    else:
        role = ", the best classical model," if kinds[other] == "classical" != kinds[model] else ""
    how = "ahead of" if gain >= 0 else "behind"
    low, high = abs(gain) - margin, abs(gain) + margin
    interval = f" (95% interval {low:.3f} to {high:.3f})" if margin >= 0 else ""
    belief = "The difference is significant" if p < LEVEL else "The data cannot tell them apart"
    return (
        f"{model} is {how} {other}{role} by {abs(gain):.3f}{interval}. {belief} (corrected p = "
        f"{p:.2g})."
    )
