import csv
import io
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.data.io.sources import find_entries
from neurofm.data.io.tables import read_table, to_number
from neurofm.errors import InputError

CLEAN = "path,subject,sfreq,site\na/x.edf,01,0.5,Zürich\na/y.edf,010,256,\n"
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("0.5", "0,5").encode(),
    "quoted decimal comma": CLEAN.replace("0.5", '"0,5"').encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "header case": CLEAN.replace("path,subject", " Path , SUBJECT").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "title": f"Our study, 2026\n\n{CLEAN}".encode(),
    "excel's hint": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "backslashes": CLEAN.replace("a/", ".\\a\\").encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
}


def entries(folder, content):
    (folder / "manifest.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return [(entry.origin, entry.files, entry.settings) for entry in find_entries(folder)]


def test_ids_stay_text_and_other_columns_are_metadata(tmp_path):
    (first, files, settings), (second, _, _) = entries(tmp_path, CLEAN)
    assert (first.subject, second.subject, first.meta) == ("01", "010", {"site": "Zürich"})
    assert (files, settings) == ((tmp_path / "a" / "x.edf",), '{"sfreq":0.5}')


@pytest.mark.parametrize("form", SAVED)
def test_a_manifest_as_people_save_it_equals_a_clean_one(tmp_path, form):
    assert entries(tmp_path, SAVED[form]) == entries(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("file,subject\na.edf,1\n", "needs a header with the columns path, subject"),
        ("path,subject\n", "lists no file"),
        ("path,subject\na.edf,\n", "line 2 has no subject"),
        ("path,subject\na.edf,1\n./a.edf,2\n", "line 3 lists a.edf again"),
        ("path,subject,sfreq\na.edf,1,0,5\n", "more cells than the header"),
        ("path;subject;sfreq\na.edf;1;1.000\n", "can be read in two ways"),
        ("path,subject,sfreq\na.edf,1,fast\n", "'fast' is not a number"),
        ("path,subject,unit\na.edf,1,tesla\n", "line 2: unit: 'tesla' is not one of"),
        ("path,subject,Subject\na.edf,1,2\n", "two columns named 'subject'"),
        (b"PK\x03\x04\x00\x00", "is a zip archive"),
    ],
)
def test_a_wrong_manifest_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path, content)


CELLS = st.text("ab1 ,;\t\"'é=", min_size=1, max_size=6).map(str.strip).filter(bool)


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=4), st.sampled_from(",;\t|"))
def test_any_cells_survive_any_delimiter(tmp_path_factory, rows, delimiter):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "cells.csv"
    csv.writer(text, delimiter=delimiter).writerows([("path", "subject"), *rows])
    path.write_bytes(text.getvalue().encode())
    assert [tuple(row.cells.values()) for row in read_table(path, ["path", "subject"])] == rows


@given(st.binary(max_size=60))
def test_any_bytes_give_rows_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(b"path,subject\n" + content)
    try:
        rows = read_table(path, ["path", "subject"])
    except InputError as error:
        rows = [error]
    assert all(str(path) in str(getattr(row, "where", row)) for row in rows)


@given(st.floats(-1e9, 1e9).map(lambda value: round(value, 2)))
def test_numbers_in_any_locale(value):
    english = f"{value:,.2f}"
    german = english.translate(str.maketrans(",.", ".,"))
    for text in (repr(value), english, german, german.replace(".", " ")):
        assert to_number(text) == value


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on our study"])
    sheet = book.create_sheet()
    for row in (["Path", "Subject", "sfreq", "site"], ["a/x.edf", 1, 0.5, "Zürich"], []):
        sheet.append(row)
    sheet.append(["a/y.edf", "010", 256.0])
    sheet["B2"].number_format = "00"
    book.active.merge_cells("A1:C1")
    book.save(tmp_path / "manifest.xlsx")
    found = [(entry.origin, entry.files, entry.settings) for entry in find_entries(tmp_path)]
    sheet["C2"] = "=1/2"
    book.save(tmp_path / "manifest.xlsx")
    with pytest.raises(InputError, match="line 2 has a formula with no value"):
        find_entries(tmp_path)
    (tmp_path / "manifest.xlsx").unlink()
    assert found == entries(tmp_path, CLEAN)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2)), min_size=1, max_size=3))
def test_stray_quotes_never_lose_a_row(tmp_path_factory, places):
    rows = [[f"{n}.edf", str(n), "a note"] for n in range(6)]
    for row, column in places:
        rows[row][column] = '"' + rows[row][column]
    path = tmp_path_factory.getbasetemp() / "quotes.csv"
    path.write_text("path,subject,note\n" + "".join(",".join(row) + "\n" for row in rows))
    with suppress(InputError):
        assert len(read_table(path, ["path"])) == 6


@pytest.mark.parametrize(
    "text",
    [
        'path,subject,note\na.edf,1,"noisy\nb.edf,2\nc.edf,3,cap 22"\n',
        'path,label\n1,"left\n2,right\n3,left"\n4,right\n',
    ],
)
def test_two_stray_quotes_do_not_hide_the_rows_between_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match="line 2 opens a quote"):
        read_table(tmp_path / "a.csv", ["path"])
