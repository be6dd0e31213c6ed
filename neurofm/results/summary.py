"""Results as a score for each subject, and the paired tests between models."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kendalltau, norm

from neurofm.errors import joined
from neurofm.results import statistics
from neurofm.results.tables import SETTING, Tables

_METRIC_NAMES = {"roc_auc": "ROC-AUC", "crps": "CRPS", "pearson_r": "Pearson r"}
SAME_LABELS = " on the labels of "  # in a control's name, between its pipeline and a model
SEEN_FOOTNOTE = "* The model's checkpoint has seen this subject, so the score is not a fair one."
CONTROL_SIGNALS = {
    "eyes": "slow frontal signal or EOG",
    "muscle": "high frequencies at the rim",
    "acquisition": "each recording's length, rate and site",
    "time": "each trial's place in its session",
}

_PAIR = ["model", "other"]
_TEST_COLUMNS = [*_PAIR, "n", "gain", "margin", "effect", "p"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The rows of the models that were scored under one setting.

    Attributes:
        controls: The same for its controls, if any ran.
        curves: By what is limited, and then by size, the same for each point of a learning curve.
    """

    dataset: str
    task: str
    protocol: str
    target_data: str
    rows: pd.DataFrame
    controls: "Comparison | None" = None
    curves: Mapping[str, Mapping[int, "Comparison"]] = field(default_factory=dict)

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
        scores = self.by_subject("score").drop(list(self.failures)).dropna(axis=1, how="all")
        order = (-self.sign * scores.mean(axis=1)).sort_values(kind="stable").index
        return scores.loc[order]

    @cached_property
    def kinds(self) -> dict[str, str]:
        return dict(zip(self.rows["model"], self.rows["kind"], strict=True))

    @cached_property
    def twins(self) -> dict[str, str]:
        """For each pretrained model, the name of the same network from scratch."""
        return dict(zip(self.rows["model"], self.rows["twin"], strict=True))

    @cached_property
    def proposed(self) -> str | None:
        """The model that was put forward, if it has scores here."""
        marked = self.rows["model"][self.rows["proposed"].eq(True)]
        return next((name for name in marked if name in self.scores.index), None)

    @cached_property
    def budgets(self) -> dict[str, int]:
        """How many settings each model chose among in a fold, where that was recorded."""
        if "n_settings" not in self.rows:
            return {}
        return {str(name): round(n) for name, n in self.mean("n_settings").dropna().items()}

    @property
    def is_simulated(self) -> bool:
        return bool(self.rows["simulated"].any())

    def own_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Those rows of another of the benchmark's tables that belong to this setting."""
        if not set(SETTING) <= set(table):
            return table[:0]
        return table[(table[SETTING] == [getattr(self, name) for name in SETTING]).all(axis=1)]

    def by_subject(self, column: str) -> pd.DataFrame:
        """(model, subject). Sessions and seeds are averaged within a subject first."""
        if column not in self._by_subject:  # a report asks for the same ones again and again
            means = self._subjects[column].mean().astype(float).unstack(sort=False)
            self._by_subject[column] = means.rename_axis(index=None, columns=None)
        return self._by_subject[column]

    @cached_property
    def _by_subject(self) -> dict[str, pd.DataFrame]:
        return {}

    @cached_property
    def _subjects(self) -> Any:
        return self.rows.groupby(["model", "subject"], sort=False)

    def mean(self, column: str) -> "pd.Series[float]":
        return self.by_subject(column).mean(axis=1).reindex(self.scores.index)

    @cached_property
    def chance(self) -> float:
        return float(self.by_subject("chance").mean(axis=1).mean())

    def chance_spread(self, *, inflated: bool) -> "pd.Series[float]":
        """For each subject, the standard deviation of what guessing scores. NaN if not known.

        Args:
            inflated: Allow for what its folds have in common with one another, and with others'.
        """
        columns = ["subject", "session", "chance_sd", "chance_inflation"]
        rows = self.rows.reindex(columns=columns).drop_duplicates(["subject", "session"])
        factors = rows["chance_inflation"] if inflated else 1
        variances = (factors * rows["chance_sd"].astype(float) ** 2).groupby(rows["subject"])
        return ((variances.mean() / variances.count()) ** 0.5).reindex(self.scores.columns)

    def is_above_chance(self, model: str) -> bool:
        """Whether guessing would seldom take any of the models this far from chance, either way."""
        return self._leads_chance(model, statistics.LEVEL / 2 / len(self.scores), inflated=True)

    def may_be_above_chance(self, model: str) -> bool:
        """A looser test, for a control. A warning too many does less harm than one too few."""
        return self._leads_chance(model, statistics.LEVEL, inflated=False)

    def _leads_chance(self, model: str, level: float, *, inflated: bool) -> bool:
        scores = self.scores.loc[model].dropna()
        spreads = self.chance_spread(inflated=inflated)[scores.index]
        lead = norm.isf(level) * np.sqrt((spreads**2).sum()) / len(scores)
        return self.metric == "CRPS" or not scores.mean() <= self.chance + lead

    def by_seed(self, model: str) -> pd.DataFrame:
        """(seed, subject). A classical model whose seeds agree has one row."""
        scores = self._by_seed.loc[[model]].droplevel("model").unstack()
        return scores.drop_duplicates() if self.kinds[model] in ("classical", "control") else scores

    @cached_property
    def _by_seed(self) -> "pd.Series[float]":
        return self.rows.groupby(["model", "seed", "subject"])["score"].mean()

    def lacks_seeds(self, model: str) -> bool:
        """Whether it is a network that was trained only once. A forecaster is scored as it is."""
        trained = self.kinds[model] in ("network", "pretrained") and self.metric != "CRPS"
        return trained and len(self.by_seed(model)) < 2

    @cached_property
    def questions(self) -> list[tuple[str, str]]:
        """The planned comparisons: the pairs of models that a reader came for."""
        if self.proposed:
            asked = [(self.proposed, name) for name in self.scores.index if name != self.proposed]
        else:
            asked = self._usual_questions()
        return [pair for pair in asked if self.scores.loc[list(pair)].notna().all().any()]

    @property
    def untested(self) -> list[str]:
        """The networks in the planned comparisons that had only one seed."""
        asked = dict.fromkeys(name for pair in self.questions for name in pair)
        return [name for name in asked if self.lacks_seeds(name)]

    def _usual_questions(self) -> list[tuple[str, str]]:
        """The best network against its twin and the best classical model; or else the two best."""
        names = list(self.scores.index)
        classical, pretrained = self.best("classical"), self.best("pretrained")
        leader = pretrained or self.best("network")
        twin = self.twins.get(pretrained or "")
        scratch = twin if twin in names else self.best("network")
        pairs = [(a, b) for a, b in ((pretrained, scratch), (leader, classical)) if a and b]
        return pairs or list(pairwise(names[:2]))

    def test(self, model: str, other: str, others: "Comparison | None" = None) -> dict[str, Any]:
        """How much better the first is, and the p that it is. `other` may be one of `others`."""
        others = others or self
        one, two = (each.dropna(axis=1) for each in (self.by_seed(model), others.by_seed(other)))
        one, two = (self.sign * each for each in one.align(two, "inner", axis=1))
        gains = (one.mean() - two.mean()).to_numpy()
        p, margin = statistics.seeded_test(one.to_numpy(), two.to_numpy())
        if self.lacks_seeds(model) or others.lacks_seeds(other):
            p = margin = np.nan
        sizes = {"gain": gains.mean(), "margin": margin, "effect": statistics.effect_size(gains)}
        return {"model": model, "other": other, "n": len(gains), **sizes, "p": p}

    @cached_property
    def planned(self) -> pd.DataFrame:
        """As `pairs`, for the `questions` alone, allowing for seeds. With one seed, p is NaN."""
        return planned_tests(
            [self.test(*each) for a, b in self.questions for each in ((a, b), (b, a))]
        )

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
        return _corrected(pd.DataFrame(rows, columns=_TEST_COLUMNS))

    def caveats(self) -> list[str]:
        """What a reader must know before believing the scores."""
        rows = self.rows
        unknown = rows["model"][rows["subject_seen"].isna()].unique()
        notes = {
            "The data is simulated. These scores say nothing about real EEG.": self.is_simulated,
            SEEN_FOOTNOTE: rows["subject_seen"].any(),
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
            "Folds of subjects bias Pearson's r down: a model that only gives its training mean "
            "scores below zero.": self.metric == "Pearson r",
            "The folds are shuffled, as in the papers. Where trials overlap or classes come in "
            "blocks, that scores noise above chance.": rows["shuffled"].any(),
            f"Some of the data could not be scored: {rows['left_out'].max()}.": (
                rows["left_out"].max()
            ),
            "The split is by time: a model has trained on the start of these same recordings.": (
                self.protocol == "time-split"
            ),
        }
        failed = [f"{name} failed: {error}" for name, error in self.failures.items()]
        if rows["proposed"].any() and not self.proposed:
            failed.append("The proposed model has no scores, so the tests are of the other models.")
        failed_controls = self.controls.failures if self.controls else {}
        for name, error in failed_controls.items():
            failed.append(f"The control {name} could not run, so it rules nothing out: {error}")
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


