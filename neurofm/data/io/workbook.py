"""An Excel workbook, as the rows of text that its sheets show."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime, time
from pathlib import Path
from typing import Any

from neurofm.errors import InputError, summary

_MOST_BYTES = 2**28  # unpacked


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def sheets(path: Path) -> list[Iterator[tuple[int, list[str]]]]:
    """For each sheet, (row number, cells), but no blank row."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.filelist) > _MOST_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of 256 MiB.")
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and extensions that it drops
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
        ):
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return [iter(list(_rows(*each, path))) for each in pairs]
    except InputError:
        raise
    except Exception as error:  # openpyxl has many
        raise InputError(f"Cannot read {path} as a workbook ({summary(error)}).") from None


def _rows(values: Any, formulas: Any, path: Path) -> Iterator[tuple[int, list[str]]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs write a wrong size, and rows would be lost
    for number, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        for cell, formula in zip(row, written, strict=True):
            if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
                raise InputError(
                    f"{path}, line {number} has a formula with no value. Open the file in a "
                    "spreadsheet program, and save it again."
                )
        if any(cells := [_shown(cell) for cell in row]):
            yield number, cells


def _shown(cell: Any) -> str:
    """A number that is formatted as `00` stays `01`."""
    if isinstance(value := cell.value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        zeros = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(zeros[0]) if zeros else 0)
    return "" if value is None else str(value).strip()
