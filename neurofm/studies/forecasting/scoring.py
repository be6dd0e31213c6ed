"""Scoring forecasters on the same windows."""

import operator
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from neurofm.data.selection import StoredRecording
from neurofm.errors import InputError, joined
from neurofm.evaluation.candidates import folder_name
from neurofm.parallel import progress
from neurofm.results.tables import Tables, joined_tables
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.studies.forecasting.baselines import LEVELS, forecast_scores
from neurofm.studies.forecasting.cases import Cases
from neurofm.studies.forecasting.forecasters import Forecaster

_N_EXAMPLES = 3


def named(forecasters: Sequence[Forecaster]) -> dict[str, Forecaster]:
    """Runs of one preset go by their folders' names."""
    counts = Counter(each.name for each in forecasters)
    rows = {
        folder_name(f.model) if f.model and counts[f.name] > 1 else f.name: f for f in forecasters
    }
    if len(rows) < len(forecasters):
        raise InputError(f"Two models are named {counts.most_common(1)[0][0]}. List each once.")
    return rows


def common_recipe(forecasters: Sequence[Forecaster]) -> Recipe:
    """All forecast the same signal, so ours must agree on it."""
    recipes = list(dict.fromkeys(each.model.config.recipe for each in forecasters if each.model))
    if len(recipes) > 1:
        raise InputError(
            f"The models' recipes differ ({recipes[0].difference(recipes[1])}). Score them apart."
        )
    return recipes[0] if recipes else load_recipe("bfm")


def seen_shares(
    forecasters: Mapping[str, Forecaster], items: Sequence[StoredRecording], allow_seen: bool
) -> dict[str, float]:
    """How far into each recording a split by time has trained. Other seen subjects are refused."""
    shares: dict[str, float] = {}
    for name, seen in ((name, each.model.seen) for name, each in forecasters.items() if each.model):
        shares |= {key: max(share, shares.get(key, 0)) for key, share in seen.starts.items()}
        if (people := _wholly_seen(forecasters[name], items)) and not allow_seen:
            raise InputError(
                f"{name} has seen {joined(sorted(subject for _, subject in people))}, so scoring "
                "it on them is not fair. Choose other --subjects, or pass --allow-seen to have "
                "those scores marked."
            )
    return shares


def forecast_tables(
    forecasters: Mapping[str, Forecaster],
    items: Sequence[StoredRecording],
    cases: Cases,
    after: Mapping[str, float],
    n_seeds: int,
) -> Tables:
    by_time = {(item.dataset, item.subject) for item in items if item.fingerprint in after}
    groups: dict[tuple[str, str], list[int]] = {}
    for row, who in enumerate(zip(cases.table["dataset"], cases.table["subject"], strict=True)):
        protocol = "time-split" if who in by_time else "unseen-subjects"
        groups.setdefault((who[0], protocol), []).append(row)
    horizon, parts = cases.horizon, []
    runs = list(product(groups, forecasters, range(n_seeds)))
    for (dataset, protocol), name, seed in progress(runs, desc="Forecasting"):
        rows, forecaster = groups[dataset, protocol], forecasters[name]
        own = Cases(
            cases.table.iloc[rows].reset_index(drop=True), cases.contexts[rows], cases.truth[rows]
        )
        began = time.perf_counter()
        quantiles = forecaster.predict(own, seed, cases)
        seconds = (time.perf_counter() - began) / len(quantiles)
        results = pd.DataFrame(_session_rows(own, quantiles, _wholly_seen(forecaster, items)))
        if forecaster.kind == "pretrained" and (
            not forecaster.model or forecaster.model.seen.unnamed
        ):
            results["subject_seen"] = [seen or None for seen in results["subject_seen"]]
        by_step = [forecast_scores(quantiles[:, k], own.truth[:, k]) for k in range(horizon)]
        given = int(np.isfinite(own.contexts).sum(axis=1).max())
        context = min(given, forecaster.context or given)
        tables = {
            "results": results.assign(
                context=context, predict_seconds=seconds, kind=forecaster.kind
            ),
            "steps": pd.DataFrame(by_step).assign(step=range(1, horizon + 1)),
            **({} if seed else {"examples": _examples(own, quantiles)}),
        }
        names: dict[str, Any] = {
            "dataset": dataset,
            "task": f"forecast-{horizon}",
            "model": name,
            "seed": seed,
            "protocol": protocol,
            "target_data": "none",
        }
        parts.append({key: table.assign(**names) for key, table in tables.items()})
    return joined_tables(parts)


def forecast_table(
    forecasters: Mapping[str, Forecaster], cases: Cases, pool: Cases
) -> pd.DataFrame:
    """A row for each model, channel and step, with the deciles in the signal's units."""
    horizon = cases.horizon
    table = cases.table.loc[cases.table.index.repeat(horizon)]
    steps = np.tile(np.arange(horizon), len(cases.table))
    table = table[["path", "channel"]].assign(
        time=(table["start"] + steps) / table["sfreq"], truth=cases.truth.ravel()
    )
    parts = []
    for name, each in forecasters.items():
        quantiles = each.predict(cases, 0, pool).reshape(-1, len(LEVELS)).T
        columns = {
            f"q{100 * level:.0f}": values for level, values in zip(LEVELS, quantiles, strict=True)
        }
        parts.append(table.assign(model=name, **columns))
    return pd.concat(parts, ignore_index=True)


def _wholly_seen(forecaster: Forecaster, items: Sequence[StoredRecording]) -> set[tuple[str, str]]:
    """As (dataset, subject)."""
    if forecaster.model is None:
        return set()
    seen = forecaster.model.seen
    whole = [item for item in items if item.fingerprint not in seen.starts]
    return {(item.dataset, item.subject) for item in seen.among(whole)}


def _session_rows(
    cases: Cases, quantiles: Array, seen: set[tuple[str, str]]
) -> Iterator[dict[str, Any]]:
    for (subject, session), rows in cases.table.groupby(["subject", "session"]):
        scores = forecast_scores(quantiles[rows.index], truth := cases.truth[rows.index])
        yield {
            "subject": subject,
            "session": session,
            "metric": "crps",
            "score": scores.pop("crps"),
            "n_train": 0,
            "n_test": len(rows),
            "fit_seconds": 0.0,
            **scores,
            "offset": any(map(operator.contains, rows["shifted"], rows["channel"])),
            "subject_seen": (rows["dataset"].iloc[0], subject) in seen,
            "simulated": rows["simulated"].any(),
            "folds": f"f{xxhash.xxh3_64_hexdigest(truth.tobytes())[:7]}",
        }


def _examples(cases: Cases, quantiles: Array) -> pd.DataFrame:
    """A few cases from fixed places, not chosen for how they came out."""
    horizon, parts = cases.horizon, []
    shown = min(2 * horizon, cases.contexts.shape[1])
    for number in np.unique((np.arange(_N_EXAMPLES) * 2 + 1) * len(quantiles) // (2 * _N_EXAMPLES)):
        case = cases.table.iloc[number]
        bands = np.vstack([np.full((shown, 3), np.nan), quantiles[number][:, [0, 4, -1]]])
        table = pd.DataFrame(bands, columns=["low", "median", "high"]).assign(
            time=(case["start"] + np.arange(-shown, horizon)) / case["sfreq"],
            truth=np.concatenate([cases.contexts[number, -shown:], cases.truth[number]]),
        )
        parts.append(table.assign(example=number, subject=case["subject"], channel=case["channel"]))
    return pd.concat(parts)
