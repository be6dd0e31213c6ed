"""A recipe's steps along time: notch, band-pass and resampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial, reduce

import mne
import numpy as np
import scipy  # its `signal` is slow to import, and is loaded at its first use
from scipy import fft

from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.butterworth import butterworth, forward_and_backward, ringing_samples
from neurofm.signal.recipe import Recipe

# Resampling fades out over this many Hz at the Nyquist rate. A sharp cut would ring without end,
# and make each sample depend on the whole recording.
_FADE = 0.5
_DELAY = 4  # of causal resampling, in samples at the lower rate


@dataclass(frozen=True)
class TemporalFilter:
    """Filters and resamples any part of a continuous signal, reading only around that part."""

    ratio: Fraction  # output samples per input sample
    margin: int  # input samples on each side that reach an output sample
    reach: int  # those of them that the kernel and the resampling need
    sos: Array | None
    ringing: int | None  # samples to pad a zero-phase recursive filter by; None if it is causal
    kernel: Array | None
    fade: float  # in cycles per input sample
    notes: tuple[str, ...]

    def __call__(self, read: Callable[[int, int], Array], n: int, start: int, stop: int) -> Array:
        """Output samples [start, stop) of the `n` samples that `read` gives as (channel, time)."""
        down = self.ratio.denominator  # input and output samples coincide at its multiples
        first = max(0, math.floor(start / self.ratio) - self.margin) // down * down
        signal = read(first, min(n, math.ceil(stop / self.ratio) + self.margin))
        if self.ringing is None:
            signal = CausalFilter(self)(signal)
        elif self.sos is not None:
            padding = min(self.ringing, signal.shape[1] - 1)
            filtered = forward_and_backward(self.sos, _mirrored(signal, padding, padding))
            signal = filtered[:, padding : filtered.shape[1] - padding]
        if self.kernel is not None:
            signal = self._convolve_and_resample(signal, self.kernel)
        offset = int(first * self.ratio)
        return signal[:, start - offset : stop - offset]

    def _convolve_and_resample(self, signal: Array, kernel: Array) -> Array:
        """Both in one pass through the frequency domain. The ends are mirrored, as in MNE."""
        down = self.ratio.denominator
        before = math.ceil(self.reach / down) * down
        n_in = down * fft.next_fast_len(math.ceil((signal.shape[1] + 2 * before) / down), real=True)
        n_out = int(n_in * self.ratio)
        after = n_in - before - signal.shape[1]
        padded = _mirrored(signal, before, after)
        gains = _response(kernel.tobytes(), n_in, n_out, self.fade)
        spectrum = fft.rfft(padded)[:, : len(gains)]
        if len(images := np.arange(spectrum.shape[1], len(gains))):
            spectrum = np.hstack([spectrum, spectrum[:, n_in - images].conj()])
        spectrum *= gains
        return fft.irfft(spectrum, n_out, overwrite_x=True)[:, int(before * self.ratio) :]


def _mirrored(signal: Array, before: int, after: int) -> Array:
    return np.pad(signal, ((0, 0), (before, after)), mode="reflect", reflect_type="odd")


class CausalFilter:
    """A causal plan, run on one piece of a signal after another, however they are cut.

    It starts as if the first sample had always been there, so that an offset does not ring.
    """

    def __init__(self, plan: TemporalFilter) -> None:
        self.sos, self.ratio = plan.sos, plan.ratio
        self._state: Array | None = None
        self._past: Array | None = None
        self._n_in = 0

    def __call__(self, piece: Array) -> Array:
        """Map the next (channel, time) samples to those of the output that they complete."""
        if self.sos is not None:
            if self._state is None:
                self._state = scipy.signal.sosfilt_zi(self.sos)[:, None, :] * piece[None, :, :1]
            piece, self._state = scipy.signal.sosfilt(self.sos, piece.astype(float), zi=self._state)
        return (piece if self.ratio == 1 else self._resample(piece)).astype(np.float32)

    def _resample(self, piece: Array) -> Array:
        up, down = self.ratio.numerator, self.ratio.denominator
        taps = _causal_taps(self.ratio)
        reach = math.ceil(len(taps) / up / down) * down
        past = np.repeat(piece[:, :1], reach, axis=1) if self._past is None else self._past
        signal, before = np.hstack([past, piece]), self._n_in
        origin = (before - past.shape[1]) * up // down  # the past starts on a multiple of `down`
        self._n_in += piece.shape[1]
        self._past = signal[:, -(reach + self._n_in % down) :]
        first, last = (math.ceil(n * self.ratio) - origin for n in (before, self._n_in))
        return scipy.signal.upfirdn(taps, signal, up, down)[:, first:last]


@lru_cache(maxsize=8)
def _causal_taps(ratio: Fraction) -> Array:
    """A windowed sinc in which each phase sums to 1, so that an offset leaves no ripple."""
    up, slower = ratio.numerator, max(ratio.numerator, ratio.denominator)
    taps = scipy.signal.firwin(2 * _DELAY * slower + 1, 1 / slower, window=("kaiser", 5.0))
    phases = np.pad(taps, (0, -len(taps) % up)).reshape(-1, up)
    return (phases / phases.sum(axis=0)).ravel()


@lru_cache(maxsize=8)
def _response(kernel: bytes, n_in: int, n_out: int, fade: float) -> Array:
    """The gain of a symmetric kernel and of the resampling, at each bin that passes.

    Going down, the fade ends at the new Nyquist rate, so nothing aliases. Going up, it straddles
    the old one, so the result passes through the original samples.
    """
    taps, width = np.frombuffer(kernel), fade * n_in
    edge = min(n_out, n_in + width) / 2
    centred = np.roll(np.pad(taps, (0, n_in - len(taps))), -(len(taps) // 2))
    gains = fft.fft(centred).real[: int(edge) + 1] * n_out / n_in
    if n_in != n_out:
        gains *= np.sin(np.pi / 2 * np.minimum((edge - np.arange(len(gains))) / width, 1)) ** 2
    return gains.astype(np.float32)


def resampling_ratio(sfreq: float, target: float) -> Fraction:
    """Output samples per input sample. It may be a little off `target / sfreq`, which adds up."""
    return Fraction(target / sfreq).limit_denominator(2000)


@lru_cache(maxsize=64)
def temporal_filter(recipe: Recipe, sfreq: float, mains: float | None) -> TemporalFilter:
    """Plan the temporal steps for a recording at `sfreq` Hz."""
    low, high, notches, notes = _frequencies(recipe, sfreq, mains)
    ratio = resampling_ratio(sfreq, recipe.sfreq or sfreq)
    if recipe.sfreq and abs(ratio * sfreq / recipe.sfreq - 1) > 1e-3:
        raise InputError(f"its rate of {sfreq:g} Hz is too far from the recipe's {recipe.sfreq:g}")
    fade = min(_FADE / sfreq, min(float(ratio), 1.0) / 20)
    causal, filters = recipe.filter == "causal", bool(low or high or notches)
    reach = math.ceil(2 / fade) if ratio != 1 else 0
    kernel, sos, ringing = (None if ratio == 1 or causal else np.ones(1)), None, 0
    if filters and recipe.filter == "fir":
        kernel = _fir(sfreq, low, high, notches)
        reach += len(kernel) // 2
    elif filters:
        sos = _iir(sfreq, low, high, notches)
        ringing = ringing_samples(sos)
    margin = reach + 3 * ringing
    return TemporalFilter(
        ratio, margin, reach, sos, None if causal else ringing, kernel, fade, tuple(notes)
    )


def _frequencies(
    recipe: Recipe, sfreq: float, mains: float | None
) -> tuple[float | None, float | None, list[float], list[str]]:
    """The band edges and notches that this rate allows, and notes on those it does not."""
    low, high = recipe.band or (None, None)
    nyquist, notes = sfreq / 2, []
    if low and low >= nyquist:
        raise InputError(f"its rate of {sfreq:g} Hz holds nothing above the band's {low:g} Hz edge")
    if high and high >= nyquist:
        notes.append(f"dropped the {high:g} Hz band edge: the Nyquist rate is {nyquist:g} Hz")
        high = None
    notches = ([mains] if mains else [50.0, 60.0]) if recipe.notch else []
    if len(notches) > 1:
        notes.append("the mains frequency is unknown, so the notch is at both 50 and 60 Hz")
    for notch in [notch for notch in notches if notch + 1 >= nyquist]:
        notes.append(f"dropped the {notch:g} Hz notch: the Nyquist rate is {nyquist:g} Hz")
        notches.remove(notch)
    return low, high, notches, notes


def _fir(sfreq: float, low: float | None, high: float | None, notches: list[float]) -> Array:
    """One kernel that does the work of MNE's default `notch_filter` and `filter`."""
    design = partial(mne.filter.create_filter, None, sfreq, verbose="error")
    kernels = [design(low, high)] if low or high else []
    for notch in notches:
        reach = notch / 400 + 0.5
        kernels.append(
            design(notch + reach, notch - reach, l_trans_bandwidth=0.5, h_trans_bandwidth=0.5)
        )
    return reduce(np.convolve, kernels)


def _iir(sfreq: float, low: float | None, high: float | None, notches: list[float]) -> Array:
    sections = [np.hstack(scipy.signal.iirnotch(notch, Q=30, fs=sfreq)) for notch in notches]
    return np.vstack([*sections, butterworth(low, high, sfreq)] if low or high else sections)
