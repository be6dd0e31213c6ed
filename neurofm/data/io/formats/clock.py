"""A signal's times and counter: its rate, its gaps, and the sample at a time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from neurofm.errors import InputError
from neurofm.signal import Array

_SLOWEST_EEG = 20  # Hz
_LONGEST_JITTER = 1.0  # seconds
_SHORTEST_PAUSE = 0.2  # seconds, that can be told among bursts
_FEWEST_COUNTS = 10
_LARGEST_PACKET = 32  # rows. A number that is held for longer counts trials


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


def in_seconds(
    times: Array | None, sfreq: float, *, are_seconds: bool = False, lost: Array | int = 0
) -> Array | None:
    """Seconds since the first time. A unit that is not known follows from `sfreq`.

    None if the clock never moves.
    """
    if times is None or not (steps := _steps(times)).any():
        return None
    steps = np.append(steps, steps * len(times) / (len(times) + np.sum(lost)))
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
    """Estimates of the time between samples. Times that were rounded are right on average.

    The last is for samples that come in bursts, with pauses: a burst's time over its length.
    """
    steps = np.diff(times)
    if not (known := steps[np.isfinite(steps)]).any():
        return np.zeros(4)
    usual = known[np.abs(known) <= np.quantile(np.abs(known), 0.99, method="lower")]
    whole_packets = known[: np.flatnonzero(known)[-1] + 1]
    bursts = np.flatnonzero(known > 2 * np.sort(known)[:-3].sum() / len(known))
    by_burst = np.diff(np.cumsum(known)[bursts]) / np.diff(bursts) if len(bursts) > 2 else known
    return np.array([np.median(known), usual.mean(), whole_packets.mean(), np.median(by_burst)])


def usual_rate(seconds: Array) -> float:
    """The samples in a second, as a rule, whatever the pauses and bursts."""
    n_apart = max(1, len(seconds) // 10)
    return float(n_apart / (np.median(seconds[n_apart:] - seconds[:-n_apart]) or np.inf))


def _fits(steps: Array, sfreq: float, tolerance: float = 0.05) -> bool:
    return bool((np.abs(steps * sfreq - 1) < tolerance).any())


def lost_samples(counter: Array) -> Array:
    """For each row, how many samples an amplifier's counter skips just before it.

    A counter may wrap around, go up in twos, or count packets of several rows. Numbers that
    are no counter's skip nothing.
    """
    lost = np.zeros(len(counter), int)
    changes = np.flatnonzero(np.diff(counter)) + 1
    if len(changes) < _FEWEST_COUNTS or not (np.abs(counter) < 2**40).all():
        return lost
    if 126 < np.quantile(counter, 0.99) <= 128:  # after 127, an Emotiv gives its battery's level
        counter = np.minimum(counter, 128)
    before, after = counter[changes - 1], counter[changes]
    step, n_in_packet = np.median(after - before), np.median(np.diff(changes))
    if step < 1 or np.mean(after - before == step) < 0.8 or n_in_packet > _LARGEST_PACKET:
        return lost
    skipped = (after - before - step) % (np.ptp(counter) + step) // step
    # A jump that comes at every turn, as a Ganglion's from 0 to 101, is the counter's own way.
    successors = pd.Series(after).groupby(before)
    is_habit = (successors.transform("size") > 1) & (successors.transform("nunique") == 1)
    lost[changes] = np.where(is_habit, 0, skipped) * n_in_packet
    return lost


class Clock:
    """When each row of a signal was recorded.

    A counter is exact, but cannot tell a pause. Times can, but they jitter. So the counter
    numbers the samples, and the times say where each stretch between two pauses begins.

    Attributes:
        breaks: The rows that do not follow the one before.
    """

    def __init__(self, seconds: Array, sfreq: float, lost: Array | None = None) -> None:
        lost = np.zeros(len(seconds), int) if lost is None else lost
        self._numbers = np.arange(len(seconds)) + np.cumsum(lost)
        pauses = _pauses(seconds - self._numbers / sfreq, np.flatnonzero(lost), sfreq)
        self._spans = [slice(*each) for each in pairwise([0, *pauses, len(seconds)])]
        self._lines = [_line(seconds[at], self._numbers[at], 1 / sfreq) for at in self._spans]
        self.breaks = sorted({*pauses, *np.flatnonzero(lost).tolist()})

    def at_reading(self, time: float) -> int:
        """The row at a reading of the clock. It is -1 in a pause, or where samples were lost."""
        for span, (zero, step) in zip(self._spans, self._lines, strict=True):
            numbers, wanted = self._numbers[span], np.round((time - zero) / step)
            if numbers[0] <= wanted <= numbers[-1]:
                row = int(np.searchsorted(numbers, wanted))
                return span.start + row if numbers[row] == wanted else -1
        return -1

    def after_start(self, seconds: float) -> int:
        """The row at a time since the first one."""
        return self.at_reading(self._lines[0][0] + seconds)


def _pauses(delays: Array, skips: Array, sfreq: float) -> list[int]:
    """Where the samples' delays jump by more than they jitter."""
    jumps = np.diff(delays)
    if not _is_bursty(delays, 1 / sfreq):
        jitter = min(5 * np.nanquantile(np.abs(jumps), 0.99, method="lower"), _LONGEST_JITTER)
        return (np.flatnonzero(np.abs(jumps) > jitter + 1.5 / sfreq) + 1).tolist()
    # A late burst is caught up with. After a pause, even the least delay stays longer.
    burst = min(np.median(jumps[jumps > 0.5 / sfreq].tolist() or 0), _LONGEST_JITTER)
    pauses, near = [0], round(2 * _LONGEST_JITTER * sfreq) + 1
    for at in np.union1d(np.flatnonzero(np.abs(jumps) > _SHORTEST_PAUSE) + 1, skips).tolist():
        before = delays[max(pauses[-1], at - near) : at]
        shift = np.fmin.reduce(delays[at : at + near]) - np.fmin.reduce(before)
        least = _SHORTEST_PAUSE / 2 if at in skips else max(_SHORTEST_PAUSE, 1.25 * burst)
        if (abs(shift) if at in skips or jumps[at - 1] < 0 else shift) > least:
            pauses.append(at)
    return pauses[1:]


def _is_bursty(delays: Array, step: float) -> bool:
    """A radio link delivers many samples at a time. The clock stands still between its bursts."""
    return bool(2 * np.sum(np.diff(delays) < -step / 2) >= len(delays))


def _line(seconds: Array, numbers: Array, nominal: float) -> tuple[float, float]:
    """The time of sample 0, and the step: the nominal one, unless it drifts past the jitter."""
    numbers, seconds = numbers[np.isfinite(seconds)], seconds[np.isfinite(seconds)]
    step = np.polyfit(numbers, seconds, 1)[0] if len(numbers) > 2 else nominal
    if step <= 0 or abs(step - nominal) * len(numbers) <= np.ptp(seconds - step * numbers):
        step = nominal
    delays = seconds - step * numbers  # the last sample of a burst has hardly waited
    return float(delays.min() if _is_bursty(delays, step) else delays.mean()), float(step)
