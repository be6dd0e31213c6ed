import mne
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score

import neurofm
from neurofm.errors import InputError

CHANCES = ["p_left_hand", "p_right_hand"]


def cut(raw, tmin, tmax):
    options = {"baseline": None, "preload": True, "verbose": "error"}
    return mne.Epochs(raw, event_id=["left_hand", "right_hand"], tmin=tmin, tmax=tmax, **options)


def test_epochs_and_arrays_give_what_the_continuous_signal_does(fitted, raw):
    expected, epochs = neurofm.predict(fitted("ts-lr"), raw), cut(raw, -1, 4)
    model = neurofm.Classifier.load(fitted("ts-lr")).set_params(channels=epochs.ch_names)
    np.testing.assert_allclose(model.predict_proba(epochs), expected[CHANCES], atol=1e-3)
    accuracy = np.mean(expected["prediction"] == expected["label"])
    assert model.score(epochs, epochs.events[:, 2]) == accuracy
    array = epochs.get_data(units="uV")
    np.testing.assert_allclose(
        model.predict_proba(array[..., 160:641]), expected[CHANCES], atol=0.05
    )
    for wrong in (array, array[..., :400], epochs.copy().crop(0.5)):
        with pytest.raises(InputError, match=r"takes 3\.01 s of each trial, from 0 s"):
            model.predict(wrong)
    model.set_params(tmin=-1)
    np.testing.assert_allclose(model.predict_proba(array), expected[CHANCES], atol=1e-3)


def test_with_a_window_the_margins_only_take_the_ringing(raw, tmp_path):
    wide, wider = cut(raw, -1, 4), cut(raw, -2, 4.05)
    y = wide.events[:, 2]
    one, other = (neurofm.Classifier("mdm", window=(0, 3)).fit(each, y) for each in (wide, wider))
    np.testing.assert_allclose(
        one.decision_function(wide), other.decision_function(wide), rtol=0.01
    )
    assert neurofm.inspect(one.save(tmp_path / "model"))["heads"][0]["n_times"] == 481


def test_ringing_and_volts_are_warned_of(fitted, raw, caplog):
    model = neurofm.Classifier.load(fitted("simpleconv"))
    model.predict(cut(raw.crop(3, 100), -2, 5))
    assert not caplog.text
    model.predict(cut(raw, 0, 3))
    assert "2 s to spare" in caplog.text
    model.set_params(channels=raw.ch_names, sfreq=160).predict(cut(raw, 0, 3).get_data())
    assert "implausible for EEG" in caplog.text
    with pytest.raises(InputError, match=r"For an mne\.io\.Raw, use neurofm\.predict"):
        model.predict(raw)


def test_ssvep_events_keep_their_names_through_cross_validation():
    codes, info = np.arange(12) % 3, mne.create_info(["O1", "O2"], 128, "eeg")
    waves = np.sin(2 * np.pi * (13 + 4 * codes[:, None, None]) * np.arange(128) / 128)
    X = waves + np.random.default_rng(0).normal(size=(12, 2, 128))
    events = np.stack([200 * np.arange(12), 0 * codes, codes + 1], axis=1)
    epochs = mne.EpochsArray(
        1e-5 * X, info, events, 0, {"13": 1, "17": 2, "21": 3}, verbose="error"
    )
    assert cross_val_score(neurofm.Classifier("cca"), epochs, codes + 1, cv=2).min() == 1
    with pytest.raises(InputError, match="named by their frequency"):
        neurofm.Classifier("cca", sfreq=128).fit(X, codes + 1)


def test_a_loaded_models_classes_are_sorted_as_scikit_learn_expects(physionet, raw, tmp_path):
    task = {"base": "left-right", "classes": {"right": "right_hand", "left": "left_hand"}}
    run = neurofm.finetune(model="ts-lr", data=physionet, subjects="S002", task=task, out=tmp_path)
    model, epochs = neurofm.Classifier.load(run), cut(raw, -1, 4)
    y = np.where(epochs.events[:, 2] == epochs.event_id["left_hand"], "left", "right")
    assert model.classes_.tolist() == ["left", "right"]
    assert roc_auc_score(y, model.decision_function(epochs)) > 0.9  # it was trained on these
