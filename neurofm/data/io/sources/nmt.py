"""The NMT scalp EEG corpus: `Labels.csv`, and `normal/train/0000001.edf`."""

import logging
from pathlib import Path

from neurofm.data.io.entry import Entry, unusable
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import READERS, ending, file_entry
from neurofm.data.io.sources.listing import Listing, sex_of
from neurofm.data.io.tables import Row, read_table
from neurofm.errors import InputError, joined

log = logging.getLogger(__name__)

CORPUS = "nmt"


def entries(listing: Listing) -> list[Entry]:
    files = [file for file in listing.files if _is_in_layout(file)]
    if not files:
        table = listing.named("labels.csv")
        if table and [file for file in listing.files if ending(file) in READERS] == [table]:
            raise InputError(
                f"{listing.path} holds only {table.name}. NMT's recordings belong beside it, as "
                "normal/train/0000001.edf."
            )
        return []
    table = Listing(files[0].parents[2]).named("labels.csv")
    rows = _read_labels(table) if table else {}
    if unlisted := [file.name for file in files if _key(file.name) not in rows]:
        log.warning(
            "Labels.csv %s %s. Their label and split come from their folders.",
            "does not list" if table else "is missing, so there is no age or gender for",
            joined(unlisted, most=3),
        )
    absent = len(rows) + len(unlisted) - len(files)
    if table and table.parent == listing.path and absent > 0:
        log.warning("Labels.csv lists %d recordings that are not in %s.", absent, listing.path)
    return [_entry(file, listing, rows.get(_key(file.name))) for file in files]


def _is_in_layout(file: Path) -> bool:
    label, split = file.parent.parent.name.lower(), file.parent.name.lower()
    numbered = file.suffix.lower() == ".edf" and file.stem.isdecimal()
    return numbered and label in ("normal", "abnormal") and split in ("train", "eval")


def _key(name: str) -> str:
    """A spreadsheet may have dropped the ending, and then the leading zeros."""
    return name.lower().removesuffix(".edf").lstrip("0")


def _read_labels(path: Path) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for row in read_table(path, required=("recordname", "label")):
        if rows.setdefault(_key(row.text("recordname")), row).cells != row.cells:
            raise InputError(f"{row.where} lists {row.text('recordname')} again. Remove one row.")
    return rows


def _entry(file: Path, listing: Listing, row: Row | None) -> Entry:
    label, split = file.parent.parent.name.lower(), file.parent.name.lower()
    cells = row.cells if row else {}
    gender = cells.get("gender")
    meta = {"age": row and row.number("age"), "sex": sex_of(gender), "gender": gender}
    origin = listing.origin(file, CORPUS, file.stem, label=label, split=split, mains=50, meta=meta)
    listed = f"{cells.get('label', label)}/{cells.get('loc', split)}".lower()
    if listed != f"{label}/{split}":
        return unusable(origin, f"Labels.csv puts it in {listed}; move it, or correct its row")
    return file_entry(file, origin, FileOptions())
