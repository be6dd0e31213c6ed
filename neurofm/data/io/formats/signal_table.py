"""A signal in a table: a column per channel, and perhaps ones of times and events."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from neurofm.data.io.formats import headsets
from neurofm.data.io.formats.clock import Clock, in_seconds, lost_samples, rate_from_clock
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    choose_channels,
    microvolts_in,
)
from neurofm.data.io.formats.grid import Grid, read_grid
from neurofm.data.io.formats.naming import renamed, signals_among
from neurofm.data.io.formats.triggers import NO_TRIGGERS, as_codes, is_analogue, trigger_events
from neurofm.data.io.tables import to_number
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import canonical
from neurofm.signal.layout import could_be_eeg
from neurofm.signal.recording import Event, Origin

_TIME_UNITS = {"s sec secs seconds": 1, "ms msec milliseconds": 1e-3, "ns": 1e-9}
_TIME_UNITS |= {"us \u03bcs microseconds": 1e-6, "min mins minutes": 60, "h hours": 3600}
_SECONDS_IN = {name: seconds for names, seconds in _TIME_UNITS.items() for name in names.split()}
_TIME = re.compile(
    rf"(t|time|times|time[ _]?stamps?|sec|seconds)(?:[ _]({'|'.join(_SECONDS_IN)})|:\d+Hz)?", re.I
)
_WHOSE = "elapsed|unix|lsl|device|system|date|original"
_OTHER_TIME = re.compile(rf"({_WHOSE})[ _]?time(stamps?)?|unix|clock", re.IGNORECASE)
_EVENT = re.compile(r"(marker|event|trigger|stim|stimulus|annotation)s?[ _]?(\d*|column)", re.I)
_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(\w+)\s*[)\]]")
_MOST_REPEATS = 0.01  # of the rows
_SHORTEST_TURN = 32  # rows, after which a count and a test signal may both come round


@dataclass(frozen=True)
class _Columns:
    """What each of a table's columns is, by its number."""

    names: list[str]
    units: list[str]
    signals: list[int]
    markers: list[int]
    others: list[int]
    time: int | None
    counter: int | None
    picks: Sequence[str]


def read_signal_table(path: Path, origin: Origin, options: FileOptions) -> Contents:
    whole = read_grid(path)
    columns = _columns(whole, origin, options)
    names, signals, markers = columns.names, columns.signals, columns.markers
    if columns.time is not None:  # a row with no time is no sample
        whole = replace(whole, cells=whole.cells.dropna(how="all"))
    repeats = _repeated_rows(whole.cells, columns)
    whole = replace(whole, cells=whole.cells[~repeats])
    is_sample = whole.cells[signals].notna().any(axis=1) | (headsets.EVENT_ROWS not in names)
    grid = replace(whole, cells=whole.cells[is_sample])

    sfreq, clock, notes = _timing(grid, columns, origin, options)
    if repeats.any():
        notes.append("left out rows that repeat an earlier one")
    sample_of_row, events = is_sample.cumsum().shift(fill_value=0).tolist(), list[Event]()
    if options.trigger_mask and not any(_is_trigger(whole.cells[n], names[n]) for n in markers):
        raise InputError(NO_TRIGGERS)
    for n in markers:
        if names[n] == "Event Id" and "Event Date" in names:
            events += _dated_events(grid, columns, sfreq)
        else:
            found, said = _events(whole.cells[n], names[n], options.trigger_mask)
            events += [Event(sample_of_row[row], 0, str(name)) for row, name in found]
            notes += said
    scales = [options.scale or microvolts_in(columns.units[n]) or 1.0 for n in signals]
    return Contents(
        labels=[names[n] for n in signals],
        sfreq=sfreq,
        n_samples=len(grid.cells),
        read=array_reader(np.stack([grid.numbers(n) for n in signals]), np.array(scales)),
        events=events,
        breaks=clock.breaks if clock else (),
        to_sample=clock.after_start if clock else None,
        unread=[names[n] for n in columns.others if names[n]],
        picks=columns.picks,
        is_renamed=True,
        notes=[*notes, *_unused_markers(grid, columns)],
    )


