"""Events in a file of their own."""

import re
from collections import Counter
from pathlib import Path

import mne

from neurofm.data.io.formats.contents import Contents
from neurofm.data.io.formats.edf import start_of
from neurofm.data.io.formats.mne_raw import reading
from neurofm.data.io.formats.packed import first_bytes
from neurofm.data.io.tables import Row, read_table, to_number
from neurofm.data.io.workbook import is_workbook
from neurofm.errors import InputError
from neurofm.signal.recording import Event
from neurofm.text import read_text

_NAME_COLUMNS = ("trial_type", "label", "name", "event", "marker", "value", "type", "description")
_NO_NAMES = ("onset", "duration", "sample", "response_time", "stim_file", "hed", "channel")
_UNNAMED = "event"
_MNE_ROW = re.compile(r"(\d+)\s+(?:-?[\d.]+\s+){1,2}(\d+)")


def read_events(path: Path, contents: Contents) -> tuple[list[Event], list[str]]:
    """The events, and any notes.

    The file is one of MNE's, an EDF+ file, or a table with `onset` in seconds or else `sample`.
    """
    if not path.is_file():
        raise InputError(f"its event file {path} does not exist")
    if path.suffix.lower() in (".edf", ".bdf"):
        return _edf_events(path, contents), []
    if not is_workbook(path) and (rows := _mne_rows(path)) is not None:
        return [Event(at - contents.first_sample, 0, str(code)) for at, code in rows if code], []
    try:
        table = read_table(path, ["onset"])
    except InputError as error:
        try:
            table = read_table(path, ["sample"])
        except InputError as other:
            raise (error if "needs a header" in str(other) else other) from None
    columns, notes = _name_columns(table), []
    if table and not columns:
        notes.append(f"its event file has no column of names, so each event is called '{_UNNAMED}'")
    events = [_event(row, columns, contents) for row in table]
    return events + _by_value(events, [row.cells.get("value") for row in table]), notes


def _name_columns(table: list[Row]) -> list[str]:
    """The usual ones, or else the only column of text, or else the only other column."""
    filled = dict.fromkeys(column for row in table for column in row.cells)
    others = [column for column in filled if column not in _NO_NAMES]
    texts = [c for c in others if any(to_number(row.cells.get(c, "0")) is None for row in table)]
    codes = [c for c in others if all(row.cells.get(c, "0").isdecimal() for row in table)]
    lone = texts if len(texts) == 1 else codes if len(others) == 1 else []
    return [column for column in _NAME_COLUMNS if column in filled] or lone


def _edf_events(path: Path, contents: Contents) -> list[Event]:
    """If its header puts its start within a day of the recording's, that difference counts."""
    with reading():
        found = mne.read_annotations(path)
    if not len(found):
        raise InputError(f"its event file {path.name} holds no annotation; copy it again")
    began = start_of(first_bytes(path, 256).decode("latin-1"))
    lag = (began - contents.began).total_seconds() if began and contents.began else 0
    lag, rate = lag if abs(lag) < 86400 else 0, contents.sfreq
    marks = zip(found.onset, found.duration, found.description, strict=True)
    return [
        Event(contents.sample_at(at + lag), round(n * rate), str(name)) for at, n, name in marks
    ]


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


def _event(row: Row, columns: list[str], contents: Contents) -> Event:
    seconds = row.number("onset")
    onset = row.number("sample", large=True) if seconds is None else contents.sample_at(seconds)
    names = (row.cells[column] for column in columns if column in row.cells)
    name = next(names, "n/a" if columns else _UNNAMED)
    if onset is not None and onset != int(onset):
        raise InputError(f"{row.where}: the `sample` must be a whole number")
    duration = round((row.number("duration") or 0) * contents.sfreq)
    # An event with no time lies outside the signal, and is reported with the others that do.
    return Event(-1 if onset is None else int(onset), duration, name)


def _by_value(events: list[Event], values: list[str | None]) -> list[Event]:
    """Where a name comes with several values, its events are also given as `name/value`."""
    pairs = [(event, value) for event, value in zip(events, values, strict=True) if value]
    kinds = Counter(name for name, _ in {(event.name, value) for event, value in pairs})
    return [e._replace(name=f"{e.name}/{value}") for e, value in pairs if kinds[e.name] > 1]
