"""What a report holds, in order."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from neurofm.reporting import details, figures
from neurofm.reporting.item import Item, Section
from neurofm.reporting.methods import methods
from neurofm.reporting.paper import paper_table
from neurofm.reporting.search import search_figure
from neurofm.reporting.style import Colours, model_colours
from neurofm.reporting.tables import (
    MEASURES,
    curve_table,
    is_suite,
    measures_table,
    published_table,
    quality_table,
    savings_table,
    score_table,
    subjects_table,
    summary_table,
    tests_table,
)
from neurofm.results.quality import quality_warning
from neurofm.results.savings import savings_by_task
from neurofm.results.search import asked_rows
from neurofm.results.summary import (
    Comparison,
    across_datasets,
    comparisons,
    curve_tests,
    rank_agreement,
    ranks,
)
from neurofm.results.tables import Tables
from neurofm.results.verdict import joint_verdict, suite_verdict, verdict

_STATISTICS = (
    "These are MOABB's tests, to set beside its papers; the verdict does not rest on them. They "
    "are one-tailed and paired over subjects, with Holm's correction for every ordered pair of "
    "models, and do not allow for seeds. An effect size is the mean difference over its standard "
    "deviation."
)
_PLANNED = (
    "These are the verdict's tests. They are two-sided, allow for the spread between seeds as well "
    "as between subjects, and are corrected among themselves. A network with one seed is not "
    "tested."
)
_SAVINGS = (
    "The trials of the rarer class with which each model reaches the best classical model's score "
    "at the largest size that half of the subjects have, on those subjects. Between sizes, they "
    "are interpolated."
)
_CURVE = "Each cell is the mean over subjects, with its 95% interval."
_MATTERED = (
    "A dot is a choice in one fold, with that fold's own level taken out, and the line joins the "
    "means. Each title has the share of the dots' variance that its key explains by itself."
)
_MOST_SUBJECTS = 200  # in a table with a column for each


def sections(tables: Tables) -> Iterator[Section]:
    """A report's parts, in which each question has one test."""
    found = comparisons(tables["results"], tables)
    colours = model_colours(tables["results"]["model"])
    for each in found:
        items = list(_of_comparison(each, tables, colours))
        yield Section(each.title, items, each.caveats(), verdict(each), quality_warning(each))
    everything, found = found, [each for each in found if len(each.scores)]
    for group, _ in across_datasets(found):
        items, joint = list(_over_datasets(group, colours)), joint_verdict(group)
        yield Section(_joint_title(group), items, verdict=joint)
    yield from _over_protocols(found, colours)
    if is_suite(found):
        note = (
            "A cell is the task's own main metric. Only models that every task scored are ranked."
        )
        items = [Item("Mean scores", summary_table(found), note)]
        if tasks := savings_by_task(found):
            items.insert(0, Item("Trials needed", savings_table(tasks), _SAVINGS))
        yield Section("All tasks", items, verdict=suite_verdict(everything))
    if found:
        yield Section("For a paper", [paper_table(found)], paragraphs=methods(found, tables))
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


def moabb_sections(tables: Tables) -> Iterator[Section]:
    """Every pair of models, compared as in MOABB's papers."""
    found = comparisons(tables["results"])
    for each in found:
        if len(each.pairs):
            yield Section(f"MOABB's tests. {each.title}", list(_moabb_items(each)))
    for group, pairs in across_datasets(found):
        items = list(_moabb_items_over_datasets(group, pairs))
        yield Section(f"MOABB's tests. {_joint_title(group)}", items)


def _joint_title(group: Sequence[Comparison]) -> str:
    setting = f"{group[0].task}, {group[0].protocol}, target data: {group[0].target_data}"
    return f"Over {len(group)} data sets: {setting}"


def _of_comparison(each: Comparison, tables: Tables, colours: Colours) -> Iterator[Item]:
    note = (
        "A subject's score is the mean over sessions and seeds. ±95% is Student's interval over "
        "subjects."
    )
    yield Item("Scores", score_table(each), note)
    if each.scores.empty:
        return
    if len(theirs := published_table(each)):
        note = (
            "Published scores were not measured here. They have their papers' own subjects and "
            "settings."
        )
        yield Item("Beside published scores", theirs, note, for_paper=True)
    yield Item(
        "Each subject",
        partial(figures.scores_figure, each, colours),
        "A dot is a subject, and a black line is the mean with its 95% interval."
        + (" The dashed line is chance." if each.chance > 0 else ""),
    )
    if each.scores.shape[1] <= _MOST_SUBJECTS:
        yield Item("Each subject's score", subjects_table(each))
    if len(sessions := quality_table(each)):
        note = (
            "The sessions with faults or spoilt trials, lowest score first. Every one of their "
            "trials is scored. What is set aside is missing only from training, for every model "
            "alike. `neurofm check SHARDS --task TASK --out FOLDER` draws the faults and responses."
        )
        yield Item("Data quality", sessions.head(_MOST_SUBJECTS), note, anchor="quality")
    if each.questions:
        note = "A dot is a subject, and the line marks equal scores."
        yield Item("Paired scores", partial(figures.paired_figure, each, each.questions), note)
        yield Item("Planned tests", tests_table(each.planned, each.questions), _PLANNED)
    for title, headings in MEASURES.items():
        if not (table := measures_table(each, headings)).empty:
            yield Item(title, table)
    if each.metric != "CRPS":
        note = "Work that pipelines share is charged to each of them in full."
        yield Item("Score against cost", partial(figures.cost_figure, [each], colours), note)
    yield from _details(each, {name: each.own_rows(rows) for name, rows in tables.items()}, colours)


