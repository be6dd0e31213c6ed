"""From the results of the fits to a benchmark's tables."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xxhash
from scipy.special import softmax

from neurofm.data.trials import SESSION, Trials
from neurofm.errors import InputError, joined
from neurofm.evaluation.cache import FitResult, Tried
from neurofm.evaluation.controls import could_see
from neurofm.evaluation.experiment import Experiment, Fit
from neurofm.evaluation.guessing import Guessing
from neurofm.evaluation.methods import methods_rows
from neurofm.evaluation.pooling import by_recording, correlation_terms, pooled
from neurofm.evaluation.quality import SessionQuality
from neurofm.models.metadata import ModelMetadata
from neurofm.parallel import progress
from neurofm.preprocessing.channels import estimated_channels, trial_channels
from neurofm.results.metrics import all_scores, chance, main_metric, transfer_rate
from neurofm.results.search import as_text
from neurofm.results.tables import Tables, joined_tables
from neurofm.signal import Array

log = logging.getLogger(__name__)

Results = Mapping[str, FitResult | str]
"""Each fit's result by its key, or why it failed."""

_NEED_EVERY_CLASS = ("balanced_accuracy", "kappa", "itr")


def benchmark_tables(
    fits: Sequence[Fit],
    results: Results,
    tracebacks: Mapping[str, Path],
    controls: Sequence[Fit] = (),
    failed: Sequence[Mapping[str, Any]] = (),
) -> Tables:
    """A benchmark's tables.

    Args:
        tracebacks: The file that tells more of each error that is not neurofm's own.
        failed: The rows of the tasks that have no fits.
    """
    experiments = dict.fromkeys(fit.experiment for fit in fits)
    parts = [_fold_tables([*alike]) for _, alike in groupby(experiments, lambda each: each.trials)]
    probes: dict[Trials, dict[str, Any]] = {}
    for fit in controls:
        probes.setdefault(fit.experiment.trials, {})[fit.name] = fit.metadata
    quality_of = cache(SessionQuality)
    runs = groupby([*fits, *controls], lambda fit: (fit.experiment, fit.name, fit.seed))
    for own in progress([list(alike) for _, alike in runs], desc="Scoring"):
        fit, found = own[0], _model_tables(own, results, quality_of(own[0].experiment))
        if fit.candidate.control:
            found = {"controls": found["results"].assign(could_see="")}
        elif "results" in found:
            others = probes.get(trials := fit.experiment.trials, {}).items()
            models = {id(each.metadata): each.metadata for each in own if each.metadata}.values()
            names = (n for n, probe in others if any(could_see(m, probe, trials) for m in models))
            found["results"]["could_see"] = " ".join(names)
        parts.append(found)
    tables = joined_tables([*parts, {"results": pd.DataFrame(failed)}])
    if "controls" in tables:
        tables["controls"] = tables["controls"].reindex(columns=tables["results"].columns)
        for row in tables["controls"].query("error != ''").drop_duplicates("model").itertuples():
            log.warning("The control %s could not run: %s", row.model, row.error)
    errors = tables["results"].query("error != ''").drop_duplicates(["model", "task"])
    more = {error: f"{error}. The traceback is in {path}." for error, path in tracebacks.items()}
    errors = errors.replace({"error": more})
    if tables["results"]["score"].isna().all():
        raise InputError(
            " ".join(
                f"{row.model} failed on {row.task}: {row.error}" for row in errors.itertuples()
            )
        )
    told = {fit.error for fit in fits} | {row["error"] for row in failed}  # before any fit
    for row in errors[~errors["error"].isin(told)].itertuples():
        log.warning("%s failed on %s: %s", row.model, row.task, row.error)
    if "learning" in tables:
        points = tables["learning"].query("error != ''").drop_duplicates(["model", "limit", "size"])
        for row in points[~points["model"].isin(errors["model"])].itertuples():
            log.warning("%s failed at %s %s: %s", row.model, row.size, row.limit, row.error)
    return tables


