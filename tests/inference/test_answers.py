"""Hard labels, probabilities and regressions can be taken as they are."""

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score, f1_score

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal.electrodes import registered, standard_positions
from tests.support import (
    SMALL_CONV,
    TEN_TWENTY,
    files_of_one_class,
    noise,
    recording,
    store_of,
    whole,
)

pytestmark = pytest.mark.usefixtures("no_figures")

PLAIN_CONV = SMALL_CONV | {
    "alignment": {"method": None, "zscore": False, "batch_norm": False},
    "finetuning": {"steps": 150, "mixup": False, "subject_weight": 0, "lr": 0.01},
}
EEGNET = {"base": "eegnet", "finetuning": {"epochs": 15}}


def oddball(n, seed):
    """One trial in eight has a small bump."""
    y = np.arange(n) % 8 == 0
    bump = 16 * np.exp(-(((np.arange(80) - 35) / 8) ** 2))
    X = noise(4, 80 * n, seed).reshape(4, n, 80).swapaxes(0, 1)
    return X + y[:, None, None] * np.array([1, 0.7, 0.3, 0])[:, None] * bump, y


@pytest.mark.parametrize("model", ["xdawncov-ts-svm", "xdawn-lda", "erpcov-mdm", EEGNET])
def test_a_rare_class_is_decided_as_if_it_were_common(model):
    fitted = neurofm.Classifier(model, paradigm="p300", sfreq=100).fit(*oddball(640, 0))
    X, y = oddball(2400, 1)
    chances = fitted.predict_proba(X)[:, 1]
    best = max(
        balanced_accuracy_score(y, chances > cut)
        for cut in np.quantile(chances, np.arange(50) / 50)
    )
    assert best > 0.6
    assert balanced_accuracy_score(y, fitted.predict(X)) > best - 0.03
    assert (chances[y].mean() + chances[~y].mean()) / 2 == pytest.approx(0.5, abs=0.08)


def test_an_svm_names_each_of_four_uneven_classes_about_equally_often():
    def trials(counts, seed):
        y = np.repeat(np.arange(4), counts)
        X = noise(4, 200 * len(y), seed).reshape(4, len(y), 200).swapaxes(0, 1).copy()
        X[np.arange(len(y)), y] *= 1.2
        return X, y

    fitted = neurofm.Classifier("ts-svm", sfreq=100).fit(*trials([300, 40, 40, 40], 0))
    X, y = trials(100, 1)
    assert np.bincount(fitted.predict(X), minlength=4).min() > 60
    assert fitted.score(X, y) > 0.55


def test_a_strong_penalty_does_not_squeeze_the_answers(tmp_path):
    def trials(n, seed):
        y = np.arange(n) % 2
        X = noise(4, 200 * n, seed).reshape(4, n, 200).swapaxes(0, 1)
        X[y == 1, 0] *= 1.4
        return X, y

    fitted = neurofm.Classifier("ts-lr-cv", sfreq=100).fit(*trials(21, 0))
    X, y = trials(200, 1)
    assert fitted.score(X, y) > 0.85
    chances = fitted.predict_proba(X)
    assert chances[:, 1].std() > 0.2
    loaded = neurofm.Classifier.load(fitted.save(tmp_path / "m"))
    np.testing.assert_allclose(loaded.predict_proba(X), chances)


SEIZURES = {"paradigm": "intervals", "classes": {"fit": "fit"}, "default": "none", "window": [0, 1]}


def patient(number, split):
    """Of 400 s, 16 are a little louder in one channel."""
    signal, starts = noise(3, 40_000, number), (5000, 25_000)
    for at in starts:
        signal[0, at : at + 800] *= 1.45
    events = [(at, 800, "fit") for at in starts]
    return recording(signal, events=events, subject=number, path=str(number), split=split)


