"""`reject`, a baseline, EOG regression, ICA, and the reference electrode."""

import json

import mne
import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.preprocessing import cleaning
from neurofm.signal.recipe import Recipe
from tests.support import EIGHT, store_of, whole

pytestmark = pytest.mark.usefixtures("no_figures")

TASK = {"base": "left-right", "window": [0, 3]}
CAP = ("Fp1", "Fp2", "F3", "Fz", "F4", "C3", "Cz", "C4", "Pz", "O1")


def signals(data, task=TASK, **options):
    return neurofm.collate(neurofm.TrialDataset(data, task, **options)).signal.numpy()


@pytest.fixture(scope="module")
def blinking(rest, tmp_path_factory):
    """Real EEG with simulated blinks and their EOG, as shards; and the same without them."""
    clean = rest.signal()[[rest.row(name) for name in CAP], : 170 * 500]
    time, rng = np.arange(clean.shape[1]) / 500, np.random.default_rng(0)
    eyes = sum(300 * np.exp(-0.5 * ((time - at) / 0.08) ** 2) for at in rng.uniform(0, 170, 90))
    field = np.array([1, 0.95, 0.5, 0.5, 0.45, 0.2, 0.2, 0.2, 0.1, 0.05])[:, None]
    events = [(500 * at, 0, ("left_hand", "right_hand")[at % 2]) for at in range(3, 165, 5)]
    root = tmp_path_factory.mktemp("blinking")
    for name, eeg in {"dirty": clean + field * eyes, "clean": clean}.items():
        signal = np.vstack([eeg, eyes + rng.normal(0, 1, len(time))])
        store_of(root / name, rest.of(signal, channels=CAP, eog=("VEOG",), events=events))
    return root / "dirty", root / "clean"


def test_reject_sets_aside_by_size_and_every_trial_is_still_scored(physionet, tmp_path):
    sizes = np.ptp(signals(physionet, subjects="S001", recipe={"band": [8, 32]}), axis=2).max(
        axis=1
    )
    limit = float(np.sort(sizes)[-5:-3].mean())
    trials = neurofm.TrialDataset(physionet, TASK | {"reject": limit}, subjects="S001")
    assert len(trials.for_training()) == len(trials) - 4
    common = {"models": "mdm", "data": physionet, "subjects": "S001", "no_controls": True}
    common |= {"protocol": "within-session", "overrides": {"recipe.channels": EIGHT}}
    results = neurofm.benchmark(**common, task=TASK | {"reject": limit}, out=tmp_path / "a")
    assert results["n_set_aside"].tolist() == [4]
    assert len(pd.read_csv(tmp_path / "a/predictions.csv")) == len(trials)
    with pytest.raises(InputError, match=r"reject of 1\.0 leaves no trial of class 'left_hand'"):
        neurofm.benchmark(**common, task=TASK | {"reject": 1}, out=tmp_path / "b")


def test_an_automatic_limit_comes_from_the_training_trials_alone(imagery, tmp_path):
    signal = imagery.signal()
    onsets = [at for at, _, name in imagery.info.events if name.endswith("hand")]
    for at in onsets[7:]:
        signal[:, at : at + 480] *= 2.2
    store_of(tmp_path, imagery.of(signal))
    trials = neurofm.TrialDataset(tmp_path, TASK | {"reject": "auto"})
    assert len(trials.take(np.arange(8)).for_training()) == 7
    assert len(trials.take(np.arange(7, 15)).for_training()) > 6


def test_a_baseline_is_subtracted_as_in_mne_and_saved_with_the_model(physionet, tmp_path):
    task = {"base": "left-right", "window": [-0.5, 1]}
    plain, corrected = (
        signals(physionet, task | more, subjects="S001") for more in ({}, {"baseline": [-0.5, 0]})
    )
    times = np.arange(plain.shape[2]) / 160 - 0.5
    np.testing.assert_allclose(corrected, mne.baseline.rescale(plain, times, (-0.5, 0)), atol=1e-3)
    common = {"model": "mdm", "data": physionet, "subjects": "S001", "out": tmp_path}
    with pytest.raises(InputError, match=r"Set --task.window to \[-0.2, 3.0\]"):
        neurofm.finetune(**common, task=TASK | {"baseline": [-0.2, 0]})
    model = neurofm.finetune(**common, task=task | {"baseline": [-0.5, 0]})
    assert neurofm.inspect(model)["heads"][0]["task"]["baseline"] == [-0.5, 0]


@pytest.mark.parametrize("step", ["eog-regression", "ica"])
def test_a_fitted_step_takes_out_the_blinks_and_leaves_the_eeg(blinking, step):
    recipe = {"channels": CAP, "band": [1, 40]}
    dirty, clean = (signals(each, recipe=recipe) for each in blinking)
    cleaned = signals(blinking[0], recipe=recipe | {"steps": [step]})
    assert cleaned.shape == clean.shape
    assert (cleaned - clean).std() < 0.25 * (dirty - clean).std()
    whole_recording = neurofm.WindowDataset(blinking[0], recipe=recipe | {"steps": [step]})
    assert max(abs(each.signal).max() for each in whole_recording) < 0.5 * abs(dirty).max()


