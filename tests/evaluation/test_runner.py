import shutil

import pandas as pd
import pytest

import neurofm
from neurofm.errors import InputError
from neurofm.results.tables import read_table, read_tables
from tests.own_model import MODEL
from tests.support import finish, noise, recording, start, store_of, wait_for

pytestmark = pytest.mark.usefixtures("no_figures")

FOREST = {"name": "forest", "pipeline": {"estimator": {"type": "tests.own_model:forest"}}}


@pytest.fixture
def run(two_labs, tmp_path):
    def benchmark(models="csp-lda", out="b", **arguments):
        return neurofm.benchmark(
            models=models,
            data=two_labs[0],
            task="left-right",
            out=tmp_path / out,
            no_controls=True,
            **arguments,
        )

    return benchmark


def fits(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("fits/*.npz")}


def untimed(results):
    return results.drop(columns=["fit_seconds", "predict_seconds"])


@pytest.mark.slow
def test_a_killed_benchmark_goes_on_with_no_fold_refitted(two_labs, tmp_path, run):
    words = [
        "--models=csp-svm,ts-svm",
        "--data",
        two_labs[0],
        "--task=left-right",
        "--protocol=cross-session",
        "--no-controls",
    ]
    process = start("benchmark", *words, "--out", tmp_path / "b")
    wait_for(lambda: len(fits(tmp_path / "b")) >= 3, process)
    process.kill()
    finish(process, None)
    before = fits(tmp_path / "b")
    assert len(before) < 12
    assert not (tmp_path / "b/results.csv").exists()
    resumed = run("csp-svm,ts-svm", protocol="cross-session")
    assert before.items() < fits(tmp_path / "b").items()
    unbroken = run("csp-svm,ts-svm", "whole", protocol="cross-session", jobs=2)
    pd.testing.assert_frame_equal(untimed(resumed), untimed(unbroken))


@pytest.mark.slow
def test_a_rerun_fits_only_what_is_missing_or_changed_and_loses_no_row(tmp_path, run):
    run(seeds=2)
    first = fits(tmp_path / "b")
    assert len(first) == 3  # a classical model's seeds are one fit
    with pytest.raises(InputError, match="results that this run would not give, such as csp-lda"):
        run("mdm")
    before = run("csp-lda,mdm", seeds=2)
    assert len(fits(tmp_path / "b")) == 6
    run("csp-lda,mdm", seeds=2, overrides={"pipeline.csp.n_filters": 2})
    assert len(fits(tmp_path / "b")) == 9
    assert first.items() < fits(tmp_path / "b").items()
    (earlier,) = tmp_path.glob("b/earlier-*")
    assert read_table(earlier / "results.csv")["score"].tolist() == before["score"].tolist()
    (tmp_path / "b/fits" / min(first)).write_bytes(b"cut short")
    assert run(overwrite=True)["score"].notna().all()


