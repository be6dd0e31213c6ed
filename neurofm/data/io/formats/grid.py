"""A large table of numbers under a header, as people and spreadsheets save it."""

import io
import re
from collections import deque
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neurofm.data.io.formats.contents import microvolts_in
from neurofm.data.io.formats.headsets import EVENT_ROWS, names_in_title
from neurofm.data.io.formats.packed import check_unpacked_size, first_bytes, unpacked
from neurofm.data.io.tables import DELIMITERS, split_rows, to_number
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.text import decoded

_MOST_TITLE_ROWS = 500
_CLOCK = re.compile(r"([\d./-]{8,10}[ T])?\d\d?:\d\d(:\d\d)?([.,]\d+)?(Z|[+-][\d:]+)?")
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]


@dataclass(frozen=True)
class Grid:
    """A table's `cells`, indexed by line and by column number, and its header's `names`, if any.

    `title` is the text above the first row of numbers.
    """

    names: list[str] | None
    cells: pd.DataFrame
    title: str = ""

    def looks_like_markers(self, column: int) -> bool:
        """Whether it holds a few whole numbers or words, and seldom changes."""
        cells = self.cells[column].fillna(0)
        whole = not pd.api.types.is_float_dtype(cells) or (cells % 1 == 0).all()
        n_changes = int((cells != cells.shift()).sum()) - 1
        return bool(whole and cells.nunique() <= 256 and 0 < n_changes <= len(cells) / 4)

    def numbers(self, column: int) -> Array:
        """A column as floats, with NaN where it is empty."""
        cells = self.cells[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(float)
        texts = cells.dropna().astype(str).str.strip()
        texts = texts[texts != ""]
        values = texts.map(to_number).astype(float)
        cut_off = (texts.index == cells.index[-1]) & (texts == "-")  # as the recorder was stopped
        wrong = texts[values.isna() & ~texts.isin(_MISSING) & ~cut_off]
        grouped = texts[texts.str.fullmatch(r"[+-]?\d{1,3},\d{3}")]
        if wrong.empty and len(grouped) and texts.str.fullmatch(r"[^,]*\.\d*").any():
            wrong = grouped  # beside decimal points, this comma may mark thousands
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
        text = decoded(file.read(), path)
    delimiter, names, line, first = _find_start(text, path)
    above = text[: 2**22].split("\n")[: line - 1]
    title, n_empty = "\n".join(above), 0
    while names and re.fullmatch(f" *[{delimiter}][{delimiter} ]*", above[-1 - n_empty]):
        n_empty += 1  # missing samples, like any other row of empty cells
    line -= n_empty
    counts_up = len(first) > 1 and first == list(map(str, range(len(first))))
    if not names and counts_up and (len(first) > 3 or "." in text[:1000]):
        line += 1  # pandas's header for columns that have no names
    names = names_in_title(title, len(first)) or names
    if names and _width(first) > len(names) + 1:
        raise InputError(f"line {line} has more cells than the header")
    width = max(len(names) if names else _width(first), len(first) - bool(names and first[-1]))
    commas = delimiter != "," and not any("." in cell for cell in first)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal="," if commas else ".",
            header=None,
            names=range(width + 1),  # one more, to notice a row that is too long
            skiprows=line - 1,
            skip_blank_lines=False,  # so that the index counts lines
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING,
            low_memory=False,
        )
    except ValueError as error:
        deque(split_rows(text, delimiter, path), 0)  # it knows a stray quote's line
        raise InputError(f"its rows do not line up ({str(error).strip()})") from None
    if line - 1 + len(cells) < text.rstrip("\n").count("\n") + 1:  # a cell spans several lines
        deque(split_rows(text, delimiter, path), 0)
    if not isinstance(cells.index, pd.RangeIndex):  # pandas took a long row's start for an index
        raise InputError(f"line {line} has more cells than the header")
    cells.index += line
    if len(extra := cells[width].dropna()):
        if not (names and _is_untitled_markers(cells[width])):
            raise InputError(f"line {extra.index[0]} has more cells than the header")
        width += 1
    names = names and names + [""] * (width - len(names))
    return Grid(names, _without_blanks(cells.iloc[:, :width], text), title)


