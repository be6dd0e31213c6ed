"""Results as a score per subject, the paired tests between models, and published scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, permutations

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

from neurofm.config.settings import PRESETS
from neurofm.errors import joined
from neurofm.results import statistics
from neurofm.results.tables import SETTING

_METRIC_NAMES = {"roc_auc": "ROC-AUC", "crps": "CRPS"}
_PAIR = ["model", "other"]
_OTHER_NAMES = {"eegmmidb": "PhysionetMI"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The rows of the models that were scored under one setting."""

    dataset: str
    task: str
    protocol: str
    target_data: str
    rows: pd.DataFrame

    @property
    def title(self) -> str:
        return f"{self.dataset}, {self.task}, {self.protocol}, target data: {self.target_data}"

    @property
    def metric(self) -> str:
        return _METRIC_NAMES.get(name := self.rows["metric"].iloc[0], name)

    @property
    def sign(self) -> int:
        """1 if a higher score is better, or else -1."""
        return -1 if self.metric == "CRPS" else 1

    @cached_property
    def failures(self) -> dict[str, str]:
        failed = self.rows[self.rows["error"] != ""]
        return dict(zip(failed["model"], failed["error"], strict=True))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """(model, subject), best model first, without those that failed anywhere."""
        scores = self.by_subject("score").drop(list(self.failures))
        order = (-self.sign * scores.mean(axis=1)).sort_values(kind="stable").index
        return scores.loc[order]

    @cached_property
    def kinds(self) -> dict[str, str]:
        return dict(zip(self.rows["model"], self.rows["kind"], strict=True))

    def by_subject(self, column: str) -> pd.DataFrame:
        """(model, subject). Sessions and seeds are averaged within a subject first."""
        means = self.rows.groupby(["model", "subject"], sort=False)[column].mean()
        return means.astype(float).unstack(sort=False).rename_axis(index=None, columns=None)

    def mean(self, column: str) -> "pd.Series[float]":
        return self.by_subject(column).mean(axis=1).reindex(self.scores.index)

    @property
    def chance(self) -> float:
        return float(self.by_subject("chance").mean(axis=1).mean())

    def best(self, *kinds: str) -> str | None:
        return next((name for name in self.scores.index if self.kinds[name] in kinds), None)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """By (model, other): how much better the first is, and the p that it is, Holm-corrected."""
        rows = []
        for model, other in permutations(self.scores.index, 2):
            gains = (
                self.sign * (self.scores.loc[model] - self.scores.loc[other]).dropna().to_numpy()
            )
            if len(gains):
                tests = statistics.effect_size(gains), statistics.paired_p(gains)
                rows.append(
                    (model, other, len(gains), gains.mean(), statistics.margin(gains), *tests)
                )
        return _corrected(
            pd.DataFrame(rows, columns=[*_PAIR, "n", "gain", "margin", "effect", "p"])
        )

    def caveats(self) -> list[str]:
        """What a reader must know before believing the scores."""
        rows = self.rows
        unknown = rows["model"][rows["subject_seen"].isna()].unique()
        notes = {
            "The data is simulated. These scores say nothing about real EEG.": rows[
                "simulated"
            ].any(),
            "* The model's checkpoint has seen this subject, so the score is not a fair one.": (
                rows["subject_seen"].any()
            ),
            f"Nobody knows whom the weights of {joined(unknown)} have seen, so these subjects may "
            "be among them.": len(unknown),
            "Not every model had the same trials and folds, so their scores may not compare.": (
                rows.groupby(["subject", "session"])["folds"].nunique().max() > 1
            ),
            "Not every model was scored on every subject, so their means cannot be compared.": (
                self.scores.isna().any(axis=None)
            ),
            "A subject's ROC-AUC sets only their own recordings apart. With one of each class, it "
            "is near 0 or 1, and the AUC over all recordings says more.": (
                self.metric == "ROC-AUC" and "recording_roc_auc" in rows.dropna(axis=1, how="all")
            ),
            "Some channels have an offset far above their signal, so CRPS looks too good.": (
                "offset" in rows and rows["offset"].eq(True).any()
            ),
            "The split is by time: a model has trained on the start of these same recordings.": (
                self.protocol == "time-split"
            ),
        }
        failed = [f"{name} failed: {error}" for name, error in self.failures.items()]
        return [note for note, applies in notes.items() if applies] + self._estimates() + failed

    def _estimates(self) -> list[str]:
        """For each model that was given estimated channels, its session with the most."""
        if "n_estimated" not in self.rows:
            return []
        rows = self.rows[self.rows["n_estimated"] > 0].sort_values("n_estimated", kind="stable")
        worst = rows.drop_duplicates("model", keep="last")
        return [
            f"For {joined(own['model'])}, as few as {measured:.0f} channels were measured, and "
            f"{estimated:.0f} estimated from those."
            for (measured, estimated), own in worst.groupby(["n_measured", "n_estimated"])
        ]


