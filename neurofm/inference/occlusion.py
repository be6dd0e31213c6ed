"""What a fitted model loses when a channel, a band or a stretch of time is hidden from it.

A part is hidden by swapping in the same part of another trial. Zeros would be an input that the
model has never seen, and that alone can cost it its score.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import fft

from neurofm.data.cutting import check_input, cut_trials
from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Estimator
from neurofm.parallel import progress
from neurofm.results.metrics import main_metric, main_score
from neurofm.signal import Array

_EDGES = (0, 4, 8, 13, 20, 30, 45, np.inf)  # Hz
_N_STRETCHES, _N_SWAPS, _MOST_TRIALS, _OF_A_SESSION = 8, 3, 2000, 40

Hide = Callable[[Array, Array], Array]
"""From trials and their partners, the trials with one part taken from the partners."""


def occlusion_costs(estimator: Estimator, trials: Trials, seed: int) -> pd.DataFrame:
    """A row for each part: its `kind`, `name`, `start` and `stop`, and its `cost` in the score."""
    info, spec = estimator.info, estimator.input.for_new(trials.infos[0])
    montage = spec.preprocessor(trials.infos[0]).montage
    if spec.recipe.keeps_montage:  # every trial gets the first recording's cap
        recipe = spec.recipe.replace(channels=montage.channels, fill="head-model")
        spec = spec.replace(recipe=recipe, takes_whole_caps=False, **montage._asdict())
    if not set(trials.classes) <= set(info.classes):
        raise InputError(f"The model has the classes {joined(info.classes)}, not the task's.")
    if abs((n_times := trials.extent(info.sfreq)[1]) - info.n_times) > 1:
        raise InputError(f"The model takes {info.n_times} samples, and the task has {n_times}.")
    check_input(trials, spec)
    rows = _sampled(trials.table, random := np.random.default_rng(seed))
    X, y = cut_trials(trials, spec, rows), trials.targets[rows]
    columns = [info.classes.index(name) for name in trials.classes]
    sessions = trials.table.iloc[rows].groupby(["dataset", "subject", "session"]).indices
    # Within a session only the label changes, unless a session has just one.
    mixed = all(np.ptp(y[own]) for own in sessions.values()) and not trials.task.is_tiled
    swaps = np.tile(np.arange(len(y)), (_N_SWAPS, 1))
    for own in sessions.values() if mixed else [np.arange(len(y))]:
        swaps[:, own] = random.permuted(swaps[:, own], axis=1)
    parts = list(_parts(montage.channels, estimator, trials.window[0]))
    scores = np.empty((1 + len(parts), _N_SWAPS, len(y), len(columns)))
    for own in progress(list(sessions.values()), desc="Hiding"):
        estimator.adapt(estimator.on_cap(X[own], montage))

        def decide(signals: Array) -> Array:
            return estimator.decide(estimator.on_cap(signals, montage)).scores[:, columns]

        scores[0][:, own] = decide(X[own])
        for place, (*_, hide) in enumerate(parts, start=1):
            scores[place][:, own] = [decide(hide(X[own], X[swap[own]])) for swap in swaps]
    whole, *hidden = (np.mean([main_score(y, each) for each in part]) for part in scores)
    table = pd.DataFrame([part[:4] for part in parts], columns=["kind", "name", "start", "stop"])
    metric = main_metric(len(columns))
    return table.assign(cost=whole - np.array(hidden), score=whole, metric=metric)


def _sampled(table: pd.DataFrame, random: np.random.Generator) -> Array:
    """The rows to use: as many of each class, from sessions full enough to be aligned on."""
    if len(table) <= _MOST_TRIALS:
        return np.arange(len(table))
    rows = table.reset_index(drop=True).sample(frac=1, random_state=random)
    sessions = rows.groupby(["dataset", "subject", "session"], sort=False).ngroup()
    turns = rows.groupby([sessions, "y"]).cumcount() // _OF_A_SESSION
    ordered = rows.iloc[np.lexsort((sessions, turns))]
    return np.sort(ordered.groupby("y").head(_MOST_TRIALS // table["y"].nunique()).index)


def _parts(
    channels: tuple[str, ...], estimator: Estimator, first: float
) -> Iterator[tuple[str, str, float, float, Hide]]:
    info, bands = estimator.info, estimator.input.recipe.bands
    for row, name in enumerate(channels):  # in each band of a filter bank
        place = np.s_[:, row :: len(channels)]
        yield "channel", name, np.nan, np.nan, partial(_swapped, place)
    lowest = min(low or 0 for low, _ in bands)
    highest = min(max(high or np.inf for _, high in bands), info.sfreq / 2)
    hertz = np.arange(info.n_times) * info.sfreq / (2 * info.n_times)  # of the cosine transform
    for low, high in pairwise(np.unique(np.clip(_EDGES, lowest, highest)).tolist()):
        inside = ((hertz >= low) | (low == lowest)) & ((hertz < high) | (high == highest))
        yield "band", f"{low:g} to {high:g} Hz", low, high, partial(_swapped_band, inside)
    edges = np.unique(np.linspace(0, info.n_times, _N_STRETCHES + 1).astype(int)).tolist()
    for begin, end in pairwise(edges):
        start, stop = first + begin / info.sfreq, first + end / info.sfreq
        hide = partial(_swapped, np.s_[..., begin:end])
        yield "time", f"{start:.2f} to {stop:.2f} s", start, stop, hide


def _swapped(place: object, trials: Array, partners: Array) -> Array:
    changed = trials.copy()
    changed[place] = partners[place]  # type: ignore[call-overload]
    return changed


def _swapped_band(inside: Array, trials: Array, partners: Array) -> Array:
    return trials + fft.idct(inside * fft.dct(partners - trials))
