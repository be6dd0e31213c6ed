"""Single channels' windows to forecast: a context, and the samples that follow it."""

import logging
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from neurofm.data.order import draws
from neurofm.data.selection import StoredRecording
from neurofm.errors import InputError, joined
from neurofm.preprocessing.cleaning import preprocess
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Recording, RecordingInfo

log = logging.getLogger(__name__)

_FEWEST = 8  # samples in a context
_MOST_OFFSET = 50  # standard deviations


class Cases(NamedTuple):
    """Contexts to forecast from, and what followed them.

    Attributes:
        table: For each: `dataset`, `subject`, `session`, `path`, `channel`, `simulated`, `sfreq`,
            the `start` of the forecast in samples, and the recording's channels that are `shifted`
            far from zero there.
        contexts: (case, time). A short one has NaN before it.
        truth: (case, step). It is NaN past the signal's end.
    """

    table: pd.DataFrame
    contexts: Array
    truth: Array

    @property
    def horizon(self) -> int:
        return self.truth.shape[1]


def with_causal_recipe(item: StoredRecording, recipe: Recipe) -> Recording:
    """No sample after a context may reach it, so the recipe can hold only causal filters."""
    looks_ahead = recipe.filter != "causal" and (recipe.band or recipe.notch or recipe.sfreq)
    if looks_ahead or recipe.zscore or recipe.detrend or recipe.bank:
        raise InputError(
            "A forecast needs a causal recipe, such as bfm: `filter: causal`, with no zscore, "
            "detrend or bank."
        )
    if item.store.recipe == recipe:
        return item.recording()
    if not item.store.recipe.is_raw:
        raise InputError(
            f"{item.store.name} was made with another recipe. Prepare it with --recipe raw."
        )
    try:
        return preprocess(item.recording(), recipe)
    except InputError as error:
        raise InputError(f"Cannot use {item.info().path}: {error}.") from None


def draw_cases(
    items: Sequence[StoredRecording],
    recipe: Recipe,
    lengths: tuple[int, int],
    count: int,
    after: Mapping[str, float],
) -> Cases:
    """`count` cases from each session, spread evenly over its time and at random over channels.

    Args:
        lengths: The context's and the horizon's.
        after: By fingerprint, the share of a recording that no forecast may start in.
    """
    sessions: dict[tuple[str, ...], list[tuple[Recording, int, int]]] = {}
    short = []
    for item in items:
        info = (recording := with_causal_recipe(item, recipe)).info
        starts = _starts(info, *lengths, after.get(item.fingerprint, 0))
        sessions.setdefault((info.dataset, info.subject, info.session), []).extend(
            (recording, *each) for each in starts
        )
        short += [info.path] * (not starts)
    if len(short) == len(items):
        raise InputError(
            f"Every recording is too short: a forecast needs {_FEWEST} continuous samples and then "
            f"{lengths[1]} that no model has seen. Set a shorter --horizon."
        )
    if short:
        log.warning("Left out as too short to forecast: %s.", joined(short, 3))
    chosen = []
    for who, ranges in (each for each in sessions.items() if each[1]):
        edges = np.cumsum([0, *(high - low for _, low, high in ranges)])
        for k, drawn in enumerate(draws(count, "forecast", *who[1:]).tolist()):
            place = int((k + 0.5) * edges[-1] / count)
            recording, low, _ = ranges[number := int(np.searchsorted(edges, place, "right")) - 1]
            chosen.append(
                (recording, drawn % len(recording.info.channels), low + place - edges[number])
            )
    cases = _cases(chosen, *lengths)
    _warn_of_offsets(cases)
    return cases


def _warn_of_offsets(cases: Cases) -> None:
    if shifted := dict.fromkeys(name for names in cases.table["shifted"] for name in names):
        log.warning(
            "The offset of %s is over %d times the signal. That hides errors in CRPS, and leaves "
            "BFM few tokens. Subtract a constant, or list them as `bads` in a manifest.",
            joined(shifted),
            _MOST_OFFSET,
        )


def cases_at(
    item: StoredRecording, recipe: Recipe, lengths: tuple[int, int], seconds: float | None
) -> Cases:
    """Every channel of a recording, from one moment, which by default is its end."""
    info = (recording := with_causal_recipe(item, recipe)).info
    start = info.spans[-1][1] if seconds is None else round(seconds * info.sfreq)
    if not any(low + _FEWEST <= start <= high for low, high in info.spans):
        raise InputError(
            f"{info.path} has no continuous signal just before {start / info.sfreq:g} s. Change "
            "--at."
        )
    return _cases([(recording, row, start) for row in range(len(info.channels))], *lengths)


def _starts(info: RecordingInfo, context: int, horizon: int, after: float) -> list[tuple[int, int]]:
    """Ranges of starts. A short stretch gives its contexts at least half of what it can spare."""
    needs = (min(context, max(_FEWEST, (b - a - horizon) // 2)) for a, b in info.spans)
    first = int(np.ceil(after * info.n_samples))
    ranges = (
        (max(a + n, first), b - horizon + 1) for (a, b), n in zip(info.spans, needs, strict=True)
    )
    return [(low, high) for low, high in ranges if low < high]


def _cases(chosen: Sequence[tuple[Recording, int, int]], context: int, horizon: int) -> Cases:
    windows, rows = np.full((len(chosen), context + horizon), np.nan, np.float32), []
    for window, (recording, row, start) in zip(windows, chosen, strict=True):
        info = recording.info
        low, high = next((a, b) for a, b in info.spans if a < start <= b)
        low, high = max(low, start - context), min(high, start + horizon)
        block = recording.read(low, high)[: len(info.channels)]
        window[context + low - start : context + high - start] = block[row]
        spreads = block.std(axis=1)
        far = (np.abs(block.mean(axis=1)) > _MOST_OFFSET * spreads) & (spreads > 0)
        facts = info.model_dump(
            include={"dataset", "subject", "session", "path", "simulated", "sfreq"}
        )
        shifted = tuple(compress(info.channels, far))
        rows.append({**facts, "channel": info.channels[row], "start": start, "shifted": shifted})
    return Cases(pd.DataFrame(rows), windows[:, :context], windows[:, context:])
