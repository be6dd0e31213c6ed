"""Butterworth filters, and running a recursive filter forward and backward.

The results are those of SciPy's `butter` and `sosfiltfilt`, at about the same speed. They are here
because importing `scipy.signal` takes longer than all of `predict`'s work on a short file.

A filter is given as SciPy's second-order sections (section, 6).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from neurofm.signal import Array

_PROTOTYPE = np.exp(1j * np.pi * np.array([5, 7]) / 8)  # of order 4: a pole of each conjugate pair
_FADED = 1e-9  # what is left of an impulse response where it is cut off
_RINGS_DOWN_TO, _STRETCH, _LONGEST_RINGING = 1e-3, 1000, 100_000  # a share, and samples, as in MNE
_LONGEST_RESPONSE = 2**23


def butterworth(low: float | None, high: float | None, sfreq: float) -> Array:
    """A high-pass at `low` Hz, a low-pass at `high`, or a band-pass. Each edge is of order 4."""
    lower, upper = (math.tan(math.pi * (edge or 0) / sfreq) for edge in (low, high))
    if low and high:
        middles, centre = _PROTOTYPE * (upper - lower) / 2, math.sqrt(lower * upper)
        offsets = np.sqrt(middles**2 - centre**2)
        analogue, zeros = np.r_[middles + offsets, middles - offsets], [1, 0, -1]
        passed = 2 * math.atan(centre)
    elif low:
        analogue, zeros, passed = lower / _PROTOTYPE, [1, -2, 1], math.pi
    else:
        analogue, zeros, passed = upper * _PROTOTYPE, [1, 2, 1], 0
    poles = (1 + analogue) / (1 - analogue)  # the bilinear transform
    sections = np.array([[*zeros, 1, -2 * pole.real, abs(pole) ** 2] for pole in poles])
    sections[:, :3] /= np.abs(_gains(sections, np.array([passed])))
    return sections


def ringing_samples(sections: Array) -> int:
    """How long the response to an impulse lasts. MNE pads a signal by that.

    It counts as ended before the first stretch that stays under a share of the peak so far.
    """
    sizes = np.abs(_impulse_response(sections.tobytes())[:_LONGEST_RINGING])
    stretches = np.pad(sizes, (0, _LONGEST_RINGING - len(sizes))).reshape(-1, _STRETCH)
    rings = stretches > _RINGS_DOWN_TO * np.maximum.accumulate(stretches.max(axis=1))[:, None]
    quiet = np.flatnonzero(~rings.any(axis=1))
    return int(np.flatnonzero(rings[: quiet[0]])[-1]) if len(quiet) else _LONGEST_RINGING


def forward_and_backward(sections: Array, signal: Array) -> Array:
    """Filter (channel, time) with no delay. Each pass starts as if its first sample had lasted."""
    n_times = signal.shape[1]
    n_fft, gains = _plan(sections.tobytes(), fft.next_fast_len(n_times, real=True))
    steady = np.float32(_gains(sections, np.zeros(1)).prod().real)
    signal = signal.astype(np.float32, copy=False)
    for _ in ("forward", "backward"):
        first = signal[:, :1]
        spectrum = fft.rfft(signal - first, n_fft)
        spectrum *= gains
        filtered = fft.irfft(spectrum, n_fft, overwrite_x=True)[:, :n_times]
        signal = (filtered + steady * first)[:, ::-1]
    return signal


@lru_cache(maxsize=16)
def _plan(sections: bytes, n_times: int) -> tuple[int, Array]:
    """The length of a transform in which so many samples do not wrap around, and the gains."""
    response = _impulse_response(sections)[:n_times]
    n_fft = fft.next_fast_len(n_times + len(response), real=True)
    return n_fft, fft.rfft(response, n_fft).astype(np.complex64)


@lru_cache(maxsize=16)
def _impulse_response(content: bytes) -> Array:
    sections = np.frombuffer(content).reshape(-1, 6)
    slowest = max(np.abs(np.roots(each[3:])).max() for each in sections)
    n_samples = min(math.log(_FADED) / min(math.log(slowest), -1e-12), _LONGEST_RESPONSE)
    n_fft = fft.next_fast_len(math.ceil(n_samples) + sections.size, real=True)
    return fft.irfft(_gains(sections, 2 * np.pi * fft.rfftfreq(n_fft)).prod(axis=0), n_fft)


def _gains(sections: Array, angles: Array) -> Array:
    """Each section's complex gain (section, angle), at angles in radians a sample."""
    delays = np.exp(-1j * np.arange(3)[:, None] * angles)
    return (sections[:, :3] @ delays) / (sections[:, 3:] @ delays)