def comparisons(results: pd.DataFrame, beside: Tables | None = None) -> list[Comparison]:
    """One for each setting. `beside` may have the tables `controls` and `learning`."""

    def by_setting(rows: pd.DataFrame) -> dict[Any, Comparison]:
        groups = _by_person(rows).groupby([*SETTING, "metric"], sort=False)
        return {key: Comparison(**own.iloc[0][SETTING], rows=own) for key, own in groups}

    beside, found = beside or {}, by_setting(results)
    controls = by_setting(beside["controls"]) if "controls" in beside else {}
    curves: dict[Any, dict[str, dict[int, Comparison]]] = {key: {} for key in found}
    points = beside["learning"].groupby(["limit", "size"]) if "learning" in beside else ()
    for _, rows in points:
        for key, point in by_setting(rows).items():
            if len(point.scores) and key in curves:
                curves[key].setdefault(rows["limit"].iloc[0], {})[rows["size"].iloc[0]] = point
    return [replace(each, controls=controls.get(k), curves=curves[k]) for k, each in found.items()]


def _by_person(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with a person's further ids as more sessions of their first, to count them once."""
    further = (rows["person"] != "") & (rows["person"] != rows["subject"])
    return rows.assign(
        subject=rows["subject"].mask(further, rows["person"]),
        session=rows["session"].mask(further, rows["subject"] + "/" + rows["session"]),
    )


def planned_tests(tests: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Tests in pairs, one for each direction, with Holm's correction among those that were made."""
    table = pd.DataFrame(tests, columns=_TEST_COLUMNS)
    ps = table["p"].to_numpy(float).reshape(-1, 2)
    made, corrected = np.isfinite(ps).all(axis=1), np.full(ps.shape, np.nan)
    either_way = statistics.holm(2 * ps[made].min(axis=1))[:, None]
    corrected[made] = np.where(ps[made] < ps[made, ::-1], either_way, 1)
    return table.assign(corrected=corrected.ravel()).set_index(_PAIR)


def joint_tests(group: Sequence[Comparison]) -> pd.DataFrame:
    """The first data set's questions, over all that have both models, by Stouffer's method."""
    tests = []
    for pair in (each for a, b in group[0].questions for each in ((a, b), (b, a))):
        own = [each.test(*pair) for each in group if {*pair} <= {*each.scores.index}]
        n, ps = [each["n"] for each in own], [each["p"] for each in own]
        tests.append(own[0] | {"n": sum(n), "p": statistics.stouffer(ps, n)})
    return planned_tests(tests)


def curve_tests(whole: Comparison, points: Mapping[int, Comparison]) -> pd.DataFrame:
    """The planned comparisons at each `size` of a learning curve, corrected over them all."""
    asked = [
        (size, each)
        for size, point in points.items()
        for a, b in whole.questions
        if {a, b} <= {*point.scores.index}
        for each in ((a, b), (b, a))
    ]
    tests = planned_tests([points[size].test(*pair) for size, pair in asked])
    return tests.assign(size=[size for size, _ in asked])


def task_summary(found: Sequence[Comparison]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mean scores as (model, task), and the ranks of the models that every task scored."""
    named = {" / ".join(name): each for name, each in by_task_name(found).items()}
    means = pd.DataFrame({name: each.mean("score") for name, each in named.items()})
    ranked = (means * [-each.sign for each in named.values()]).dropna().rank()
    return means.loc[ranked.mean(axis=1).reindex(means.index).sort_values().index], ranked


def by_task_name(found: Sequence[Comparison]) -> dict[tuple[str, ...], Comparison]:
    """Those that have scores, by their data set, their task, and whatever else tells them apart."""
    found = [each for each in found if len(each.scores)]
    keys = ["dataset", "task", *(k for k in SETTING[2:] if _varies_within_a_task(found, k))]
    return {tuple(getattr(each, key) for key in keys): each for each in found}


def _varies_within_a_task(found: Sequence[Comparison], key: str) -> bool:
    tasks = {(each.dataset, each.task) for each in found}
    return len({(each.dataset, each.task, getattr(each, key)) for each in found}) > len(tasks)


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