def _model_tables(fits: Sequence[Fit], found: Results, quality: SessionQuality) -> Tables:
    """The tables of one model, experiment and seed, whose `fits` are in the order of the folds."""
    experiment, trials = fits[0].experiment, fits[0].experiment.trials
    names: dict[str, Any] = _names(experiment) | {"model": fits[0].name, "seed": fits[0].seed}
    outcomes = [fit.error or found[fit.key] for fit in fits]
    results = pd.DataFrame(_session_rows(fits, outcomes, quality)).assign(**names)
    done = [
        (f, each) for f, each in zip(fits, outcomes, strict=True) if isinstance(each, FitResult)
    ]
    tables = {}
    if done and (trials.task.regression or not experiment.curve):
        predictions = _predictions(done).assign(**names)
        tables = {"predictions": predictions, "search": _search(done).assign(**names)}
        results = results.join(pooled("window", predictions, trials), on="dataset")
        if trials.task.kind.labels_recordings:
            tables["recordings"] = recordings = by_recording(predictions, trials)
            results = results.join(pooled("recording", recordings, trials), on="dataset")
        if trials.task.regression and len(done) == len(fits):
            results = _with_correlations(results, predictions, experiment)
    if experiment.curve:
        return {"learning": results.assign(limit=experiment.curve[0], size=experiment.curve[1])}
    if not fits[0].seed and not fits[0].candidate.control:
        tables["methods"] = pd.DataFrame(methods_rows(fits)).assign(**names).drop(columns="seed")
    return tables | {"results": results}


def _with_correlations(
    results: pd.DataFrame, predictions: pd.DataFrame, experiment: Experiment
) -> pd.DataFrame:
    """A regression's rows, with every correlation taken over what the model could not know."""
    columns = {
        name: experiment.centred(predictions[name].to_numpy()) for name in ("label", "prediction")
    }
    windows = predictions.assign(**columns)
    recordings = by_recording(windows, experiment.trials)
    for level, table in (("window", windows), ("recording", recordings)):
        name = f"{level}_pearson_r"
        results[name] = results["dataset"].map(pooled(level, table, experiment.trials)[name])
    terms = correlation_terms(recordings).reindex(pd.MultiIndex.from_frame(results[SESSION]))
    return results.assign(score=terms.to_numpy())


def _names(experiment: Experiment) -> dict[str, Any]:
    task = experiment.trials.task.name
    return {"task": task, "protocol": experiment.name, "target_data": experiment.target_data}


def _session_rows(
    fits: Sequence[Fit], outcomes: Sequence[FitResult | str], quality: SessionQuality
) -> Iterator[dict[str, Any]]:
    """A session gets the mean of its folds, as in MOABB, unless they follow in time."""
    experiment, candidate = fits[0].experiment, fits[0].candidate
    trials, folds, sessions = experiment.trials, experiment.folds, experiment.sessions
    y, seen = trials.table["y"].to_numpy(), experiment.seen_by(candidate)
    rows = {
        who: np.concatenate([folds[n].test[at] for n, at in each]) for who, each in sessions.items()
    }
    # Where a subject has one label, as in TUAB, they have an accuracy but no ROC curve.
    # Where only some lack a class, as with seizures, those count in the pooled scores alone.
    lacking = [np.ptp(y[each]) == 0 and not trials.task.regression for each in rows.values()]
    one_sided = any(lacking) if trials.task.kind.labels_recordings else all(lacking)
    metric = "accuracy" if one_sided else main_metric(len(trials.classes))
    # A recording's windows may be nearly all of one class, which guessing cannot know.
    uneven = one_sided or (trials.task.is_tiled and metric == "accuracy")
    guessing = _majority_share(trials, np.concatenate(list(rows.values()))) if uneven else None
    unseen = None if candidate.model.seen.unnamed else False
    positions, people = (trials.table[name].to_numpy() for name in ("recording", "person"))
    first_ids = trials.table.groupby(["dataset", "person"])["subject"].min()
    guesses = Guessing(experiment)
    digest = cache(lambda numbers: _digest(trials, [folds[n] for n in numbers]))
    n_labelled = [len(fold.labelled) for fold in folds]
    for who, parts in sessions.items():
        own, fit = np.unique(rows[who]), fits[parts[0][0]]
        scores = _scores(experiment, [(n, outcomes[n], at) for n, at in parts], metric)
        level = guessing or chance(y[own], metric)
        yield {
            **dict(zip(SESSION, who, strict=True)),
            **{k: v for k, v in scores.items() if not (one_sided and k in _NEED_EVERY_CLASS)},
            "metric": metric,
            "n_train": round(np.mean([n_labelled[n] for n, _ in parts])),
            "n_test": round(len(rows[who]) / (1 if experiment.protocol.in_time else len(parts))),
            "chance": level,
            **guesses.columns([folds[n].test[at] for n, at in parts], metric, level),
            "person": first_ids[who[0], people[own[0]]],
            "trained_on": _nearest_training(fit, folds[parts[0][0]].train, own[0]),
            "shuffled": experiment.protocol.shuffled,
            "left_out": joined(experiment.left_out, most=3),
            "kind": candidate.kind,
            "twin": candidate.twin,
            **_channel_counts(fit.metadata, trials, np.unique(positions[own])),
            **quality.columns(own, tuple(n for n, _ in parts)),
            "subject_seen": people[own[0]] in seen or unseen,
            "other_labels": candidate.has_had_labels,
            "simulated": trials.infos[positions[own[0]]].simulated,
            "folds": digest(tuple(n for n, _ in parts)),
        }


