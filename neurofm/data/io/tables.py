"""CSV and TSV files, as people and spreadsheets save them."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from neurofm.data.io.workbook import is_workbook, sheets
from neurofm.errors import InputError, joined
from neurofm.text import read_text

DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 50
_EMPTY = {"", "n/a", "#n/a", "nan"}
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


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
        if value is None or not math.isfinite(value):
            raise InputError(f"{self.where}: the {column} '{cell}' is not a number.")
        return value


def numbers_in(path: Path, n_columns: int) -> list[list[float]]:
    """The rows of a file of numbers with no header. Blank lines and comments are passed over."""
    rows = []
    for line, text in enumerate(read_text(path).split("\n"), start=1):
        if (text := text.strip().strip(",;")) and not text.startswith("#"):
            cells = re.split(r"[;\t]" if re.search(r"[;\t]", text) else r"\s*,\s*|\s+", text)
            values = [to_number(cell.strip().strip('"')) for cell in cells]
            row = [each for each in values if each is not None and math.isfinite(each)]
            if len(row) != n_columns or len(cells) != n_columns:
                raise InputError(f"{path}, line {line} must hold {n_columns} numbers: {text[:40]}")
            rows.append(row)
    if not rows:
        raise InputError(f"{path} is empty. Copy it again.")
    return rows


def to_number(cell: str) -> float | None:
    """Read `1.5`, `1,5`, `1,234.5` or `1.234,5`. None if the text is no number."""
    text = re.sub(r"(?<=\d)[\s'](?=\d{3}\b)", "", cell.strip()).replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+\.\d*", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"[+-]?\d{1,3}(\.\d{3})+,\d*", text):
        text = text.replace(".", "")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def split_rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, trimmed cells), but no blank row. A stray quote is refused."""
    lines: list[str] = []

    def remembered() -> Iterator[str]:
        for line in chain(io.StringIO(text), ["\n"]):  # an open quote takes in this last one too
            lines.append(line)
            yield line

    reader, first = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if len(lines) > 1:
                _check_quotes(lines, row, delimiter)
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
            first = reader.line_num + 1
            lines.clear()
    except csv.Error:
        raise InputError(
            f"{path}, line {first} opens a quote that is never closed. Close it, or remove it."
        ) from None


def _check_quotes(lines: list[str], row: list[str], delimiter: str) -> None:
    """A cell may hold line breaks, but not the rows up to the next stray quote."""
    tidied = (re.sub(f'" +(?=[{delimiter}\n])', '"', line) for line in lines)
    list(csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True))
    first = lines[0].partition(delimiter)[0].lstrip('"')
    for cell in (cell for cell in row if "\n" in cell and len(row) > 1):
        starts = [line.partition(delimiter) for line in cell.split("\n")[1:]]
        if len(row) > 2 and cell.count(delimiter) == len(starts) * (len(row) - 1):
            raise csv.Error
        if any(delimited and _are_alike(start, first) for start, delimited, _ in starts):
            raise csv.Error


def _are_alike(one: str, other: str) -> bool:
    """Whether both are numbers, or both files with one ending, as cells of one column are."""
    numbers = to_number(one) is not None and to_number(other) is not None
    return numbers or Path(one).suffix == Path(other).suffix != ""


def read_table(path: Path, required: Sequence[str]) -> list[Row]:
    """The rows under the first line that names the `required` columns. It may be a workbook."""
    text, trouble = "" if is_workbook(path) else read_text(path), None
    ways = [(each, split_rows(text, each, path)) for each in DELIMITERS]
    for delimiter, rows in [("\t", each) for each in sheets(path)] if is_workbook(path) else ways:
        try:
            headers = (_column_names(cells) for _, cells in islice(rows, _MOST_TITLE_ROWS))
            header = next((each for each in headers if set(required) <= set(each)), None)
        except InputError as error:  # perhaps only because this is the wrong delimiter
            header, trouble = None, trouble or error
        if header:
            _check_header(header, path)
            return [
                _row(header, cells, f"{path}, line {line}", delimiter)
                for line, cells in rows
                if _column_names(cells) != header and not _is_comment(cells)
            ]
    first = text.strip().partition("\n")[0][:80]
    found = f"it starts with '{first}'" if first else "it is empty"
    raise trouble or InputError(
        f"{path} needs a header with the columns {joined(required)}, but "
        f"{'no sheet has one' if is_workbook(path) else found}."
    )


def _column_names(cells: list[str]) -> list[str]:
    return ["_".join(cell.lower().split()) for cell in cells]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _check_header(header: list[str], path: Path) -> None:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path} has two columns named '{repeated[0]}'. Rename or remove one.")


def _row(header: list[str], cells: list[str], where: str, delimiter: str) -> Row:
    if any(cells[len(header) :]):
        raise InputError(
            f"{where} has more cells than the header. Put quotes around a cell that "
            f"holds a {delimiter!r}."
        )
    pairs = zip(header, cells, strict=False)
    return Row({k: v for k, v in pairs if k and v.lower() not in _EMPTY}, where, delimiter)
