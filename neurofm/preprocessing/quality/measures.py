"""What is measured of each channel in each tick, which is a second or so of continuous signal."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import Position
from neurofm.signal.recording import VALUES_IN_CACHE, RecordingInfo
from neurofm.signal.spans import Span

LOWEST_RATE = 60  # Hz. A slower signal holds too little of the spectrum to be judged
SHORTEST_TICK = 0.4  # seconds

# Bands [low, high) in Hz. They tile the part of the spectrum whose shape is judged.
_SHAPE_BANDS = ((2, 8), (8, 14), (14, 22), (22, 31), (31, 45))
_EEG_BAND, _FAST_BAND, _HIGH_BAND = (2, 31), (8, 31), (31, 96)
_MAINS = (50, 60)
# Above 30 Hz a few frequencies stand for the rest, and keep clear of the mains.
_FREQUENCIES = np.array([*range(2, 31), *range(32, 45, 2), *range(66, 96, 4)])
_UNFILTERED = 0.45  # of the rate. Above it, an amplifier's own filter shapes the spectrum
_N_NEIGHBOURS, _TICKS_FOR_LIKENESS = 8, 60
_N_CHECKED_FOR_CLIPPING = 32  # of a tick's samples
TINY = 1e-30


class Ticks(NamedTuple):
    """What is taken from the samples of some ticks, each as (channel, tick, ...).

    Attributes:
        waves: The cosine's and the sine's amplitude at each frequency, the mains' last.
        range: From the lowest sample to the highest, with the step from the tick before.
        is_flat: All of its samples are equal.
        clipped: The share of its samples that sit at its highest or its lowest value.
    """

    waves: Array
    range: Array
    is_flat: Array
    clipped: Array

    @classmethod
    def joined(cls, parts: Sequence["Ticks"]) -> "Ticks":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


class Measures(NamedTuple):
    """Each as (channel, tick). Amplitudes are microvolts RMS.

    Attributes:
        range, is_flat, clipped: As in `Ticks`.
        size: The amplitude from 2 to 30 Hz.
        fast: That from 8 to 30 Hz, where blinks and slow waves have little.
        high: That from 31 to 95 Hz, but for the mains: muscle, and the noise of a poor contact.
        mains: That at 50 or 60 Hz.
        agreement: The correlation with the neighbour that the channel is most like, from 0 to 1.
        own: The amplitude of what that neighbour does not explain.
        bridge: The amplitude of the difference from the channel that is most nearly the same.
        shape: (channel, tick, band). The power in each Hz of a few bands from 2 to 45 Hz.
    """

    range: Array
    is_flat: Array
    clipped: Array
    size: Array
    fast: Array
    high: Array
    mains: Array
    agreement: Array
    own: Array
    bridge: Array
    shape: Array

    def usual(self) -> "Measures":
        """The median of each over the ticks, as (channel, 1). Of an even number, the lower."""
        middle = (self.size.shape[1] - 1) // 2
        return Measures(*(np.sort(each, axis=1)[:, [middle]] for each in self))


class Meter:
    """Measures one recording's EEG channels.

    Attributes:
        length: The samples in a tick: a second's, or fewer if the trials came cut shorter.
    """

    def __init__(self, info: RecordingInfo) -> None:
        usual_span = int(np.median([stop - start for start, stop in info.spans]))
        self.length = min(round(info.sfreq), usual_span)
        self._sfreq = info.sfreq
        self._hertz = _FREQUENCIES[_UNFILTERED * info.sfreq >= _FREQUENCIES]
        try:
            self._is_near = _neighbours(info.montage(info.channels).positions)
        except InputError:  # positions that contradict their names are refused where they are used
            self._is_near = _neighbours((None,) * len(info.channels))

    def starts(self, spans: Sequence[Span]) -> Array:
        """The first sample of each tick. A span's last one may overlap the one before it."""
        found = [
            np.minimum(np.arange(start, stop, self.length), stop - self.length)
            for start, stop in spans
            if stop - start >= self.length
        ]
        return np.concatenate(found)

    def ticks(self, signal: Array, starts: Array, follows: Array) -> Ticks:
        """The ticks at some samples of (channel, time).

        Args:
            follows: Whether the sample before each one is of the same span.
        """
        basis = _basis(tuple(self._hertz), self.length, self._sfreq)
        shape = len(signal), len(starts)
        waves = np.empty((*shape, basis.shape[1]), np.float32)
        low, high, clipped = np.empty((3, *shape), np.float32)
        windows = sliding_window_view(np.asarray(signal, np.float32), self.length, axis=1)
        stride = max(1, self.length // _N_CHECKED_FOR_CLIPPING)
        for rows, columns in _tiles(*shape, VALUES_IN_CACHE // self.length):
            samples = windows[rows][:, _as_slice(starts[columns], self.length)]
            lowest, highest = samples.min(axis=2), samples.max(axis=2)
            low[rows, columns], high[rows, columns] = lowest, highest
            some = np.ascontiguousarray(np.moveaxis(samples[..., ::stride], 2, 0))
            clipped[rows, columns] = ((some == lowest) | (some == highest)).mean(0, np.float32)
            np.matmul(samples, basis, out=waves[rows, columns])
        before = signal[:, starts - follows]
        extent = np.maximum(high, before) - np.minimum(low, before)
        return Ticks(waves, extent, low == high, clipped)

    def measures(self, ticks: Ticks) -> Measures:
        """Those of some ticks in a row. Which channels are alike is decided over them all."""
        waves, hertz = ticks.waves, np.repeat(self._hertz, 2)
        bands = [_EEG_BAND, _FAST_BAND, _HIGH_BAND]
        bands += [band for band in _SHAPE_BANDS if band[0] < hertz[-1]]
        inside = np.array([(low <= hertz) & (hertz < high) for low, high in bands], np.float32)
        means = 2 * inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
        powers = np.square(waves)
        density = (powers.reshape(-1, waves.shape[2])[:, : len(hertz)] @ means.T).reshape(
            *waves.shape[:2], -1
        )
        top = hertz[-1] + 1
        widths = [max(0, min(high, top) - low) for low, high in bands[:3]]
        size, fast, high = (np.sqrt(density[..., n] * widths[n]) for n in range(3))
        tones = [powers[..., n] + powers[..., n + 1] for n in range(len(hertz), waves.shape[2], 2)]
        mains = np.sqrt(reduce(np.maximum, tones, np.zeros_like(size)))
        eeg = waves[..., : np.searchsorted(hertz, _EEG_BAND[1])]
        agreement, bridge = self._likeness(eeg, size)
        own = size * np.sqrt(1 - agreement**2)
        return Measures(
            *ticks[1:], size, fast, high, mains, agreement, own, bridge, density[..., 3:]
        )

    def _likeness(self, waves: Array, size: Array) -> tuple[Array, Array]:
        """The `agreement` and the `bridge`. Each tick counts alike, so a pop decides nothing."""
        if len(waves) == 1:
            return np.zeros_like(size), np.full_like(size, np.inf)
        lengths = np.sqrt(np.vecdot(waves, waves)) + TINY
        some = slice(None, None, -(-waves.shape[1] // _TICKS_FOR_LIKENESS))
        rows = (waves[:, some] / lengths[:, some, None]).reshape(len(waves), -1)
        likeness = rows @ rows.T
        np.fill_diagonal(likeness, 0)
        neighbours = np.where(self._is_near, np.abs(likeness), -1).argmax(axis=1)
        np.fill_diagonal(likeness, -np.inf)
        twins = likeness.argmax(axis=1)
        products, distances = np.empty((2, *size.shape), np.float32)
        for row, own in enumerate(waves):  # a row at a time stays in the cache
            difference = own - waves[twins[row]]
            distances[row] = np.vecdot(difference, difference)
            products[row] = np.vecdot(own, waves[neighbours[row]])
        agreement = (np.abs(products) / lengths / lengths[neighbours]).clip(max=1)
        return agreement, np.sqrt(distances) * size / lengths


def can_measure(info: RecordingInfo) -> bool:
    """Whether a recording is EEG that is fast enough, in stretches that are long enough."""
    usual_span = np.median([stop - start for start, stop in info.spans])
    is_long = bool(usual_span >= SHORTEST_TICK * info.sfreq)
    return info.modality == "eeg" and info.sfreq >= LOWEST_RATE and is_long


def _as_slice(starts: Array, step: int) -> Array | slice:
    """Evenly spaced starts as a slice, which indexes with no copy."""
    is_even = (np.diff(starts) == step).all()
    return slice(starts[0], starts[-1] + 1, step) if is_even else starts


def _tiles(n_rows: int, n_columns: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Parts of a table that have at most `size` cells each, or one."""
    width = max(1, min(n_columns, size))
    height = max(1, size // width)
    for row, column in product(range(0, n_rows, height), range(0, n_columns, width)):
        yield slice(row, row + height), slice(column, column + width)


@lru_cache(maxsize=16)
def _basis(hertz: tuple[int, ...], length: int, sfreq: float) -> Array:
    """(sample, wave): a Fourier transform at a few frequencies, blind to an offset or a drift.

    A wave's cosine and sine, squared and summed, give the power in one Hz; or for the mains, the
    power of a pure tone.
    """
    mains = [each for each in _MAINS if each < sfreq / 2 - 1]
    time, taper = np.arange(length) / sfreq, np.hanning(length + 2)[1:-1]
    angles = 2 * np.pi * np.outer(time, [*hertz, *mains])
    waves = taper[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    waves[:, : len(hertz)] *= np.sqrt(2 / (sfreq * np.sum(taper**2)))
    waves[:, len(hertz) :] *= np.sqrt(2) / taper.sum()
    waves, line = waves.reshape(length, -1), np.vander(time, 2)
    # The line is fitted under the taper, so that it takes in nothing of the mains.
    fit = np.linalg.solve(line.T @ (taper[:, None] * line), line.T @ waves)
    return (waves - taper[:, None] * line @ fit).astype(np.float32)


@lru_cache(maxsize=16)
def _neighbours(positions: tuple[Position | None, ...]) -> Array:
    """(channel, channel): the nearest few of each; or all the others, unless all have a place."""
    others = ~np.eye(len(positions), dtype=bool)
    if None in positions or len(positions) <= _N_NEIGHBOURS:
        return others
    places = np.array(positions)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    return others & (distances <= np.sort(distances, axis=1)[:, [_N_NEIGHBOURS]])
