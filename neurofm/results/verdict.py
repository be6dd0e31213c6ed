"""What a comparison shows, in plain words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from neurofm.errors import joined
from neurofm.results.savings import RARER, savings, savings_by_task
from neurofm.results.statistics import LEVEL, paired_p, ranks_p
from neurofm.results.summary import (
    CONTROL_SIGNALS,
    SAME_LABELS,
    Comparison,
    curve_tests,
    joint_tests,
    planned_tests,
    task_summary,
)

_NEAR, _MOST_OF = 0.02, 2 / 3  # in score; and as a share of the best model's lead over chance


def number(value: float) -> str:
    """Three decimals, or three digits where those would say too little or too much."""
    return f"{value:.3f}" if 0.01 <= abs(value) < 10 or abs(value) < 1e-12 else f"{value:.3g}"


def verdict(comparison: Comparison) -> list[str]:
    scores = comparison.scores
    if scores.empty:
        return ["Every model failed."]
    best, n, chance = scores.index[0], scores.shape[1], comparison.chance
    mean = f"mean {comparison.metric}"
    facts = f"{number(scores.iloc[0].mean())}, on {n} subject{'s' * (n > 1)}"
    facts += f"; chance is {chance:.3f}." if chance > 0 else "."
    if not comparison.is_above_chance(best):
        return [
            *_matching_controls(comparison),
            f"No model is clearly above chance, so none wins. The highest {mean} is {facts}",
            *_budgets(comparison),
            *_far_below_chance(comparison),
        ]
    lines = [*_matching_controls(comparison), *_trials_needed(comparison)]
    lines.append(f"{best} has the best {mean}, {facts}")
    lines += [_answer(comparison, comparison.planned, *pair) for pair in comparison.questions]
    if once := comparison.untested:
        lines.append(
            f"{joined(once)} had one seed. Two seeds of one network can differ as much as two "
            "networks do, so no significance is claimed. Run with --seeds 3."
        )
    rivals = [name for name in scores.index if comparison.kinds[name] == "pretrained"]
    if len(rivals) > 1 and not once and not comparison.proposed:
        lines.append(
            f"{rivals[0]} is the best of {len(rivals)} pretrained rows on these same scores, which "
            "flatters it. Confirm a narrow lead on other subjects."
        )
    if comparison.questions and n == 1:
        lines.append("No difference can be shown on one subject.")
    lines += [*_budgets(comparison), *_same_labels(comparison), *_curves(comparison)]
    return [*lines, *_far_below_chance(comparison)]


def joint_verdict(group: Sequence[Comparison]) -> list[str]:
    """The first data set's questions, answered over them all."""
    lines, corrected = [], joint_tests(group)["corrected"]
    for model, other in group[0].questions:
        p, ahead, behind = min((corrected[a, b], a, b) for a, b in ((model, other), (other, model)))
        if math.isnan(p):
            finding = f"{model} and {other} are not tested, as a network had one seed"
        elif p < LEVEL:
            finding = f"{ahead} is significantly better than {behind} (corrected p = {p:.2g})"
        else:
            finding = f"{model} and {other} cannot be told apart (corrected p = {p:.2g})"
        lines.append(f"Over the data sets, {finding}.")
    return lines


def suite_verdict(found: Sequence[Comparison]) -> list[str]:
    scored = [each for each in found if len(each.scores)]
    missed = [
        f"{joined(each.failures)} failed on {each.dataset} / {each.task}, as told above."
        for each in found
        if each.failures
    ]
    return [*_shares_of_trials(scored), *_ranking(scored), *_tally(scored), *missed]


