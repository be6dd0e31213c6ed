"""A recipe at work on one recording: on all of it, on its trials, or on a live signal."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import scipy

from neurofm.errors import InputError, joined
from neurofm.preprocessing.channels import montage_notes, trial_channels
from neurofm.preprocessing.steps import Steps, fitted_steps
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import VALUES_IN_CACHE, Event, Recording, RecordingInfo
from neurofm.signal.spans import Span
from neurofm.signal.spatial import spatial_filter_for
from neurofm.signal.temporal import CausalFilter, TemporalFilter, temporal_filter


class Preprocessor:
    """A recipe's chain of steps, planned for one recording's channels and rate.

    The chain is: pick, fill, re-reference and clean the channels; filter and resample each band;
    run the recipe's other `steps`; detrend, z-score and scale. Only the last part depends on how
    the signal is cut. It goes by the `whole` recording, or by each of the `trials` alone.

    Args:
        cleaning: What the recipe's fitted steps have learned; see cleaning.py.
        baseline: The samples of a trial whose mean is subtracted from it.

    Attributes:
        rows: The recording's rows that are used. The others may hold NaN.
        ratio: Output samples for each input sample.
        info: The recording's description after the recipe, with one band's channels.
        notes: What a user should know of what is done.
    """

    def __init__(
        self,
        recipe: Recipe,
        raw: RecordingInfo,
        cleaning: Array | None = None,
        baseline: slice | None = None,
    ) -> None:
        self.recipe, self._raw, self._cleaning, self._baseline = recipe, raw, cleaning, baseline
        self._lacks_cleaning = cleaning is None and bool(fitted_steps(recipe.steps))
        self._spatial = spatial_filter_for(recipe, raw)
        n_regressors = 0 if cleaning is None else cleaning.shape[1] - len(cleaning)
        eog = _eog_rows(raw) if recipe.eog or n_regressors else {}
        if n_regressors not in (0, len(eog)):
            raise InputError(f"it has {len(eog)} EOG channels, and the model needs {n_regressors}")
        self._eog = list(eog.values())
        self._bands = [self._plan_band(band) for band in recipe.bands]
        self.rows, self.ratio = [*self._spatial.inputs, *self._eog], self._bands[0].ratio
        band_notes = dict.fromkeys(note for band in self._bands for note in band.notes)
        self.notes = (*self._spatial.notes, *band_notes)
        self.info = self._described((*self._spatial.channels, *(eog if recipe.eog else ())))
        self._steps = Steps(recipe.steps, self.info)

    @classmethod
    def for_trials(
        cls, recipe: Recipe, raw: RecordingInfo, cleaning: Array | None, baseline: slice | None
    ) -> Self:
        """The one that gives a model its trials, with the channels of `trial_channels`."""
        notes = montage_notes(raw, recipe) if recipe.keeps_montage else []
        if not recipe.keeps_montage:
            recipe = recipe.replace(fill="head-model")
        elif own := trial_channels(raw, recipe.replace(eog=False)):
            recipe = recipe.replace(channels=own, fill="none")
        try:
            preprocessor = cls(recipe, raw, cleaning, baseline)
        except InputError as error:
            raise InputError(f"Cannot use {raw.path}: {error}.") from None
        preprocessor.notes = (*notes, *preprocessor.notes)
        return preprocessor

    @property
    def montage(self) -> Montage:
        """The output's channels, with their positions."""
        return self._raw.montage(self.info.channels)

    def whole(self, raw: Recording) -> Recording:
        """The recording after every step, read a block at a time. Outside its spans it is zero."""
        if self.recipe.bank:
            raise InputError("a recipe with a `bank` is only for a task's trials")
        recording = self._filtered(raw)
        if self.recipe.detrend or self.recipe.zscore:
            recording = _standardised(recording.cached(), self.recipe)
        read, codes = recording.read, raw.codes
        if codes is not None:
            held = np.arange(self._moved(codes.shape[1])) / float(self.ratio)
            codes = codes[:, held.astype(int)]
        return Recording(self.info, lambda *span: self.recipe.scaled(read(*span)), codes)

    def trials(self, raw: Recording, starts: Array, length: int) -> Iterator[Array]:
        """Trials as float32 (channel, time), cut from the filtered signal.

        Args:
            starts: In raw samples, ascending.
            length: In samples at the recipe's rate.
        """
        filtered, spans = self._filtered(raw), self.info.spans
        moved = np.rint(starts * float(self.ratio)).astype(int).tolist()
        block_samples = min(raw.block_samples, filtered.block_samples // len(self._bands))
        block, offset = np.empty((0, 0)), 0
        for start in moved:
            # At another rate, rounding may push a trial one sample past the end of its span.
            low, high = spans[max(0, bisect_right(spans, start + 1, key=lambda span: span[0]) - 1)]
            start = max(low, min(start, high - length))
            stop = min(start + length, high)
            if stop > offset + block.shape[1] or start < offset:
                end = min(high, moved[-1] + length + 1, start + block_samples)
                block, offset = filtered.read(start, max(end, stop)), start
            trial = block[:, start - offset : stop - offset]
            short = length - trial.shape[1]
            yield self.finish(
                np.pad(trial, ((0, 0), (0, short)), "edge") if short else trial.copy()
            )

    def live(self) -> "LiveFilter":
        """The filters of a causal recipe, for a signal that comes in chunks."""
        return LiveFilter(self)

    def finish(self, trial: Array) -> Array:
        """The steps after the filters, on one trial (channel, time)."""
        if self.recipe.detrend:
            trial = scipy.signal.detrend(trial)
        if self._baseline:
            trial = trial - trial[:, self._baseline].mean(axis=1, keepdims=True)
        if self.recipe.zscore:
            spread = trial.std(axis=1, keepdims=True)
            trial = (trial - trial.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
        return self.recipe.scaled(trial)

    def _mixed(self, raw: Array) -> Array:
        """The spatial steps."""
        if self._lacks_cleaning:
            raise InputError("The recipe's steps have not been fitted. Run finetune first.")
        mixed = self._spatial(raw)
        if self._cleaning is not None:
            sources = np.vstack([mixed, raw[self._eog]])[: self._cleaning.shape[1]]
            mixed = self._cleaning.astype(raw.dtype) @ sources
        return np.vstack([mixed, raw[self._eog]]) if self.recipe.eog else mixed

    def _filtered(self, raw: Recording) -> Recording:
        """The recording before `finish`, with one band's rows after another's."""
        spans = [(self._moved(start), self._moved(stop)) for start, stop in self._raw.spans]
        n_chans = len(self.info.channels)

        def read(start: int, stop: int) -> Array:
            overlaps = list(_overlaps(spans, start, stop))
            if len(self._bands) == 1 and [each[1:] for each in overlaps] == [(start, stop)]:
                number, origin = overlaps[0][0], spans[overlaps[0][0]][0]  # nothing needs joining
                part = self._within_span(raw, self._bands[0], number, start - origin, stop - origin)
                return part.astype(np.float32, copy=False)
            output = np.zeros((len(self._bands), n_chans, stop - start), np.float32)
            for number, first, last in overlaps:
                origin = spans[number][0]
                for band, rows in zip(self._bands, output, strict=True):
                    part = self._within_span(raw, band, number, first - origin, last - origin)
                    rows[:, first - start : last - start] = part
            return output.reshape(len(self._bands) * n_chans, stop - start)

        return Recording(self.info, read)

    def _within_span(
        self, raw: Recording, band: TemporalFilter, number: int, start: int, stop: int
    ) -> Array:
        """One band's output samples [start, stop), counted from the start of a span."""
        begin, end = self._raw.spans[number]
        earlier = min(start, self._steps.history)

        def read(first: int, last: int) -> Array:
            return self._mixed(raw.read(begin + first, begin + last))

        return self._steps(band(read, end - begin, start - earlier, stop))[:, earlier:]

    def _plan_band(self, band: tuple[float | None, float | None]) -> TemporalFilter:
        recipe = self.recipe.replace(band=band, bank=None)
        if self._raw.modality == "fmri":  # a band and a notch are in EEG's range of frequencies
            recipe = recipe.replace(band=None, notch=False)
        return temporal_filter(recipe, self._raw.sfreq, self._raw.mains)

    def _moved(self, sample: int) -> int:
        """A raw sample's number at the recipe's rate."""
        return round(sample * self.ratio)

    def _described(self, channels: tuple[str, ...]) -> RecordingInfo:
        raw, moved = self._raw, self._moved
        left_out = [name for name in (*raw.channels, *raw.eog) if name not in channels]
        spans = [(moved(start), moved(stop)) for start, stop in raw.spans]
        return raw.replace(
            sfreq=self.recipe.sfreq or raw.sfreq,
            n_samples=moved(raw.n_samples),
            channels=channels,
            eog=(),
            bads=(),
            found_bad=(),
            ignored=(*raw.ignored, *left_out),
            reference=self.recipe.reference or raw.reference,
            events=tuple(Event(moved(at), moved(n), name) for at, n, name in raw.events),
            spans=tuple((start, stop) for start, stop in spans if start < stop),
            notes=(*raw.notes, *self.notes),
        )


class LiveFilter:
    """A preprocessor's chain before `finish`, with what it must remember between chunks."""

    def __init__(self, chain: Preprocessor) -> None:
        self._chain = chain
        self._filters = [CausalFilter(band) for band in chain._bands]
        self._past = np.empty((len(chain._bands), len(chain.info.channels), 0), np.float32)

    def __call__(self, chunk: Array) -> Array:
        """Map the next raw (channel, time) samples to those of the output that they complete."""
        mixed, steps = self._chain._mixed(chunk), self._chain._steps
        new = np.stack([each(mixed) for each in self._filters])
        if not new.shape[2]:
            return np.vstack(list(new))
        bands = np.concatenate([self._past, new], axis=2)
        self._past = bands[..., max(0, bands.shape[2] - steps.history) :]
        return np.vstack([steps(band)[:, -new.shape[2] :] for band in bands])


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
            n_rows = max(1, VALUES_IN_CACHE // len(time))
            for rows in (slice(row, row + n_rows) for row in range(0, len(output), n_rows)):
                part = output[rows, first - start : last - start]
                part -= mean[number, rows] + slope[number, rows] * time
                part *= gain[rows]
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
