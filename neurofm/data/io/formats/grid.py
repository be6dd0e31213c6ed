"""A large table of numbers under a header, as people and spreadsheets save it."""

import io
import re
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import pandas as pd

from neurofm.data.io.formats import headsets
from neurofm.data.io.formats.contents import microvolts_in
from neurofm.data.io.limits import check_unpacked_size, first_bytes, unpacked
from neurofm.data.io.tables import cells_of, delimiter_of, split_rows, to_number
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.text import checked_text, to_text

_N_FIRST_LINES = 500  # in which the numbers must begin
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]


@dataclass(frozen=True)
class Grid:
    """A table's `cells`, indexed by line and by column number, and its header's `names`, if any.

    `title` is the text above the first row of numbers, which may imply the names.
    """

    names: list[str] | None
    cells: pd.DataFrame
    title: str
    are_names_implied: bool

    def looks_like_markers(self, column: int, most_values: int) -> bool:
        """Whether it holds a few whole numbers or words, and seldom changes."""
        cells = self.cells[column].fillna(0)
        whole = not pd.api.types.is_float_dtype(cells) or (cells % 1 == 0).all()
        n_changes = int((cells != cells.shift()).sum()) - 1
        return bool(whole and cells.nunique() <= most_values and 0 < n_changes <= len(cells) / 4)

    def numbers(self, column: int) -> Array:
        """A column as floats, with NaN where it is empty."""
        cells = self.cells[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float)
        texts = cells.dropna().astype(str).str.strip()
        values = texts.map(to_number).astype(float)
        cut_off = (texts.index == cells.index[-1]) & (texts == "-")  # as the recorder was stopped
        wrong = texts[values.isna() & ~texts.isin(_MISSING) & ~cut_off]
        if wrong.empty and texts.str.fullmatch(r"[^,]*\.\d*").any():
            wrong = texts[texts.str.fullmatch(r"[+-]?\d{1,3},\d{3}")]  # thousands, or decimals?
        if len(wrong):
            name = self.names[column] if self.names else column + 1
            raise InputError(
                f"line {wrong.index[0]} has '{wrong.iloc[0]}' in column {name}, which is no plain "
                "number; correct it, or list the EEG columns as `channels` in a manifest"
            )
        return values.reindex(cells.index).to_numpy()


def read_grid(path: Path) -> Grid:
    check_unpacked_size(path, copies=4)  # the bytes, the text and the parser's copies
    with unpacked(path) as file:
        lines = headsets.with_decimal_points(checked_text(file.read(), path)).split("\n")
    delimiter, rows = _first_rows(lines)
    start = _start_of_numbers(rows)
    first, names = rows[start], _header(rows[:start], rows[start])
    title = "\n".join(lines[:start])
    while names and rows[start - 1] and not any(rows[start - 1]):
        start -= 1  # missing samples, like any other row of empty cells
    counts_up = len(first) > 1 and first == list(map(str, range(len(first))))
    if not names and counts_up and (len(first) > 3 or "." in "".join(lines[:50])):
        start += 1  # pandas's header for columns that have no names
    implied = headsets.names_in_title(title, max(rows[start:] or [first], key=len))
    names = implied or names
    width = len(names) if names else len(first)
    has_commas = delimiter != "," and not any("." in cell for cell in first)
    if any(line.count('"') % 2 for line in lines[start:] if '"' in line):
        deque(split_rows(lines, delimiter, path, start + 1), 0)  # it refuses a stray quote
    cells = _parsed(lines, start, delimiter, "," if has_commas else ".", max(width, len(first)))
    if len(extra := cells.iloc[:, width:].dropna(how="all")):
        if not names or extra.count().sum() > len(extra) or not _is_untitled_markers(cells[width]):
            raise InputError(f"line {extra.index[0]} has more cells than the header")
        width, names = width + 1, [*names, ""]
    # A blank line is nothing. A row of empty cells between others is a missing sample.
    empty = cells.index[cells.isna().all(axis=1)]
    blank = [line for line in empty if not lines[line - 1].strip(" ")]
    cells = cells.drop(index=blank).loc[: cells.last_valid_index(), : width - 1]
    return Grid(names, cells, title, bool(implied))


def has_rows_of_numbers(path: Path) -> bool:
    """Whether a text file starts as a table of numbers does, and not as notes do."""
    start = first_bytes(path, 2**16).partition(bytes(4))[0]  # a crash may leave zeros
    _, rows = _first_rows(to_text(start).split("\n"))
    are_numbers = [_is_numbers(cells) for cells in rows if any(cells)]
    body = are_numbers[are_numbers.index(True) :] if any(are_numbers) else []
    return sum(body) >= max(3, 0.8 * len(body))


def _first_rows(lines: list[str]) -> tuple[str, list[list[str]]]:
    """The delimiter, and the first lines' cells. A title has its own, and the end may be cut."""
    lines = [re.sub(r"^([#%]) +", r"\1", line) for line in lines[:_N_FIRST_LINES]]
    filled = [line for line in lines if line.strip()] or [""]
    header = next((a for a, b in pairwise(filled) if re.match(r"\W*\d", b)), "")
    row = filled[-2:][0].rstrip()
    is_one_number = header and "," not in header and to_number(row) is not None  # as 1,5
    delimiter = delimiter_of(f"{header};" if is_one_number else row, header)
    return delimiter, [cells_of(line, delimiter) for line in lines]


def _start_of_numbers(rows: list[list[str]]) -> int:
    for number, (above, cells) in enumerate(pairwise([[], *rows])):
        if _is_numbers(cells) or above[-1:] == [headsets.EVENT_ROWS]:
            return number
    raise InputError("it holds no rows of numbers, so it is no signal table")


def _is_numbers(cells: list[str]) -> bool:
    """Half of the cells are, and it is no title such as `Rate,256`."""
    numeric = [to_number(cell) is not None for cell in cells if cell]
    if numeric[:2] == [False, True] and headsets.TIME_OF_DAY.fullmatch(cells[0]):
        return True
    return any(numeric) and 2 * sum(numeric) >= len(numeric) and numeric != [False, True]


def _header(above: list[list[str]], first: list[str]) -> list[str] | None:
    """The last row of names. A row of units under it joins it, as in `C3 (uV)`."""
    above = [row for row in above if any(row)]
    above = [row for row in above if row[0][:1] not in ("#", "%") or len(row) >= len(first) > 1]
    units = [cell.strip("[]()-") for cell in above[-1]] if len(above) > 1 else []
    if any(map(microvolts_in, units)) or (units and not any(units)):
        units += [""] * len(above[-2])
        return [f"{n} ({unit})" if unit else n for n, unit in zip(above[-2], units, strict=False)]
    return [cell.lstrip("#% ") for cell in above[-1]] if above else None


def _parsed(lines: list[str], start: int, delimiter: str, decimal: str, width: int) -> pd.DataFrame:
    """The cells from a line on, with a column more, to notice a row that is too long."""
    try:
        cells = pd.read_csv(
            io.BytesIO(("\n" * start + "\n".join(lines[start:])).encode()),
            skiprows=start,
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            names=range(width + 1),
            index_col=False,
            skip_blank_lines=False,  # so that the index counts lines
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING,
            low_memory=False,
        )
    except ValueError as error:
        raise InputError(f"its rows do not line up ({str(error).strip()})") from None
    return cells.set_axis(cells.index + start + 1)


def _is_untitled_markers(column: "pd.Series[float]") -> bool:
    """Some recorders add a column of markers, mostly 0, once the first one comes."""
    since = column.loc[column.first_valid_index() :]
    return len(since) >= 10 and (since == 0).mean() > 0.8
