"""What a report holds, in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from neurofm.reporting import details, figures
from neurofm.reporting.tables import published_table, score_table, tests_table
from neurofm.results.summary import Comparison, across_datasets, comparisons, rank_agreement, ranks
from neurofm.results.tables import SETTING, Tables
from neurofm.results.verdict import joint_verdict, questions, verdict

_STATISTICS = (
    "Tests are one-tailed and paired over subjects, with Holm's correction for every ordered pair "
    "of models. An effect size is the mean difference over its standard deviation."
)


@dataclass(frozen=True)
class Item:
    """A table, or a figure that is drawn only if the page is."""

    title: str
    content: pd.DataFrame | Callable[[], Figure]
    note: str = ""


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Item]
    caveats: list[str] = field(default_factory=list)
    verdict: list[str] = field(default_factory=list)


def sections(tables: Tables) -> Iterator[Section]:
    found = comparisons(tables["results"])
    for each in found:
        yield Section(each.title, list(_of_comparison(each, tables)), each.caveats(), verdict(each))
    found = [each for each in found if len(each.scores)]
    for group, pairs in across_datasets(found):
        title = f"{group[0].task}, {group[0].protocol}, target data: {group[0].target_data}"
        items, joint = list(_over_datasets(group, pairs)), joint_verdict(group, pairs)
        yield Section(f"Over {len(group)} data sets: {title}", items, verdict=joint)
    yield from _over_protocols(found)
    for model, metrics in (
        tables["pretraining"].groupby("model", sort=False) if "pretraining" in tables else ()
    ):
        note = (
            "Neuro-GPT's target moves with its encoder, so its loss may rise. Its skill is what "
            "counts."
        )
        draw = partial(details.loss_figure, metrics.drop(columns="model").drop_duplicates("step"))
        yield Section(
            f"Pretraining of {model}", [Item("Loss", draw, note * ("mean_token_loss" in metrics))]
        )


def _of_comparison(each: Comparison, tables: Tables) -> Iterator[Item]:
    note = (
        "A subject's score is the mean over sessions and seeds. ±95% is Student's interval over "
        "subjects."
    )
    yield Item("Scores", score_table(each, subjects=False), note)
    if each.scores.empty:
        return
    if len(theirs := published_table(each)):
        note = (
            "Published scores are over all of the data set's subjects, with their papers' own "
            "settings."
        )
        yield Item("Beside published scores", theirs, note)
    yield Item(
        "Each subject",
        partial(figures.scores_figure, each),
        "A dot is a subject, and a black line is the mean with its 95% interval."
        + " The dashed line is chance." * (each.chance > 0),
    )
    yield Item("Each subject's score", score_table(each, subjects=True))
    if len(each.pairs):
        names, reference = list(each.scores.index), _reference([each])
        note = "A dot is a subject, and the line marks equal scores."
        yield Item("Paired scores", partial(figures.paired_figure, each, questions(each)), note)
        note = f"Blue where the row's model is better, with a star if significantly. {_STATISTICS}"
        yield Item("Significance", partial(figures.significance_figure, each.pairs, names), note)
        yield _tests(each.pairs, questions(each), reference)
        yield _forest(_against(each.pairs, reference), reference)
    if each.metric != "CRPS":
        note = "Work that pipelines share is charged to each of them in full."
        yield Item("Score against cost", partial(figures.cost_figure, [each]), note)
    yield from _details(each, {name: _rows_of(each, table) for name, table in tables.items()})


def _details(each: Comparison, own: Tables) -> Iterator[Item]:
    own = {name: table for name, table in own.items() if len(table)}
    for limit, rows in own["learning"].groupby("limit") if "learning" in own else ():
        subjects = rows.groupby(["size", "model", "subject"])["score"].mean(skipna=False)
        means = subjects.groupby(level=[0, 1]).mean(skipna=False)  # a point with a failure is none
        if len(curves := means.unstack().dropna(axis=1, how="all").T):
            draw = partial(figures.learning_figure, curves.T, str(limit), each.metric)
            yield Item(f"Learning curve over {limit}", draw)
    if "predictions" in own:
        names = [name for name in each.scores.index if name in set(own["predictions"]["model"])]
        note = "A row is a true class, and the columns are the predictions in the same order."
        yield Item("Confusion", partial(details.confusion_figure, own["predictions"], names), note)
    if len(chosen := each.rows[each.rows["chosen"] != ""]):
        usual = chosen.groupby("model", sort=False)["chosen"].agg(lambda texts: texts.mode()[0])
        yield Item("Settings chosen most often", usual.rename_axis(None).to_frame("settings"))
    for model, rows in (
        details.order_and_lag(own["search"]).groupby("model") if "search" in own else ()
    ):
        yield Item(f"Order and lag of {model}", partial(details.embedding_maps, rows))
    if "steps" in own:
        yield Item("By step ahead", partial(details.steps_figure, own["steps"]))
    if "examples" in own:
        note = (
            "The end of the context and the truth are black. The median and the 80% band are blue."
        )
        yield Item("Examples", partial(details.examples_figure, own["examples"]), note)


def _over_datasets(group: Sequence[Comparison], pairs: pd.DataFrame) -> Iterator[Item]:
    means = pd.DataFrame({each.dataset: each.mean("score") for each in group})
    yield Item("Mean scores", means.map("{:.3f}".format, na_action="ignore").fillna(""))
    note = (
        "Data sets are joined by Stouffer's method, weighted by the root of their subjects. "
        f"{_STATISTICS}"
    )
    yield Item("Significance", partial(figures.significance_figure, pairs, list(means.index)), note)
    reference = _reference(group)
    yield _tests(pairs, questions(group[0]), reference)
    parts = {each.dataset: _against(each.pairs, reference) for each in group}
    parts = parts if len(means) * len(group) <= 40 else {}
    lines = (
        pd.concat({**parts, "all": _against(pairs, reference)})
        .swaplevel()
        .sort_index(level=0, sort_remaining=False)
    )
    if len(lines):
        yield _forest(lines.set_axis([", ".join(names) for names in lines.index]), reference)
    if group[0].metric != "CRPS":
        yield Item("Score against cost", partial(figures.cost_figure, group))


def _over_protocols(found: Sequence[Comparison]) -> Iterator[Section]:
    for dataset, task in dict.fromkeys((each.dataset, each.task) for each in found):
        ranked = ranks([each for each in found if (each.dataset, each.task) == (dataset, task)])
        if min(ranked.shape) > 1:
            taus = rank_agreement(ranked).set_index("protocol").rename_axis(None)
            table = taus.assign(tau=taus["tau"].map("{:.2f}".format))
            note = "Kendall's tau is 1 for the same order of models, and -1 for the reverse."
            items = [
                Item("Ranks", partial(figures.ranks_figure, ranked)),
                Item("Agreement", table, note),
            ]
            yield Section(f"{dataset}, {task}: ranks by protocol", items)


def _reference(group: Sequence[Comparison]) -> str:
    return group[0].best("classical") or group[0].scores.index[0]


def _against(pairs: pd.DataFrame, reference: str) -> pd.DataFrame:
    """Each model against the reference, with the p of whichever way it differs."""
    ahead = pairs[pairs.index.get_level_values("other") == reference].droplevel("other")
    behind = pairs[pairs.index.get_level_values("model") == reference].droplevel("model")
    return ahead.assign(corrected=ahead["corrected"].combine(behind["corrected"], min))


def _tests(pairs: pd.DataFrame, asked: Sequence[tuple[str, str]], reference: str) -> Item:
    shown = [
        (a, b)
        for a, b in pairs.index
        if (a, b) in asked or (b == reference and (b, a) not in asked)
    ]
    return Item("Paired tests", tests_table(pairs, shown), _STATISTICS)


def _forest(effects: pd.DataFrame, reference: str) -> Item:
    note = (
        "Lines are 95% intervals, uncorrected, and sizes past 6 are drawn at 6. A dot is filled "
        "if the corrected test is significant."
    )
    return Item("Effect sizes", partial(figures.forest_figure, effects, reference), note)


def _rows_of(each: Comparison, table: pd.DataFrame) -> pd.DataFrame:
    if not set(SETTING) <= set(table):
        return table[:0]
    return table[(table[SETTING] == [getattr(each, name) for name in SETTING]).all(axis=1)]
