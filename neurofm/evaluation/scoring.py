"""From the jobs' outcomes to a benchmark's tables."""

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

from neurofm.data.cutting import estimated_channels
from neurofm.data.trials import Trials
from neurofm.decoders.card import Card
from neurofm.errors import InputError
from neurofm.evaluation.design import Condition
from neurofm.evaluation.jobs import Job, Slot
from neurofm.evaluation.outcomes import Outcome
from neurofm.evaluation.plan import Plan
from neurofm.results.metrics import all_scores, chance, main_metric, transfer_rate
from neurofm.results.tables import Tables, joined_tables
from neurofm.signal import Array

log = logging.getLogger(__name__)

Fits = Sequence[tuple[Slot, Outcome | str]]
_SESSION = ["dataset", "subject", "session"]
_NEED_EVERY_CLASS = ("balanced_accuracy", "kappa", "itr")


def benchmark_tables(
    slots: Mapping[Plan, Sequence[Slot]],
    outcomes: Mapping[str, Outcome | str],
    tracebacks: Mapping[str, Path],
) -> Tables:
    """`tracebacks` has the file that tells more of each error that is not neurofm's own."""
    parts = []
    for plan, own in slots.items():
        parts.append(_fold_tables(plan))
        for _, alike in groupby(own, lambda slot: (slot.model, slot.condition)):
            fits = [(s, outcomes[s.job.key] if isinstance(s.job, Job) else s.job) for s in alike]
            for seed in sorted({slot.seed for slot, _ in fits}):
                parts.append(_model_tables(plan, [fit for fit in fits if fit[0].seed == seed]))
    tables = joined_tables(parts)
    errors = tables["results"].query("error != ''").drop_duplicates("model")
    more = {error: f"{error}. The traceback is in {path}." for error, path in tracebacks.items()}
    errors = errors.replace({"error": more})
    if tables["results"]["score"].isna().all():
        raise InputError(
            " ".join(f"{row.model} failed: {row.error}" for row in errors.itertuples())
        )
    refused = {name for plan in slots for name, c in plan.cards.items() if isinstance(c, str)}
    for row in errors[~errors["model"].isin(refused)].itertuples():  # the others were told at once
        log.warning("%s failed: %s", row.model, row.error)
    if "learning" in tables:
        points = tables["learning"].query("error != ''").drop_duplicates(["model", "limit", "size"])
        for row in points[~points["model"].isin(errors["model"])].itertuples():
            log.warning("%s failed at %s %s: %s", row.model, row.size, row.limit, row.error)
    return tables


def _model_tables(plan: Plan, fits: Fits) -> Tables:
    """Those of one model, condition and seed, whose `fits` are in the order of the folds."""
    slot, condition = fits[0][0], fits[0][0].condition
    names: dict[str, Any] = _names(plan, condition) | {"model": slot.model, "seed": slot.seed}
    results = pd.DataFrame(_session_rows(plan, fits)).assign(**names)
    if condition.curve:
        return {"learning": results.assign(limit=condition.curve[0], size=condition.curve[1])}
    done = [(slot, outcome) for slot, outcome in fits if isinstance(outcome, Outcome)]
    tables = {"results": results}
    if done:
        predictions = pd.concat([_predictions(plan.trials, *fit) for fit in done]).assign(**names)
        tables |= {"predictions": predictions, "search": _search(plan.trials, done).assign(**names)}
        if plan.trials.task.paradigm == "recording":
            tables["recordings"], pooled = _by_recording(predictions, plan.trials.classes)
            tables["results"] = results.join(pooled, on="dataset")
    return tables


def _names(plan: Plan, condition: Condition) -> dict[str, Any]:
    return {
        "task": plan.trials.task.name,
        "protocol": condition.name,
        "target_data": condition.target_data,
    }


