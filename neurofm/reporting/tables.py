"""A comparison's tables, with their cells as text, and their form for a terminal."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from neurofm.results.published import published
from neurofm.results.quality import dirty_sessions, quality_warning
from neurofm.results.savings import Savings
from neurofm.results.statistics import margin
from neurofm.results.summary import (
    Comparison,
    across_datasets,
    comparisons,
    task_summary,
)
from neurofm.results.tables import Tables
from neurofm.results.verdict import joint_verdict, number, suite_verdict, verdict

MEASURES = {
    "Accuracy in each session": {
        "accuracy": "Accuracy",
        "balanced_accuracy": "Balanced accuracy",
        "kappa": "Kappa",
        "itr": "Bits a minute",
        "decision_seconds": "Seconds of signal",
    },
    "Over all trials together": {
        "window_roc_auc": "ROC-AUC",
        "window_balanced_accuracy": "Balanced accuracy",
        "window_auc_pr": "AUC-PR",
        "window_kappa": "Kappa",
        "window_weighted_f1": "Weighted F1",
        "window_pearson_r": "Pearson r",
        "window_mae": "Mean error",
    },
    "Over whole recordings": {
        "recording_roc_auc": "ROC-AUC",
        "recording_balanced_accuracy": "Balanced accuracy",
        "recording_kappa": "Kappa",
        "recording_pearson_r": "Pearson r",
        "recording_mae": "Mean error",
    },
    "Detected events": {
        "event_sensitivity": "Share found",
        "event_precision": "Precision",
        "event_f1": "F1",
        "false_alarms_per_day": "False alarms a day",
    },
    "What each model used": {
        "context": "Samples of context",
        "n_measured": "Measured channels",
        "n_estimated": "Estimated channels",
        "n_settings": "Settings tried",
        "predict_seconds": "Seconds to predict",
        "energy_kwh": "kWh",
        "co2_kg": "kg of CO2",
    },
}
"""The report's further tables, each with its columns of the results and their headings."""

# Beside the score, the main table has the first of these groups of which the results have any.
_HEADLINES = (
    {"event_f1": "F1 of events", "false_alarms_per_day": "False alarms a day"},
    {
        "recording_roc_auc": "ROC-AUC of recordings",
        "recording_balanced_accuracy": "Balanced accuracy of recordings",
        "recording_mae": "Mean error",
    },
    {"median_error": "Error of the median", "coverage": "80% coverage"},
    {"balanced_accuracy": "Balanced accuracy"},
    {"window_balanced_accuracy": "Balanced accuracy"},
)
_MOST_SUBJECTS = 8  # in a terminal, with a column for each


def score_table(comparison: Comparison) -> pd.DataFrame:
    """The main table: the mean score with its interval, and the few measures that go with it."""
    known = comparison.rows.dropna(axis=1, how="all")
    beside = next((each for each in _HEADLINES if each.keys() & {*known}), {})
    columns = beside | {"fit_seconds": "Seconds to fit"}
    return _with_controls(comparison, lambda each: _means(each).join(measures_table(each, columns)))


def subjects_table(comparison: Comparison) -> pd.DataFrame:
    """The mean score with its interval, and then each subject's."""

    def own(each: Comparison) -> pd.DataFrame:
        cells = each.scores.map(number, na_action="ignore").fillna("")
        return pd.concat([_means(each), cells + np.where(_seen(each), "*", "")], axis=1)

    return _with_controls(comparison, own)


def measures_table(comparison: Comparison, headings: Mapping[str, str]) -> pd.DataFrame:
    """(model, measure), for those of some columns of the results that have values."""
    cells = {
        heading: _cells(comparison.mean(name), counts=name.startswith("n_"))
        for name, heading in headings.items()
        if name in comparison.rows and comparison.rows[name].notna().any()
    }
    shown = {heading: own for heading, own in cells.items() if own.any()}
    return pd.DataFrame(shown, comparison.scores.index)


def _means(comparison: Comparison) -> pd.DataFrame:
    scores, metric = comparison.scores, comparison.metric
    marks = _seen(comparison).any(axis=1).map({True: "*", False: ""})
    margins = [margin(row.dropna().to_numpy()) for _, row in scores.iterrows()]
    columns = {
        metric[0].upper() + metric[1:]: _cells(scores.mean(axis=1)) + marks,
        "±95%": _cells(pd.Series(margins, scores.index)),
    }
    return pd.DataFrame(columns)


def _seen(comparison: Comparison) -> pd.DataFrame:
    return comparison.by_subject("subject_seen").reindex_like(comparison.scores) > 0


def _with_controls(
    comparison: Comparison, table_of: Callable[[Comparison], pd.DataFrame]
) -> pd.DataFrame:
    """The models' table, and under it the controls', the models that failed, and chance."""
    table = table_of(comparison)
    if comparison.controls and len(comparison.controls.scores):
        own = table_of(comparison.controls)
        own = own.loc[:, ~own.columns.duplicated()].reindex(columns=table.columns).fillna("")
        table = pd.concat([table, own.add_prefix("control: ", axis=0)])
    extra = dict.fromkeys(comparison.failures, "failed")
    if comparison.chance > 0:
        extra["chance"] = f"{comparison.chance:.3f}"
    blank = [""] * (table.shape[1] - 1)
    rows = [[cell, *blank] for cell in extra.values()]
    return pd.concat([table, pd.DataFrame(rows, list(extra), table.columns)])


