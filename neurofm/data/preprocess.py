"""A recipe applied to a recording of any length, a block at a time."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neurofm.data.recording import Event, Recording, RecordingInfo, Span
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.spatial import spatial_filter
from neurofm.signal.temporal import temporal_filter


def preprocess(recording: Recording, recipe: Recipe) -> Recording:
    """The recording after every step of the recipe. Samples outside its spans are zero."""
    if recipe.is_raw:
        return recording
    if recipe.bank:
        raise InputError("a recipe with a `bank` is only for a task's trials")
    recording = filtered(recording, recipe)
    if recipe.detrend or recipe.zscore:
        recording = _standardised(recording.cached(), recipe)
    read = recording.read
    return replace(recording, read=lambda start, stop: recipe.scaled(read(start, stop)))


def filtered(recording: Recording, recipe: Recipe) -> Recording:
    """The recording after the fixed filters, which use no statistic of it. Nothing is read yet."""
    if recipe.bank:
        return _stacked(
            [filtered(recording, recipe.replace(band=b, bank=None)) for b in recipe.bank]
        )
    info = recording.info
    if info.modality == "fmri":
        recipe = recipe.replace(band=None, notch=False)  # these are in EEG's range of frequencies
    eog = _eog_rows(info) if recipe.eog else {}
    spatial = spatial_filter(recipe, info.channels, info.bads, info.placed())
    temporal = temporal_filter(recipe, info.sfreq, info.mains)
    channels = (*spatial.channels, *eog)

    def moved(sample: int) -> int:
        return round(sample * temporal.ratio)

    spans = [(moved(start), moved(stop)) for start, stop in info.spans]

    def read(start: int, stop: int) -> Array:
        output = np.zeros((len(channels), stop - start), np.float32)
        for number, first, last in _overlaps(spans, start, stop):
            (begin, end), origin = info.spans[number], spans[number][0]

            def mixed(a: int, b: int, begin: int = begin) -> Array:
                raw = recording.read(begin + a, begin + b)
                return np.vstack([spatial(raw), raw[list(eog.values())]]) if eog else spatial(raw)

            part = temporal(mixed, end - begin, first - origin, last - origin)
            output[:, first - start : last - start] = part
        return output

    left_out = [name for name in (*info.channels, *info.eog) if name not in channels]
    changes = {
        "sfreq": recipe.sfreq or info.sfreq,
        "n_samples": moved(info.n_samples),
        "channels": channels,
        "eog": (),
        "bads": (),
        "ignored": (*info.ignored, *left_out),
        "reference": recipe.reference or info.reference,
        "events": tuple(Event(moved(at), moved(n), name) for at, n, name in info.events),
        "spans": tuple((start, stop) for start, stop in spans if start < stop),
        "notes": (*info.notes, *spatial.notes, *temporal.notes),
    }
    codes = recording.codes
    if codes is not None:
        held = np.arange(moved(codes.shape[1])) / float(temporal.ratio)
        codes = codes[:, held.astype(int)]
    return Recording(info.replace(**changes), read, codes)


def _stacked(bands: Sequence[Recording]) -> Recording:
    notes = tuple(dict.fromkeys(note for band in bands for note in band.info.notes))
    info = bands[0].info.replace(channels=bands[0].info.channels * len(bands), notes=notes)
    return Recording(info, lambda *span: np.vstack([band.read(*span) for band in bands]))


def _eog_rows(info: RecordingInfo) -> dict[str, int]:
    if not info.eog:
        raise InputError("the recipe asks for EOG, and it has none")
    if bad := [name for name in info.eog if name in info.bads]:
        raise InputError(f"the recipe asks for EOG, and its {joined(bad)} is bad")
    return {name: row for row, name in enumerate(info.eog, start=len(info.channels))}


def _overlaps(spans: Sequence[Span], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield (span's number, first, last) for each part of [start, stop) inside a span."""
    for number in range(bisect_right(spans, start, key=lambda span: span[1]), len(spans)):
        first, last = max(start, spans[number][0]), min(stop, spans[number][1])
        if first >= stop:
            return
        if first < last:
            yield number, first, last


def _standardised(recording: Recording, recipe: Recipe) -> Recording:
    """Detrend each span, and z-score each channel over all of them."""
    spans = recording.info.spans
    lengths = np.array([stop - start for start, stop in spans], dtype=float)[:, None]
    total, moment, squares = np.stack([_sums(recording, span) for span in spans], axis=1)
    inertia = np.maximum(lengths * (lengths**2 - 1) / 12, 1e-30)  # the sum of centred time squared
    if recipe.detrend:
        mean, slope = total / lengths, moment / inertia
    else:
        mean, slope = np.broadcast_to(total.sum(0) / lengths.sum(), total.shape), 0 * total
    variance = (squares - lengths * mean**2 - inertia * slope**2).sum(0) / lengths.sum()
    gain = 1 / np.sqrt(np.where(variance > 0, variance, 1)) if recipe.zscore else 1.0 + 0 * variance
    mean, slope, gain = (each.astype(np.float32)[..., None] for each in (mean, slope, gain))

    def read(start: int, stop: int) -> Array:
        output = recording.read(start, stop).copy()
        for number, first, last in _overlaps(spans, start, stop):
            time = _centred_time(spans[number], first, last).astype(np.float32)
            output[:, first - start : last - start] -= mean[number] + slope[number] * time
        output *= gain
        return output

    return replace(recording, read=read)


def _sums(recording: Recording, span: Span) -> Array:
    """Each channel's sums of x, x t and x squared over a span, as (3, channel)."""
    sums = np.zeros((3, len(recording.info.channels)))
    for start, block in recording.blocks(span):
        time = _centred_time(span, start, start + block.shape[1])
        for channel, row in enumerate(block):  # a row at a time stays in the cache
            values = row.astype(float)
            sums[:, channel] += values.sum(), values @ time, values @ values
    return sums


def _centred_time(span: Span, first: int, last: int) -> Array:
    return np.arange(first, last) - (span[0] + span[1] - 1) / 2