def _session_rows(plan: Plan, fits: Fits) -> Iterator[dict[str, Any]]:
    """A session gets the mean of its folds, as in MOABB, unless they follow in time."""
    trials, slot = plan.trials, fits[0][0]
    table, folds, card = trials.table, slot.condition.folds, plan.cards[slot.model]
    y, sessions = table["y"].to_numpy(), slot.condition.sessions
    rows = {
        who: np.concatenate([folds[n].test[at] for n, at in each]) for who, each in sessions.items()
    }
    # Where a subject has one label, as in TUAB, they have an accuracy but no ROC curve.
    one_sided = trials.task.paradigm == "recording" and any(
        np.ptp(y[each]) == 0 for each in rows.values()
    )
    metric = "accuracy" if one_sided else main_metric(len(trials.classes))
    guessing = _majority_share(trials, np.concatenate(list(rows.values()))) if one_sided else None
    unknown = plan.contenders[slot.model].model.seen.unnamed
    for who, parts in sessions.items():
        first = table.iloc[rows[who][0]]
        scores = _scores(trials, slot.condition, [(*fits[n], at) for n, at in parts], metric)
        yield {
            **dict(zip(_SESSION, who, strict=True)),
            **{k: v for k, v in scores.items() if not (one_sided and k in _NEED_EVERY_CLASS)},
            "metric": metric,
            "n_train": round(np.mean([len(folds[n].labelled) for n, _ in parts])),
            "n_test": round(
                len(rows[who]) / (1 if slot.condition.protocol.in_time else len(parts))
            ),
            "chance": guessing or chance(y[np.unique(rows[who])], metric),
            "kind": plan.contenders[slot.model].kind,
            **_channel_counts(card, trials, rows[who]),
            "subject_seen": first["person"] in plan.seen[slot.model]
            or (None if unknown else False),
            "simulated": trials.infos[first["recording"]].simulated,
            "folds": _digest(trials, [folds[n] for n, _ in parts]),
        }


def _channel_counts(card: Card | str, trials: Trials, rows: Array) -> dict[str, int]:
    """How many channels a model takes, and how many of those these trials did not measure."""
    if isinstance(card, str):
        return {"n_channels": 0}
    positions = np.unique(trials.table["recording"].to_numpy()[rows])
    estimated = len(estimated_channels(card.model.recipe, (trials.infos[n] for n in positions)))
    count = len(card.channels)
    return {"n_channels": count, "n_measured": count - estimated, "n_estimated": estimated}


def _majority_share(trials: Trials, rows: Array) -> float:
    """The mean over subjects that always naming one class would score."""
    table = trials.table.iloc[rows]
    shares = pd.crosstab([table["person"], table["session"]], table["y"], normalize="index")
    return float(shares.groupby(level="person").mean().mean().max())


def _scores(
    trials: Trials,
    condition: Condition,
    parts: Sequence[tuple[Slot, Outcome | str, Array]],
    metric: str,
) -> dict[str, Any]:
    done = [(slot, each, at) for slot, each, at in parts if isinstance(each, Outcome)]
    if len(done) < len(parts):
        return {
            "score": np.nan,
            "error": next(each for _, each, _ in parts if isinstance(each, str)),
        }
    y = trials.table["y"].to_numpy()
    pairs = [(y[condition.folds[slot.number].test[at]], each.scores[at]) for slot, each, at in done]
    if condition.protocol.in_time:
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


def _predictions(trials: Trials, slot: Slot, outcome: Outcome) -> pd.DataFrame:
    chances = softmax(outcome.scores, axis=1).T
    return _trial_table(trials, slot.condition.folds[slot.number].test).assign(
        fold=slot.number,
        prediction=np.array(trials.classes, object)[outcome.scores.argmax(axis=1)],
        **{f"p_{name}": column for name, column in zip(trials.classes, chances, strict=True)},
    )


def _search(trials: Trials, done: Sequence[tuple[Slot, Outcome]]) -> pd.DataFrame:
    """Every choice that a nested search tried. One that a step made by itself has no score."""
    rows = []
    for slot, outcome in done:
        dataset = trials.table["dataset"].iloc[slot.condition.folds[slot.number].test[0]]
        for settings, score in outcome.search or [({}, np.nan)] * bool(outcome.chosen):
            chosen = settings.items() <= outcome.chosen.items()
            rows.append(
                (dataset, slot.number, json.dumps(outcome.chosen | settings), score, chosen)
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


def _fold_tables(plan: Plan) -> Tables:
    """`folds` lists trials by their numbers in `trials`, within the same `pool` of data sets."""
    trials = plan.trials
    pool = "+".join(trials.table["dataset"].unique())
    folds = [
        {"pool": pool, **_names(plan, condition), "fold": number}
        | {name: _ranges(rows) for name, rows in fold._asdict().items()}
        for condition in plan.conditions
        if not condition.curve
        for number, fold in enumerate(condition.folds)
    ]
    listed = _trial_table(trials, np.arange(len(trials.table))).assign(
        pool=pool, task=trials.task.name
    )
    return {"folds": pd.DataFrame(folds), "trials": listed}


def _ranges(rows: Array) -> str:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
    return " ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
