"""Each session's response to a task, from its trials."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.signal import welch

from neurofm.data.spoilt import FAULTY
from neurofm.data.trials import SESSION, Trials, within_spans
from neurofm.parallel import progress
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.results.responses import Averages, Response, standardised
from neurofm.signal import Array
from neurofm.signal.recipe import Band, Recipe
from neurofm.signal.recording import RecordingInfo
from neurofm.signal.tasks import extent
from neurofm.signal.trial_info import frequency

LARGE_MICROVOLTS = 100
MOST_DRAWN = 24  # sessions
_SFREQ = 128
_BROAD_BAND = (1.0, 45.0)
_MOST_VALUES = 2**25  # of a session's trials, at once
_LEAD = 0.25  # of the window: what is shown from before it
_FEATURES_A_SECOND = 32
_POWER_SECONDS = 0.25
_OCTAVES = (0.5, 4, 8, 13, 30, 64)  # edges in Hz


def responses(trials: Trials) -> Iterator[Response]:
    """One for each session that has two sound trials. The first few have averages to draw."""
    sessions = trials.table.groupby(SESSION, sort=False)
    for number, (_, rows) in enumerate(progress(sessions, desc="Averaging")):
        if channels := _shared_channels(trials, rows):
            yield from _response(trials, rows, channels, is_drawn=number < MOST_DRAWN)


def _shared_channels(trials: Trials, rows: pd.DataFrame) -> tuple[str, ...]:
    """Those that all of a session's recordings have, and that few have found bad."""
    infos = [trials.infos[position] for position in rows["recording"].unique()]
    return tuple(
        name
        for name in infos[0].channels
        if all(name in _recorded(info) for info in infos)
        and 2 * sum(name in info.found_bad for info in infos) <= len(infos)
    )


def _recorded(info: RecordingInfo) -> tuple[str, ...]:
    return tuple(name for name in info.channels if name in info.found_bad or name not in info.bads)


def _large_share(trials: Trials, rows: pd.DataFrame) -> float:
    sizes = [
        np.ptp(trial, axis=1).max()
        for key, onsets in rows.groupby("recording")["onset"]
        for trial in _as_recorded(trials, int(str(key)), onsets.to_numpy())
    ]
    return float(np.mean(np.array(sizes) > LARGE_MICROVOLTS))


def _as_recorded(trials: Trials, position: int, onsets: Array) -> Iterator[Array]:
    """A recording's trials in the task's band, with the channels that were found bad."""
    recording = trials.recording(position)
    info = recording.info.with_found_bad(())
    first, length = trials.extent(info.sfreq)
    chain = Preprocessor(Recipe(band=trials.task.pass_band), info)
    return chain.trials(recording, onsets + first, length)


def _response(
    trials: Trials, rows: pd.DataFrame, channels: tuple[str, ...], *, is_drawn: bool
) -> Iterator[Response]:
    task, (start, end) = trials.task, trials.window
    n_spoilt, first = int(np.sum(rows["spoilt"] != "")), rows.iloc[0]
    rows = rows.iloc[:: int(len(rows) * len(channels) * (end - start) * _SFREQ / _MOST_VALUES) + 1]
    in_band = _cut(trials, rows, channels, task.pass_band, trials.window)
    large_share = _large_share(trials, rows)
    is_sound = (rows["spoilt"] != FAULTY).to_numpy()
    is_sound = is_sound if is_sound.sum() >= 2 else np.ones_like(is_sound)
    if len(rows := rows[is_sound]) < 2:
        return
    yield Response(
        dataset=first["dataset"],
        subject=first["subject"],
        session=first["session"],
        montage=trials.infos[first["recording"]].montage(channels),
        y=rows["y"].to_numpy(),
        features=standardised(_features(trials, in_band[is_sound])),
        large_share=large_share,
        n_spoilt=n_spoilt,
        averages=_averages(trials, rows, channels) if is_drawn else None,
    )


