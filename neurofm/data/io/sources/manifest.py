"""A manifest: a table with a row per file."""

import logging
import os
import re
import unicodedata
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import file_entry
from neurofm.data.io.sources.listing import Listing
from neurofm.data.io.tables import Row, is_workbook, read_table
from neurofm.errors import InputError
from neurofm.signal.recording import Origin
from neurofm.text import to_text

log = logging.getLogger(__name__)

NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx")
_ORIGIN_TEXT = ("corpus", "session", "run", "label", "split", "simulated")
_OPTIONS_TEXT = ("unit", "reference", "montage", "xdf_stream")
_COLUMNS = (
    *("path", "subject", "modality", "mains", "sfreq", "channels", "bads", "events"),
    *("rename", "trigger_mask", "arrays"),
    *_ORIGIN_TEXT,
    *_OPTIONS_TEXT,
)


def entries(listing: Listing) -> list[Entry]:
    if (path := _find(listing)) is None:
        return []
    rows = read_table(path, required=("path", "subject"))
    if not rows:
        raise InputError(f"{path} lists no file. Add a row for each recording.")
    _warn_of_typos(path, rows)
    found: dict[str, Entry] = {}
    for row in rows:
        entry = _entry(row, listing.root)
        if found.setdefault(entry.origin.path, entry) is not entry:
            raise InputError(f"{row.where} lists {entry.origin.path} again. Remove one row.")
    return list(found.values())


def _find(listing: Listing) -> Path | None:
    if not listing.is_one_file:
        return next(filter(None, map(listing.named, NAMES)), None)
    if is_workbook(path := listing.path):
        return path
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return None
    with path.open("rb") as file:  # a signal table has the same endings, and may be huge
        start = to_text(file.read(4096)).lower()
    names_files = re.search(r"\bpath\b|\.(edf|bdf|gdf|vhdr|fif|npz)\b", start)
    return path if "manifest" in path.name.lower() or (names_files and "subject" in start) else None


def _warn_of_typos(path: Path, rows: list[Row]) -> None:
    for column in ("label", "split"):
        values = sorted({row.cells[column] for row in rows if column in row.cells}, key=str.lower)
        if alike := [f"{a} and {b}" for a, b in pairwise(values) if a.lower() == b.lower()]:
            log.warning("%s: %s %s differ only in case, and stay apart.", path, column, alike[0])
    for column in sorted({column for row in rows for column in row.cells} - {*_COLUMNS, "person"}):
        if close := get_close_matches(column, _COLUMNS, n=1, cutoff=0.8):
            log.warning("%s: '%s' is kept as metadata. Did you mean '%s'?", path, column, close[0])


def _entry(row: Row, root: Path) -> Entry:
    path = _path(row.text("path"))
    cells = {column: unicodedata.normalize("NFC", cell) for column, cell in row.cells.items()}
    origin = {
        "path": f"{path}#{cells['xdf_stream']}" if "xdf_stream" in cells else path,
        "corpus": root.name,
        "dataset": root.name,
        "subject": unicodedata.normalize("NFC", row.text("subject")),
        "modality": cells.get("modality", "eeg").lower(),
        "mains": row.number("mains"),
        "meta": {column: cell for column, cell in cells.items() if column not in _COLUMNS},
        **{column: cells[column] for column in _ORIGIN_TEXT if column in cells},
    }
    options = {
        "sfreq": row.number("sfreq", large=True),
        "channels": _names(cells.get("channels", "")) or None,
        "rename": _names(cells.get("rename", "")) or None,
        "arrays": dict(each.partition("=")[::2] for each in _names(cells.get("arrays", ""))),
        "trigger_mask": _whole_number(cells.get("trigger_mask")),
        "bads": _names(cells.get("bads", "")),
        "events": root / _path(row.cells["events"]) if "events" in cells else None,
        **{column: cells[column] for column in _OPTIONS_TEXT if column in cells},
    }
    checked = Origin.build(origin, row.where), FileOptions.build(options, row.where)
    return file_entry(root / path, *checked)


def _whole_number(cell: str | None) -> int | str | None:
    """Also as in `0xFF`."""
    return int(cell, 16) if cell and re.fullmatch(r"(?i)0x[0-9a-f]+", cell) else cell


def _path(cell: str) -> str:
    return Path(os.path.normpath(cell.replace("\\", "/"))).as_posix()


def _names(cell: str) -> list[str]:
    """Names are separated by commas or semicolons, or with neither, by spaces."""
    cell = re.sub(r"\s*=\s*", "=", cell)
    is_one_pair = cell.count("=") == 1
    parts = re.split("[,;]", cell) if re.search("[,;]", cell) or is_one_pair else cell.split()
    return [name for part in parts if (name := part.strip())]
