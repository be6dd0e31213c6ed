"""The `standard` suite, on written files with the real corpora's channel lists."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.reporting.tables import as_text
from neurofm.signal.electrodes import canonical
from tests import corpora
from tests.support import SMALL, SMALL_ANYCAP, whole, write_edf


@pytest.fixture(scope="module")
def shards(tmp_path_factory, real_data):
    root = tmp_path_factory.mktemp("standard")
    for source in corpora.write_all(root / "files", real_data):
        neurofm.prepare(source, out=root / "shards" / source.name, strict=True, workers=1)
    return root / "shards"


def recordings(folder):
    return {item.info().path: item.recording() for item in select([Store(folder)])}


def test_every_night_of_isruc_has_its_own_channels(shards):
    six = ("F3-M2", "C3-M2", "O1-M2", "F4-M1", "C4-M1", "O2-M1")
    for path, night in recordings(shards / "isruc").items():
        expected = tuple(name for name in six if path != "8/8.rec" or name[0] != "F")
        assert (night.info.channels, len(night.info.eog)) == (expected, 2)


def test_every_file_of_chb_mit_has_the_usual_pairs(shards, tmp_path):
    written, stored = corpora.chbmit(tmp_path), recordings(shards / "chbmit")
    assert len(stored) == len(written)
    for name, potentials in written.items():
        recording = stored[f"{name[:5]}/{name}.edf"]
        potentials.setdefault("O1", potentials.get("01"))
        pairs = [pair.split("-") for pair in corpora.BANANA]
        assert recording.info.channels[:18] == tuple(map(canonical, corpora.BANANA))
        assert len(recording.info.channels) == (18 if name.startswith("chb12") else 22)
        expected = [potentials[first] - potentials[second] for first, second in pairs]
        np.testing.assert_allclose(whole(recording)[:18], expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_three_kinds_of_model_take_every_task_and_events_score_as_in_timescoring(shards, tmp_path):
    results = neurofm.benchmark(
        suite="standard",
        models=["ts-lr", SMALL_ANYCAP, SMALL],
        overrides={"finetuning.steps": 1},
        data=shards,
        out=tmp_path,
    )
    assert set(results["error"]) == {""}
    assert results.groupby("task")["model"].nunique().tolist() == [3] * 10
    assert results["window_balanced_accuracy"].notna().all()
    assert "cbramod" in (tmp_path / "report.html").read_text("utf-8")
    assert pd.read_csv(tmp_path / "controls.csv")["error"].isna().all()

    predictions = pd.read_csv(tmp_path / "predictions.csv").query("task in ('tusz', 'chbmit')")
    seconds = corpora.SEIZURE_FILE_SECONDS
    for (task, model), rows in predictions.groupby(["task", "model"]):
        theirs = []
        for _, windows in rows.groupby("path"):
            alarms = [(at, at + 10) for at in windows.query("prediction == 'seizure'")["onset"]]
            both = (Annotation(each, 1, seconds) for each in ([corpora.SEIZURE], alarms))
            theirs.append(EventScoring(*both))
        ours = results[(results["task"] == task) & (results["model"] == model)].iloc[0]
        assert ours["event_sensitivity"] == np.mean([each.sensitivity for each in theirs])
        assert ours["false_alarms_per_day"] == np.mean([each.fpRate for each in theirs])


def test_a_task_that_no_model_can_take_is_recorded_and_the_rest_go_on(shards, tmp_path, caplog):
    suite = tmp_path / "suite.yaml"
    suite.write_text(
        f"""tasks:
        - {{data: {shards}/hmc, task: tuev, protocol: predefined}}
        - {{data: {shards}/isruc, task: isruc, protocol: predefined, models: cca}}
        - {{data: {shards}/tuab, task: tuab, split: test}}
        - {{data: {shards}/hmc, task: hmc, protocol: predefined}}
        - {{data: {shards}/tusz, task: tusz, protocol: predefined}}"""
    )
    run = partial(
        neurofm.benchmark, suite=suite, models="mdm", no_controls=True, out=tmp_path / "b"
    )
    assert "mdm failed on hmc / tuev" in as_text({"results": run()})
    assert "No model can run on tuev: Class 'spsw'" in caplog.text
    assert "cca cannot run on isruc: cca is for ssvep" in caplog.text
    results = pd.read_csv(tmp_path / "b/results.csv").groupby("task").first()
    assert results["score"].notna().to_dict() == {
        "hmc": 1,
        "isruc": 0,
        "tuab": 0,
        "tuev": 0,
        "tusz": 1,
    }
    assert "needs the event spsw" in results["error"]["tuev"]
    neurofm.report(tmp_path / "b", out=tmp_path / "again.html")
    assert "needs the event spsw" in (tmp_path / "again.html").read_text("utf-8")

    suite.write_text(suite.read_text().replace("hmc, task: tuev", "tuev, task: tuev"))
    run()  # the row of the failure is no result that would be lost
    assert pd.read_csv(tmp_path / "b/results.csv").query("task == 'tuev'")["score"].notna().all()


@pytest.mark.usefixtures("no_figures")
def test_a_suite_with_no_task_to_run_is_refused(tmp_path):
    write_edf(tmp_path / "a.edf")
    data = str(neurofm.prepare(tmp_path / "a.edf", out=tmp_path / "shards"))
    suite = {"tasks": [{"data": data, "task": task} for task in ("hmc", "tuev")]}
    with pytest.raises(InputError, match=r"On hmc: Class 'W'.* On tuev: Class 'spsw'"):
        neurofm.benchmark(suite=suite, models="mdm", out=tmp_path / "b")
