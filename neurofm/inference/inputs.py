"""Recordings from whatever a user hands over: files, shards, MNE's objects or arrays."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from einops import rearrange

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import Contents, FileOptions, array_reader, assemble
from neurofm.data.io.formats.mne_raw import file_positions, has_mixed_rates, raw_contents
from neurofm.data.io.sources import find_entries, physionet
from neurofm.data.scan import PLAUSIBLE_MICROVOLTS, scan
from neurofm.data.selection import choose, select
from neurofm.data.store.index import INDEX
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.recording import UNLABELLED, Event, Origin, Recording
from neurofm.signal.temporal import resampling_ratio

log = logging.getLogger(__name__)


def open_recordings(
    source: Any,
    subjects: Sequence[str] | None = None,
    split: str | None = None,
    *,
    keep_faults: bool = False,
) -> Iterator[Recording]:
    """The raw recordings of a source, of a folder of shards, or of an `mne.io.Raw`.

    Each has its quality, and the bad channels that this shows, unless it is to `keep_faults`.
    """
    for recording in _as_they_are(source, subjects, split, keep_faults):
        yield replace(recording, quality=None) if keep_faults else recording.screened()


def _as_they_are(
    source: Any, subjects: Sequence[str] | None, split: str | None, keep_faults: bool
) -> Iterator[Recording]:
    if isinstance(source, mne.io.BaseRaw):
        contents, names = raw_contents(source, typed=True), physionet.event_names(source.filenames)
        named = [e._replace(name=names[e.name]) for e in contents.events if e.name in names]
        yield _checked(replace(contents, events=[*contents.events, *named]), "the Raw")
    elif not isinstance(source, str | Path):
        raise InputError(
            f"A recording must be a path or an mne.io.Raw, not {type(source).__name__}. For Epochs "
            "and arrays, use neurofm.Classifier."
        )
    elif (Path(source) / INDEX).exists():
        if not (store := Store(source, keep_faults=keep_faults)).recipe.is_raw:
            raise InputError(
                f"{source} already had a recipe applied. Give raw shards, or their source."
            )
        yield from (item.recording() for item in select([store], subjects, split))
    else:
        entries, n_skipped = (
            choose(find_entries(source), lambda each: each.origin, subjects, split),
            0,
        )
        for entry in entries:
            try:
                yield from _opened(entry)
            except InputError as error:
                if (n_skipped := n_skipped + 1) == len(entries):
                    raise
                log.warning("%s It is skipped.", error)


def from_trials(
    X: Any, sfreq: float | None, channels: Sequence[str] | None, tmin: float | None
) -> tuple[Recording, float | None]:
    """`mne.Epochs` or microvolts (trial, channel, time), with a span for each trial.

    The number is the time of a trial's first sample, if that is known.
    """
    if isinstance(X, list) and X and isinstance(X[0], mne.BaseEpochs):  # scikit-learn's split
        values = np.concatenate([_values(each) for each in X])
        X = mne.EpochsArray(values, X[0].info, tmin=X[0].tmin, verbose="error")
    if isinstance(X, mne.BaseEpochs):
        contents = _contents(1e6 * _values(X), X.info["sfreq"], X.ch_names)
        own = {"types": X.get_channel_types(), "bads": X.info["bads"], "mains": X.info["line_freq"]}
        own["positions"] = file_positions(X.info)
        return _checked(Contents(**vars(contents) | own), "the Epochs"), float(X.tmin)
    X = _as_array(X)
    if sfreq is None:
        raise InputError("An array of trials needs its rate. Give the Classifier `sfreq`.")
    labels = channels or [f"ch{number + 1}" for number in range(X.shape[1])]
    if len(labels) != X.shape[1]:
        raise InputError(
            f"The trials have {X.shape[1]} channels, and `channels` names {len(labels)}."
        )
    return _checked(_contents(X, sfreq, labels), "the array"), tmin


def on_own_clock(
    recording: Recording, X: Any, margin: int, sfreq: float
) -> tuple[Recording, Array]:
    """The trials of `from_trials`, and the sample `margin` after the start of each.

    Resampling a recording puts its new samples at certain times. Epochs know where they were cut,
    so each gives up a few samples of its margin, for the new samples to fall at those same times.
    """
    info, parts = recording.info, X if isinstance(X, list) else [X]
    begins, length = np.array(info.spans)[:, 0], info.spans[0][1]
    period = 2 * resampling_ratio(info.sfreq, sfreq).denominator  # twice, as halves round to even
    are_epochs = isinstance(parts[0], mne.BaseEpochs) and parts[0]._raw_sfreq == info.sfreq
    if not are_epochs or sfreq == info.sfreq or margin < period:
        return recording, begins + margin
    events = np.concatenate([each.events[:, 0] for each in parts])
    skipped = -(events + round(parts[0].tmin * info.sfreq)) % period
    stride = period * (length // period + 1)
    origins = stride * np.arange(len(begins))

    def read(start: int, stop: int) -> Array:
        number = start // stride
        shift = begins[number] + skipped[number] - origins[number]
        return recording.read(start + shift, stop + shift)

    spans = tuple(zip(origins.tolist(), (origins + length - skipped).tolist(), strict=True))
    moved = info.replace(spans=spans, events=(), n_samples=spans[-1][1])
    return Recording(moved, read), origins + margin - skipped


def with_times(table: pd.DataFrame, X: Any) -> pd.DataFrame:
    """A table of trials, with where they lie in time if they are Epochs, whose events say so."""
    parts = X if isinstance(X, list) else [X]
    if not isinstance(parts[0], mne.BaseEpochs):
        return table
    length = round(len(parts[0].times) * parts[0]._raw_sfreq / parts[0].info["sfreq"])
    starts = np.concatenate([each.events[:, 0] for each in parts])
    if np.median(np.diff(np.sort(starts))) <= 1:  # an EpochsArray's events only count its trials
        return table
    # Each session has a clock of its own.
    starts = starts + (starts.max() + length) * table.groupby(["person", "session"]).ngroup()
    return table.assign(start=starts, stop=starts + length, block=table["unit"])


def _values(epochs: mne.BaseEpochs) -> Array:
    """Epochs that are not loaded yet are cut from their Raw now, and MNE may drop some."""
    if not epochs.preload and has_mixed_rates(epochs._raw):
        raise InputError(
            "These Epochs would be cut from a file of mixed rates, which MNE shifts in time. Read "
            "the file with preload=True."
        )
    n_events = len(epochs.events)
    values = epochs.get_data(verbose="error")
    if len(values) < n_events:
        log.warning("MNE dropped %d of the %d epochs.", n_events - len(values), n_events)
    return values


def _as_array(X: Any) -> Array:
    if isinstance(X, mne.io.BaseRaw):
        raise InputError("A Classifier takes trials. For an mne.io.Raw, use neurofm.predict.")
    try:
        X = np.asarray(X)
    except ValueError:
        raise InputError("Trials must all have the same channels and length.") from None
    if X.ndim != 3 or X.dtype.kind not in "fiu" or not X.size:
        raise InputError(
            f"Trials must be mne.Epochs, or numbers as (trial, channel, time), not {X.shape}."
        )
    return X


def _contents(X: Array, sfreq: float, labels: Sequence[str]) -> Contents:
    if not np.isfinite(X).all():
        raise InputError(
            f"Trial {np.isfinite(X).all(axis=(1, 2)).argmin()} is not finite. Leave it out."
        )
    low, high = PLAUSIBLE_MICROVOLTS
    if not low <= (typical := np.median(X[:16].std(axis=2))) <= high:
        log.warning(
            "Trials of about %.1g microvolts are implausible for EEG. Give arrays in microvolts, "
            "as from get_data(units='uV'), and Epochs in volts.",
            typical,
        )
    starts = range(0, X[:, 0].size, X.shape[2])
    read = array_reader(rearrange(X, "n c t -> c (n t)"), 1.0)
    events = [Event(start, X.shape[2], UNLABELLED) for start in starts]
    return Contents(labels, sfreq, X[:, 0].size, read, events=events, breaks=starts, cut=True)


def _checked(contents: Contents, name: str) -> Recording:
    """Cut trials are not scanned, since what is found in some would change the others."""
    origin = Origin(path=name, corpus="memory", dataset="memory", subject="1")
    try:
        recording = assemble(contents, origin, FileOptions())
        return recording if contents.cut else scan(recording)
    except InputError as error:
        raise InputError(f"Cannot use {name}: {error}.") from None


def _opened(entry: Entry) -> list[Recording]:
    try:
        recordings = [scan(each) for each in entry.open(entry.origin)]
    except InputError as error:
        raise InputError(f"Cannot use {entry.origin.path}: {error}.") from None
    for note in dict.fromkeys(note for each in recordings for note in each.info.notes):
        log.warning("%s: %s.", entry.origin.path, note)
    return recordings
