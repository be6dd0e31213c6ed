"""anycap-v1, on real people whom it has not seen."""

import lightning
import mne
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import PACKAGED, PACKAGED_FOLDER, resolve
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.inference.inputs import open_recordings
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from tests.support import TEN_TWENTY, weights

pytestmark = pytest.mark.usefixtures("no_figures")

NAME, THREE = "anycap-v1", ["C3", "Cz", "C4"]


@pytest.fixture
def raw(real_data):
    file = next(real_data.glob("eegmmidb/**/S002R04.edf"))
    return mne.io.read_raw(file, preload=True, verbose="error")


def test_it_is_small_and_has_seen_only_those_whom_its_config_names():
    for name in PACKAGED:
        assert sum(each.stat().st_size for each in (PACKAGED_FOLDER / name).iterdir()) <= 2e6
        assert name in neurofm.list_presets("models")["models"]
    seen = neurofm.inspect(NAME)["seen"]["subjects"]
    assert seen["eegmmidb"] == [f"S{n:03}" for n in range(6, 68)]
    assert seen["eegmat"] == [f"{n:02}" for n in range(6, 28)]
    settings = resolve("model", PACKAGED_FOLDER / f"{NAME}.yaml")
    assert {id_ for ids in seen.values() for id_ in ids} == set(settings["subjects"])
    own = {k: v for k, v in settings.items() if k not in ("data", "task", "weights", "subjects")}
    assert load_spec(own | {"name": NAME}).config == load_spec(NAME).config


@pytest.mark.parametrize(("channels", "least"), [(None, 0.75), (TEN_TWENTY, 0.72), (THREE, 0.6)])
def test_it_tells_left_from_right_with_no_training(physionet, tmp_path, channels, least):
    results = neurofm.benchmark(
        models=NAME,
        strategy="zero-shot",
        data=physionet,
        task={"base": "left-right", "window": [0, 4]},
        target_data="unlabelled",
        no_controls=True,
        overrides={"recipe.channels": channels},
        out=tmp_path,
    )
    assert results["score"].mean() > least
    assert results["subject_seen"].eq(False).all()
    assert results["n_channels"].max() == len(channels or range(64))


def test_one_command_predicts_from_a_file(raw, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("predict", NAME, raw.filenames[0], "--calibrate", "all", "--out", "predictions.csv")
    table = neurofm.predict(NAME, raw, calibrate="all")
    assert len(table) == 15 == (tmp_path / "predictions.csv").read_text().count("\n") - 1
    assert roc_auc_score(table["label"] == "right_hand", table["p_right_hand"]) > 0.75


def test_a_recording_with_no_such_events_is_cut_into_windows(real_data, caplog):
    table = neurofm.predict(NAME, real_data / "eegmat/Subject00_2.edf", calibrate="all")
    assert table["onset"].diff()[1:].tolist() == pytest.approx([4.01] * 14)
    assert "--events" in caplog.text


def test_fine_tuning_starts_from_its_head_and_another_task_from_its_band(
    physionet, real_trials, tmp_path
):
    backwards = {"paradigm": "motor-imagery", "classes": {"right_hand": "right_hand"}}
    backwards["classes"]["left_hand"] = "left_hand"
    still = {"model": NAME, "steps": 1, "overrides": {"finetuning.lr": 1e-9}}
    neurofm.finetune(**still, data=physionet, task=backwards, subjects="S001", out=tmp_path / "a")
    saved = load_spec(NAME).checkpoint.arrays()["heads.0.weight"]
    np.testing.assert_allclose(weights(tmp_path / "a")["heads.0.weight"], saved[::-1], atol=1e-6)

    shards, task = real_trials("muse-p300")
    other = neurofm.finetune(**still, data=shards, task=task, out=tmp_path / "b")
    assert load_spec(other).config.recipe.band == (1, 24)
    with pytest.raises(InputError, match="matches classes by name"):
        neurofm.finetune(
            model=NAME, strategy="zero-shot", data=shards, task=task, out=tmp_path / "c"
        )


def test_it_streams_what_it_predicts(raw):
    headset = raw.pick(["C3..", "Cz..", "C4..", "Pz.."]).crop(0, 30)
    expected = neurofm.predict(NAME, headset, step=1, causal=True, calibrate=15)
    live = LiveDecoder(load_estimator(saved_classifier(NAME, False, causal=True)), 1, 15)
    (recording,) = open_recordings(headset)
    live.connect(recording.info)
    found = [each.chances for each in live.push(recording.read(0, recording.info.n_samples))]
    assert len(found) > 10
    np.testing.assert_allclose(found, expected.filter(like="p_")[-len(found) :], atol=1e-3)


def test_a_copy_that_is_fine_tuned_at_no_rate_scores_as_it_does(physionet, raw, tmp_path):
    task, still = "left-right", {"finetuning.lr": 1e-9}
    arguments = {"data": physionet, "task": task, "subjects": "S003,S004"}
    copy = neurofm.finetune(model=NAME, **arguments, steps=1, overrides=still, out=tmp_path / "a")
    again = neurofm.pretrain(
        init=NAME,
        **arguments,
        steps=1,
        seed=5,
        overrides={"pretraining.lr": 1e-9},
        out=tmp_path / "b",
    )
    backbone = neurofm.load_backbone(NAME)
    trials = neurofm.TrialDataset(
        **arguments | {"subjects": ["S003", "S004"]},
        recipe=backbone.recipe,
        alignment=backbone.alignment,
    )
    module = neurofm.FinetuneModule(backbone, 2, lr=1e-9)
    lightning.Trainer(max_steps=1, barebones=True).fit(module, neurofm.EEGDataModule(trials))
    expected = neurofm.predict(NAME, raw)["p_left_hand"]
    for model in (copy, again, module.save(tmp_path / "c")):
        np.testing.assert_allclose(neurofm.predict(model, raw)["p_left_hand"], expected, atol=1e-3)

    options = {"strategy": "encoder,zero-shot", "no_controls": True, "out": tmp_path / "d"}
    overrides = still | {"finetuning.steps": 1}
    scores = neurofm.benchmark(models=NAME, **arguments, **options, overrides=overrides)["score"]
    np.testing.assert_allclose(scores[:2], scores[2:], atol=0.005)  # with no target data


def test_an_electrodes_pop_does_not_spoil_the_calibration(raw):
    clean = neurofm.predict(NAME, raw.pick(["C3..", "Cz..", "C4.."]), calibrate="all")
    raw[0, 900:980] = 1e-3 * np.random.default_rng(0).normal(size=80)
    spoiled = neurofm.predict(NAME, raw, calibrate="all")
    assert (clean["p_left_hand"] - spoiled["p_left_hand"])[1:].abs().mean() < 0.05
    assert len(neurofm.predict(NAME, raw.crop(0, 9), calibrate="all")) == 1


def test_a_classical_head_takes_known_classes_in_any_order():
    X, y = np.random.default_rng(0).normal(0, 20, (8, 3, 400)), ["rest", "arithmetic"] * 4
    frozen = {"finetuning.strategy": "frozen-lr"}
    model = neurofm.Classifier(NAME, sfreq=100, channels=THREE, overrides=frozen).fit(X, y)
    assert model.score(X, y) == 1