def test_editing_ones_own_code_counts_as_a_change(tmp_path, run, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited").mkdir()
    (tmp_path / "edited/__init__.py").write_text("from edited.inner import forest")
    for number in (1, 2):
        (tmp_path / "edited/inner.py").write_text(f"from tests.own_model import forest  # {number}")
        run([{"pipeline": {"estimator": {"type": "edited:forest"}}}])
        assert len(fits(tmp_path / "b")) == 3 * number


def test_a_model_that_fails_is_recorded_and_tried_again(tmp_path, run, monkeypatch, caplog):
    monkeypatch.setenv("MISHAP", "raise")
    results = run([FOREST, "cca", "mdm"]).groupby("model", sort=False)
    assert results["score"].count().tolist() == [0, 0, 6]
    assert results["error"].first().tolist()[::2] == ["ZeroDivisionError: on purpose", ""]
    assert "forest failed on left-right: ZeroDivisionError" in caplog.text
    assert "cca failed: cca is for ssvep" in (tmp_path / "b/report.html").read_text()
    with pytest.raises(InputError, match="forest failed"):
        run([FOREST], "alone")
    monkeypatch.delenv("MISHAP")
    assert run([FOREST, "cca", "mdm"])["score"].count() == 12


@pytest.mark.slow
def test_shares_of_the_work_merge_from_one_folder_or_from_several(tmp_path, run):
    whole = run(out="whole")
    assert run(job_index=0, job_count=2).empty
    assert not (tmp_path / "b/results.csv").exists()
    assert run(out="far", job_index=1, job_count=2).empty
    shutil.copytree(tmp_path / "b", tmp_path / "near")
    pd.testing.assert_frame_equal(untimed(run(job_index=1, job_count=2)), untimed(whole))
    merged = run(out="merged", merge=[tmp_path / "near", tmp_path / "far"])
    parts = {
        path.read_bytes()
        for name in ("near", "far")
        for path in tmp_path.glob(f"{name}/fits/*.npz")
    }
    assert {path.read_bytes() for path in tmp_path.glob("merged/fits/*.npz")} == parts
    pd.testing.assert_frame_equal(untimed(merged), untimed(whole))


def test_energy_is_estimated_offline_whatever_the_users_own_config(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CODECARBON_ELECTRICITYMAPS_API_TOKEN", "token")
    monkeypatch.setenv("CODECARBON_SAVE_TO_API", "true")
    results = run(energy="FRA", test_subjects="sim01")
    assert (results["co2_kg"] / results["energy_kwh"]).between(0.02, 0.1).all()
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


def test_the_folds_and_each_prediction_are_saved(tmp_path, run):
    results = run(test_subjects="sim02")
    folds, trials, predictions = (
        read_table(tmp_path / f"b/{name}.csv") for name in ("folds", "trials", "predictions")
    )
    assert folds[["train", "test"]].to_numpy().tolist() == [["0..23 48..71", "24..47"]]
    columns = ["trial", "path", "onset", "label"]
    pd.testing.assert_frame_equal(
        predictions[columns], trials[24:48][columns].reset_index(drop=True)
    )
    right = (
        (predictions["label"] == predictions["prediction"]).groupby(predictions["session"]).mean()
    )
    assert right.tolist() == pytest.approx(results["accuracy"].tolist())


def test_mending_swapped_electrodes_counts_as_a_change(tmp_path):
    events = [(100 + 200 * n, 0, "ab"[n % 2]) for n in range(10)]
    task = {"paradigm": "motor-imagery", "window": [0, 1]}
    for name, order in (("swapped", [1, 0, 2]), ("mended", [0, 1, 2])):
        store_of(tmp_path / name, recording(noise(3, 2200)[order], events=events))
        neurofm.benchmark(
            models="mdm",
            data=tmp_path / name,
            task=task,
            protocol="first-trials",
            no_controls=True,
            out=tmp_path / "b",
        )
    assert len(fits(tmp_path / "b")) == 2


def test_a_users_own_file_in_the_folder_is_not_replaced(tmp_path, run):
    (tmp_path / "b").mkdir()
    (tmp_path / "b/trials.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds trials\.csv"):
        run()
    assert (tmp_path / "b/trials.csv").read_text() == "mine"


@pytest.mark.slow
def test_learning_curves_survive_a_rerun_and_a_merge(tmp_path, run):
    run(out="plain")
    run(out="one", train_subjects=[1])
    run(out="both", train_subjects=[1, 2])
    with pytest.raises(InputError, match="learning curve at 2 subjects"):
        run(out="both", train_subjects=[1])
    tables = read_tables([tmp_path / name for name in ("plain", "one", "both")])
    assert tables["learning"]["size"].value_counts().to_dict() == {1: 6, 2: 6}
    assert len(tables["results"]) == 6


def test_editing_an_objective_pretrains_again(tmp_path, run, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    schedule = {"objective": "my_objective:BandPower", "steps": 1}
    model = MODEL | {"pretraining": schedule, "finetuning": {"steps": 1}}
    for number in (1, 2):
        (tmp_path / "my_objective.py").write_text(
            f"from tests.own_model import BandPower  # {number}"
        )
        run([model], pretrain=True, test_subjects="sim01")
        assert len(list(tmp_path.glob("b/fits/pretrain-*/model"))) == number
