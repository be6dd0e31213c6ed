"""Small tables with a header, such as manifests, as people and spreadsheets save them."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from neurofm.data.io.limits import check_fits_in_memory, refusing
from neurofm.errors import InputError, joined
from neurofm.signal.recording import LARGEST_VALUE
from neurofm.text import read_text

_DELIMITERS = "\t;|, "  # in this order, as a comma may be a decimal mark
_SNIFFER = csv.Sniffer()
_SNIFFER.preferred = list(_DELIMITERS)
_MOST_TITLE_ROWS = 50
_EMPTY = {"", "n/a", "#n/a", "nan"}
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_THOUSANDS_MARK = re.compile(r"(?<=\d)([\s']|,(?=[\d,]*\.)|\.(?=[\d.]*,))(?=\d{3}\b)")


@dataclass(frozen=True)
class Row:
    """A row's non-empty cells, by lower-case column name. All are text: `01` stays `01`."""

    cells: dict[str, str]
    where: str
    delimiter: str

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise InputError(f"{self.where} has no {column}. Fill it in, or remove the row.")
        return self.cells[column]

    def number(self, column: str, *, large: bool = False) -> float | None:
        """The cell as a number, or None if it is empty.

        A comma is a decimal mark. Where values can be `large`, `1,000` is refused as ambiguous.
        """
        if (cell := self.cells.get(column)) is None:
            return None
        grouped = _MAYBE_THOUSANDS.fullmatch(cell)
        if large and grouped and (grouped[1] == "," or self.delimiter == ";"):
            raise InputError(
                f"{self.where}: the {column} '{cell}' can be read in two ways. "
                "Write it with no thousands mark, and not with exactly three decimals."
            )
        value = to_number(cell)
        if value is None or not abs(value) < LARGEST_VALUE:
            raise InputError(f"{self.where}: the {column} '{cell}' is not a number.")
        return value


def to_number(cell: str) -> float | None:
    """Read `1.5`, `1,5`, `1,234.5` or `1.234,5`. None if the text is no number."""
    text = _THOUSANDS_MARK.sub("", cell).replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def delimiter_of(line: str, neighbour: str = "") -> str:
    """What separates a line's cells, of the marks that it shares with a `neighbour`."""
    line = line.replace(",\t", ",").strip(" ")[:2000]
    shared = "".join(mark for mark in _DELIMITERS.strip(" ") if mark in line and mark in neighbour)
    try:
        return _SNIFFER.sniff(line, shared or _DELIMITERS).delimiter
    except csv.Error:  # it has only one cell
        return ","


def cells_of(line: str, delimiter: str | None = None) -> list[str]:
    """The trimmed cells of one line."""
    line = line.strip(" ")[: csv.field_size_limit()]
    rows = csv.reader([line], delimiter=delimiter or delimiter_of(line), skipinitialspace=True)
    return [cell.strip() for cell in next(rows)]


def split_rows(
    lines: Sequence[str], delimiter: str, path: Path, first: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, trimmed cells) from line `first` on, but no blank row.

    A cell in quotes may hold line breaks. A stray quote, which would hide rows, is refused.
    """
    rest = (f"{line.strip(' ')}\n" for line in chain(lines[first - 1 :], [""]))
    reader, number = csv.reader(rest, delimiter=delimiter, skipinitialspace=True), first
    try:
        for row in reader:
            hides_a_row = any("\n" in c and c.count(delimiter) >= len(row) - 1 for c in row)
            if hides_a_row or (row and first - 1 + reader.line_num > len(lines)):
                raise csv.Error
            if any(cells := [cell.strip() for cell in row]):
                yield number, cells
            number = first + reader.line_num
    except csv.Error:
        raise InputError(
            f"{path}, line {number} opens a quote that is never closed. Close it, or remove it."
        ) from None


def read_table(path: Path, required: Sequence[str], *or_else: Sequence[str]) -> list[Row]:
    """The rows under the first line that names the `required` columns, `or_else` other ones."""
    pages = _sheets(path) if is_workbook(path) else [read_text(path)]
    for wanted in (required, *or_else):
        for lines in (page.split("\n") for page in pages):
            if header := _header_line(lines, wanted):
                return _rows(lines, *header, path)
    first = "".join(pages).strip().partition("\n")[0][:80]
    found = f"it starts with '{first}'" if first else "it is empty"
    raise InputError(f"{path} needs a header with the columns {joined(required)}, but {found}.")


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _sheets(path: Path) -> list[str]:
    """Each sheet of a workbook as it is shown, with tabs between its cells."""
    from openpyxl import load_workbook  # pandas would turn an id that is shown as 01 into 1

    with refusing(f"{path} is no valid workbook"), warnings.catch_warnings(action="ignore"):
        with ZipFile(path) as archive:  # openpyxl takes some 100 bytes for each of the file's
            check_fits_in_memory(100 * sum(each.file_size for each in archive.filelist))
        pages = []
        values, formulas = load_workbook(path, data_only=True), load_workbook(path)
        for sheet, typed in zip(values.worksheets, formulas.worksheets, strict=True):
            rows = ([_shown(cell, typed[cell.coordinate]) for cell in row] for row in sheet.rows)
            csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(rows)
            pages.append(text.getvalue())
        return pages


def _shown(cell: Any, typed: Any) -> Any:
    if cell.value is None and typed.data_type == "f" and cell.data_type != "str":
        raise ValueError(f"line {cell.row} has a formula with no value")
    if type(cell.value) in (int, float) and cell.value == int(cell.value):
        is_padded = set(cell.number_format) == {"0"}
        return str(int(cell.value)).zfill(len(cell.number_format) if is_padded else 0)
    return "" if cell.value is None else str(cell.value).removesuffix(" 00:00:00")


def _header_line(lines: list[str], wanted: Sequence[str]) -> tuple[int, str] | None:
    """Its number and its delimiter. One in a comment, as MNE's is, counts if there is no other."""
    is_spaced, found = not re.search("[\t;|,]", "".join(lines)), []
    for number, line in enumerate(lines[:_MOST_TITLE_ROWS], start=1):
        delimiter = delimiter_of(line, "".join(lines[number : number + 3]))
        names = _column_names(cells_of(line, delimiter))
        if {*wanted} <= {*names} and (is_spaced or delimiter != " "):
            found.append((line.startswith("#"), number, delimiter))
    return min(found)[1:] if found else None


def _column_names(cells: list[str]) -> list[str]:
    return ["_".join(cell.lower().removeprefix("# ").split()) for cell in cells]


def _rows(lines: list[str], header_line: int, delimiter: str, path: Path) -> list[Row]:
    (_, names), *body = split_rows(lines, delimiter, path, header_line)
    header, rows = _column_names(names), []
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path} has two columns named '{repeated[0]}'. Rename or remove one.")
    for number, cells in body:
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        if is_comment or _column_names(cells) == header:
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {number} has more cells than the header. Put quotes around a cell "
                f"that holds a {delimiter!r}."
            )
        filled = {k: v for k, v in zip(header, cells, strict=False) if v.lower() not in _EMPTY}
        filled.pop("", None)
        rows.append(Row(filled, f"{path}, line {number}", delimiter))
    return rows
