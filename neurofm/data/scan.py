"""One pass over a raw recording, to fingerprint it and find what is wrong with it."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xxhash

from neurofm.data.marks import MarkFinder
from neurofm.errors import InputError, joined
from neurofm.preprocessing.quality.measures import can_measure
from neurofm.preprocessing.quality.survey import QualitySurvey
from neurofm.signal import Array
from neurofm.signal.recording import LARGEST_VALUE, Recording, RecordingInfo
from neurofm.signal.spans import Span, runs, without

PLAUSIBLE_MICROVOLTS = (0.1, 5000.0)  # for a channel's standard deviation
_LONG_SILENCE = 10  # seconds


class _Survey:
    """What the blocks of a recording have shown so far."""

    def __init__(self, info: RecordingInfo) -> None:
        n_rows = len(info.channels) + len(info.eog)
        self.hashes = [xxhash.xxh3_128() for _ in info.channels]
        self.finder = MarkFinder(info)
        self.quality = QualitySurvey(info) if can_measure(info) else None
        self.holes: list[list[Span]] = [[] for _ in range(n_rows)]
        self.spreads: list[Array] = []
        # Flatness is judged by ticks of a second, or of 20 samples where those take longer.
        self.tick = min(max(round(info.sfreq), 20), info.n_samples)
        self.silences: list[Span] = []  # where every channel is flat
        self.n_live, self.n_flat = 0, np.zeros(n_rows, int)  # ticks, outside the silences

    def add(self, start: int, block: Array) -> None:
        for digest, row in zip(self.hashes, block, strict=False):
            digest.update(np.ascontiguousarray(row).data)
        self.finder.add(start, block)
        if self.quality:
            self.quality.add(start, block)
        n_whole = block.shape[1] // self.tick * self.tick
        ticks = block[:, :n_whole].reshape(len(block), -1, self.tick)
        low, high = ticks.min(axis=2), ticks.max(axis=2)
        usable = (np.abs(np.hstack([low, high, block[:, n_whole:]])) < LARGEST_VALUE).all(axis=1)
        for row in np.flatnonzero(~usable):
            self.holes[row] += runs(~(np.abs(block[row]) < LARGEST_VALUE), start)
        with warnings.catch_warnings(action="ignore"):  # of channels with no finite value
            self.spreads.append(np.nanstd(block[:, :: 1 + block.shape[1] // 5000], 1, dtype=float))
        flat = low == high
        silent = flat[: len(self.hashes)].all(axis=0)
        self.silences += [
            (start + a * self.tick, start + b * self.tick) for a, b in runs(silent, 0)
        ]
        self.n_live += int((~silent).sum())
        self.n_flat += flat[:, ~silent].sum(axis=1)

    def fingerprint(self) -> str:
        return xxhash.xxh3_128_hexdigest(b"".join(sorted(each.digest() for each in self.hashes)))


def scan(recording: Recording) -> Recording:
    """Add the fingerprint, the marks, the quality, flat and empty channels, and the gaps."""
    info, survey = recording.info, _Survey(recording.info)
    for start, block in recording.blocks():
        survey.add(start, block)
    names = np.array([*info.channels, *info.eog])
    empty = np.array([2 * _length(own) > info.n_samples for own in survey.holes])
    flat = 2 * survey.n_flat > survey.n_live
    bad = flat | empty | np.isin(names, info.bads)
    holes = [hole for row in np.flatnonzero(~bad) for hole in survey.holes[row]]
    long = [(a, b) for a, b in survey.silences if b - a >= _LONG_SILENCE * info.sfreq]
    spans = without(info.spans, holes + long)
    if bad[: len(info.channels)].all() or not spans or not survey.n_live:
        raise InputError("it holds no signal: every channel is flat, NaN or marked bad")

    lost = (_length(info.spans) - _length(without(info.spans, holes))) / info.sfreq
    notes = {
        f"mostly flat, so marked bad: {joined(names[flat])}": flat.any(),
        f"mostly NaN, so marked bad: {joined(names[empty])}": empty.any(),
        "every channel is flat for a few seconds": len(survey.silences) > len(long),
        f"all flat for {_LONG_SILENCE} s or more, which no window or trial will use": long,
        f"huge, NaN or infinite for {lost:.3g} s, which no window or trial will use": holes,
    }
    found = [note for note, applies in notes.items() if applies]
    if info.modality == "eeg":
        good = np.flatnonzero(~bad[: len(info.channels)])
        found += _unit_notes(names[good], np.array(survey.spreads)[:, good])
    changes = {"bads": tuple(names[bad].tolist()), "spans": spans, "notes": (*info.notes, *found)}
    info = info.replace(**changes, fingerprint=survey.fingerprint())
    quality = survey.quality.quality(info.bads) if survey.quality else None
    return replace(recording, info=info, marks=survey.finder.marks(), quality=quality)


def _length(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def _unit_notes(names: Array, spreads: Array) -> list[str]:
    """`spreads` is (block, channel)."""
    live = np.ma.masked_where(~(np.isfinite(spreads) & (spreads > 0)), spreads)
    each, (low, high) = np.ma.median(live, axis=0).filled(1), PLAUSIBLE_MICROVOLTS
    if not low <= (typical := np.median(each)) <= high:
        return [
            f"an amplitude of about 1e{round(np.log10(typical))} microvolts is implausible for "
            "EEG; if the unit is wrong, give the right `unit` in a manifest"
        ]
    odd = names[((each < low) & (each < typical / 100)) | ((each > high) & (each > typical * 100))]
    note = f"implausible amplitude in {joined(odd)}; list them as `bads` in a manifest"
    return [note] if len(odd) else []