@pytest.mark.parametrize("validation", ["val", "train"])
def test_rare_events_get_a_threshold_from_subjects_who_are_not_trained_on(tmp_path, validation):
    splits = ["train"] * 3 + [validation] * 2 + ["test"] * 3
    store_of(tmp_path, *(patient(n, split) for n, split in enumerate(splits)))
    neurofm.benchmark(
        models="mdm", data=tmp_path, task=SEIZURES, protocol="predefined", out=tmp_path / "b"
    )
    table = pd.read_csv(tmp_path / "b/predictions.csv")
    y, chances = table["label"] == "fit", table["p_fit"]
    best = max(f1_score(y, chances >= cut) for cut in chances.nlargest(150))
    assert f1_score(y, table["prediction"] == "fit") > best - 0.1
    tuned = neurofm.finetune(model="mdm", data=tmp_path, task=SEIZURES, out=tmp_path / "m")
    again = neurofm.predict(tuned, tmp_path).query("path >= '5'")
    np.testing.assert_allclose(again["p_fit"], chances, atol=1e-4)


def test_a_validation_subject_may_have_no_event(tmp_path):
    calm = recording(noise(3, 4000, 9), subject="calm", path="calm", split="val")
    store_of(tmp_path, calm, *(patient(n, "train") for n in range(3)))
    tuned = neurofm.finetune(model="mdm", data=tmp_path, task=SEIZURES, out=tmp_path / "m")
    assert neurofm.predict(tuned, tmp_path)["prediction"].eq("fit").mean() < 0.06


@pytest.mark.slow
def test_a_networks_threshold_goes_into_its_graph(tmp_path):
    import onnxruntime

    store_of(tmp_path, *(patient(n, "train") for n in range(3)))
    model = PLAIN_CONV | {"recipe": {"band": None, "sfreq": 100}, "finetuning": {"steps": 20}}
    tuned = neurofm.finetune(model=model, data=tmp_path, task=SEIZURES, out=tmp_path / "m")
    assert "val_loss" in pd.read_csv(tmp_path / "m/metrics.csv")
    graph = onnxruntime.InferenceSession(neurofm.export(tuned, out=tmp_path / "m.onnx"))
    windows = whole(patient(0, None)).reshape(3, -1, 100).swapaxes(0, 1)
    expected = neurofm.predict(tuned, tmp_path)["p_fit"][:400]
    np.testing.assert_allclose(graph.run(None, {"trials": windows})[0][:, 1], expected, atol=1e-4)


def sleeper(number, age):
    """Their alpha rhythm grows with their age, and is gone while they sleep, half of the time."""
    rng, time = np.random.default_rng(number), np.arange(8000) / 100
    awake = rng.permutation([0, 1] * 10).repeat(400)
    alpha = age * awake * np.sin(2 * np.pi * 10 * time)
    signal = (noise(3, 8000, number) / 2 + np.outer([1, 0.5, 0], alpha)).astype(np.float32)
    return recording(signal, subject=number, path=f"{number:02}", meta={"age": age})


@pytest.mark.parametrize("model", ["ts-ridge", "logvar-lda", PLAIN_CONV])
def test_a_regressions_answers_do_not_shrink_to_the_mean(tmp_path, model):
    ages = np.arange(20, 54, 3).tolist()
    store_of(tmp_path / "train", *(sleeper(n, age) for n, age in enumerate(ages)))
    store_of(tmp_path / "new", *(sleeper(50 + n, age) for n, age in enumerate(ages)))
    task = {"base": "age", "window": [0, 4]}
    tuned = neurofm.finetune(model=model, data=tmp_path / "train", task=task, out=tmp_path / "m")
    answers = neurofm.predict(tuned, tmp_path / "new").groupby("path")["prediction"].mean()
    assert np.polyfit(ages, answers, 1)[0] == pytest.approx(1, abs=0.25)
    assert np.abs(answers - ages).mean() < 4


@pytest.fixture(scope="module")
def run(real_data):
    return mne.io.read_raw_edf(
        real_data / "eegmmidb/S002/S002R04.edf", preload=True, verbose="error"
    )


