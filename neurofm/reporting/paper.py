"""A paper's main table: model by task, with the best in bold and the planned tests as marks."""

import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from neurofm.reporting.item import Item
from neurofm.results.statistics import LEVEL
from neurofm.results.summary import Comparison, by_task_name, task_summary
from neurofm.results.verdict import number

BEHIND, AHEAD, SEEN = "†", "‡", "*"


def paper_table(found: Sequence[Comparison]) -> Item:
    """A column for each comparison that has scores. Its heading has a line for each part."""
    columns = {"\n".join([*name, each.metric]): each for name, each in by_task_name(found).items()}
    cells = {heading: dict(_cells(each)) for heading, each in columns.items()}
    failed = [name for each in found for name in each.failures]
    models = dict.fromkeys([*task_summary(found)[0].index, *failed])
    rest = dict.fromkeys(name for own in cells.values() for name in own if name not in models)
    order = [*models, *sorted(rest, key=lambda name: name == "chance")]
    table = pd.DataFrame(cells).reindex(order).fillna("")
    bold = [(name, heading) for heading, each in columns.items() for name in _best(each)]
    return Item("Main table", table, _caption(columns, table), bold=bold, for_paper=True)


def _cells(comparison: Comparison) -> Iterator[tuple[str, str]]:
    marks = _marks(comparison)
    seen = comparison.by_subject("subject_seen").gt(0).any(axis=1)
    for name in comparison.scores.index:
        yield (
            name,
            _mean_and_spread(comparison, name) + marks.get(name, "") + SEEN * int(seen[name]),
        )
    for name in comparison.failures:
        yield name, "failed"
    if controls := comparison.controls:
        for name in controls.scores.index:
            yield f"control: {name}", _mean_and_spread(controls, name)
    if comparison.chance > 0:
        yield "chance", number(comparison.chance)


def _mean_and_spread(comparison: Comparison, model: str) -> str:
    """A subject's term of Pearson's r is no score of theirs, so those have no spread."""
    scores = comparison.scores.loc[model].to_numpy(float)
    scores = scores[~pd.isna(scores)]
    if len(scores) < 2 or comparison.metric == "Pearson r":
        return number(scores.mean() if len(scores) else math.nan)
    return f"{number(scores.mean())} ± {scores.std(ddof=1):.3f}"


def _best(comparison: Comparison) -> list[str]:
    """All that show the best mean."""
    shown = comparison.scores.mean(axis=1).map(number)
    return list(shown.index[shown == shown.iloc[0]])


def _marks(comparison: Comparison) -> dict[str, str]:
    """As in the verdict, no difference counts where no model is above chance."""
    if not comparison.is_above_chance(comparison.scores.index[0]):
        return {}
    marks, ps = {}, comparison.planned["corrected"]
    for model, other in comparison.questions:
        if ps[model, other] < LEVEL:
            marks[other] = BEHIND
        elif ps[other, model] < LEVEL:
            marks[other] = AHEAD
    return marks


def _caption(columns: Mapping[str, Comparison], table: pd.DataFrame) -> str:
    found, text = list(columns.values()), " ".join(table.to_numpy().ravel())
    tested = {each.questions[0][0] for each in found if each.questions}
    leader = tested.pop() if len(tested) == 1 else "the task's best network (or with none, model)"
    spread = " ± standard deviation" if "±" in text else ""
    sentences = [f"Mean{spread} over subjects, with the best in bold."]
    if any(each.metric == "Pearson r" for each in found):
        sentences.append("Pearson's r is over all recordings.")
    if any(each.is_simulated for each in found):
        sentences.append("The data is simulated.")
    is_tested = any(each.planned["p"].notna().any() for each in found)
    if BEHIND in text or AHEAD in text:
        sentences.append(
            f"{BEHIND} ({AHEAD}): significantly behind (ahead of) {leader} in a planned test, "
            f"at a corrected p < {LEVEL}."
        )
    elif is_tested:
        sentences.append("No planned test shows a difference.")
    else:
        sentences.append("No difference was tested.")
    if is_tested and any(each.untested for each in found):
        sentences.append("Networks with one seed were not tested.")
    if SEEN in text:
        sentences.append(f"{SEEN}: it has seen scored subjects.")
    return " ".join(sentences)
