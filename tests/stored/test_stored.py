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
from tests.stored import make_training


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


@pytest.fixture
def trained(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(make_training.STORED / "training-v2", tmp_path / "stored"))
    shutil.copytree(make_training.STORED / "v2/shards", "shards")
    return json.loads(Path("expected.json").read_text())


def test_fine_tuning_resumes_as_it_would_have_gone_on(trained, cli):
    cli("finetune", "--config", "unfinished/config.yaml", "--resume")
    losses = pd.read_csv("unfinished/metrics.csv")["loss"]
    np.testing.assert_allclose(losses, trained["losses"], atol=1e-3)
    found = neurofm.predict("unfinished", "shards")["p_left_hand"]
    np.testing.assert_allclose(found, trained["tuned"], atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_labelled_pretraining_and_a_stock_trainers_checkpoint(trained):
    found = neurofm.predict("labelled", "shards", calibrate="all")["p_left_hand"]
    np.testing.assert_allclose(found, trained["labelled"], atol=1e-4)
    trainer, logits = make_training.own_loop(4, "own-loop.ckpt")
    np.testing.assert_allclose(logits, trained["own-loop"], atol=1e-3)
    assert not trainer.lightning_module.describe().seen.unnamed
    assert neurofm.load_model("own-loop.ckpt").inputs.popitem()[1].n_times == 201


def test_the_packaged_model_predicts_as_it_was_released(real_data, pinned):
    file = real_data / "eegmmidb/S003/S003R04.edf"
    pinned(neurofm.predict("anycap-v1", file, calibrate="all")["p_left_hand"])
