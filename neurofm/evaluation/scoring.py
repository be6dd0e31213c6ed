"""From the results of the fits to a benchmark's tables."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xxhash
from scipy.special import softmax

from neurofm.checkpoints.metadata import ModelMetadata
from neurofm.data.cutting import estimated_channels, trial_channels
from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.evaluation.cache import FitResult
from neurofm.evaluation.plan import Experiment, Fit
from neurofm.results.metrics import all_scores, chance, main_metric, transfer_rate
from neurofm.results.tables import Tables, joined_tables
from neurofm.signal import Array

log = logging.getLogger(__name__)

Results = Mapping[str, FitResult | str]
"""Each fit's result by its key, or why it failed."""

_SESSION = ["dataset", "subject", "session"]
_NEED_EVERY_CLASS = ("balanced_accuracy", "kappa", "itr")


def benchmark_tables(
    fits: Sequence[Fit], results: Results, tracebacks: Mapping[str, Path]
) -> Tables:
    """`tracebacks` has the file that tells more of each error that is not neurofm's own."""
    experiments = dict.fromkeys(fit.experiment for fit in fits)
    parts = [_fold_tables([*alike]) for _, alike in groupby(experiments, lambda each: each.trials)]
    for _, alike in groupby(fits, lambda fit: (fit.experiment, fit.name, fit.seed)):
        parts.append(_model_tables(list(alike), results))
    tables = joined_tables(parts)
    errors = tables["results"].query("error != ''").drop_duplicates("model")
    more = {error: f"{error}. The traceback is in {path}." for error, path in tracebacks.items()}
    errors = errors.replace({"error": more})
    if tables["results"]["score"].isna().all():
        raise InputError(
            " ".join(f"{row.model} failed: {row.error}" for row in errors.itertuples())
        )
    refused = {fit.name for fit in fits if fit.error}
    for row in errors[~errors["model"].isin(refused)].itertuples():  # the others were told at once
        log.warning("%s failed: %s", row.model, row.error)
    if "learning" in tables:
        points = tables["learning"].query("error != ''").drop_duplicates(["model", "limit", "size"])
        for row in points[~points["model"].isin(errors["model"])].itertuples():
            log.warning("%s failed at %s %s: %s", row.model, row.size, row.limit, row.error)
    return tables


def _model_tables(fits: Sequence[Fit], found: Results) -> Tables:
    """The tables of one model, experiment and seed, whose `fits` are in the order of the folds."""
    experiment, trials = fits[0].experiment, fits[0].experiment.trials
    names: dict[str, Any] = _names(experiment) | {"model": fits[0].name, "seed": fits[0].seed}
    outcomes = [fit.error or found[fit.key] for fit in fits]
    results = pd.DataFrame(_session_rows(fits[0], outcomes)).assign(**names)
    if experiment.curve:
        return {"learning": results.assign(limit=experiment.curve[0], size=experiment.curve[1])}
    done = [
        (f, each) for f, each in zip(fits, outcomes, strict=True) if isinstance(each, FitResult)
    ]
    tables = {"results": results}
    if done:
        predictions = pd.concat([_predictions(*each) for each in done]).assign(**names)
        tables |= {"predictions": predictions, "search": _search(done).assign(**names)}
        if trials.task.paradigm == "recording":
            tables["recordings"], pooled = _by_recording(predictions, trials.classes)
            tables["results"] = results.join(pooled, on="dataset")
    return tables


def _names(experiment: Experiment) -> dict[str, Any]:
    task = experiment.trials.task.name
    return {"task": task, "protocol": experiment.name, "target_data": experiment.target_data}


