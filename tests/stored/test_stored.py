"""What earlier versions wrote still opens. The samples come from make.py, and are never changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.data.marks import find_marks
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.results.tables import read_tables


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)
def expected(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    return json.loads(Path("expected.json").read_text())


@pytest.mark.usefixtures("expected")
def test_shards():
    found = neurofm.inspect("shards", verify=True)["recordings"]
    assert [
        (each["subject"], each["n_samples"], each["events"]["left_hand"]) for each in found
    ] == [
        ("sim01", 6200, 2),
        ("sim02", 6200, 2),
    ]


@pytest.mark.usefixtures("expected")
def test_the_marks_that_were_stored_are_still_those_that_are_found():
    items = select([Store("shards")])
    for item in items:
        np.testing.assert_array_equal(item.marks(), find_marks(item.recording()))
    seen = load_checkpoint("models/ts-svm").metadata.seen
    nameless = seen.replace(subjects={}, fingerprints=())
    assert nameless.among(items) == (items if seen.marks else [])


def test_models(expected):
    for folder in Path("models").iterdir():
        if folder.name == "bfm":
            found = neurofm.embed(folder, "shards", window=1, step=10)["e0"]
        else:
            found = neurofm.predict(folder, "shards")["p_left_hand"]
        np.testing.assert_allclose(found, expected[folder.name], atol=1e-4, err_msg=folder.name)


@pytest.mark.usefixtures("expected")
def test_resume_state(cli):
    before = pd.read_csv("unfinished/metrics.csv")
    cli("pretrain", "--config", "unfinished/config.yaml", "--resume")
    after = pd.read_csv("unfinished/metrics.csv")
    assert (len(before), len(after)) == (2, 4)
    pd.testing.assert_frame_equal(after.loc[:1, before.columns], before)  # with the same timings


def test_results(expected, cli):
    assert read_tables([Path("results")])["results"]["score"].tolist() == expected["results"]
    cli("report", "results", "--out", "report.html")
    assert "Confusion" in Path("report.html").read_text("utf-8")
    cli("benchmark", "--config", "results/config.yaml")
    assert read_tables([Path("results")])["results"]["score"].tolist() == expected["results"]
