"""A signal in a table: a column per channel, and perhaps ones of times and events."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neurofm.data.io.formats import headsets
from neurofm.data.io.formats.clock import in_seconds, pauses, rate_from_clock, sample_at
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    choose_channels,
    microvolts_in,
)
from neurofm.data.io.formats.grid import Grid, read_grid
from neurofm.data.io.formats.naming import renamed, signals_among
from neurofm.data.io.formats.triggers import is_analogue, trigger_events
from neurofm.data.io.tables import to_number
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.layout import could_be_eeg
from neurofm.signal.recording import Event, Origin

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    "ns": 1e-9,
}
_TIME = re.compile(
    rf"(t|time|times|time[ _]?stamps?|sec|seconds)(?:[ _]({'|'.join(_SECONDS_IN)})|:\d+Hz)?", re.I
)
_OTHER_TIME = re.compile(r"(elapsed|unix|lsl|device|system|date|original)[ _]?time(stamps?)?", re.I)
_EVENT = re.compile(
    r"(marker|event|trigger|stim|stimulus|annotation)s?[ _]?(\d*|column)", re.IGNORECASE
)
_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(\w+)\s*[)\]]")


def read_signal_table(path: Path, origin: Origin, options: FileOptions) -> Contents:
    grid = read_grid(path)
    headings, named_here = _headings(grid, options)
    names, units = (list(each) for each in zip(*map(_name_and_unit, headings), strict=True))
    signals = headsets.unnamed_electrodes(names)
    inputs = [n for n, name in enumerate(names) if name in signals]
    names = renamed(names, options, signals)
    inputs = [n for n in inputs if could_be_eeg(names[n]) or names[n] in signals]
    clocks = (n for t in (_TIME, _OTHER_TIME) for n, name in enumerate(names) if t.fullmatch(name))
    clock = next(clocks, None)
    markers = [n for n, name in enumerate(names) if _is_marker(name)]
    others = [n for n, name in enumerate(names) if name and n not in (clock, *markers)]
    labels = [names[n] for n in others]
    picks = signals_among(labels, origin) if named_here else options.channels
    picks = picks or [names[n] for n in inputs if n in others] or None
    chosen = choose_channels(labels, None, origin, options.replace(channels=picks))
    columns = [others[row] for row in sorted({*chosen.eeg, *chosen.eog})]

    if clock is not None:  # a row with no time is no sample
        grid = replace(grid, cells=grid.cells.dropna(how="all"))
    everything, kept = grid, np.ones(len(grid.cells), bool)
    if headsets.EVENT_ROWS in names:
        kept = grid.cells[columns].notna().any(axis=1).to_numpy()
        grid = replace(grid, cells=grid.cells[kept])
    stated = _stated_rate(grid, names) or options.sfreq
    times, are_seconds = _times(grid, clock, names, units, needed=not stated)
    usual = headsets.usual_rates([names[others[row]] for row in chosen.eeg])
    sfreq = stated or rate_from_clock(times, usual, eeg=origin.modality == "eeg")
    seconds = in_seconds(times, sfreq, are_seconds=are_seconds)

    notes = [] if stated else [f"the rate of {sfreq:g} Hz comes from its time column"]
    if clock is not None and seconds is None and len(grid.cells) > 1:
        notes.append(f"its column {names[clock]} gives no times, so its rate is not checked")
    sample_of_row, events = np.cumsum(kept) - kept, list[Event]()
    mask, has_triggers = options.trigger_mask, False
    for n in markers:
        if names[n] == "Event Id" and "Event Date" in names:
            events += _dated_events(grid, names, times, sfreq)
        elif (codes := _trigger_codes(everything.cells[n], names[n], mask)) is not None:
            has_triggers = True
            pulses, said = trigger_events([codes], names[n])
            events += [Event(int(sample_of_row[row]), 0, str(code)) for row, code in pulses]
            notes += said
        else:
            found = _events(everything.cells[n], held=names[n] != headsets.EVENT_ROWS)
            events += [Event(int(sample_of_row[row]), 0, name) for row, name in found]
    unused = (n for n in range(len(names)) if n not in (clock, *markers, *columns))
    notes += [
        f"its {f'column {names[n]}' if names[n] else f'untitled column {n + 1}'} looks like "
        "markers, and gives no events; if it should, rename it to `marker`"
        for n in unused
        if not headsets.HOUSEKEEPING.search(names[n]) and grid.looks_like_markers(n)
    ]
    scales = [options.scale or microvolts_in(units[n]) or 1.0 for n in columns]
    return Contents(
        labels=[names[n] for n in columns],
        sfreq=sfreq,
        n_samples=len(grid.cells),
        read=array_reader(np.stack([grid.numbers(n) for n in columns]), np.array(scales)),
        events=events,
        breaks=[] if seconds is None else pauses(seconds, sfreq),
        to_sample=None if seconds is None else sample_at(seconds, sfreq),
        unread=[names[n] for n in others if n not in columns],
        picks=picks or (),
        is_renamed=True,
        is_masked=has_triggers,
        notes=notes,
    )


def _headings(grid: Grid, options: FileOptions) -> tuple[list[str], bool]:
    """The columns' names, and whether the manifest's `channels` gave them."""
    width = grid.cells.shape[1]
    filled = max((n + 1 for n in range(width) if grid.cells[n].notna().any()), default=0)
    from_title = grid.names and grid.names == headsets.names_in_title(grid.title, width)
    if grid.names and not (from_title and len(options.channels or ()) == filled):
        if {"path", "subject"} <= {name.lower() for name in grid.names}:
            raise InputError("it is a manifest; give it, or its folder, as the source")
        return list(map(headsets.as_spelled_by_maker, grid.names)), False
    if len(options.rename or ()) == filled:
        return [f"column {n + 1}" for n in range(filled)], False
    if len(options.channels or ()) != filled or not filled:
        raise InputError(
            f"it has no header; add one, or name its {filled} columns as `channels` in a manifest"
        )
    return list(options.channels or ()), True


def _is_marker(name: str) -> bool:
    return bool(_EVENT.fullmatch(name) or headsets.MARKERS.fullmatch(name))


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(heading)
    if match and (microvolts_in(match[2]) or _TIME.fullmatch(match[1])):
        return match[1], match[2]
    return heading, ""


def _stated_rate(grid: Grid, names: Sequence[str]) -> float | None:
    """OpenViBE's older tables have it in their first row."""
    if "Sampling Rate" in names and len(grid.cells):
        return to_number(str(grid.cells[names.index("Sampling Rate")].iloc[0]))
    return headsets.stated_rate(grid.title, names)