def _ranking(found: Sequence[Comparison]) -> list[str]:
    """The best mean rank, and a test across the tasks, in which each task counts once."""
    found = [each for each in found if len(each.scores)]
    if len(ranked := task_summary(found)[1]) < 2:
        return []
    means, n_settings = ranked.mean(axis=1), ranked.shape[1]
    leaders = " and ".join(means.index[means == means.min()])
    best = f"Over {n_settings} tasks, the best mean rank is {means.min():.2f}, of {leaders}."
    if once := [name for name in ranked.index if any(each.lacks_seeds(name) for each in found)]:
        return [f"{best} {joined(once)} had one seed, so no significance is claimed."]
    by_task: dict[tuple[str, str], list[pd.Series]] = {}
    for each in (each for each in found if each.is_above_chance(each.scores.index[0])):
        ranks = (-each.sign * each.mean("score")[ranked.index]).rank()
        by_task.setdefault((each.dataset, each.task), []).append(ranks)
    if not by_task:
        return [f"{best} Yet in no task is a model clearly above chance."]
    p = ranks_p(np.transpose([np.mean(own, axis=0) for own in by_task.values()]))
    test = "Friedman's test" if len(ranked) > 2 else "the sign test"
    if len(by_task) < n_settings:
        test += f" over the {len(by_task)} distinct ones in which a model is above chance"
    finding = "differ" if p < LEVEL else "cannot be told apart"
    return [f"{best} By {test}, the models {finding} (p = {p:.2g})."]


def _tally(found: Sequence[Comparison]) -> Iterator[str]:
    """How the proposed model fares in its planned tests, over all the tasks."""
    asked = [each for each in found if each.proposed and each.is_above_chance(each.scores.index[0])]
    ps = [
        (each.planned["corrected"][a, b], each.planned["corrected"][b, a])
        for each in asked
        for a, b in each.questions
    ]
    if made := [pair for pair in ps if not math.isnan(pair[0])]:
        ahead, behind = (np.array(made) < LEVEL).sum(axis=0)
        yield (
            f"Of its {len(made)} planned tests, {asked[0].proposed} is significantly ahead in "
            f"{ahead}, and behind in {behind}. They are corrected within each task."
        )


def _budgets(comparison: Comparison) -> Iterator[str]:
    """A model that has tried more settings than its rival has had an advantage."""
    budgets = comparison.budgets
    if max(budgets.values(), default=1) == 1:
        return
    sizes = sorted(set(budgets.values()), reverse=True)
    names = {size: [name for name in budgets if budgets[name] == size] for size in sizes}
    counts = "; ".join(f"{size} for {joined(own, len(own))}" for size, own in names.items())
    line = f"Each fold's search had a budget, in settings, of {counts}."
    for model, other in comparison.questions:
        ahead, behind = sorted((model, other), key=list(comparison.scores.index).index)
        if budgets.get(ahead, 0) > budgets.get(behind, math.inf):
            line += f" So {ahead} was tuned more than {behind}, which it leads."
            break
    yield line


def _answer(comparison: Comparison, tests: pd.DataFrame, model: str, other: str) -> str:
    gain, margin = (float(tests[column][model, other]) for column in ("gain", "margin"))
    ahead, behind = (model, other) if gain >= 0 else (other, model)
    p = float(tests["corrected"][ahead, behind])
    kinds, role = comparison.kinds, ""
    if other == comparison.twins[model]:
        role = ", the same network from scratch,"
    elif other == comparison.best("classical") and kinds[model] != "classical":
        role = ", the best classical model,"
    how = "ahead of" if gain >= 0 else "behind"
    show = number if comparison.scores.iloc[0].mean() < 0.01 else "{:.3f}".format
    low, high = abs(gain) - margin, abs(gain) + margin
    interval = f" (95% interval {show(low)} to {show(high)})" if margin >= 0 else ""
    belief = "The difference is significant" if p < LEVEL else "The data cannot tell them apart"
    size = f"{model} is {how} {other}{role} by {show(abs(gain))}{interval}."
    return size if math.isnan(p) else f"{size} {belief} (corrected p = {p:.2g})."


