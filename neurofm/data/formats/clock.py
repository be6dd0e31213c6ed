"""What a table's time column says of its rate and its pauses."""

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


def pauses(times: Array | None, sfreq: float) -> list[int]:
    """Where the clock jumps by more than it jitters. Its unit follows from `sfreq`."""
    steps = np.diff([] if times is None else times)
    if not (known := steps[np.isfinite(steps)]).any():
        return []
    # Times that were rounded, or stamped a packet at a time, are right only on average.
    usual = known[np.abs(known) <= np.quantile(np.abs(known), 0.99, method="lower")]
    estimates = np.array([np.median(known), usual.mean(), known.mean()])
    for unit in (1, 1e-3, 1e-6, 1e-9, 1 / sfreq):
        if (np.abs(estimates * unit * sfreq - 1) < 0.05).any():
            errors = np.abs(steps * unit - 1 / sfreq)
            jitter = min(5 * np.nanquantile(errors, 0.99, method="lower"), _LONGEST_JITTER)
            return (np.flatnonzero(errors > jitter + 1.5 / sfreq) + 1).tolist()
    raise InputError(
        f"its time column steps by {estimates[0]:.4g}, which is not the manifest's {sfreq:g} Hz in "
        "any unit; correct the `sfreq`, or rename the column if it is wrong"
    )