def _times(
    grid: Grid, column: int | None, names: Sequence[str], units: Sequence[str], *, needed: bool
) -> tuple[Array | None, bool]:
    """The clock, and whether it is known to count seconds. If not `needed`, it may be text."""
    if column is None or not len(cells := grid.cells[column]):
        return None, False
    if needed and cells.isna().any():
        raise InputError(
            f"line {cells.index[cells.isna()][0]} has a blank cell in the time column "
            f"{names[column]}; fill it in, or give the `sfreq` in a manifest"
        )
    try:
        values = grid.numbers(column)
    except InputError:
        if (values_or_none := _dates(cells)) is None and needed:
            raise InputError(
                f"its time column {names[column]} must hold only numbers, or only dates such as "
                "2020-12-31 10:00:00.004; correct it, or give the `sfreq` in a manifest"
            ) from None
        return values_or_none, True
    suffix = match[2] if (match := _TIME.fullmatch(names[column])) else ""
    unit = _SECONDS_IN.get((units[column] or suffix or "").casefold())
    first = next(iter(values[np.isfinite(values)]), 0)
    since_1970 = (each for each in (1, 1e-3, 1e-6, 1e-9) if 9e8 < first * each < 4e9)
    unit = unit or next(since_1970, None)
    return (values - first) * unit if unit and first > 9e8 else values * (unit or 1), bool(unit)


