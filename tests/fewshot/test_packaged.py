"""fewshot-v1, through every door, on people whom it has not seen."""

import shutil

import mne
import numpy as np
import onnxruntime
import pytest
import torch
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import PACKAGED_FOLDER, resolve
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.inference.inputs import open_recordings
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from neurofm.results.tables import read_table
from tests.support import EIGHT

pytestmark = pytest.mark.usefixtures("no_figures")

NAME = "fewshot-v1"


@pytest.fixture(scope="module")
def tasks(speller, simulated, real_trials):
    """For each path: shards, a task and a person."""
    kalunga, flicker = real_trials("kalunga2016")
    return {
        "evoked": (speller, "p300", "sim01"),
        "rhythm": (simulated, "left-right", "sim01"),
        "flicker": (kalunga, flicker, "03"),
    }


def flashes(speller, subject="sim01"):
    trials = neurofm.TrialDataset(speller, {"base": "p300", "window": [-1, 1.8]}, subjects=subject)
    facts = {"sfreq": trials.info.sfreq, "channels": trials.info.channels, "tmin": -1}
    classifier = neurofm.Classifier(NAME, paradigm="p300", window=(0, 0.8), **facts)
    return (
        classifier,
        np.stack([each.signal for each in map(trials.__getitem__, range(len(trials)))]),
        trials.targets,
    )


def test_it_was_trained_by_its_config_with_no_label():
    settings = resolve("model", PACKAGED_FOLDER / f"{NAME}.yaml")
    found = neurofm.inspect(NAME)
    seen = found["seen"]["subjects"]
    assert set(seen) == {"eegmmidb", "eegmat", "muse"}
    assert {id_ for ids in seen.values() for id_ in ids} == set(settings["subjects"])
    assert not found["heads"]
    own = {k: v for k, v in settings.items() if k not in ("data", "weights", "subjects")}
    assert load_spec(own | {"name": NAME}).config == load_spec(NAME).config


@pytest.mark.parametrize("kind", ["evoked", "rhythm", "flicker"])
def test_every_door_gives_the_same_decoder(tasks, kind, tmp_path):
    shards, task, subject = tasks[kind]
    saved = neurofm.finetune(
        model=NAME, data=shards, task=task, subjects=subject, out=tmp_path / "me"
    )
    trials = neurofm.TrialDataset(shards, task, model=neurofm.load_model(saved), subjects=subject)
    table = neurofm.predict(saved, shards)
    table = table[table["path"].isin(trials.origins.path)]
    assert (table["prediction"] == table["label"]).mean() > 0.75
    expected = table.filter(regex="^p_").to_numpy()
    answered = ~np.isnan(expected[:, 0])

    model = neurofm.load_model(saved)
    batch = neurofm.collate([trials[row] for row in range(len(trials))])
    with torch.no_grad():
        np.testing.assert_allclose(model(batch).softmax(1)[answered], expected[answered], atol=1e-3)
    graph = onnxruntime.InferenceSession(neurofm.export(saved, out=tmp_path / "me.onnx"))
    (exported,) = graph.run(None, {"trials": batch.signal.numpy()})
    np.testing.assert_allclose(exported[answered], expected[answered], atol=1e-3)


def test_the_two_commands_work_on_a_new_file_that_lacks_a_channel(speller_files, tmp_path, cli):
    (tmp_path / "files").mkdir()
    shutil.copy(speller_files / "sim01_session1.edf", tmp_path / "files")
    shards = neurofm.prepare(tmp_path / "files", out=tmp_path / "shards")
    cli("finetune", "--model", NAME, "--data", shards, "--task", "p300", "--out", tmp_path / "me")
    raw = mne.io.read_raw(speller_files / "sim01_session2.edf", preload=True, verbose="error")
    raw.drop_channels("C3").save(tmp_path / "new_raw.fif", verbose="error")
    cli("predict", tmp_path / "me", tmp_path / "new_raw.fif", "--out", tmp_path / "p.csv")
    table = read_table(tmp_path / "p.csv")
    assert roc_auc_score(table["label"] == "target", table["p_target"]) > 0.75