def _columns(grid: Grid, origin: Origin, options: FileOptions) -> _Columns:
    headings, named_here = _headings(grid, options)
    names, units = (list(each) for each in zip(*map(_name_and_unit, headings), strict=True))
    unnamed = list(filter(headsets.UNNAMED_INPUT.fullmatch, names))
    inputs = [n for n, name in enumerate(names) if name in unnamed]
    names = renamed(names, options, unnamed)

    def matching(*patterns: re.Pattern[str]) -> list[int]:
        return [n for each in patterns for n, name in enumerate(names) if each.fullmatch(name)]

    time, markers = matching(_TIME, _OTHER_TIME)[:1], sorted(matching(_EVENT, headsets.MARKERS))
    rest = [n for n in range(len(names)) if n not in (*time, *markers)]
    titled = {n: names[n] for n in rest if names[n]}
    labels = list(titled.values())
    picks = signals_among(labels, origin) if named_here else options.channels
    picks = picks or [titled[n] for n in inputs if names[n] in unnamed or could_be_eeg(names[n])]
    chosen = choose_channels(labels, None, origin, options.replace(channels=picks or None))
    signals = [n for row, n in enumerate(titled) if row in chosen.eeg or row in chosen.eog]
    others = [n for n in rest if n not in signals]
    counters = [*matching(headsets.COUNTER), *([0] if named_here else [])]  # as in BrainFlow's
    counter = next((n for n in counters if n in others), None)
    return _Columns(names, units, signals, markers, others, next(iter(time), None), counter, picks)


def _repeated_rows(cells: pd.DataFrame, columns: _Columns) -> "pd.Series[bool]":
    """The rows that were saved a second time, with their count or time. Many are refused."""
    keys = [n for n in (columns.counter, columns.time) if n is not None]
    as_before = cells == cells.shift()
    same_key, same_signal = as_before[keys[:1]].any(axis=1), as_before[columns.signals].all(axis=1)
    repeats = same_key & same_signal
    if columns.counter is not None:  # a whole packet may come again
        rows = pd.util.hash_pandas_object(cells[[*keys, *columns.signals]], index=False)
        lines = cells.index.to_series().groupby(rows, sort=False)
        repeats |= (lines.diff() < (np.inf if len(keys) == 2 else _SHORTEST_TURN)) & ~same_signal
    repeats &= (as_before | cells.isna())[columns.markers].all(axis=1)  # so no event is lost
    # A packet's rows may share a count or a time, and then a flat or coarse signal repeats too.
    by_chance = same_signal[~same_key].mean() if len(columns.signals) > 1 else 1
    if same_key.mean() > 0.1 and not repeats.sum() > (2 * by_chance + 0.01) * same_key.sum():
        return repeats & False
    if repeats.mean() > _MOST_REPEATS:
        raise InputError(
            f"{repeats.sum()} of its {len(cells)} rows repeat an earlier one, first in line "
            f"{repeats.idxmax()}; remove the repeated rows, and check the program that saved them"
        )
    return repeats


def _timing(
    grid: Grid, columns: _Columns, origin: Origin, options: FileOptions
) -> tuple[float, Clock | None, list[str]]:
    """The rate, the clock if the table has times or lost samples, and any notes."""
    names = columns.names
    stated = _stated_rate(grid, names) or options.sfreq
    times, are_seconds = _times(grid, columns, needed=not stated)
    usual = headsets.USUAL_RATES.get(frozenset(canonical(names[n]) for n in columns.signals), ())
    sfreq = stated or rate_from_clock(times, usual, eeg=origin.modality == "eeg")
    counts = grid.cells.get(columns.counter, pd.Series(0, grid.cells.index))
    lost = lost_samples(pd.to_numeric(counts, "coerce").to_numpy(float))
    seconds = in_seconds(times, sfreq, are_seconds=are_seconds, lost=lost)
    notes = [] if stated else [f"the rate of {sfreq:g} Hz comes from its time column"]
    if columns.time is not None and seconds is None and len(grid.cells) > 1:
        notes.append(f"its column {names[columns.time]} gives no times, so its rate is not checked")
    if lost.any():
        notes.append("its sample index skips, so samples were lost or it was started again")
        seconds = (np.cumsum(lost + 1) - 1) / sfreq if seconds is None else seconds
    return sfreq, None if seconds is None else Clock(seconds, sfreq, lost), notes


def _unused_markers(grid: Grid, columns: _Columns) -> Iterator[str]:
    for n, name in ((n, columns.names[n]) for n in columns.others):
        most_values = 16 if headsets.PINS.match(name) else 256
        is_known = n == columns.counter or headsets.HOUSEKEEPING.search(name)
        if not is_known and grid.looks_like_markers(n, most_values):
            place = f"column {name if columns.names.count(name) == 1 else n + 1}"
            yield (
                f"its {place if name else f'untitled column {n + 1}'} looks like markers, and "
                "gives no events; if it should, rename it to `marker`"
            )