def has_rows_of_numbers(path: Path) -> bool:
    """Whether a text file starts as a table of numbers does, and not as notes do."""
    try:
        start = first_bytes(path, 2**16).replace(b"\0", b"").decode("latin-1")
        text = start.replace("\r\n", "\n").replace("\r", "\n")
        found = _find_start(text, path)
        rows = [cells for at, cells in split_rows(text, found.delimiter, path) if at >= found.line]
    except InputError:
        return False
    return sum(map(_is_numbers, rows)) >= max(3, 0.8 * len(rows))


def _is_untitled_markers(column: "pd.Series[float]") -> bool:
    """Some recorders add a column of markers, mostly 0, once the first one comes."""
    since = column.loc[column.first_valid_index() :]
    return len(since) >= 10 and (since == 0).mean() > 0.8


class _Start(NamedTuple):
    """The first row of numbers, and the header above it, as one delimiter splits them."""

    delimiter: str
    names: list[str] | None
    line: int
    cells: list[str]

    def merit(self) -> tuple[bool, bool, bool]:
        """A decimal comma can pass for a delimiter, but then the header does not split alike."""
        fits = self.names is not None and _width(self.names) >= _width(self.cells)
        return fits, len(self.cells) > 1, self.delimiter != ","


def _find_start(text: str, path: Path) -> _Start:
    starts: list[_Start] = []
    trouble = None
    for delimiter in f"{DELIMITERS} ":
        above: list[list[str]] = []
        if delimiter == " " and any(each.merit()[0] or each.merit()[1] for each in starts):
            break  # spaces are the last resort
        try:
            for line, cells in islice(split_rows(text[: 2**22], delimiter, path), _MOST_TITLE_ROWS):
                if _is_numbers(cells) or (above and above[-1][-1] == EVENT_ROWS):
                    starts.append(_Start(delimiter, _header(above, cells), line, cells))
                    break
                above.append(cells)
        except InputError as error:  # perhaps only because this is the wrong delimiter
            trouble = trouble or error
    if not starts:
        raise trouble or InputError("it holds no rows of numbers, so it is no signal table")
    return max(starts, key=_Start.merit)


def _is_numbers(cells: list[str]) -> bool:
    """Half of the cells are, and it is no title such as `Rate,256`."""
    numeric = [to_number(cell) is not None for cell in cells if cell]
    is_timed = numeric[:2] == [False, True] and bool(_CLOCK.fullmatch(cells[0]))
    return is_timed or (2 * sum(numeric) >= len(numeric) and numeric != [False, True])


def _width(cells: list[str]) -> int:
    return max(position for position, cell in enumerate(cells, start=1) if cell)


def _header(above: list[list[str]], first: list[str]) -> list[str] | None:
    """The last row of names. A row of units under it joins it, as in `C3 (uV)`."""
    above = [
        row for row in above if not row[0].startswith(("#", "%")) or len(row) >= len(first) > 1
    ]
    units = [cell.strip("[]()-") for cell in above[-1]] if len(above) > 1 else []
    if any(map(microvolts_in, units)) or (units and not any(units)):
        units += [""] * len(above[-2])
        return [f"{n} ({unit})" if unit else n for n, unit in zip(above[-2], units, strict=False)]
    return [cell.lstrip("#% ") for cell in above[-1]] if above else None


def _without_blanks(cells: pd.DataFrame, text: str) -> pd.DataFrame:
    """Drop blank lines. A row of empty cells between others stays: it is a missing sample."""
    empty = cells.isna().all(axis=1)
    if empty.all() or not empty.any():
        return cells
    lines = text.split("\n")
    blank = [line for line in cells.index[empty] if not "".join(lines[line - 1 : line]).strip(" ")]
    last = cells.index[np.flatnonzero(~empty)[-1]]
    return cells.drop(index=blank).loc[:last]
