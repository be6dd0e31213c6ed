"""The quality of many recordings: as tables, and as figures of the worst."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import welch

from neurofm.data.selection import StoredRecording
from neurofm.errors import InputError
from neurofm.parallel import progress
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.preprocessing.quality.measures import LOWEST_RATE, SHORTEST_TICK
from neurofm.reporting.faults import Trace, faults_figure
from neurofm.reporting.item import Item, Section
from neurofm.signal import Array
from neurofm.signal.quality import FIRST_FAULT, SUMMARY, Quality, State, Tally
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Recording

_STRIP_PARTS = 24
_STRIP_SHADES = (0, 0.2, 0.6)  # the shares of faulty ticks above which a part is darker
_TRACE_SECONDS, _TRACE_BAND = 6, (0.5, 70.0)
_MOST_TRACES = 4
_N_SPECTRA, _HIGHEST_HERTZ = 60, 125  # ticks that a spectrum is taken from; and where it ends


class Listed(NamedTuple):
    """A recording's row of the page's list. `usable` is in per cent."""

    path: str
    subject: str
    session: str
    minutes: float
    usable: float
    n_bad: int
    faults: str
    strip: str


class Survey(NamedTuple):
    """Some recordings, worst first, with a row of `channels` for each of their channels."""

    items: list[StoredRecording]
    listed: list[Listed]
    channels: pd.DataFrame
    tally: Tally


def survey(items: Sequence[StoredRecording]) -> Survey:
    """From the index alone, unless the store is older than its measures."""
    tally, found = Tally(), list[tuple[StoredRecording, Listed, dict[str, Any]]]()
    for item in progress(items, desc="Checking"):
        if quality := item.quality():
            tally.add(quality)
            found.append((item, _listed(item, quality), _columns(quality)))
    if not found:
        raise InputError(
            f"No recording's quality can be measured. That takes EEG at {LOWEST_RATE} Hz or more, "
            f"in stretches of at least {SHORTEST_TICK} s. Older remote shards must also be raw."
        )
    found.sort(key=lambda each: (each[1].usable, not each[1].faults))
    measured, listed, columns = map(list, zip(*found, strict=True))
    counts = [len(each["channel"]) for each in columns]
    names = pd.DataFrame(listed)[["path", "subject", "session"]]
    names.insert(1, "dataset", [item.dataset for item in measured])
    values = {name: np.concatenate([each[name] for each in columns]) for name in columns[0]}
    channels = names.loc[names.index.repeat(counts)].reset_index(drop=True).assign(**values)
    return Survey(measured, listed, channels, tally)


def fault_section(item: StoredRecording, listed: Listed) -> Section:
    title = f"{listed.faults or 'No faulty channel'}. {listed.usable:g}% is usable"
    note = f"Traces are filtered from {_TRACE_BAND[0]:g} to {_TRACE_BAND[1]:g} Hz."
    if not item.store.recipe.is_raw:
        note = "These shards have had a recipe applied, so the raw signal cannot be drawn."
    return Section(listed.path, [Item(title, partial(_figure, item), note)])


def _listed(item: StoredRecording, quality: Quality) -> Listed:
    info, faulty = item.info(), quality.faulty_ticks()
    n_parts = min(_STRIP_PARTS, len(faulty))
    parts = np.arange(len(faulty)) * n_parts // len(faulty)
    shades = np.searchsorted(_STRIP_SHADES, np.bincount(parts, faulty) / np.bincount(parts))
    return Listed(
        info.path,
        info.subject,
        info.session,
        minutes=round(info.n_samples / info.sfreq / 60, 1),
        usable=round(100 * quality.sound_share(), 1),
        n_bad=int(np.sum(~quality.is_read)),
        faults=quality.verdict.in_words(),
        strip="".join(map(str, shades)),
    )


def _columns(quality: Quality) -> dict[str, Any]:
    """Those of quality.csv that are a channel's own."""
    states, verdict = quality.states, quality.verdict
    shares = {f"{s.words}_share": states == s for s in (State.FLAT, State.CLIPPED, State.LOUD)}
    shares["faulty_share"] = states >= FIRST_FAULT
    return {
        "channel": np.array(quality.channels, object),
        **dict(zip(SUMMARY, quality.summary.T.astype(float).round(3), strict=True)),
        **{name: ticks.mean(axis=1).round(4) for name, ticks in shares.items()},
        "bad": ~quality.is_read,
        "fault": np.array([verdict.faults.get(name, "") for name in quality.channels], object),
    }


def _figure(item: StoredRecording) -> Figure:
    recording = item.recording()
    quality = recording.quality
    assert quality is not None
    if not item.store.recipe.is_raw:
        return faults_figure(quality, np.empty(0), np.empty((0, 0)), [])
    return faults_figure(quality, *_spectra(recording, quality), [*_traces(recording, quality)])


def _spectra(recording: Recording, quality: Quality) -> tuple[Array, Array]:
    starts = quality.starts[:: len(quality.starts) // _N_SPECTRA + 1]
    ticks = [recording.read(at, at + quality.length)[: len(quality.channels)] for at in starts]
    finite = np.nan_to_num(np.stack(ticks), posinf=0, neginf=0)
    hertz, power = welch(finite, quality.sfreq, nperseg=quality.length)
    shown = (hertz > 0) & (hertz <= _HIGHEST_HERTZ)
    return hertz[shown], np.median(power, axis=0)[:, shown]


def _traces(recording: Recording, quality: Quality) -> Iterator[Trace]:
    """One for each kind of fault, on the channel that has most of it."""
    states, names = quality.states, quality.channels
    examples = {}
    for state in (each for each in State if each > State.LOUD and (states == each).any()):
        row = int((states == state).sum(axis=1).argmax())
        examples[state.words] = row, np.flatnonzero(states[row] == state)
    for name, fault in quality.verdict.faults.items():  # such as mains, which no tick shows
        examples.setdefault(fault, (names.index(name), np.arange(states.shape[1])))
    sound = [n for n in names if n not in quality.verdict.faults and n not in recording.info.bads]
    for fault, (row, ticks) in list(examples.items())[:_MOST_TRACES]:
        beside = [name for name in sound if name != names[row]][:1]
        middle = int(quality.starts[ticks[len(ticks) // 2]]) + quality.length // 2
        times, signal = _filtered(recording, middle, (names[row], *beside))
        channels = dict(zip((names[row], *beside), signal, strict=True))
        yield Trace(f"{fault} in {names[row]}, against seconds", times, channels)


def _filtered(recording: Recording, middle: int, channels: tuple[str, ...]) -> tuple[Array, Array]:
    """Some channels, bad or not, in the continuous signal that is nearest to a sample."""
    info = recording.info.replace(bads=(), found_bad=())
    low, high = min(info.spans, key=lambda span: max(span[0] - middle, middle - span[1]))
    length = min(round(_TRACE_SECONDS * info.sfreq), high - low)
    start = int(np.clip(middle - length // 2, low, high - length))
    chain = Preprocessor(Recipe(channels=channels, band=_TRACE_BAND), info)
    (signal,) = chain.trials(recording, np.array([start]), length)
    return (start + np.arange(length)) / info.sfreq, signal
