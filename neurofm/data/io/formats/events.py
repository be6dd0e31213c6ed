"""Events in a file of their own."""

import re
from collections import Counter
from pathlib import Path

import mne

from neurofm.data.io.formats.contents import Contents
from neurofm.data.io.formats.mne_raw import reading
from neurofm.data.io.tables import Row, read_table
from neurofm.data.recording import Event
from neurofm.errors import InputError, joined
from neurofm.text import read_text

_NAME_COLUMNS = ("trial_type", "label", "name", "event", "marker", "value", "type", "description")
_MNE_ROW = re.compile(r"(\d+)\s+(?:-?[\d.]+\s+){1,2}(\d+)")


def read_events(path: Path, contents: Contents) -> list[Event]:
    """Read MNE's event files, or a table with `onset` in seconds or else `sample`."""
    if not path.is_file():
        raise InputError(f"its event file {path} does not exist")
    if (rows := _mne_rows(path)) is not None:
        return [
            Event(sample - contents.first_sample, 0, str(code)) for sample, code in rows if code
        ]
    try:
        table = read_table(path, ["onset"])
    except InputError:
        if not re.search(r"\bsample\b", read_text(path)[:10_000], re.IGNORECASE):
            raise
        table = read_table(path, ["sample"])
    if table and not any(name in row.cells for row in table for name in _NAME_COLUMNS):
        raise InputError(f"{path} needs a column of names: one of {joined(_NAME_COLUMNS)}")
    events = [_event(row, contents) for row in table]
    return events + _by_value(events, [row.cells.get("value") for row in table])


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


def _event(row: Row, contents: Contents) -> Event:
    seconds, sfreq = row.number("onset"), contents.sfreq
    to_sample = contents.to_sample or (lambda seconds: round(seconds * sfreq))
    onset = row.number("sample", large=True) if seconds is None else to_sample(seconds)
    name = next((row.cells[column] for column in _NAME_COLUMNS if column in row.cells), "n/a")
    if onset is not None and onset != int(onset):
        raise InputError(f"{row.where}: the `sample` must be a whole number")
    duration = round((row.number("duration") or 0) * sfreq)
    # An event with no time lies outside the signal, and is reported with the others that do.
    return Event(-1 if onset is None else int(onset), duration, name)


def _by_value(events: list[Event], values: list[str | None]) -> list[Event]:
    """Where a name comes with several values, its events are also given as `name/value`."""
    pairs = [(event, value) for event, value in zip(events, values, strict=True) if value]
    kinds = Counter(name for name, _ in {(event.name, value) for event, value in pairs})
    return [e._replace(name=f"{e.name}/{value}") for e, value in pairs if kinds[e.name] > 1]