def _dates(cells: "pd.Series[str]") -> Array | None:
    """Seconds, from ISO dates or from times of day."""
    texts = cells.astype("string").str.strip()
    texts = texts.str.replace(",", ".").str.replace(r"^\d+[./]\d+[./]\d+ +", "", regex=True)
    # A date with its day or its month first is passed over, and Excel shows only the minutes.
    of_hour = texts.dropna().str.fullmatch(r"\d\d:\d\d\.\d+").all()
    texts = ("00:" + texts if of_hour else texts).str.replace(r"^(?=\d:)", "0", regex=True)
    of_day = texts.dropna().str.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?").all()
    dates = pd.to_datetime(
        "2000-01-01 " + texts if of_day else texts, format="ISO8601", errors="coerce", utc=True
    )
    if (dates.isna() != cells.isna()).any():
        return None
    seconds = (dates - dates.dropna().iloc[0]).dt.total_seconds().to_numpy()
    period = 3600 if of_hour else 86400 if of_day else 0
    return seconds + period * np.cumsum(np.diff(seconds, prepend=0) < -period / 2)


def _trigger_codes(cells: "pd.Series[float]", name: str, mask: int | None) -> Array | None:
    """A column of markers that is a trigger channel: by its name, or as it is analogue."""
    if not pd.api.types.is_numeric_dtype(cells) or cells.isna().any() or not len(cells):
        return None
    codes = np.nan_to_num(cells.to_numpy(float), posinf=0, neginf=0).clip(-(2**62), 2**62)
    whole, named = (codes % 1 == 0).all(), name.lower().startswith("trigger")
    if named and whole:
        return codes.astype(np.int64) & (mask or -1)
    return np.unique(codes, return_inverse=True)[1] if not whole and is_analogue(codes) else None


def _events(cells: "pd.Series[str]", *, held: bool) -> list[tuple[int, str]]:
    """The rows that have something other than 0 or nothing. One that is `held` counts once."""
    names = {cell: _event_name(str(cell)) for cell in cells.dropna().unique()}
    column = cells.map(names).fillna("").to_numpy(object)
    if (column == "-1").sum() > 0.9 * len(column):  # some programs write that for no marker
        column = np.where(column == "-1", "", column)
    new = column != np.append("", column[:-1]) if held else True
    return [(int(row), str(column[row])) for row in np.flatnonzero(new & (column != ""))]


def _dated_events(
    grid: Grid, names: Sequence[str], times: Array | None, sfreq: float
) -> list[Event]:
    """OpenViBE's. A cell may list several, as `769:33024`, and each has its own time."""
    to_sample: Callable[[float], int] = lambda time: round(time * sfreq)  # noqa: E731
    if times is not None and len(times) > 1:
        to_sample = sample_at(times, sfreq, since_first=False)
    columns = [names.index(name) for name in ("Event Id", "Event Date")]
    events = []
    for line, codes, dates in grid.cells[columns].dropna(how="all").itertuples():
        whens = [to_number(each) for each in str(dates).split(":")]
        if len(whens) != len(whats := str(codes).split(":")) or not all(map(_is_finite, whens)):
            raise InputError(f"line {line} needs an Event Date for each Event Id")
        pairs = zip(whens, whats, strict=True)
        events += [Event(to_sample(when or 0), 0, _event_name(what)) for when, what in pairs]
    return events


def _is_finite(value: float | None) -> bool:
    return value is not None and bool(np.isfinite(value))


def _event_name(cell: str) -> str:
    value = to_number(cell)
    if value is None:
        return cell.strip()
    return "" if value == 0 else str(int(value) if value.is_integer() else value)
