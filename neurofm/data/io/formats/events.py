"""Events in a file of their own."""

import math
import re
from collections import Counter
from datetime import datetime
from pathlib import Path

import mne

from neurofm.data.io.formats.contents import Contents, Mark
from neurofm.data.io.formats.edf import start_of
from neurofm.data.io.formats.hypnogram import epochs_of, listed_stages, profusion_stages
from neurofm.data.io.formats.mne_raw import reading
from neurofm.data.io.limits import first_bytes
from neurofm.data.io.tables import Row, is_workbook, read_table, to_number
from neurofm.errors import InputError, joined
from neurofm.signal.recording import Event
from neurofm.text import read_text

_UNITS = {"s": "s", "sec": "s", "ms": "ms", "samples": "samples"}
_LATENCIES = {f"latency_{a}{u}{b}": _UNITS[u] for u in _UNITS for a, b in ("()", "[]", ("", ""))}
_TIMES = ("onset", "sample", "latency", *_LATENCIES)
_NAMES = ("trial_type", "label", "name", "event", "marker", "value", "type", "description")
_MAYBE_NAME = re.compile(r"stage|annot|condition|class|categ|type|label|event|marker|stimulus$")
_NO_NAMES = (*_TIMES, "duration", "response_time", "stim_file", "hed", "channel")
_REMARKS = re.compile("scorer|note|comment|remark|correct")
_UNNAMED = "event"
_MNE_ROW = re.compile(r"(\d+)\s+(?:-?[\d.]+\s+){1,2}(\d+)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d+)?)?")
_NO_DATE = datetime(1970, 1, 1)  # MNE's start for a recording that has none
_DAY = 24 * 3600


def read_events(path: Path, contents: Contents) -> tuple[list[Event], list[str]]:
    """The events of a file of MNE's, an EDF+ file, a hypnogram or a table, and any notes."""
    if not path.is_file():
        raise InputError(f"its event file {path} does not exist")
    if path.suffix.lower() in (".edf", ".bdf") or "annot.fif" in path.name.lower():
        return contents.events_at(annotations_in(path, contents.began)), []
    if path.suffix.lower() == ".xml":
        return contents.events_at(profusion_stages(path)), []
    if not is_workbook(path) and (rows := _mne_rows(path)) is not None:
        return [Event(at - contents.first_sample, 0, str(code)) for at, code in rows if code], []
    if not is_workbook(path) and (stages := listed_stages(path)):
        return contents.events_at(epochs_of(stages, contents.n_samples / contents.sfreq, path)), []
    return _table_events(path, contents)


def annotations_in(path: Path, began: datetime | None = None) -> list[Mark]:
    """Those of an EDF+ or a FIF file, for a recording that `began` then."""
    with reading():
        found = mne.read_annotations(path)
    if not len(found):
        raise InputError(f"{path.name} holds no annotation; copy it again")
    start = found.orig_time or start_of(first_bytes(path, 256).decode("latin-1"))
    onsets = found.onset + _lag(start, began)
    return list(zip(onsets.tolist(), found.duration.tolist(), found.description, strict=True))


def _lag(start: datetime | None, began: datetime | None) -> float:
    """How much later the annotations start. Over a day means that one date was made up."""
    lag = (start.replace(tzinfo=None) - began).total_seconds() if start and began else 0
    return lag if abs(lag) < _DAY else 0


def _mne_rows(path: Path) -> list[tuple[int, int]] | None:
    """Each event's sample and code, if the file is one of MNE's.

    As text, a row has the sample, perhaps the time, the code before, and the code.
    """
    if path.suffix.lower() == ".fif":
        with reading():
            return [(sample, code) for sample, _, code in mne.read_events(path).tolist()]
    lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
    matches = [match for line in lines if (match := _MNE_ROW.fullmatch(line))]
    return [(int(m[1]), int(m[2])) for m in matches] if 0 < len(matches) == len(lines) else None


def _table_events(path: Path, contents: Contents) -> tuple[list[Event], list[str]]:
    table = read_table(path, *([name] for name in _TIMES))
    filled = list(dict.fromkeys(column for row in table for column in row.cells))
    columns, notes = _name_columns(table, filled)
    latency = next((c for c in filled if "latency" in c and c in _TIMES), None)
    if latency and not {"onset", "sample"} & {*filled}:
        unit = _LATENCIES.get(latency) or _latency_unit(table, contents, path)
        notes.append(f"its event file's latencies were read in {unit}")
        places = [_by_latency(row, latency, unit, contents) for row in table]
    else:
        origin = re.search(r"# orig_time : (.*)", "" if is_workbook(path) else read_text(path))
        lag = _lag(_date(origin[1] if origin else ""), contents.began)
        places = [_by_onset(row, lag, contents) for row in table]
    missing = "n/a" if columns else _UNNAMED
    names = (next((row.cells[c] for c in columns if c in row.cells), missing) for row in table)
    events = [Event(*place, name) for place, name in zip(places, names, strict=True)]
    return events + _by_value(events, [row.cells.get("value") for row in table]), notes