def _session_rows(fit: Fit, outcomes: Sequence[FitResult | str]) -> Iterator[dict[str, Any]]:
    """A session gets the mean of its folds, as in MOABB, unless they follow in time."""
    experiment, candidate = fit.experiment, fit.candidate
    trials, folds, sessions = experiment.trials, experiment.folds, experiment.sessions
    y, seen = trials.table["y"].to_numpy(), experiment.seen_by(candidate)
    rows = {
        who: np.concatenate([folds[n].test[at] for n, at in each]) for who, each in sessions.items()
    }
    # Where a subject has one label, as in TUAB, they have an accuracy but no ROC curve.
    one_sided = trials.task.paradigm == "recording" and any(
        np.ptp(y[each]) == 0 for each in rows.values()
    )
    metric = "accuracy" if one_sided else main_metric(len(trials.classes))
    guessing = _majority_share(trials, np.concatenate(list(rows.values()))) if one_sided else None
    unseen = None if candidate.model.seen.unnamed else False
    for who, parts in sessions.items():
        first = trials.table.iloc[rows[who][0]]
        scores = _scores(experiment, [(n, outcomes[n], at) for n, at in parts], metric)
        yield {
            **dict(zip(_SESSION, who, strict=True)),
            **{k: v for k, v in scores.items() if not (one_sided and k in _NEED_EVERY_CLASS)},
            "metric": metric,
            "n_train": round(np.mean([len(folds[n].labelled) for n, _ in parts])),
            "n_test": round(len(rows[who]) / (1 if experiment.protocol.in_time else len(parts))),
            "chance": guessing or chance(y[np.unique(rows[who])], metric),
            "kind": candidate.kind,
            **_channel_counts(fit.metadata, trials, rows[who]),
            "subject_seen": first["person"] in seen or unseen,
            "simulated": trials.infos[first["recording"]].simulated,
            "folds": _digest(trials, [folds[n] for n, _ in parts]),
        }


def _channel_counts(metadata: ModelMetadata | None, trials: Trials, rows: Array) -> dict[str, int]:
    """How many channels a model takes, and how many of those these trials did not measure."""
    if metadata is None:
        return {"n_channels": 0}
    positions = np.unique(trials.table["recording"].to_numpy()[rows])
    estimated = len(estimated_channels(metadata.model.recipe, (trials.infos[n] for n in positions)))
    recipe = metadata.model.recipe
    count = min(len(trial_channels(trials.infos[n], recipe)) for n in positions)
    return {"n_channels": count, "n_measured": count - estimated, "n_estimated": estimated}


def _majority_share(trials: Trials, rows: Array) -> float:
    """The mean over subjects that always naming one class would score."""
    table = trials.table.iloc[rows]
    shares = pd.crosstab([table["person"], table["session"]], table["y"], normalize="index")
    return float(shares.groupby(level="person").mean().mean().max())


def _scores(
    experiment: Experiment, parts: Sequence[tuple[int, FitResult | str, Array]], metric: str
) -> dict[str, Any]:
    """One session's scores. `parts` has each fold's number, its result and the session's places."""
    trials = experiment.trials
    done = [(number, each, at) for number, each, at in parts if isinstance(each, FitResult)]
    if len(done) < len(parts):
        return {
            "score": np.nan,
            "error": next(each for _, each, _ in parts if isinstance(each, str)),
        }
    y = trials.table["y"].to_numpy()
    pairs = [(y[experiment.folds[number].test[at]], each.scores[at]) for number, each, at in done]
    if experiment.protocol.in_time:
        pairs = [(np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs]))]
    means = _mean([all_scores(*pair) for pair in pairs]) | _mean(
        [each.costs for _, each, _ in done]
    )
    seconds = float(np.concatenate([each.seconds[at] for _, each, at in done]).mean())
    chosen = Counter(" ".join(f"{k}={v}" for k, v in each.chosen.items()) for _, each, _ in done)
    return {
        "score": means[metric],
        **{name: value for name, value in means.items() if name != "roc_auc"},
        "itr": transfer_rate(means["balanced_accuracy"], len(trials.classes), seconds),
        "decision_seconds": seconds,
        "chosen": chosen.most_common(1)[0][0],
    }