def _matching_controls(comparison: Comparison) -> Iterator[str]:
    """A control matches if it is above chance, and is near the best or cannot be told from it."""
    best, controls, chance = comparison.scores.index[0], comparison.controls, comparison.chance
    if controls is None:
        return
    mean = comparison.scores.loc[best].mean()
    for name in (name for name in controls.scores.index if name in CONTROL_SIGNALS):
        own = controls.scores.loc[name]
        gains = (comparison.scores.loc[best] - own).dropna().to_numpy()
        indistinct = paired_p(gains) >= LEVEL and own.mean() - chance >= _MOST_OF * (mean - chance)
        above_chance = controls.may_be_above_chance(name)
        if (gains.mean() <= _NEAR and (above_chance or comparison.is_above_chance(best))) or (
            above_chance and indistinct
        ):
            sees = comparison.rows["could_see"][comparison.rows["model"] == best].iloc[0].split()
            reach = (
                "could see the same signal, so its score may not come from the brain"
                if name in sees
                else "could not see that signal under its recipe, but the task is confounded"
            )
            yield (
                f"Warning: the {name} control, from {CONTROL_SIGNALS[name]} alone, scores "
                f"{number(own.mean())}, beside the best model's {number(mean)}. {best} {reach}."
            )


def _same_labels(comparison: Comparison) -> Iterator[str]:
    rows, controls = comparison.rows, comparison.controls
    borrowers = set(rows["model"][rows["other_labels"].eq(True)]) if "other_labels" in rows else ()
    for model in [name for name in comparison.scores.index if name in borrowers][:1]:
        names = list(controls.scores.index) if controls else []
        if not controls or not (found := [n for n in names if n.endswith(SAME_LABELS + model)]):
            yield f"{model} has had other people's labels, which no classical model here has had."
            continue
        tests = [
            comparison.test(model, found[0], controls),
            controls.test(found[0], model, comparison),
        ]
        answer = _answer(comparison, planned_tests(tests), model, found[0])
        yield f"{model} has had other people's labels. {answer}"


def _trials_needed(comparison: Comparison) -> Iterator[str]:
    if found := savings(comparison.curves.get(RARER, {})):
        networks = [n for n in map(str, found.needed.index) if comparison.kinds[n] != "classical"]
        counts = "; ".join(f"{name} needs {found.in_words(name)}" for name in networks)
        if counts:
            yield (
                f"With {found.size} {RARER}, the best classical model is {found.rival}, at "
                f"{number(found.score)}. To reach that, {counts}."
            )


def _shares_of_trials(found: Sequence[Comparison]) -> Iterator[str]:
    """For each network, the median over tasks of its trials, as a share of the classical ones."""
    tasks = savings_by_task(found).values()
    kinds = {name: kind for each in found for name, kind in each.kinds.items()}
    for name in (name for name, kind in kinds.items() if kind != "classical"):
        if shares := [each.needed[name] / each.size for each in tasks if name in each.needed]:
            median = float(np.median(shares))
            amount = f"{median:.0%} of" if math.isfinite(median) else "more than"
            yield (
                f"To reach the best classical model's score, {name} needs {amount} its trials, as "
                f"the median of {len(shares)} tasks."
            )


def _curves(comparison: Comparison) -> Iterator[str]:
    """The first question at each curve's smallest size, where pretraining should help the most."""
    for limit, points in comparison.curves.items():
        if len(tests := curve_tests(comparison, points)):
            size, pair = tests["size"].iloc[0], tests.index[0]
            yield f"With {size} {limit}, {_answer(comparison, tests[:2], *pair)}"


def _far_below_chance(comparison: Comparison) -> Iterator[str]:
    """The bound allows for the number of subjects, so guessing seldom trips it."""
    scores, rows = comparison.scores.iloc[0], comparison.rows
    trained_on = set(rows["trained_on"][rows["model"] == scores.name])
    # A model that learns from a session's own labels scores the same if they are swapped.
    if comparison.metric not in ("ROC-AUC", "accuracy") or "session" in trained_on:
        return
    lead = scores - comparison.chance
    if comparison.metric == "accuracy" and "kappa" in rows:
        # Guessing falls far short of naming the commonest class. Kappa allows for that.
        kappas = comparison.by_subject("kappa").reindex_like(comparison.scores).iloc[0]
        lead = lead.clip(lower=kappas * (1 - comparison.chance))
    spread = comparison.chance_spread(inflated=trained_on != {"others"})
    if len(low := scores[lead < norm.ppf(LEVEL / len(scores)) * spread]):
        names = joined(f"{name} ({number(score)})" for name, score in low.items())
        yield f"Far below chance: subject {names}. Check whether their labels are swapped."