def test_the_regression_is_that_of_mne(blinking):
    (item,) = select([Store(blinking[0])])
    recipe, parts = (
        Recipe(channels=CAP, steps="eog-regression"),
        [cleaning.all_of(item.recording())],
    )
    signal, info = cleaning._signal(recipe, parts)
    layout = mne.create_info([*CAP, "VEOG"], info.sfreq, ["eeg"] * len(CAP) + ["eog"])
    raw = mne.io.RawArray(signal, layout).set_eeg_reference([])
    theirs = mne.preprocessing.EOGRegression(picks="eeg", picks_artifact="eog").fit(raw).coef_
    np.testing.assert_allclose(cleaning.fit(recipe, parts)[:, -1:], -theirs, atol=1e-6)


@pytest.mark.parametrize(("target_data", "n_seen"), [("none", 22), ("unlabelled", 33)])
def test_a_fitted_step_sees_scored_trials_only_if_the_target_data_allow(
    blinking, tmp_path, monkeypatch, target_data, n_seen
):
    seen, fit = [], cleaning.fit

    def watched(recipe, parts):
        seen.append({start / 500 for each in parts for start in each.starts})
        return fit(recipe, parts)

    monkeypatch.setattr(cleaning, "fit", watched)
    neurofm.benchmark(
        models="mdm",
        overrides={"recipe.steps": ["eog-regression"]},
        data=blinking[0],
        task=TASK,
        protocol="within-session:3",
        target_data=target_data,
        no_controls=True,
        out=tmp_path,
    )
    scored = pd.read_csv(tmp_path / "predictions.csv").groupby("fold")["onset"].agg(set)
    assert max(map(len, seen)) == n_seen
    assert all(any(each.isdisjoint(own) for each in seen) for own in scored)


def test_a_fitted_step_is_saved_and_fitted_to_nothing_that_is_predicted(blinking, tmp_path):
    changes = {"recipe.steps": ["eog-regression"], "recipe.band": [1, 30]}
    model = neurofm.finetune(
        model="logvar-lda", overrides=changes, data=blinking[0], task=TASK, out=tmp_path / "m"
    )
    weights = np.array(neurofm.inspect(model)["heads"][0]["cleaning"])
    np.testing.assert_allclose(weights[[0, 5], -1], [-1, -0.2], atol=0.03)
    (item,) = select([Store(blinking[0])])
    layout = mne.create_info([*CAP, "VEOG"], 500, ["eeg"] * len(CAP) + ["eog"])
    raw = mne.io.RawArray(1e-6 * whole(item.recording()), layout)
    all_of_it, start = (
        neurofm.predict(model, each, step=3) for each in (raw, raw.copy().crop(0, 30))
    )
    np.testing.assert_allclose(start["p_left_hand"][:8], all_of_it["p_left_hand"][:8], atol=1e-4)
    with pytest.raises(InputError, match="asks for EOG, and it has none"):
        neurofm.predict(model, raw.pick("eeg"), step=3)


def test_what_a_fitted_step_needs_is_named(physionet):
    for recipe, words in (
        ({"channels": EIGHT, "steps": ["eog-regression"]}, "needs good EOG channels"),
        ({"channels": ["C3", "C4"], "steps": ["ica"]}, "needs EOG, or one of Fp1"),
        ({"channels": EIGHT, "steps": ["median-reference", "ica"]}, "must come before"),
        ({"steps": [{"type": "ica", "options": {"threshold": 3}}]}, "is a correlation"),
        ({"steps": ["ica"]}, "Set --recipe.channels"),
    ):
        with pytest.raises(InputError, match=words):
            neurofm.TrialDataset(physionet, TASK, subjects="S001", recipe=recipe)


def test_the_reference_electrode_is_restored_exactly(real_data, tmp_path):
    case = real_data.parent / "checks/online-reference"
    shards = neurofm.prepare(case / "input", recipe=case / "recipe.yaml", out=tmp_path)
    (item,) = select([Store(shards)])
    signal = whole(item.recording())
    expected = json.loads((case / "expected.json").read_text())["first_channel_rms_uv"]
    assert np.sqrt(np.mean(signal[0] ** 2)) == pytest.approx(expected, rel=0.002)
    assert not item.info().notes
    raw = mne.io.read_raw_edf(case / "input/a.edf", preload=True).add_reference_channels("Cz")
    theirs = raw.pick(item.info().channels).set_eeg_reference().get_data(units="uV")
    np.testing.assert_allclose(signal, theirs, atol=1e-3)