def _mean(rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def _digest(trials: Trials, folds: Sequence[Any]) -> str:
    """Equal for two results only if they had the same folds of the same trials."""
    prints = np.array([int(item.fingerprint[:15] or "0", 16) for item in trials.items])
    facts = np.stack([prints[trials.table["recording"]], trials.table["onset"]], axis=1)
    parts = [facts[rows].tobytes() for fold in folds for rows in fold]
    return "f" + xxhash.xxh3_64_hexdigest(b"|".join([repr(trials.window).encode(), *parts]))[:7]


def _trial_table(trials: Trials, rows: Array) -> pd.DataFrame:
    table = trials.table.iloc[rows]
    positions = table["recording"].to_numpy()
    return table[_SESSION].assign(
        trial=rows,
        path=np.array([info.path for info in trials.infos], object)[positions],
        onset=table["onset"] / np.array([info.sfreq for info in trials.infos])[positions],
        label=np.array(trials.classes, object)[table["y"]],
    )


def _predictions(fit: Fit, outcome: FitResult) -> pd.DataFrame:
    trials = fit.experiment.trials
    chances = softmax(outcome.scores, axis=1).T
    return _trial_table(trials, fit.fold.test).assign(
        fold=fit.fold_number,
        prediction=np.array(trials.classes, object)[outcome.scores.argmax(axis=1)],
        **{f"p_{name}": column for name, column in zip(trials.classes, chances, strict=True)},
    )


def _search(done: Sequence[tuple[Fit, FitResult]]) -> pd.DataFrame:
    """Every choice that a nested search tried. One that a step made by itself has no score."""
    rows = []
    for fit, outcome in done:
        dataset = fit.experiment.trials.table["dataset"].iloc[fit.fold.test[0]]
        for settings, score in outcome.search or [({}, np.nan)] * bool(outcome.chosen):
            chosen = settings.items() <= outcome.chosen.items()
            rows.append(
                (dataset, fit.fold_number, json.dumps(outcome.chosen | settings), score, chosen)
            )
    return pd.DataFrame(rows, columns=["dataset", "fold", "settings", "score", "best"])


def _by_recording(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each recording's mean probabilities, and each data set's scores over all its subjects."""
    columns = [f"p_{name}" for name in classes]
    keys = [name for name in predictions if name not in (*columns, "trial", "onset", "prediction")]
    recordings = predictions.groupby(keys, sort=False, as_index=False)[columns].mean()
    recordings["prediction"] = np.array(classes, object)[
        recordings[columns].to_numpy().argmax(axis=1)
    ]
    pooled: dict[Any, dict[str, float]] = {}
    for level, table in (("window", predictions), ("recording", recordings)):
        for dataset, rows in table.groupby("dataset"):
            found = all_scores(
                rows["label"].map(classes.index).to_numpy(), rows[columns].to_numpy()
            )
            names = "roc_auc", "balanced_accuracy", "kappa"
            scores = {f"{level}_{name}": found[name] for name in names}
            pooled.setdefault(dataset, {}).update(scores)
    return recordings, pd.DataFrame.from_dict(pooled, orient="index")


def _fold_tables(experiments: Sequence[Experiment]) -> Tables:
    """`folds` lists trials by their numbers in `trials`, within the same `pool` of data sets."""
    trials = experiments[0].trials
    pool = "+".join(trials.table["dataset"].unique())
    folds = [
        {"pool": pool, **_names(experiment), "fold": number}
        | {name: _ranges(rows) for name, rows in fold._asdict().items()}
        for experiment in experiments
        if not experiment.curve
        for number, fold in enumerate(experiment.folds)
    ]
    listed = _trial_table(trials, np.arange(len(trials.table))).assign(
        pool=pool, task=trials.task.name
    )
    return {"folds": pd.DataFrame(folds), "trials": listed}


def _ranges(rows: Array) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    return " ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
