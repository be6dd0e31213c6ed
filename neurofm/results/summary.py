"""Results, reduced to a score per subject and a line per model."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

_SETTING = ["dataset", "task", "protocol", "target_data", "metric"]
_METRIC_NAMES = {"roc_auc": "ROC-AUC"}


@dataclass(frozen=True)
class Comparison:
    """The models that were scored on the same folds.

    Attributes:
        scores: (model, subject), best model first. Sessions and seeds are averaged first.
        seen: Of the same shape: whether the model's checkpoint had seen the subject.
    """

    title: str
    metric: str
    chance: float
    simulated: bool
    scores: pd.DataFrame
    seen: pd.DataFrame

    def table(self) -> pd.DataFrame:
        """The scores as text, with their mean and its standard error, and a row for chance."""
        rows = {}
        for model, scores in self.scores.iterrows():
            seen = self.seen.loc[[model]].to_numpy()[0]
            mean = [_cell(scores.mean(), seen.any()), _cell(scores.std() / len(scores) ** 0.5)]
            rows[model] = [*mean, *map(_cell, scores, seen)]
        chance = [_cell(self.chance)] + [""] * (1 + self.scores.shape[1])
        return pd.DataFrame(
            [*rows.values(), chance], [*rows, "chance"], ["mean", "s.e.", *self.scores.columns]
        )

    def caveats(self) -> list[str]:
        """What a reader must know before believing the scores."""
        simulated = "The data is simulated. These scores say nothing about real EEG."
        seen = "* The model's checkpoint has seen this subject, so the score is not a fair one."
        return [simulated] * self.simulated + [seen] * bool(self.seen.any(axis=None))


def _cell(value: float, seen: bool = False) -> str:
    return "" if pd.isna(value) else f"{value:.3f}{'*' if seen else ''}"


def comparisons(results: pd.DataFrame) -> Iterator[Comparison]:
    for (dataset, task, protocol, target, metric), rows in results.groupby(_SETTING, sort=False):
        by_subject = rows.groupby(["model", "subject"], sort=False)
        scores = by_subject["score"].mean().unstack().rename_axis(index=None, columns=None)
        scores = scores.loc[scores.mean(axis=1).sort_values(ascending=False, kind="stable").index]
        yield Comparison(
            title=f"{dataset}, {task}, {protocol}, target data: {target}",
            metric=_METRIC_NAMES.get(str(metric), str(metric)),
            chance=float(by_subject["chance"].mean().mean()),
            simulated=bool(rows["simulated"].any()),
            scores=scores,
            seen=by_subject["subject_seen"].any().unstack(fill_value=False).reindex_like(scores),
        )


def as_text(results: pd.DataFrame, most_subjects: int = 10) -> str:
    """The tables for a terminal, with each subject's score if there are few."""
    blocks = []
    for each in comparisons(results):
        n = each.scores.shape[1]
        table = each.table() if n <= most_subjects else each.table().iloc[:, :2]
        heading = f"{each.title}\n{each.metric} on {n} subject{'s' * (n > 1)}"
        blocks.append("\n".join([heading, table.to_string(), *each.caveats()]))
    return "\n\n".join(blocks)