def test_a_stream_gives_the_causal_prediction(speller, speller_files, tmp_path):
    arguments = {"data": speller, "task": "p300", "subjects": "sim01"}
    causal = {"recipe.filter": "causal"}
    saved = neurofm.finetune(model=NAME, **arguments, out=tmp_path, overrides=causal)
    raw = mne.io.read_raw(speller_files / "sim01_session2.edf", verbose="error").crop(0, 8)
    expected = neurofm.predict(saved, raw, step=0.25, calibrate=3)["p_target"]
    live = LiveDecoder(load_estimator(saved_classifier(saved, False, causal=True)), 0.25, 3)
    (recording,) = open_recordings(raw)
    live.connect(recording.info)
    found = [each.chances[1] for each in live.push(recording.read(0, recording.info.n_samples))]
    assert len(found) > 15
    np.testing.assert_allclose(found, expected[-len(found) :], atol=1e-4)


def test_it_is_explained_by_the_time_of_the_p300(speller, tmp_path):
    arguments = {"data": speller, "task": "p300", "subjects": "sim01"}
    costs = neurofm.explain(neurofm.finetune(model=NAME, **arguments, out=tmp_path), **arguments)
    times = costs[costs["kind"] == "time"]
    assert 0.15 < times["start"][times["cost"].idxmax()] < 0.55


@pytest.mark.parametrize("model", [NAME, "toeplitz-lda", "xdawncov-ts-lr"])
def test_unlabelled_trials_count_once_and_only_the_latest(speller, tmp_path, model):
    classifier, X, y = flashes(speller)
    classifier.set_params(model=model)
    plain = classifier.fit(X[:60], y[:60]).predict_proba(X[:9])
    adapted = classifier.adapt(X[60:]).predict_proba(X[:9])
    assert np.abs(adapted - plain).max() > 0.002
    loaded = neurofm.Classifier.load(classifier.adapt(X[:20]).save(tmp_path / "me"))
    loaded.set_params(sfreq=classifier.sfreq, tmin=-1)
    np.testing.assert_allclose(loaded.adapt(X[60:]).predict_proba(X[:9]), adapted, atol=1e-5)


def test_shuffled_labels_give_chance_and_even_odds(speller):
    classifier, X, y = flashes(speller)
    rng, found = np.random.default_rng(0), []
    for _ in range(10):
        found.append(classifier.fit(X[:120], rng.permutation(y[:120])).predict_proba(X[130:])[:, 1])
    assert abs(np.mean([roc_auc_score(y[130:], each) for each in found]) - 0.5) < 0.06
    assert np.abs(np.subtract(found, 0.5)).mean() < 0.12
    real = classifier.fit(X[:120], y[:120]).predict_proba(X[130:])[:, 1]
    assert roc_auc_score(y[130:], real) > 0.75


def test_on_real_flicker_it_beats_its_twin_and_is_close_to_fbcca(real_trials, tmp_path):
    shards, _ = real_trials("kalunga2016")
    task = {"paradigm": "ssvep", "classes": {13: 2, 21: 3, 17: 4}, "window": [2, 3]}
    results = neurofm.benchmark(
        models=[NAME, "fbcca"],
        scratch=True,
        data=shards,
        task=task,
        protocol="cross-session",
        out=tmp_path,
        no_controls=True,
    )
    means = results.groupby("model")["score"].mean()
    assert means[f"{NAME}:pretrained"] > means[f"{NAME}:scratch"] + 0.03
    assert means[f"{NAME}:pretrained"] > means["fbcca"] - 0.03