def _details(each: Comparison, own: Tables, colours: Colours) -> Iterator[Item]:
    own = {name: table for name, table in own.items() if len(table)}
    if tasks := savings_by_task([each]):
        yield Item("Trials needed", savings_table(tasks), _SAVINGS)
    for limit, points in each.curves.items():
        note = "Bands are 95% intervals over subjects."
        draw = partial(figures.learning_figure, points, limit, colours)
        yield Item(f"Learning curve over {limit}", draw, note)
        yield Item(f"Scores by {limit}", curve_table(points), _CURVE, for_paper=True)
        tests = curve_tests(each, points)
        blocks = [tests[at : at + 2] for at in range(0, len(tests), 2)]  # a pair, both ways
        parts = [
            tests_table(b, [b.index[0]]).add_prefix(f"{b['size'].iloc[0]}: ", 0) for b in blocks
        ]
        if parts:
            yield Item(f"Planned tests by {limit}", pd.concat(parts), _PLANNED)
    if "predictions" in own and each.metric != "Pearson r":
        names = [name for name in each.scores.index if name in set(own["predictions"]["model"])]
        note = "A row is a true class, and the columns are the predictions in the same order."
        yield Item("Confusion", partial(details.confusion_figure, own["predictions"], names), note)
    if len(chosen := each.rows[each.rows["chosen"] != ""]):
        usual = chosen.groupby("model", sort=False)["chosen"].agg(lambda texts: texts.mode()[0])
        yield Item("Settings chosen most often", usual.rename_axis(None).to_frame("settings"))
    if "search" in own:
        for model, rows in asked_rows(own["search"]).groupby("model", sort=False):
            yield Item(f"What mattered for {model}", partial(search_figure, rows), _MATTERED)
        for model, rows in details.order_and_lag(own["search"]).groupby("model"):
            yield Item(f"Order and lag of {model}", partial(details.embedding_maps, rows))
    if "steps" in own:
        yield Item("By step ahead", partial(details.steps_figure, own["steps"], colours))
    if "examples" in own:
        note = (
            "The end of the context and the truth are black. The median and the 80% band are blue."
        )
        yield Item("Examples", partial(details.examples_figure, own["examples"]), note)


def _over_datasets(group: Sequence[Comparison], colours: Colours) -> Iterator[Item]:
    means = pd.DataFrame({each.dataset: each.mean("score") for each in group})
    yield Item("Mean scores", means.map("{:.3f}".format, na_action="ignore").fillna(""))
    if group[0].metric != "CRPS":
        yield Item("Score against cost", partial(figures.cost_figure, group, colours))


def _moabb_items(each: Comparison) -> Iterator[Item]:
    names, reference = list(each.scores.index), _reference([each])
    note = f"Blue where the row's model is better, with a star if significantly. {_STATISTICS}"
    yield Item("Significance", partial(figures.significance_figure, each.pairs, names), note)
    yield _tests(each.pairs, each.questions, reference)
    yield _forest(_against(each.pairs, reference), reference)


def _moabb_items_over_datasets(group: Sequence[Comparison], pairs: pd.DataFrame) -> Iterator[Item]:
    names = list(dict.fromkeys(name for each in group for name in each.scores.index))
    note = (
        "Data sets are joined by Stouffer's method, weighted by the root of their subjects. "
        f"{_STATISTICS}"
    )
    yield Item("Significance", partial(figures.significance_figure, pairs, names), note)
    reference = _reference(group)
    yield _tests(pairs, group[0].questions, reference)
    parts = {each.dataset: _against(each.pairs, reference) for each in group}
    parts = parts if len(names) * len(group) <= 40 else {}
    lines = (
        pd.concat({**parts, "all": _against(pairs, reference)})
        .swaplevel()
        .sort_index(level=0, sort_remaining=False)
    )
    if len(lines):
        yield _forest(lines.set_axis([", ".join(names) for names in lines.index]), reference)


def _over_protocols(found: Sequence[Comparison], colours: Colours) -> Iterator[Section]:
    for dataset, task in dict.fromkeys((each.dataset, each.task) for each in found):
        ranked = ranks([each for each in found if (each.dataset, each.task) == (dataset, task)])
        if min(ranked.shape) > 1:
            taus = rank_agreement(ranked).set_index("protocol").rename_axis(None)
            table = taus.assign(tau=taus["tau"].map("{:.2f}".format))
            note = "Kendall's tau is 1 for the same order of models, and -1 for the reverse."
            items = [
                Item("Ranks", partial(figures.ranks_figure, ranked, colours)),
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
    return Item("Paired tests", tests_table(pairs, shown), _STATISTICS, for_paper=True)


def _forest(effects: pd.DataFrame, reference: str) -> Item:
    note = (
        "Lines are 95% intervals, uncorrected, and sizes past 6 are drawn at 6. A dot is filled "
        "if the corrected test is significant."
    )
    return Item("Effect sizes", partial(figures.forest_figure, effects, reference), note)
