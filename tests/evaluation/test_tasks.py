"""What a task states is applied or refused, and results say what a model was given."""

import json
import logging

import mne
import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.errors import InputError
from neurofm.signal.tasks import Task
from tests.support import SMALL, SMALL_CONV, noise, recording, store_of

pytestmark = pytest.mark.usefixtures("no_figures")

TWO = {"paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 1]}
CHANGES = {
    "paradigm": "p300",
    "classes": {"right_hand": "right_hand", "left": "left_hand"},
    "window": [1, 3.5],
    "band": [9, 12],
    "baseline": [0, 0.1],
    "reject": "auto",
    "only": {"session": "1"},
    "frame_rate": 30,
    "frame_window": [0, 0.2],
    "default": "rest",
    "target": "age",
    "regression": True,
}


def fitted(model, data, task, out):
    saved = neurofm.finetune(model=model, data=data, task=task, out=out, overwrite=True)
    return neurofm.predict(saved, data).filter(like="p_").to_numpy()


def test_every_key_is_tried_below():
    assert {*CHANGES, "name"} == set(Task.model_fields)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ts-lr", "fbcsp-lda", "conv", "pretrained"])
def test_every_key_is_applied_or_refused(simulated, pretrained, tmp_path, model):
    spec = {"conv": SMALL_CONV, "pretrained": pretrained}.get(model, model)
    plain = fitted(spec, simulated, "left-right", tmp_path)
    for key, value in CHANGES.items():
        if key == "paradigm" and model in ("conv", "pretrained"):
            continue  # it only chooses defaults, of which these networks take none
        if key == "baseline" and model in ("ts-lr", "fbcsp-lda"):
            continue  # it subtracts a constant, to which a covariance is blind
        try:
            found = fitted(spec, simulated, {"base": "left-right", key: value}, tmp_path)
        except InputError as error:
            assert key not in ("classes", "window", "band", "only"), error  # noqa: PT017
        else:
            assert not np.allclose(found, plain), key


def test_frames_apply_to_codes(bursts, tmp_path):
    plain = fitted("cvep-lda", bursts, "cvep", tmp_path)
    for key in ("frame_rate", "frame_window"):
        task = {"base": "cvep", key: CHANGES[key]}
        assert not np.allclose(fitted("cvep-lda", bursts, task, tmp_path), plain)


def test_no_network_sees_outside_the_tasks_band(
    simulated_files, simulated, pretrained, tmp_path, cli
):
    task = {"base": "left-right", "band": [8, 30]}
    source = mne.io.read_raw(simulated_files / "sim01_session1.edf", preload=True)
    slow = np.random.default_rng(0).normal(size=(len(source.ch_names), 1)) * np.sin(
        2 * np.pi * 2 * source.times
    )
    noisy = source.copy().apply_function(lambda x: x + 2e-5 * slow, channel_wise=False)
    for number, model in enumerate((pretrained, SMALL_CONV)):
        saved = neurofm.finetune(model=model, data=simulated, task=task, out=tmp_path / str(number))
        one, other = (neurofm.embed(saved, raw).filter(regex=r"^e\d") for raw in (source, noisy))
        assert np.abs(one - other).max(axis=None) < 0.02 * np.abs(one).max(axis=None)
        assert neurofm.inspect(saved)["model"]["recipe"]["band"] == [8, 30]
        cli("finetune", "--config", saved.parent / "config.yaml", "--overwrite")
    with pytest.raises(InputError, match="lie outside task"):
        fitted("fbcsp-lda", simulated, {"base": "left-right", "band": [1, 4]}, tmp_path / "x")


def test_embed_keeps_to_a_tasks_only(simulated, pretrained):
    task = {"base": "left-right", "only": {"session": "2"}}
    assert set(neurofm.embed(pretrained, simulated, task=task)["session"]) == {"2"}


def test_durations_that_are_not_used_get_a_notice(tmp_path, caplog):
    events = [(100 + 3100 * n, 3000, "ab"[n % 2]) for n in range(6)]
    store_of(tmp_path / "s", recording(noise(3, 20_000), events=events))
    neurofm.finetune(model="mdm", data=tmp_path / "s", task=TWO, out=tmp_path / "run")
    assert "durations, of 30 s as a rule, which are not used" in caplog.text


def test_trials_sorted_by_class_calibrate_on_the_first_of_each(tmp_path, caplog):
    events = [(100 + 200 * n, 0, "ab"[n // 12]) for n in range(24)]
    people = [
        recording(noise(3, 5000, n), events=events, subject=str(n), path=str(n), corpus="Cho2017")
        for n in (1, 2)
    ]
    store_of(tmp_path / "s", *people)
    common = {"models": "mdm", "data": tmp_path / "s", "task": TWO, "test_subjects": "1"}
    neurofm.benchmark(
        **common,
        protocol="cross-subject,first-trials:8",
        target_data="labelled",
        out=tmp_path / "b",
    )
    folds = pd.read_csv(tmp_path / "b/folds.csv")
    assert (folds["calibration"][0], folds["train"][1]) == ("0..2 12..14", "0..3 12..15")
    assert "sorted by class" in caplog.text
    with pytest.raises(InputError, match="no order to replay"):
        neurofm.benchmark(**common, protocol="replay", out=tmp_path / "c")


def test_estimated_channels_stay_on_the_record(tmp_path, caplog):
    events = [(100 + 300 * n, 0, "ab"[n % 2]) for n in range(8)]
    three = {"events": events, "channels": ["C3", "Cz", "C4"], "mains": 50}
    store_of(
        shards := tmp_path / "s",
        *(recording(noise(3, 3000, n), subject=str(n), path=str(n), **three) for n in (1, 2)),
    )
    calls = [
        lambda: neurofm.benchmark(models=[SMALL, "mdm"], data=shards, task=TWO, out=tmp_path / "b"),
        lambda: neurofm.finetune(model=SMALL, data=shards, task=TWO, out=tmp_path / "tuned"),
        *[lambda: neurofm.pretrain(model=SMALL, data=shards, out=tmp_path / "p", overwrite=True)]
        * 2,
    ]
    for call in calls:
        caplog.clear()
        call()
        warned = [each.message for each in caplog.records if each.levelno == logging.WARNING]
        assert any("19 of 22 channels are estimated from only 3" in text for text in warned)
    counts = pd.read_csv(tmp_path / "b/results.csv").groupby("model")[["n_measured", "n_estimated"]]
    assert counts.first().to_numpy().tolist() == [[3, 0], [3, 19]]
    assert "3 channels were measured, and 19 estimated" in (tmp_path / "b/report.html").read_text()
    assert (
        len(json.loads((tmp_path / "tuned/model/config.json").read_text())["heads"][0]["estimated"])
        == 19
    )
