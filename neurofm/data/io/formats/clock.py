"""A column of times: the rate that it gives, its pauses, and the sample at a time."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from neurofm.errors import InputError
from neurofm.signal import Array

_SLOWEST_EEG = 20  # Hz
_LONGEST_JITTER = 1.0  # seconds


def rate_from_clock(times: Array | None, usual: Sequence[float] = (), *, eeg: bool) -> float:
    """The rate, if the times are even and can be seconds, or if they fit one of the `usual`."""
    if times is None or len(times) < 2 or not times[-1] > times[0]:
        raise InputError("it has no usable time column; give its `sfreq` in a manifest")
    rate = (len(times) - 1) / (times[-1] - times[0])
    if not np.abs(times - np.linspace(times[0], times[-1], len(times))).max() * rate < 1:
        if fitting := [each for each in usual if _fits(_steps(times), each)]:
            return fitting[0]
        raise InputError(
            f"its time column is uneven, at about {rate:.4g} Hz; give its `sfreq` in a manifest"
        )
    if eeg and rate < _SLOWEST_EEG:
        raise InputError(
            f"its time column, read as seconds, gives {rate:.3g} Hz; name it `time (ms)` if it is "
            "in milliseconds. If that rate is right, it is too low for raw EEG, as when a headset "
            "saves one row a second"
        )
    return round(rate) if abs(rate - round(rate)) < 1e-3 * rate else float(f"{rate:.6g}")


def in_seconds(times: Array | None, sfreq: float, *, are_seconds: bool = False) -> Array | None:
    """Seconds since the first time. A unit that is not known follows from `sfreq`.

    None if the clock never moves.
    """
    if times is None or not (steps := _steps(times)).any():
        return None
    is_exact = len(times) > 100 and np.ptp(np.diff(times)) < 1e-3 * abs(steps[0])
    tolerance = 0.01 if is_exact else 0.05  # a computed clock has no excuse
    counts_samples = [1 / sfreq] * (not np.nan_to_num(times % 1).any())
    for unit in (1,) if are_seconds else (1, 1e-3, 1e-6, 1e-9, *counts_samples):
        if _fits(steps * unit, sfreq, tolerance):
            return (times - times[np.isfinite(times)][0]) * unit
    step, any_unit = (" s", "") if are_seconds else ("", " in any unit")
    raise InputError(
        f"its time column steps by {steps[0] or steps[2]:.4g}{step}, which is not {sfreq:g} Hz"
        f"{any_unit}; correct the `sfreq` in its manifest, or rename the column if it is wrong"
    )


def _steps(times: Array) -> Array:
    """Three estimates. Times that were rounded, or stamped by the packet, are right on average."""
    steps = np.diff(times)
    if not (known := steps[np.isfinite(steps)]).any():
        return np.zeros(3)
    usual = known[np.abs(known) <= np.quantile(np.abs(known), 0.99, method="lower")]
    whole_packets = known[: np.flatnonzero(known)[-1] + 1]
    return np.array([np.median(known), usual.mean(), whole_packets.mean()])


def _fits(steps: Array, sfreq: float, tolerance: float = 0.05) -> bool:
    return bool((np.abs(steps * sfreq - 1) < tolerance).any())


def pauses(seconds: Array, sfreq: float) -> list[int]:
    """Where the clock jumps by more than it jitters."""
    errors = np.abs(np.diff(seconds) - 1 / sfreq)
    jitter = min(5 * np.nanquantile(errors, 0.99, method="lower"), _LONGEST_JITTER)
    jumps = errors > jitter + 1.5 / sfreq
    # A radio link delivers long bursts. The clock then stands still between its jumps.
    if jumps.sum() > 4 and np.nanmedian(np.diff(seconds)) < 0.5 / sfreq:
        jumps = errors > min(2.5 * np.median(errors[jumps]), 2 * _LONGEST_JITTER)
    return (np.flatnonzero(jumps) + 1).tolist()


def sample_at(seconds: Array, sfreq: float, *, since_first: bool = True) -> Callable[[float], int]:
    """From a time to a sample, by the clock. In a pause it gives -1.

    Args:
        since_first: Times count from the first sample, and are not readings of the clock itself.
    """
    spans = list(pairwise([0, *pauses(seconds, sfreq), len(seconds)]))
    lines = [_line(seconds[start:stop], 1 / sfreq) for start, stop in spans]
    origin = lines[0][0] * since_first

    def to_sample(time: float) -> int:
        for (start, stop), (begin, step) in zip(spans, lines, strict=True):
            if -0.5 <= (within := (time + origin - begin) / step) < stop - start - 0.5:
                return start + round(within)
        return -1

    return to_sample


def _line(seconds: Array, nominal: float) -> tuple[float, float]:
    """A stretch's start and step. The step is the nominal one, unless it drifts past the jitter."""
    samples = np.flatnonzero(np.isfinite(seconds))
    if len(samples) > 2:
        step, start = np.polyfit(samples, seconds[samples], 1)
        jitter = np.ptp(seconds[samples] - step * samples)
        if step > 0 and abs(step - nominal) * len(seconds) > jitter:
            return float(start), float(step)
    return float(np.mean(seconds[samples] - nominal * samples)), nominal
