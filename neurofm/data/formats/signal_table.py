"""A signal in a CSV or TSV file: a column per channel, and perhaps ones of times and events."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neurofm.data.formats.clock import in_seconds, pauses, rate_from_clock, sample_at
from neurofm.data.formats.contents import Contents, array_reader, choose_channels
from neurofm.data.formats.grid import Grid, read_grid
from neurofm.data.formats.options import FileOptions, microvolts_in
from neurofm.data.recording import Event, Origin
from neurofm.data.tables import to_number
from neurofm.errors import InputError
from neurofm.signal import Array

_TIME = re.compile(r"(t|time|times|time[ _]?stamps?|sec|seconds)([ _](s|sec|ms))?", re.IGNORECASE)
_EVENT = re.compile(r"(marker|event|trigger|stim|stimulus|annotation)s?[ _]?\d*", re.IGNORECASE)
_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(\w+)\s*[)\]]")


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
