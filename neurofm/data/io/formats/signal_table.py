"""A signal in a CSV or TSV file: a column per channel, and perhaps ones of times and events."""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    choose_channels,
    microvolts_in,
)
from neurofm.data.io.formats.grid import Grid, read_grid
from neurofm.data.io.tables import to_number
from neurofm.data.recording import Event, Origin
from neurofm.errors import InputError
from neurofm.signal import Array

_TIME = re.compile(r"(t|time|times|time[ _]?stamps?|sec|seconds)([ _](s|sec|ms))?", re.IGNORECASE)
_EVENT = re.compile(r"(marker|event|trigger|stim|stimulus|annotation)s?[ _]?\d*", re.IGNORECASE)
_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(\w+)\s*[)\]]")
_SLOWEST_EEG = 20  # Hz
_LONGEST_JITTER = 1.0  # seconds


def read_signal_table(path: Path, origin: Origin, options: FileOptions) -> Contents:
    grid = read_grid(path)
    names, units = zip(*map(_name_and_unit, _names(grid, options)), strict=True)
    clock = next((n for n, name in enumerate(names) if _TIME.fullmatch(name)), None)
    if clock is not None:  # a row with no time is no sample
        grid = Grid(grid.names, grid.cells.dropna(how="all"))
    markers = [n for n, name in enumerate(names) if _EVENT.fullmatch(name)]
    others = [n for n, name in enumerate(names) if name and n not in (clock, *markers)]
    chosen = choose_channels([names[n] for n in others], None, origin, options)
    columns = [others[row] for row in sorted({*chosen.eeg, *chosen.eog})]

    milliseconds = clock is not None and f"{names[clock]} {units[clock]}".strip().endswith("ms")
    times = _times(grid, clock, milliseconds, options)
    sfreq = options.sfreq or rate_from_clock(times, eeg=origin.modality == "eeg")
    seconds = in_seconds(times, sfreq)
    scales = [options.scale or microvolts_in(units[n]) or 1.0 for n in columns]
    return Contents(
        labels=[names[n] for n in columns],
        sfreq=sfreq,
        n_samples=len(grid.cells),
        read=array_reader(np.stack([grid.numbers(n) for n in columns]), np.array(scales)),
        events=[event for n in markers for event in _events(grid.cells[n])],
        breaks=[] if seconds is None else pauses(seconds, sfreq),
        to_sample=None if seconds is None else sample_at(seconds, sfreq),
        unread=[names[n] for n in others if n not in columns],
        notes=[] if options.sfreq else [f"the rate of {sfreq:g} Hz comes from its time column"],
    )


def _names(grid: Grid, options: FileOptions) -> list[str]:
    if grid.names:
        if {"path", "subject"} <= {name.lower() for name in grid.names}:
            raise InputError("it is a manifest; give it, or its folder, as the source")
        return grid.names
    n_columns = grid.cells.dropna(axis=1, how="all").shape[1]
    if len(options.channels or ()) != n_columns:
        raise InputError(
            f"it has no header; add one, or name its {n_columns} `channels` in a manifest"
        )
    return list(options.channels or ())


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(heading)
    if match and (microvolts_in(match[2]) or _TIME.fullmatch(match[1])):
        return match[1], match[2]
    return heading, ""


def _times(
    grid: Grid, column: int | None, milliseconds: bool, options: FileOptions
) -> Array | None:
    """Seconds, from numbers or ISO dates. With a rate given, the column may hold anything."""
    if column is None:
        return None
    try:
        return grid.numbers(column) / (1000 if milliseconds else 1)
    except InputError:
        dates = pd.to_datetime(grid.cells[column], format="ISO8601", errors="coerce", utc=True)
        if dates.notna().all():
            return (dates - dates.iloc[0]).dt.total_seconds().to_numpy()
        if options.sfreq:
            return None
        raise


def _events(cells: "pd.Series[str]") -> list[Event]:
    """An event wherever the column changes to something other than 0 or nothing."""
    names = {cell: _event_name(str(cell)) for cell in cells.dropna().unique()}
    column = cells.map(names).fillna("").to_numpy(str)
    onsets = np.flatnonzero((column != np.append("", column[:-1])) & (column != ""))
    return [Event(int(onset), 0, str(column[onset])) for onset in onsets]


def _event_name(cell: str) -> str:
    value = to_number(cell)
    if value is None:
        return cell.strip()
    return "" if value == 0 else str(int(value) if value.is_integer() else value)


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