def _cut(
    trials: Trials,
    rows: pd.DataFrame,
    channels: tuple[str, ...],
    band: Band,
    window: tuple[float, float],
) -> Array:
    recipe, parts = Recipe(channels=channels, band=band, sfreq=_SFREQ), list[Array]()
    for key, onsets in rows.groupby("recording")["onset"]:
        recording = trials.recording(int(str(key)))
        starts = onsets.to_numpy() + extent(window, False, recording.info.sfreq)[0]
        chain = Preprocessor(recipe, recording.info)
        parts += chain.trials(recording, starts, extent(window, False, _SFREQ)[1])
    return np.stack(parts)


def _features(trials: Trials, X: Array) -> Array:
    """What the paradigm is decoded from. Windows that share one label cannot be tested."""
    task = trials.task
    if task.is_tiled:
        return X[..., :0]
    if task.kind.is_evoked:
        width = _SFREQ // _FEATURES_A_SECOND
        return uniform_filter1d(X, width)[..., ::width]
    hertz, power = _spectra(X)
    stimuli = [each for name in trials.classes if (each := frequency(name))]
    if task.kind.has_frequencies and stimuli:
        return np.log1p(power[..., [np.abs(hertz - each).argmin() for each in stimuli]] * 1e6)
    low, high = task.pass_band
    inside = (hertz >= (low or 0)) & (hertz <= (high or np.inf))
    octaves = np.digitize(hertz, _OCTAVES)
    sums = [power[..., inside & (octaves == n)].sum(axis=2) for n in np.unique(octaves[inside])]
    logs = np.log(np.stack(sums, axis=2) + np.finfo(np.float32).tiny)
    return logs - logs.mean(axis=1, keepdims=True) * (logs.shape[1] > 1)


def _spectra(X: Array) -> tuple[Array, Array]:
    return welch(X, _SFREQ, nperseg=min(X.shape[2], 2 * _SFREQ))


def _averages(trials: Trials, rows: pd.DataFrame, channels: tuple[str, ...]) -> Averages:
    task, (start, end) = trials.task, trials.window
    window = (start - _LEAD * (end - start), end)
    has_room = np.concatenate(
        [
            _has_room(trials, int(str(key)), onsets.to_numpy(), window)
            for key, onsets in rows.groupby("recording")["onset"]
        ]
    )
    if task.is_tiled or has_room.mean() < 0.5:
        window, has_room = trials.window, np.ones_like(has_room)
    rows = rows[has_room]
    in_band = _cut(trials, rows, channels, task.pass_band, window)
    broad = _cut(trials, rows, channels, _BROAD_BAND, window)
    times = (extent(window, False, _SFREQ)[0] + np.arange(broad.shape[2])) / _SFREQ
    waves = in_band if task.kind.is_evoked else broad
    hertz, spectra = _spectra(broad[..., times >= start])
    power = uniform_filter1d(np.square(in_band), round(_POWER_SECONDS * _SFREQ))
    classes = [(rows["y"] == each).to_numpy() for each in range(len(trials.classes))]
    counts = np.array([each.sum() for each in classes])[:, None, None]

    def by_class(values: Array, average: Callable[..., Array] = np.mean) -> Array:
        blank = np.full(values.shape[1:], np.nan)
        return np.stack([average(values[own], axis=0) if own.any() else blank for own in classes])

    shown = (hertz >= _BROAD_BAND[0]) & (hertz <= _BROAD_BAND[1])
    return Averages(
        times,
        evoked=by_class(waves),
        error=by_class(waves, np.std) / np.sqrt(np.maximum(counts - 1, 1)),
        hertz=hertz[shown],
        spectra=by_class(spectra[..., shown], np.median),
        power=by_class(power, np.median),
    )


def _has_room(trials: Trials, position: int, onsets: Array, window: tuple[float, float]) -> Array:
    first, length = extent(window, False, trials.infos[position].sfreq)
    return within_spans(trials.infos[position], onsets[:, None] + [first, first + length])
