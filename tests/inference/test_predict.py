import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import neurofm
from neurofm.errors import InputError
from neurofm.results.tables import read_table
from tests.inference.conftest import KINDS
from tests.support import EIGHT, Fitting, trials_of

CHANCES = ["p_left_hand", "p_right_hand"]


def test_a_new_process_gives_the_predictions_from_before_saving(
    fitted, physionet, pretrained, edf, tmp_path
):
    code = (
        "import sys, neurofm\nfor m in sys.argv[3:]: neurofm.predict(m, sys.argv[1], "
        "out=f'{sys.argv[2]}/{m[-4:]}.csv')"
    )
    subprocess.run([sys.executable, "-c", code, edf, tmp_path, *map(fitted, KINDS)], check=True)
    for kind, (model, changes) in KINDS.items():
        fitting = Fitting(model or pretrained, trials_of(physionet, "left-right", "S002"), changes)
        before = softmax(fitting.fit().decide(fitting.X[:15]).scores, axis=1)
        after = pd.read_csv(tmp_path / f"{kind[-4:]}.csv")
        assert list(after) == ["onset", "prediction", *CHANCES, "label"]
        np.testing.assert_allclose(after[CHANCES], before, atol=1e-5, err_msg=kind)


@pytest.mark.parametrize("kind", KINDS)
def test_the_channels_order_and_spelling_change_nothing_and_the_rate_little(fitted, kind, edf, raw):
    expected = neurofm.predict(fitted(kind), raw)
    raw.reorder_channels(list(np.random.default_rng(0).permutation(raw.ch_names)))
    raw.rename_channels(lambda name: f"EEG {name.replace('T7..', 'T3').strip('.').upper()}-REF")
    pd.testing.assert_frame_equal(neurofm.predict(fitted(kind), raw), expected, atol=1e-5)
    faster = neurofm.predict(fitted(kind), raw.resample(320, verbose="error"))
    np.testing.assert_allclose(faster[CHANCES], expected[CHANCES], atol=0.05)


def test_another_montage_is_mapped_with_a_notice_or_refused(fitted, raw, caplog):
    expected = neurofm.predict(fitted("ts-lr"), raw)
    assert len(neurofm.predict(fitted("ts-lr"), raw.drop_channels(["Cz.."]))) == len(expected)
    assert "estimated Cz from the head model" in caplog.text
    with pytest.raises(InputError, match="it lacks FC1, FC2, Cz, CP1, CP2 and 1 more"):
        neurofm.predict(fitted("ts-lr"), raw.pick(["C3..", "C4.."]))


def test_sliding_windows_other_events_and_the_command(fitted, edf, raw, tmp_path, cli, refused):
    model, out = fitted("ts-lr"), tmp_path / "p.csv"
    cli("predict", model, edf, "--out", out, "--step", 0.1)
    sliding = read_table(out).round({"onset": 3}).set_index("onset")
    at_events = neurofm.predict(model, edf)
    assert sliding.index[:3].tolist() == [0, 0.1, 0.2]
    np.testing.assert_allclose(
        sliding.loc[at_events["onset"].round(3), CHANCES], at_events[CHANCES], atol=1e-5
    )
    assert "p_left_hand" in cli("predict", model, edf, "--events", "rest")
    assert "exists" in refused("predict", model, edf, "--out", out)
    assert "is no trained model" in refused("predict", "ts-lr", edf)
    assert "has no event cue; its events are: rest" in refused(
        "predict", model, edf, "--events=cue"
    )
    with pytest.raises(InputError, match=r"too short: the model needs 3\.01 s"):
        neurofm.predict(model, raw.crop(0, 2), step=1)


@pytest.mark.parametrize(
    ("name", "model", "pattern"),
    [
        ("kalunga2016", "ssvep-mdm", "subject03/*_raw.fif"),
        ("muse-p300", "erpcov-mdm", "subject2/*/*.csv"),
        ("thielen2021", "cvep-lda", "*01.npz"),
        ("eegmat", "ts-lr", "*01_2.edf"),
    ],
)
def test_a_file_is_read_as_its_manifest_says(
    real_data, real_trials, name, model, pattern, tmp_path
):
    (shards, task), file = real_trials(name), min((real_data / name).glob(pattern))
    subject = {"kalunga2016": "03", "muse-p300": "2"}.get(name, "01")
    found = neurofm.predict(
        neurofm.finetune(model=model, data=shards, task=task, subjects=subject, out=tmp_path), file
    )
    assert np.mean(found["prediction"] == found.get("label", "arithmetic")) > 0.7


def test_calibration_uses_only_the_first_seconds(fitted, raw):
    plain, calibrated = (
        neurofm.predict(fitted("simpleconv"), raw, calibrate=each)[CHANCES] for each in (None, 60)
    )
    assert not np.allclose(plain, calibrated, atol=1e-3)
    early = neurofm.predict(fitted("simpleconv"), raw.crop(0, 90), calibrate=60)[CHANCES]
    np.testing.assert_allclose(early[:8], calibrated[:8], atol=1e-4)


def test_epochs_and_arrays_give_what_the_continuous_signal_does(fitted, raw):
    expected = neurofm.predict(fitted("ts-lr"), raw)
    model = neurofm.Classifier.load(fitted("ts-lr"))
    epochs = mne.Epochs(
        raw,
        event_id=["left_hand", "right_hand"],
        tmin=-1,
        tmax=4,
        baseline=None,
        preload=True,
        verbose="error",
    )
    np.testing.assert_allclose(model.predict_proba(epochs), expected[CHANCES], atol=1e-3)
    assert model.predict(epochs).tolist() == expected["prediction"].tolist()
    array = epochs.get_data(units="uV", tmin=0, tmax=3.01)[..., :481]
    np.testing.assert_allclose(
        model.set_params(channels=epochs.ch_names).predict_proba(array),
        expected[CHANCES],
        atol=0.05,
    )
    for wrong in (array[..., :400], epochs.copy().crop(0.5)):
        with pytest.raises(InputError, match=r"takes trials of 3\.01 s, from 0 s"):
            model.predict(wrong)
    mine = neurofm.Classifier("csp-lda", overrides={"recipe.channels": EIGHT})
    assert cross_val_score(clone(mine), epochs, epochs.events[:, 2], cv=3).min() >= 0.2


@pytest.mark.parametrize(
    ("kind", "width"), [("ts-lr", 36), ("simpleconv", 6), ("spdnet", 36), ("neurogpt", 64)]
)
def test_every_kind_of_model_embeds(fitted, kind, width, edf):
    found = neurofm.embed(fitted(kind), edf)
    assert found.shape == (15, 5 + width)
    assert found["e0"].nunique() > 1


def test_a_pretrained_model_embeds_shards_into_a_file_and_a_map(
    pretrained, simulated, tmp_path, cli, refused
):
    words = ["embed", pretrained, simulated, "--subjects=sim02,sim03"]
    cli(*words, "--task=left-right", "--out", tmp_path / "e.npz", "--plot", tmp_path / "e.svg")
    with np.load(tmp_path / "e.npz") as saved:
        assert (saved["embeddings"].shape, {*saved["label"]}) == (
            (48, 64),
            {"left_hand", "right_hand"},
        )
    assert all(
        word in (tmp_path / "e.svg").read_text()
        for word in ("by class", "left_hand", "by subject", "sim03")
    )
    cli(*words, "--window=2", "--out", tmp_path / "e.csv")
    assert read_table(tmp_path / "e.csv").shape == (4 * 43, 5 + 32)
    assert "only pretrained" in refused("predict", pretrained, simulated)
