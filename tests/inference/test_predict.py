import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import neurofm
from neurofm.errors import InputError
from neurofm.results.tables import read_table
from tests.inference.conftest import KINDS
from tests.support import Fitting, trials_of

CHANCES = ["p_left_hand", "p_right_hand"]


@pytest.mark.slow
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
        assert list(after) == ["onset", "prediction", *CHANCES, "label", "quality", "reason"]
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


@pytest.mark.slow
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


def test_a_raw_knows_physionets_events_as_its_file_does(fitted, edf):
    from_raw = neurofm.predict(fitted("ts-lr"), mne.io.read_raw_edf(edf, verbose="error"))
    pd.testing.assert_frame_equal(from_raw, neurofm.predict(fitted("ts-lr"), edf), atol=1e-5)


def test_what_is_doubtful_is_said(fitted, raw, caplog):
    raw.annotations.append(5, 1, "BAD_blink")
    assert len(neurofm.predict(fitted("ts-lr"), raw, events="left_hand,rigth_hand")) in (7, 8)
    neurofm.predict(fitted("simpleconv"), raw.copy().pick(["C3..", "Cz..", "C4.."]))
    numbered = {name: f"D{n}" for n, name in enumerate(raw.ch_names) if name.strip(".") != "C3"}
    model = {"base": "logvar-lda", "recipe": {"channels": ["C3"]}}
    epochs = mne.make_fixed_length_epochs(raw.rename_channels(numbered), 10, verbose="error")
    neurofm.Classifier(model).fit(epochs.drop_bad(), np.arange(len(epochs)) % 2)
    for words in ("no event rigth_hand", "marked BAD", "61 of 64", "C3 may be at other places"):
        assert words in caplog.text
    with pytest.raises(InputError, match="not both"):
        neurofm.predict(fitted("ts-lr"), raw, step=1, events="left_hand")


@pytest.mark.slow
def test_cvep_trials_need_no_labels_but_the_models_codes(real_data, real_trials, tmp_path):
    shards, task = real_trials("thielen2021")
    run = neurofm.finetune(model="cvep-lda", data=shards, task=task, subjects="01", out=tmp_path)
    file = min((real_data / "thielen2021").glob("*01.npz"))
    with np.load(file) as saved:
        X, y, fs, V = (saved[name] for name in ("X", "y", "fs", "V"))
    arrays = {"X": X[:10], "fs": fs, "ch_names": neurofm.inspect(run)["heads"][0]["channels"]}
    np.savez(tmp_path / "new.npz", **arrays)
    assert neurofm.predict(run, tmp_path / "new.npz")["prediction"].tolist() == [*map(str, y[:10])]
    np.savez(tmp_path / "new.npz", V=V[::-1], **arrays)
    with pytest.raises(InputError, match="other c-VEP codes than the model"):
        neurofm.predict(run, tmp_path / "new.npz")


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


def test_a_raw_keeps_its_own_event_names_beside_the_corpuss(fitted, edf):
    raw = mne.io.read_raw_edf(edf, verbose="error")
    own, usual = (neurofm.predict(fitted("ts-lr"), raw, events=e) for e in (["T1", "T2"], None))
    assert own["onset"].tolist() == usual["onset"].tolist()


@pytest.mark.parametrize(("model", "more"), [("anycap-v1", set()), ("ts-lr", {"torch"})])
def test_it_imports_only_what_the_model_needs(model, more, simulated, simulated_files, tmp_path):
    if model == "ts-lr":
        model = neurofm.finetune(model=model, data=simulated, task="left-right", out=tmp_path)
    code = "import sys, neurofm; neurofm.predict(*sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, model, simulated_files / "sim01_session1.edf"]
    imported = subprocess.check_output(command, text=True).split()
    slow = {"lightning", "transformers", "sklearn", "pyriemann", "matplotlib", "scipy.signal"}
    assert not (slow | {"scipy.stats"} | more) & {*imported}