def _name_columns(table: list[Row], filled: list[str]) -> tuple[list[str], list[str]]:
    """The usual ones, or else the one that stands out: as text, by its heading, or as it varies."""
    if not table or {*_NAMES} & {*filled}:
        return [column for column in _NAMES if column in filled], []
    others = {c: {row.cells.get(c, "0") for row in table} for c in filled if c not in _NO_NAMES}
    others = {c: cells for c, cells in others.items() if not _REMARKS.match(c)} or others
    texts = [c for c, cells in others.items() if None in map(to_number, cells)]
    codes = [c for c, cells in others.items() if all(cell.isdecimal() for cell in cells)]
    headed = [c for c in texts + codes if _MAYBE_NAME.search(c)]
    varied = [c for c in texts if len(others[c]) > 1]
    for choice in (texts, [c for c in headed if c in texts], headed, varied, [*others]):
        if len(choice) == 1 and choice[0] in texts + codes:
            return choice, []
    fix = f"; rename one of {joined(others)} to `label`" if others else ""
    return [], [f"its event file has no column of names, so each is called '{_UNNAMED}'{fix}"]


def _by_onset(row: Row, lag: float, contents: Contents) -> tuple[int, int]:
    """An event with no time lies outside the signal, and is reported with the others that do."""
    duration = round((row.number("duration") or 0) * contents.sfreq)
    if date := _date(row.cells.get("onset", "")):  # as MNE saves annotations in a .csv
        if not (began := _NO_DATE if date.year == _NO_DATE.year else contents.began):
            raise InputError(f"{row.where} has a date, and the recording has none; give seconds")
        return contents.sample_at((date - began).total_seconds()), duration
    if (seconds := row.number("onset")) is not None:
        return contents.sample_at(seconds + lag), duration
    if (sample := row.number("sample", large=True)) and sample % 1:
        raise InputError(f"{row.where}: the `sample` must be a whole number")
    return -1 if sample is None else int(sample), duration


def _date(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(found[0]) if (found := _DATE.match(text)) else None
    except ValueError:
        return None


def _latency_unit(table: list[Row], contents: Contents, path: Path) -> str:
    """Emotiv writes seconds, and EEGLAB samples or seconds. People also write milliseconds."""
    values = [value for row in table if (value := row.number("latency")) is not None]
    seconds = contents.n_samples / contents.sfreq
    is_export = any("urevent" in row.cells for row in table)
    may_be_seconds = max(values) <= seconds and not (is_export and all(v % 1 == 0 for v in values))
    if may_be_seconds or "marker_id" in table[0].cells:
        return "s"
    ends = {"samples": contents.n_samples + 1, "ms": 1000 * seconds}
    fitting = [unit for unit, end in ends.items() if max(values) <= end]
    if not is_export and len(fitting) != 1:
        raise InputError(
            f"{path.name} does not tell the unit of its latencies; name that column "
            "`latency (s)`, `latency (ms)` or `latency (samples)`"
        )
    return "samples" if is_export else fitting[0]


def _by_latency(row: Row, column: str, unit: str, contents: Contents) -> tuple[int, int]:
    latency, duration = row.number(column), row.number("duration") or 0
    if latency is None:
        return -1, 0
    if unit == "samples":  # which EEGLAB counts from 1, and a boundary lies between two
        return math.floor(latency - 0.5), round(duration)
    seconds = 1e-3 if unit == "ms" else 1
    return contents.sample_at(latency * seconds), round(duration * seconds * contents.sfreq)


def _by_value(events: list[Event], values: list[str | None]) -> list[Event]:
    """Where a name comes with several values, its events are also given as `name/value`."""
    pairs = [(event, value) for event, value in zip(events, values, strict=True) if value]
    kinds = Counter(name for name, _ in {(event.name, value) for event, value in pairs})
    return [e._replace(name=f"{e.name}/{value}") for e, value in pairs if kinds[e.name] > 1]