def tests_table(pairs: pd.DataFrame, shown: Sequence[tuple[str, str]]) -> pd.DataFrame:
    """Some of the `pairs`, each with its corrected p, of whichever way the two differ."""
    rows, corrected = pairs.loc[list(shown)], pairs["corrected"]
    columns = {
        "Subjects": rows["n"].astype(str).tolist(),
        **({"Gain": _cells(rows["gain"]).tolist()} if "gain" in rows else {}),
        "Effect size": [f"{each:z.2f}" if math.isfinite(each) else "" for each in rows["effect"]],
        "p": [_p(min(corrected[a, b], corrected[b, a])) for a, b in shown],
    }
    return pd.DataFrame(columns, [f"{a} against {b}" for a, b in shown])


def published_table(comparison: Comparison) -> pd.DataFrame:
    """Ours, beside each paper's. It is empty if no paper has this setting."""
    found = published(comparison)
    theirs = found.pivot(index="model", columns="paper", values="score")
    table = theirs.add_prefix("Published: ").apply(_cells)
    pooled = MEASURES["Over all trials together"]
    if len(found) and (metric := found["metric"].iloc[0]) in pooled:
        ours = _cells(comparison.mean(metric)).to_frame(f"Measured here: {pooled[metric]}")
        return pd.concat([ours, table], axis=1).fillna("")
    means = comparison.mean("score").reindex(theirs.index)
    table.insert(0, "Measured here", _cells(means))
    if theirs.shape[1] == 1:
        table["Difference"] = (
            (means - theirs.iloc[:, 0]).map("{:+z.3f}".format, "ignore").fillna("")
        )
    return table.sort_values("Measured here", ascending=False).rename_axis(index=None, columns=None)


def curve_table(points: Mapping[int, Comparison]) -> pd.DataFrame:
    """(model, size): each mean with its 95% interval over subjects."""

    def cell(scores: "pd.Series[float]") -> str:
        half = margin(scores.dropna().to_numpy())
        return number(scores.mean()) + (f" ± {half:.3f}" if math.isfinite(half) else "")

    cells = {str(size): each.scores.apply(cell, axis=1) for size, each in points.items()}
    return pd.DataFrame(cells).fillna("")


def savings_table(tasks: Mapping[str, Savings]) -> pd.DataFrame:
    """(model, task): the trials that each needs, under the score that it has to reach."""
    columns = {
        task: {
            "to reach": f"{each.score:.3f}, as {each.rival} does with {each.size}",
            **{str(model): each.in_words(str(model)) for model in each.needed.index},
        }
        for task, each in tasks.items()
    }
    return pd.DataFrame(columns).fillna("")


def summary_table(found: Sequence[Comparison]) -> pd.DataFrame:
    """(model, task), with each model's mean rank."""
    means, ranked = task_summary(found)
    ranks = ranked.mean(axis=1).map("{:.2f}".format)
    return means.apply(_cells).assign(**{"mean rank": ranks}).fillna("")


def is_suite(found: Sequence[Comparison]) -> bool:
    return len({each.task for each in found if len(each.scores)}) > 1


def as_text(tables: Tables) -> str:
    """For a terminal, with each subject's score if there are few."""
    blocks, found = [], comparisons(tables["results"], tables)
    for each in found:
        shown = score_table(each)
        if each.scores.shape[1] <= _MOST_SUBJECTS:
            shown = pd.concat([subjects_table(each), shown.iloc[:, 2:-1]], axis=1)
        lines = [each.title, shown.to_string(), *verdict(each), *each.caveats()]
        blocks.append("\n".join(filter(None, [*lines, quality_warning(each)])))
        theirs = published_table(each)
        if len(both := theirs[theirs.ne("").all(axis=1)]):
            blocks.append(both.to_string())
        blocks += [
            f"By {limit}\n{curve_table(own).to_string()}" for limit, own in each.curves.items()
        ]
    blocks += ["\n".join(joint_verdict(group)) for group, _ in across_datasets(found)]
    if is_suite(found):
        lines = suite_verdict(found)
        blocks.append("\n".join(["All tasks", summary_table(found).T.to_string(), *lines]))
    return "\n\n".join(filter(None, blocks))


def _cells(values: "pd.Series[float]", *, counts: bool = False) -> "pd.Series[str]":
    show = "{:.4g}".format if counts else number
    cells = ["" if pd.isna(value) else show(value) for value in values]
    return pd.Series(cells, values.index, dtype=str)


def _p(value: float) -> str:
    return "not tested" if math.isnan(value) else f"{value:.2g}"


def quality_table(comparison: Comparison) -> pd.DataFrame:
    sessions = dirty_sessions(comparison)
    return pd.DataFrame(
        {
            "best model's score": sessions["score"].map(number),
            "faults": sessions["faults"],
            "spoilt trials": sessions["spoilt_share"].map("{:.0%}".format),
            "set aside from training": sessions["set_aside"],
        }
    )