def _nearest_training(fit: Fit, train: Array, scored: int) -> str:
    """Whether a model learned from a scored trial's `session`, its `person`, or only `others`."""
    table = fit.experiment.trials.table
    if fit.experiment.protocol.trains_on_others or fit.candidate.model.config.is_zero_shot:
        return "others"
    sessions = table["session"].iloc[train]
    return "session" if (sessions == table["session"].iloc[scored]).any() else "person"


def _channel_counts(
    metadata: ModelMetadata | None, trials: Trials, positions: Array
) -> dict[str, int]:
    """How many channels a model takes, and how many of those some recordings did not measure."""
    if metadata is None:
        return {"n_channels": 0}
    recipe, infos = metadata.model.recipe, [trials.infos[n] for n in positions]
    estimated = len(estimated_channels(recipe, infos))
    count = min(len(trial_channels(info, recipe)) for info in infos)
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
    chosen = Counter(" ".join(f"{k}={v}" for k, v in each.chosen.items()) for _, each, _ in done)
    facts = _mean([each.costs for _, each, _ in done]) | {"chosen": chosen.most_common(1)[0][0]}
    if trials.task.regression:  # its score needs the other subjects' too
        return {"score": np.nan, **facts}
    y = trials.table["y"].to_numpy()
    pairs = [(y[experiment.folds[number].test[at]], each.scores[at]) for number, each, at in done]
    if experiment.protocol.in_time:
        pairs = [(np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs]))]
    means = _mean([all_scores(*pair) for pair in pairs])
    seconds = float(np.concatenate([each.seconds[at] for _, each, at in done]).mean())
    return {
        "score": means[metric],
        **{name: value for name, value in means.items() if name != "roc_auc"},
        "itr": transfer_rate(means["balanced_accuracy"], len(trials.classes), seconds),
        "decision_seconds": seconds,
        **facts,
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
    return table[SESSION].assign(
        trial=rows,
        path=np.array([info.path for info in trials.infos], object)[positions],
        onset=table["onset"] / np.array([info.sfreq for info in trials.infos])[positions],
        label=table["value"]
        if trials.task.regression
        else np.array(trials.classes, object)[table["y"]],
    )


def _predictions(done: Sequence[tuple[Fit, FitResult]]) -> pd.DataFrame:
    trials, tests = done[0][0].experiment.trials, [fit.fold.test for fit, _ in done]
    scores = np.concatenate([outcome.scores for _, outcome in done])
    folds = np.repeat([fit.fold_number for fit, _ in done], [len(each) for each in tests])
    table = _trial_table(trials, np.concatenate(tests)).assign(fold=folds)
    if trials.task.regression:
        return table.assign(prediction=scores[:, 0])
    chances = softmax(scores, axis=1).T
    return table.assign(
        prediction=np.array(trials.classes, object)[scores.argmax(axis=1)],
        **{f"p_{name}": column for name, column in zip(trials.classes, chances, strict=True)},
    )


def _search(done: Sequence[tuple[Fit, FitResult]]) -> pd.DataFrame:
    """Every choice of `--search`; or with none, every one from a model's own lists."""
    rows = []
    for fit, outcome in done:
        dataset = fit.experiment.trials.table["dataset"].iloc[fit.fold.test[0]]
        own = search_rows(outcome.tried) if outcome.tried else _rows_of_lists(outcome)
        rows += [{"dataset": dataset, "fold": fit.fold_number} | row for row in own]
    return pd.DataFrame(rows)


def search_rows(tried: Sequence[Tried]) -> list[dict[str, Any]]:
    """The rows of search.csv for one fold's `--search`, with a column for each key."""
    best = np.nanargmax([each.score for each in tried])
    return [
        {"settings": json.dumps(settings), "score": score, "best": place == best, "asked": True}
        | {"error": error, "idle": " ".join(idle)}
        | {key: as_text(value) for key, value in settings.items()}
        for place, (settings, score, error, idle) in enumerate(tried)
    ]


def _rows_of_lists(outcome: FitResult) -> Iterator[dict[str, Any]]:
    """A choice that a step made by itself has no score."""
    for settings, score in outcome.search or [({}, np.nan)] * bool(outcome.chosen):
        yield {
            "settings": json.dumps(outcome.chosen | settings),
            "score": score,
            "best": settings.items() <= outcome.chosen.items(),
            "asked": False,
        }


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
        pool=pool, task=trials.task.name, spoilt=trials.table["spoilt"]
    )
    return {"folds": pd.DataFrame(folds), "trials": listed}


def _ranges(rows: Array) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    return " ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
