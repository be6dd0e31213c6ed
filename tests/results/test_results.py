import csv
import re

import numpy as np
import pandas as pd
import pytest

from neurofm.errors import InputError
from neurofm.report.page import write_report
from neurofm.results.metrics import chance, score
from neurofm.results.summary import as_text, comparisons
from neurofm.results.table import COLUMNS, read_results, write_results

NAMES = ["=1+1", "<script>alert(1)</script>", "'quoted", "$\\oops{$", "@x", "NA", "01"]


def results(*rows):
    blank = {name: kind() for name, kind in COLUMNS.items()} | {"metric": "roc_auc", "chance": 0.5}
    return pd.DataFrame([blank | row for row in rows])


def test_text_stays_text_in_a_spreadsheet_and_reads_back(tmp_path):
    table = results(*({"model": name, "subject": name, "score": 1 / 3} for name in NAMES))
    write_results(table, tmp_path / "r.csv")
    with (tmp_path / "r.csv").open() as file:
        assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row)
    pd.testing.assert_frame_equal(read_results(tmp_path / "r.csv"), table)


def test_newer_results_are_refused(tmp_path):
    results({}).assign(format_version=2).to_csv(tmp_path / "r.csv")
    with pytest.raises(InputError, match="format version 2"):
        read_results(tmp_path / "r.csv")


def test_text_stays_text_in_the_report_which_loads_nothing(tmp_path):
    table = results(*({"model": name, "subject": name, "dataset": NAMES[1]} for name in NAMES))
    write_report(table, {}, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "simulated" not in page


def test_sessions_are_averaged_within_a_subject_first():
    rows = [("a", "1", 1.0), ("a", "2", 0.8), ("mean", "1", 0.5)]
    table = results(*({"model": "m", "subject": s, "session": n, "score": x} for s, n, x in rows))
    (comparison,) = comparisons(table)
    assert comparison.table().loc["m"].tolist() == ["0.700", "0.200", "0.900", "0.500"]
    assert re.search(r"chance +0\.500", as_text(table))


def test_two_classes_are_scored_by_auc_and_more_by_accuracy():
    binary = score(np.array([0, 0, 1, 1]), np.array([-1, 2, 1, 3]))
    assert binary == {"score": 0.75, "accuracy": 0.75}
    three = score(np.array([0, 0, 0, 1, 2]), np.eye(3)[[0, 0, 0, 1, 1]])
    assert three == {"score": 0.8, "accuracy": 0.8}
    assert (chance(np.array([0, 0, 0, 1]), 2), chance(np.array([0, 0, 0, 1, 2]), 3)) == (0.5, 0.6)
