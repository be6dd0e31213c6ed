"""Tables of text, and their forms for a terminal, Markdown and LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from neurofm.results.quality import dirty_sessions, quality_warning
from neurofm.results.savings import Savings
from neurofm.results.statistics import margin
from neurofm.results.summary import (
    Comparison,
    across_datasets,
    comparisons,
    published,
    task_summary,
)
from neurofm.results.tables import Tables
from neurofm.results.verdict import joint_verdict, number, suite_verdict, verdict

_MEASURES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced",
    "kappa": "kappa",
    "itr": "bits/min",
    "window_roc_auc": "AUC of windows",
    "window_balanced_accuracy": "balanced, of windows",
    "window_auc_pr": "AUC-PR of windows",
    "window_kappa": "kappa, of windows",
    "window_weighted_f1": "weighted F1, of windows",
    "window_pearson_r": "r of windows",
    "window_mae": "MAE of windows",
    "recording_pearson_r": "r of recordings",
    "recording_mae": "MAE of recordings",
    "event_sensitivity": "events found",
    "event_precision": "precision of events",
    "event_f1": "F1 of events",
    "false_alarms_per_day": "false alarms a day",
    "recording_roc_auc": "AUC of recordings",
    "recording_balanced_accuracy": "balanced, of recordings",
    "recording_kappa": "kappa, of recordings",
    "median_error": "error of the median",
    "coverage": "80% coverage",
    "context": "samples of context",
    "n_measured": "channels measured",
    "n_estimated": "estimated",
    "decision_seconds": "decides in (s)",
    "fit_seconds": "fit (s)",
    "predict_seconds": "predict a trial (s)",
    "energy_kwh": "kWh",
    "co2_kg": "kg CO2",
}
_IN_A_TERMINAL = (
    *("recording_roc_auc", "recording_balanced_accuracy", "recording_mae"),
    *("window_balanced_accuracy", "event_f1", "false_alarms_per_day"),
)
_MOST_SUBJECTS = 10  # in a terminal, with a column for each
_LATEX = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def score_table(comparison: Comparison, *, subjects: bool) -> pd.DataFrame:
    """The mean score with its interval, then each subject's or else the other measures."""
    scores = comparison.scores
    seen = comparison.by_subject("subject_seen").reindex_like(comparison.scores) > 0
    columns = {
        comparison.metric: _cells(scores.mean(axis=1))
        + seen.any(axis=1).map({True: "*", False: ""}),
        "±95%": _cells(scores.apply(lambda row: margin(row.dropna().to_numpy()), axis=1)),
    }
    if subjects:
        rest = scores.map(number, na_action="ignore").fillna("") + np.where(seen, "*", "")
    else:
        measures = {
            title: _cells(comparison.mean(name), counts=name.startswith("n_"))
            for name, title in _MEASURES.items()
            if name in comparison.rows
        }
        shown = {title: x for title, x in measures.items() if title not in columns and x.any()}
        rest = pd.DataFrame(shown, scores.index)
    table = pd.concat([pd.DataFrame(columns), rest], axis=1)
    if comparison.controls and len(comparison.controls.scores):
        own = score_table(comparison.controls, subjects=subjects).iloc[
            : len(comparison.controls.scores)
        ]
        own = own.loc[:, ~own.columns.duplicated()].reindex(columns=table.columns).fillna("")
        table = pd.concat([table, own.add_prefix("control: ", axis=0)])
    extra = dict.fromkeys(comparison.failures, "failed")
    extra |= {"chance": f"{comparison.chance:.3f}"} if comparison.chance > 0 else {}
    blank = [""] * (table.shape[1] - 1)
    return pd.concat(
        [
            table,
            pd.DataFrame([[cell, *blank] for cell in extra.values()], list(extra), table.columns),
        ]
    )


def tests_table(pairs: pd.DataFrame, shown: Sequence[tuple[str, str]]) -> pd.DataFrame:
    """Some of the `pairs`, each with its corrected p, of whichever way the two differ."""
    rows, corrected = pairs.loc[list(shown)], pairs["corrected"]
    columns = {
        "subjects": rows["n"].astype(str).tolist(),
        **({"gain": _cells(rows["gain"]).tolist()} if "gain" in rows else {}),
        "effect size": [f"{each:z.2f}" if math.isfinite(each) else "" for each in rows["effect"]],
        "p": [_p(min(corrected[a, b], corrected[b, a])) for a, b in shown],
    }
    return pd.DataFrame(columns, [f"{a} against {b}" for a, b in shown])


def published_table(comparison: Comparison) -> pd.DataFrame:
    """Ours, beside each paper's. It is empty if no paper has this setting."""
    found = published(comparison)
    theirs = found.pivot(index="model", columns="paper", values="score")
    table = theirs.add_prefix("published: ").apply(_cells)
    if (
        len(found)
        and (pooled := found["metric"].iloc[0]) in _MEASURES
        and pooled.startswith("window_")
    ):
        ours = _cells(comparison.mean(pooled)).to_frame(f"measured here: {_MEASURES[pooled]}")
        return pd.concat([ours, table], axis=1).fillna("")
    table.insert(0, "measured here", _cells(comparison.mean("score").reindex(theirs.index)))
    return table.sort_values("measured here", ascending=False).rename_axis(index=None, columns=None)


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
        measures = score_table(each, subjects=False)
        few = each.scores.shape[1] <= _MOST_SUBJECTS
        shown = score_table(each, subjects=True) if few else measures.iloc[:, :2]
        pooled = [_MEASURES[name] for name in _IN_A_TERMINAL if _MEASURES[name] in measures]
        shown = pd.concat([shown, measures[pooled]], axis=1)
        lines = [each.title, shown.to_string(), *verdict(each), *each.caveats()]
        blocks.append("\n".join(filter(None, [*lines, quality_warning(each)])))
        blocks += [
            f"By {limit}\n{curve_table(own).to_string()}" for limit, own in each.curves.items()
        ]
    blocks += ["\n".join(joint_verdict(group)) for group, _ in across_datasets(found)]
    if is_suite(found):
        lines = suite_verdict(found)
        blocks.append("\n".join(["All tasks", summary_table(found).T.to_string(), *lines]))
    return "\n\n".join(filter(None, blocks))


def as_markdown(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    def plain(text: object) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(str(text).split()))

    rows = [[plain(cell) for cell in row] for row in _rows(table)]
    rows.insert(1, ["---", *["---:"] * table.shape[1]])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([f"## {plain(title)}", lines, *map(plain, notes)]) + "\n"


def as_latex(title: str, table: pd.DataFrame, notes: Sequence[str]) -> str:
    """For the booktabs package."""

    def plain(text: object) -> str:
        return str(text).translate(str.maketrans(_LATEX))

    header, *body = (" & ".join(map(plain, row)) + r" \\" for row in _rows(table))
    lines = [
        r"\begin{table}",
        rf"\caption{{{plain(' '.join([f'{title}.', *notes]))}}}",
        rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _rows(table: pd.DataFrame) -> list[list[object]]:
    return [["", *table.columns], *(list(row) for row in table.itertuples())]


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
