"""An Excel workbook, as the text that its sheets show."""

import csv
import io
import warnings
import zipfile
from datetime import datetime
from pathlib import Path
from typing import Any

from neurofm.errors import InputError, summary

_MOST_BYTES = 2**26  # unpacked


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def sheets(path: Path) -> list[str]:
    """Each sheet, with tabs between its cells."""
    from openpyxl import load_workbook  # pandas would turn an id that is shown as 01 into 1

    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            if sum(each.file_size for each in archive.filelist) > _MOST_BYTES:
                raise ValueError("it unpacks to more than the limit of 64 MiB")
            values, formulas = load_workbook(path, data_only=True), load_workbook(path)
        return [_text(sheet, formulas[sheet.title]) for sheet in values.worksheets]
    except Exception as error:  # openpyxl has many
        raise InputError(f"Cannot read {path} as a workbook ({summary(error)}).") from None


def _text(sheet: Any, formulas: Any) -> str:
    text = io.StringIO()
    rows = ([_shown(cell, formulas[cell.coordinate]) for cell in row] for row in sheet.rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _shown(cell: Any, formula: Any) -> Any:
    if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
        raise ValueError(f"line {cell.row} has a formula with no value; save the file in Excel")
    if isinstance(cell.value, datetime):
        return str(cell.value).removesuffix(" 00:00:00")
    if type(cell.value) in (int, float) and cell.value == int(cell.value):
        is_padded = set(cell.number_format) == {"0"}
        return str(int(cell.value)).zfill(len(cell.number_format) if is_padded else 0)
    return cell.value
