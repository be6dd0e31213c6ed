"""What a table's time column says of its rate and its pauses."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from neurofm.errors import InputError
from neurofm.signal import Array

_SLOWEST_EEG = 20  # Hz
_LONGEST_JITTER = 1.0  # seconds


def rate_from_clock(times: Array | None, *, eeg: bool) -> float:
    """The rate, if the times are even and can be seconds."""
    if times is None or len(times) < 2 or not times[-1] > times[0]:
        raise InputError("it has no usable time column; give its `sfreq` in a manifest")
    rate = (len(times) - 1) / (times[-1] - times[0])
    if not np.abs(times - np.linspace(times[0], times[-1], len(times))).max() * rate < 1:
        raise InputError("its time column is uneven; give its `sfreq` in a manifest")
    if eeg and rate < _SLOWEST_EEG:
        raise InputError(
            f"its time column, read as seconds, gives {rate:.3g} Hz; name it `time (ms)` if it is "
            "in milliseconds, or give its `sfreq` in a manifest"
        )
    return round(rate) if abs(rate - round(rate)) < 1e-3 * rate else float(f"{rate:.6g}")


def in_seconds(times: Array | None, sfreq: float) -> Array | None:
    """The clock's unit follows from `sfreq`. None if it never moves."""
    steps = np.diff([] if times is None else times)
    if times is None or not (known := steps[np.isfinite(steps)]).any():
        return None
    # Times that were rounded, or stamped a packet at a time, are right only on average.
    usual = known[np.abs(known) <= np.quantile(np.abs(known), 0.99, method="lower")]
    estimates = np.array([np.median(known), usual.mean(), known.mean()])
    for unit in (1, 1e-3, 1e-6, 1e-9, 1 / sfreq):
        if (np.abs(estimates * unit * sfreq - 1) < 0.05).any():
            return (times - times[np.isfinite(times)][0]) * unit
    raise InputError(
        f"its time column steps by {estimates[0]:.4g}, which is not the manifest's {sfreq:g} Hz in "
        "any unit; correct the `sfreq`, or rename the column if it is wrong"
    )


def pauses(seconds: Array, sfreq: float) -> list[int]:
    """Where the clock jumps by more than it jitters."""
    errors = np.abs(np.diff(seconds) - 1 / sfreq)
    jitter = min(5 * np.nanquantile(errors, 0.99, method="lower"), _LONGEST_JITTER)
    return (np.flatnonzero(errors > jitter + 1.5 / sfreq) + 1).tolist()


def sample_at(seconds: Array, sfreq: float) -> Callable[[float], int]:
    """From seconds after the first sample to a sample, by the clock. In a pause it gives -1."""
    spans = list(pairwise([0, *pauses(seconds, sfreq), len(seconds)]))
    lines = [_line(seconds[start:stop], 1 / sfreq) for start, stop in spans]

    def to_sample(time: float) -> int:
        for (start, stop), (begin, step) in zip(spans, lines, strict=True):
            if 0 <= (within := round((time + lines[0][0] - begin) / step)) < stop - start:
                return start + within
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