def test_of_very_many_trials_it_keeps_all_of_the_rare_ones(speller, monkeypatch):
    classifier, X, y = flashes(speller)
    classifier.set_params(keep_faults=True)
    others = np.flatnonzero(y[:120] == 0)[np.linspace(0, 99, 30).astype(int)]
    rows = np.union1d(others, np.flatnonzero(y[:120]))
    expected = classifier.fit(X[rows], y[rows]).predict_proba(X[:9])
    monkeypatch.setattr("neurofm.models.fewshot.evoked.Evoked.MOST_TRIALS", 60)
    found = classifier.fit(X[:120], y[:120]).predict_proba(X[:9])
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_saved_decoder_is_scored_as_it_is_or_refused(speller, tmp_path):
    where = {"data": speller, "subjects": "sim01", "task": "p300", "out": tmp_path / "again"}
    saved = neurofm.finetune(model=NAME, **where | {"out": tmp_path / "me"})
    with pytest.raises(InputError, match="cannot be trained further"):
        neurofm.finetune(model=saved, **where)
    with pytest.raises(InputError, match="fitted in one pass"):
        neurofm.FinetuneModule(neurofm.load_model(saved))
    swapped = {"paradigm": "p300", "classes": {"target": "target", "non_target": "non_target"}}
    with pytest.raises(InputError, match="in that order"):
        neurofm.finetune(model=saved, strategy="zero-shot", **where | {"task": swapped})
    where |= {"subjects": "sim02", "protocol": "cross-session", "target_data": "unlabelled"}
    results = neurofm.benchmark(models=saved, strategy="zero-shot", no_controls=True, **where)
    assert results["score"].min() > 0.6


def test_what_it_cannot_do_is_refused(simulated, simulated_files, tmp_path):
    where = {"data": simulated, "task": "left-right", "out": tmp_path / "me"}
    with pytest.raises(InputError, match="one pass, so it takes no strategy lora"):
        neurofm.finetune(model=NAME, strategy="lora", **where)
    with pytest.raises(InputError, match="is for a fewshot network"):
        neurofm.finetune(model="anycap-v1", strategy="one-pass", **where)
    with pytest.raises(InputError, match="takes no steps"):
        neurofm.finetune(model=NAME, steps=5, **where)
    with pytest.raises(InputError, match="has no decoder for zero-shot"):
        neurofm.finetune(model=NAME, strategy="zero-shot", **where)
    with pytest.raises(InputError, match="reads rhythms from 7 to 31 Hz"):
        neurofm.finetune(model=NAME, **where | {"task": {"base": "left-right", "band": [1, 4]}})
    for command in (neurofm.predict, neurofm.embed):
        with pytest.raises(InputError, match="Run finetune on it first"):
            command(NAME, simulated_files / "sim01_session1.edf")
    X = np.random.default_rng(0).normal(0, 20, (8, 8, 200))
    classifier = neurofm.Classifier(NAME, paradigm="ssvep", sfreq=200, channels=EIGHT)
    with pytest.raises(InputError, match="named by their frequency"):
        classifier.fit(X, ["a", "b"] * 4)
    with pytest.raises(InputError, match="no flicker at 57 Hz"):
        classifier.fit(X, ["40", "57"] * 4)


@pytest.mark.parametrize("spelling", ["nontarget", "Non-Target"])
def test_the_p300_task_takes_the_usual_spellings(speller_files, tmp_path, caplog, spelling):
    raw = mne.io.read_raw(speller_files / "sim01_session1.edf", verbose="error").crop(0, 20)
    raw.annotations.rename({"non_target": spelling})
    raw.save(tmp_path / "me_raw.fif", verbose="error")
    shards = neurofm.prepare(tmp_path / "me_raw.fif", out=tmp_path / "shards")
    with caplog.at_level("INFO", "neurofm"):
        trials = neurofm.TrialDataset(shards, "p300")
    assert np.bincount(trials.targets).argsort().tolist() == [1, 0]
    assert "the data has no" not in caplog.text