def comparisons(results: pd.DataFrame) -> list[Comparison]:
    groups = results.groupby([*SETTING, "metric"], sort=False)
    return [Comparison(**rows.iloc[0][SETTING], rows=rows) for _, rows in groups]


def across_datasets(found: Sequence[Comparison]) -> Iterator[tuple[list[Comparison], pd.DataFrame]]:
    """Each setting that has several data sets, with its pairs joined by Stouffer's method."""
    groups: dict[tuple[str, ...], list[Comparison]] = {}
    for each in (each for each in found if len(each.scores)):
        groups.setdefault((each.task, each.protocol, each.target_data), []).append(each)
    for group in (group for group in groups.values() if len(group) > 1):
        rows = []
        for pair, own in pd.concat([each.pairs for each in group]).groupby(_PAIR, sort=False):
            n = own["n"].tolist()
            effect, p = statistics.combined_effect(own["effect"].tolist(), n), own["p"].tolist()
            rows.append((*pair, sum(n), effect, statistics.stouffer(p, n)))
        if rows:
            yield group, _corrected(pd.DataFrame(rows, columns=[*_PAIR, "n", "effect", "p"]))


def ranks(found: Sequence[Comparison]) -> pd.DataFrame:
    """(model, protocol) for one data set and task, of the models that all the protocols scored."""
    named = {
        f"{each.protocol}, {each.target_data}": -each.sign * each.mean("score") for each in found
    }
    return pd.DataFrame(named).dropna().rank()


def rank_agreement(ranked: pd.DataFrame) -> pd.DataFrame:
    """Kendall's tau between each two protocols: 1 is the same order, and -1 the reverse."""
    rows = [(a, b, kendalltau(ranked[a], ranked[b]).statistic) for a, b in combinations(ranked, 2)]
    return pd.DataFrame(rows, columns=["protocol", "other", "tau"])


def _corrected(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.assign(corrected=statistics.holm(np.array(pairs["p"], float))).set_index(_PAIR)


def published(comparison: Comparison) -> pd.DataFrame:
    """`model`, `score` and `paper`, where the data set, task, protocol and metric are the same."""
    wanted = {
        "dataset": _OTHER_NAMES.get(comparison.dataset, comparison.dataset),
        "task": comparison.task,
        "protocol": comparison.protocol,
        "target_data": comparison.target_data,
        "metric": comparison.rows["metric"].iloc[0],
    }
    table = _table()
    same = (table[list(wanted)] == pd.Series(wanted)).all(axis=1)
    return table[same & (not comparison.rows["simulated"].any())][["model", "score", "paper"]]


@cache
def _table() -> pd.DataFrame:
    """The file has a line for each paper and setting, with its scores as `model=score`."""
    table = pd.read_csv(PRESETS / "published.csv", comment="#")
    table = table.assign(scores=table["scores"].str.split()).explode("scores", ignore_index=True)
    parts = table.pop("scores").str.partition("=")
    return table.assign(model=parts[0], score=parts[2].astype(float))