def with_positions(raw, turn, swapped=()):
    raw = raw.copy()
    mne.datasets.eegbci.standardize(raw)
    raw.set_montage("biosemi64", on_missing="ignore", verbose="error")
    places = {each["ch_name"]: each["loc"][:3] @ np.array(turn) for each in raw.info["chs"]}
    places |= {a: places[b] for a, b in zip(swapped, swapped[::-1], strict=True)}
    for each in raw.info["chs"]:
        each["loc"][:3] = places[each["ch_name"]]
    return raw


@pytest.mark.parametrize("turn", [[[0, -1, 0], [1, 0, 0], [0, 0, 1]], np.diag([-1, 1, 1])])
def test_positions_in_another_frame_give_the_same_answers(run, turn):
    named, plain, turned = (
        neurofm.predict("anycap-v1", each, calibrate="all")["p_left_hand"]
        for each in (run, with_positions(run, np.eye(3)), with_positions(run, turn))
    )
    np.testing.assert_allclose(turned, plain, atol=1e-4)
    assert np.corrcoef(turned, named)[0, 1] > 0.9


def test_a_few_names_place_a_whole_cap_and_a_flat_drawing_gives_way_to_the_names():
    usual = standard_positions()
    mirrored = {name: (-x, y, z) for name, (x, y, z) in usual.items()}
    numbered = {f"E{n}": at for n, at in enumerate(mirrored.values())}
    found = registered(numbered | {name: mirrored[name] for name in TEN_TWENTY})
    np.testing.assert_allclose([found[name] for name in numbered], [*usual.values()], atol=1e-9)
    flat = registered({name: (*usual[name][:2], 0.0) for name in TEN_TWENTY})
    assert flat == {name: usual[name] for name in TEN_TWENTY}


def test_positions_that_contradict_their_names_are_refused_even_in_an_older_store(run, tmp_path):
    raw = with_positions(run, np.eye(3), swapped=("C3", "C4"))
    with pytest.raises(InputError, match="contradict the names of C3, C4"):
        neurofm.predict("anycap-v1", raw)
    places = {each["ch_name"]: tuple(each["loc"][:3]) for each in raw.info["chs"]}
    places = {name: at for name, at in places.items() if np.isfinite(at).all()}
    store_of(tmp_path, recording(noise(64, 1000), channels=raw.ch_names, positions=places))
    with pytest.raises(InputError, match="contradict the names of C3, C4"):
        neurofm.predict("anycap-v1", tmp_path)


def test_a_model_with_no_statistics_for_a_cap_calibrates_by_default(run):
    default, told, never = (
        neurofm.predict("anycap-v1", run, calibrate=c) for c in (None, "all", 0)
    )
    pd.testing.assert_frame_equal(default, told)
    assert not np.allclose(default["p_left_hand"], never["p_left_hand"], atol=0.01)


def test_calibration_is_sound_for_a_file_of_one_class(physionet, tmp_path):
    items = select([Store(physionet)], ["S001"])
    store_of(tmp_path / "both", *(item.recording() for item in items))
    store_of(tmp_path / "one", *files_of_one_class(items))

    def separation(source):
        table = neurofm.predict("anycap-v1", source, calibrate="all")
        means = table.groupby("label")["p_left_hand"].mean()
        return means["left_hand"] - means["right_hand"]

    assert separation(tmp_path / "one") > 0.85 * separation(tmp_path / "both") > 0.5


def test_a_flag_gives_a_pipelines_own_decisions(real_trials, tmp_path, cli):
    shards, task = real_trials("muse-p300")
    shares = []
    for value in ("true", "false"):
        words = ["--data", shards, "--task", task, "--subjects=2", "--out", tmp_path / value]
        cli("finetune", "--model=xdawncov-ts-svm", "--equal-priors", value, *words)
        shares.append(neurofm.predict(tmp_path / value, shards)["prediction"].eq("target").mean())
    assert shares[0] > 1.5 * shares[1]
