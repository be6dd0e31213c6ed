"""Which transitions of neuronal avalanches tell two classes apart, and in whom."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from neurofm.baselines.avalanches import Avalanches
from neurofm.baselines.svm import SVM
from neurofm.data.cutting import cut_trials
from neurofm.data.io.tables import read_table
from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined
from neurofm.models.metadata import ModelMetadata
from neurofm.parallel import progress
from neurofm.reporting.headmap import head_figure
from neurofm.reporting.item import Item, Section
from neurofm.results.statistics import LEVEL
from neurofm.results.tables import Tables
from neurofm.signal import Array
from neurofm.studies.avalanches.statistics import (
    edge_test,
    rank_correlation,
    recurrence,
    resampled_t,
)

MODELS = ("atm-svm", "csp-svm")
_IMPORTANT = 0.05  # the share of a subject's edges with the largest weights


@dataclass(frozen=True)
class Edges:
    """What was found of each edge, as (subject, edge). Edge i x n + j runs from channel i to j."""

    subjects: list[str]
    difference: Array
    significant: Array
    weight: Array

    @property
    def important(self) -> Array:
        return self.weight > np.quantile(self.weight, 1 - _IMPORTANT, axis=1, keepdims=True)


def read_performance(path: Path, trials: Trials) -> dict[str, float]:
    """The mean score of each subject in a user's table."""
    rows = [
        (row.text("subject"), row.number("score")) for row in read_table(path, ("subject", "score"))
    ]
    means = (
        pd.DataFrame(rows, columns=["subject", "score"]).dropna().groupby("subject")["score"].mean()
    )
    if missing := sorted(set(trials.table["subject"]) - set(means.index)):
        raise InputError(
            f"{path} has no score for {joined(missing)}. Add theirs, or choose --subjects."
        )
    return {str(subject): float(score) for subject, score in means.items()}


def find_edges(
    trials: Trials, metadata: ModelMetadata, step: Avalanches, n_permutations: int, seed: int
) -> Edges:
    found, trial_info = {}, metadata.input.trial_info()
    for subject, rows in progress(trials.table.groupby("subject"), desc="Testing edges"):
        edges = step.apply(
            {}, cut_trials(trials, metadata.input, rows.index.to_numpy()), trial_info
        )
        y, sessions = rows["y"].to_numpy(), pd.factorize(rows["session"])[0]
        difference, q = edge_test(edges, y, sessions, n_permutations, seed)
        weights = SVM(kernel="linear").fit(edges, y, trial_info)["weights"][0]
        found[str(subject)] = difference, q < LEVEL, np.abs(weights)
    return Edges(list(found), *map(np.array, zip(*found.values(), strict=True)))


def edge_tables(
    edges: Edges,
    channels: tuple[str, ...],
    predictions: pd.DataFrame,
    performance: Mapping[str, float] | None,
) -> Tables:
    """With no `performance` of their own, subjects have their accuracy under atm-svm."""
    subjects = _subject_table(edges, predictions)
    skill = (
        np.array([performance[name] for name in edges.subjects])
        if performance
        else subjects[MODELS[0]].to_numpy()
    )
    r, r_q = rank_correlation(edges.difference, skill)
    table = pd.DataFrame(
        {"from": np.repeat(channels, len(channels)), "to": np.tile(channels, len(channels))}
    ).assign(
        difference=edges.difference.mean(axis=0),
        significant_in=edges.significant.sum(axis=0),
        recurrence_q=recurrence(edges.significant),
        performance_r=r,
        performance_q=r_q,
        weight=edges.weight.mean(axis=0),
        important_in=edges.important.sum(axis=0),
        both_in=(edges.significant & edges.important).sum(axis=0),
    )
    counts = ["significant_in", "important_in", "both_in", "weight"]
    ends = pd.concat([table.set_index(end)[counts] for end in ("from", "to")])
    nodes = ends.groupby(level=0, sort=False).sum().reset_index(names="channel")
    return {"edges": table, "nodes": nodes, "subjects": subjects}


def edge_sections(tables: Tables, trials: Trials, channels: tuple[str, ...]) -> list[Section]:
    edges, (first, second) = tables["edges"], trials.classes
    places, n_subjects = trials.infos[0].placed(), len(tables["subjects"])

    def heads(title: str, note: str, maps: Mapping[str, "pd.Series[float]"]) -> Item:
        square = {
            name: each.fillna(0).to_numpy(float).reshape(len(channels), -1)
            for name, each in maps.items()
        }
        return Item(title, lambda: head_figure(square, channels, places), note)

    recurs = (edges["recurrence_q"] < LEVEL) & (edges["significant_in"] > 1)
    items = [
        heads(
            "Edges that differ between the classes",
            f"Blue is likelier in {second}, and orange in {first}. A node grows with its edges' "
            "sum. Only the edges that recur have passed a test.",
            {
                "mean difference": edges["difference"],
                "recurring across subjects": edges["difference"] * recurs,
            },
        ),
        heads(
            "Edges that the SVM relies on",
            "An edge is important to a subject if its weight is among their largest "
            f"{_IMPORTANT:.0%}.",
            {
                "important in half of the subjects": edges["important_in"].where(
                    2 * edges["important_in"] >= n_subjects
                ),
                "both important and significant": edges["both_in"],
            },
        ),
        heads(
            "Edges that follow performance",
            "Spearman's correlation over subjects, where it is significant after "
            "Benjamini-Hochberg.",
            {"correlation": edges["performance_r"].where(edges["performance_q"] < LEVEL)},
        ),
        Item(
            "Each subject",
            tables["subjects"]
            .set_index("subject")
            .rename_axis(None)
            .map(lambda value: "" if pd.isna(value) else f"{value:.3g}"),
            "Accuracies are over the random splits, and q is for their difference. The overlap "
            "is the share of a subject's significant edges that are also important.",
        ),
    ]
    simulated = ["The data is simulated."] * any(info.simulated for info in trials.infos)
    return [
        Section(f"Avalanches in {trials.infos[0].dataset}, {trials.task.name}", items, simulated)
    ]


def _subject_table(edges: Edges, predictions: pd.DataFrame) -> pd.DataFrame:
    right = predictions.assign(right=predictions["label"] == predictions["prediction"])
    splits = right.pivot_table("right", ["subject", "fold"], "model").groupby("subject")
    own = [splits.get_group(name) for name in edges.subjects]
    sizes = predictions.groupby(["subject", "fold", "model"]).size().groupby("subject").mean()
    ps = [
        resampled_t((each[MODELS[0]] - each[MODELS[1]]).to_numpy(), 0.2, sizes[name])
        for name, each in zip(edges.subjects, own, strict=True)
    ]
    n_significant = edges.significant.sum(axis=1)
    return pd.DataFrame({"subject": edges.subjects}).assign(
        **{name: [each[name].mean() for each in own] for name in MODELS},
        q=false_discovery_control(ps),
        significant_edges=n_significant,
        overlap=(edges.significant & edges.important).sum(axis=1)
        / np.where(n_significant, n_significant, np.nan),
    )
