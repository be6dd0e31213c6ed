"""Tables of text, and their forms for a terminal, Markdown and LaTeX."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from neurofm.results.statistics import margin
from neurofm.results.summary import Comparison, across_datasets, comparisons, published
from neurofm.results.verdict import joint_verdict, number, verdict

_MEASURES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced",
    "kappa": "kappa",
    "itr": "bits/min",
    "window_roc_auc": "AUC of windows",
    "recording_roc_auc": "AUC of recordings",
    "recording_balanced_accuracy": "balanced, of recordings",
    "recording_kappa": "kappa, of recordings",
    "median_error": "error of the median",
    "coverage": "80% coverage",
    "n_measured": "channels measured",
    "n_estimated": "estimated",
    "decision_seconds": "decides in (s)",
    "fit_seconds": "fit (s)",
    "predict_seconds": "predict a trial (s)",
    "energy_kwh": "kWh",
    "co2_kg": "kg CO2",
}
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
        rest = {n: _cells(scores[n]) + seen[n].map({True: "*", False: ""}) for n in scores}
    else:
        rest = {
            title: _cells(comparison.mean(name), counts=name.startswith("n_"))
            for name, title in _MEASURES.items()
            if name in comparison.rows
        }
        rest = {
            title: cells for title, cells in rest.items() if title not in columns and cells.any()
        }
    table = pd.concat([*columns.values(), *rest.values()], axis=1).set_axis(
        [*columns, *rest], axis=1
    )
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
    """Some of the `pairs`, each with the corrected p that it is better, and that it is worse."""
    rows, corrected = pairs.loc[list(shown)], pairs["corrected"]
    columns = {
        "subjects": rows["n"].astype(str).tolist(),
        **({"gain": _cells(rows["gain"]).tolist()} if "gain" in rows else {}),
        "effect size": [f"{each:z.2f}" * math.isfinite(each) for each in rows["effect"]],
        "p, better": [f"{corrected[a, b]:.2g}" for a, b in shown],
        "p, worse": [f"{corrected[b, a]:.2g}" for a, b in shown],
    }
    return pd.DataFrame(columns, [f"{a} against {b}" for a, b in shown])


def published_table(comparison: Comparison) -> pd.DataFrame:
    """Ours, beside each paper's. It is empty if no paper has this setting."""
    theirs = published(comparison).pivot(index="model", columns="paper", values="score")
    table = theirs.add_prefix("published: ").apply(_cells)
    table.insert(0, "measured here", _cells(comparison.mean("score").reindex(theirs.index)))
    return table.sort_values("measured here", ascending=False).rename_axis(index=None, columns=None)


def as_text(results: pd.DataFrame, most_subjects: int = 10) -> str:
    """For a terminal, with each subject's score if there are few."""
    blocks, found = [], comparisons(results)
    for each in found:
        table = score_table(each, subjects=True)
        shown = table if each.scores.shape[1] <= most_subjects else table.iloc[:, :2]
        for name in ("recording_roc_auc", "recording_balanced_accuracy"):
            if name in each.rows and (pooled := _cells(each.mean(name))).any():
                shown = shown.assign(**{_MEASURES[name]: pooled}).fillna("")
        blocks.append("\n".join([each.title, shown.to_string(), *verdict(each), *each.caveats()]))
    blocks += ["\n".join(joint_verdict(*each)) for each in across_datasets(found)]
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