def _headings(grid: Grid, options: FileOptions) -> tuple[list[str], bool]:
    """The columns' names, and whether the manifest's `channels` gave them."""
    width = grid.cells.shape[1]
    filled = max((n + 1 for n in range(width) if grid.cells[n].notna().any()), default=0)
    if grid.names and not (grid.are_names_implied and len(options.channels or ()) == filled):
        if {"path", "subject"} <= {name.lower() for name in grid.names}:
            raise InputError("it is a manifest; give it, or its folder, as the source")
        return headsets.as_spelled_by_maker(grid.names), False
    if len(options.rename or ()) == filled:
        return [f"column {n + 1}" for n in range(filled)], False
    if len(options.channels or ()) != filled or not filled:
        raise InputError(
            f"it has no header; add one, or name its {filled} columns as `channels` in a manifest"
        )
    return list(options.channels or ()), True


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", heading))
    if match and (microvolts_in(match[2]) or _TIME.fullmatch(match[1])):
        return match[1], match[2]
    return heading, ""


def _stated_rate(grid: Grid, names: Sequence[str]) -> float | None:
    """OpenViBE's older tables have it in their first row."""
    if "Sampling Rate" in names and len(grid.cells):
        return to_number(str(grid.cells[names.index("Sampling Rate")].iloc[0]))
    return headsets.stated_rate(grid.title, names)


def _times(grid: Grid, columns: _Columns, *, needed: bool) -> tuple[Array | None, bool]:
    """The clock, and whether it is known to count seconds. If not `needed`, it may be text."""
    column, names, units = columns.time, columns.names, columns.units
    if column is None or not len(cells := grid.cells[column]):
        return None, False
    if needed and cells.isna().any():
        raise InputError(
            f"line {cells.index[cells.isna()][0]} has a blank cell in the time column "
            f"{names[column]}; fill it in, or give the `sfreq` in a manifest"
        )
    try:
        values = np.nan_to_num(grid.numbers(column), nan=np.nan, posinf=np.nan, neginf=np.nan)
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
    texts = "2000-01-01 " + texts if of_day else texts
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if (dates.isna() != cells.isna()).any():
        return None
    seconds = (dates - dates.dropna().iloc[0]).dt.total_seconds().to_numpy()
    period = 3600 if of_hour else 86400 if of_day else 0
    return seconds + period * np.cumsum(np.diff(seconds, prepend=0) < -period / 2)


def _is_trigger(cells: "pd.Series[float]", name: str) -> bool:
    """Whether a column of markers is a trigger channel: by its name, or as it is analogue."""
    if not pd.api.types.is_numeric_dtype(cells) or cells.isna().any() or not len(cells):
        return False
    is_whole = (cells % 1 == 0).all()
    return name.lower().startswith("trigger") if is_whole else is_analogue(cells.to_numpy())


def _events(
    cells: "pd.Series[float]", name: str, mask: int | None
) -> tuple[Sequence[tuple[int, int | str]], list[str]]:
    """The rows that have something other than 0 or nothing, and any notes."""
    if _is_trigger(cells, name):
        is_whole = (cells % 1 == 0).all()
        codes = as_codes(cells.to_numpy(float), mask) if is_whole else pd.factorize(cells)[0]
        return trigger_events([codes], name)
    texts = {cell: _event_name(str(cell)) for cell in cells.dropna().unique()}
    column = cells.map(texts).fillna("").to_numpy(object)
    if (column == "-1").sum() > 0.9 * len(column):  # some programs write that for no marker
        column = np.where(column == "-1", "", column)
    is_new = (column != np.append("", column[:-1])) | (name == headsets.EVENT_ROWS)
    return [(int(row), str(column[row])) for row in np.flatnonzero(is_new & (column != ""))], []


def _dated_events(grid: Grid, columns: _Columns, sfreq: float) -> Iterator[Event]:
    """OpenViBE's. A cell may list several, as `769:33024`, and each has its own time."""
    times, _ = _times(grid, columns, needed=False)
    clock = Clock(times, sfreq) if times is not None and len(times) > 1 else None
    pair = [columns.names.index(name) for name in ("Event Id", "Event Date")]
    for line, codes, dates in grid.cells[pair].dropna(how="all").itertuples():
        whens = np.array([to_number(each) for each in str(dates).split(":")], float)
        if len(whens) != len(whats := str(codes).split(":")) or not np.isfinite(whens).all():
            raise InputError(f"line {line} needs an Event Date for each Event Id")
        for when, what in zip(whens.tolist(), whats, strict=True):
            at = clock.at_reading(when) if clock else round(when * sfreq)
            yield Event(at, 0, _event_name(what))


def _event_name(cell: str) -> str:
    value = to_number(cell)
    if value is None:
        return cell.strip()
    return "" if value == 0 else str(int(value) if value.is_integer() else value)
