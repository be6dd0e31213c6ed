"""Networks whose montage is `any`, above all one from outside the package, on four real caps."""

from dataclasses import replace

import mne
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from safetensors.numpy import load_file

import neurofm
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.inference.inputs import open_recordings
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from tests.any_cap import MODEL
from tests.support import (
    SMALL_ANYCAP,
    SMALL_MAE,
    assert_same_run,
    curves,
    finish,
    start,
    stopped_at,
)

CAPS = {"eegmmidb": 64, "eegmat": 19, "kalunga2016": 8, "muse-p300": 4}
THREE = ["C3", "Cz", "C4"]
CHANCES = ["p_left_hand", "p_right_hand"]
AUGMENTED = {"pretraining.transforms": ["channel-dropout", "position-jitter", "mirror"]}


@pytest.fixture(scope="module")
def corpora(physionet, real_trials):
    return [physionet, *(real_trials(name)[0] for name in list(CAPS)[1:])]


@pytest.fixture(scope="module")
def arguments(corpora):
    return {"model": MODEL, "data": corpora, "weights": [1, 1, 1, 1], "checkpoint_every": 4}


@pytest.fixture(scope="module")
def run(arguments, tmp_path_factory):
    out = tmp_path_factory.mktemp("any")
    neurofm.pretrain(**arguments, out=out, overrides=AUGMENTED)
    return out


@pytest.fixture(scope="module")
def tuned(run, physionet, tmp_path_factory):
    out, changes = tmp_path_factory.mktemp("three"), {"recipe.channels": THREE}
    return neurofm.finetune(
        model=run, data=physionet, task="left-right", out=out, overrides=changes, trust_code=True
    )


@pytest.fixture
def headset(real_data):
    """Ten seconds of five electrodes, none of which the classifier was fine-tuned on."""
    raw = mne.io.read_raw(next(real_data.glob("eegmmidb/**/S001R04.edf")), verbose="error")
    return raw.pick(["Fc3.", "Fc4.", "Cp3.", "Cp4.", "Pz.."]).crop(0, 10).load_data(verbose="error")


def network_of(model):
    return load_estimator(saved_classifier(model, trust_code=True)).model.eval()


def test_each_cap_is_used_as_it_was_recorded_and_validated_apart(run):
    last = curves(run).iloc[-1]
    counts = {name.partition("/")[2]: n for name, n in last.items() if "n_channels/" in name}
    assert counts == CAPS
    assert np.isfinite(last["val_loss"])
    assert {name.partition("/")[2] for name in last.index if "loss/" in name} == set(CAPS)


def test_a_step_draws_from_one_cap(corpora):
    windows = neurofm.WindowDataset(corpora, 2, recipe=MODEL["recipe"], weights=[1, 1, 1, 1])
    batches = list(neurofm.EEGDataModule(windows, batch_size=4, steps=8).train_dataloader())
    assert sorted(each.signal.shape[1] for each in batches) == sorted([*CAPS.values()] * 2)
    assert not any(each.is_padded for each in batches)
    assert all(each.positions.norm(dim=2).sub(0.11).abs().max() < 0.06 for each in batches)


def test_it_resumes_bit_for_bit(run, arguments, tmp_path):
    with stopped_at(4):
        neurofm.pretrain(**arguments, out=tmp_path, overrides=AUGMENTED)
    neurofm.pretrain(out=tmp_path, resume=True, trust_code=True)
    assert_same_run(tmp_path, run)


@pytest.mark.slow
def test_two_processes_train_as_one_does(arguments, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    neurofm.pretrain(**arguments, out=one, overrides={"network.options": {"dropout": 0}})
    words = ["--config", one / "config.yaml", "--trust-code", "--out", two, "--devices=2"]
    finish(start("pretrain", *words))
    pd.testing.assert_frame_equal(curves(one), curves(two), rtol=1e-3, atol=1e-4)


def test_it_is_fine_tuned_on_three_channels_with_none_estimated(tuned):
    found = neurofm.inspect(tuned)
    assert (found["heads"][0]["channels"], found["heads"][0]["estimated"]) == (THREE, [])


def test_padding_and_channel_order_change_no_output(tuned, corpora):
    samples = [neurofm.WindowDataset(each, 2, recipe=MODEL["recipe"])[3] for each in corpora]
    samples[1] = samples[1]._replace(signal=samples[1].signal[:, :150], length=150)
    padded, network = neurofm.collate(samples), network_of(tuned)
    assert padded.channel_mask.sum(1).tolist() == list(CAPS.values())
    junk = padded.signal.where(padded.channel_mask[..., None], 1e3)
    with torch.no_grad():
        alone = torch.cat([network(neurofm.collate([each])) for each in samples])
        assert alone.std(0).min() > 1e-3
        for batch in (padded, replace(padded, signal=junk), padded.pick(torch.randperm(64))):
            torch.testing.assert_close(network(batch), alone)


def test_it_predicts_and_streams_on_another_cap(tuned, headset, caplog):
    options = {"step": 1, "causal": True, "trust_code": True}
    expected = neurofm.predict(tuned, headset, **options)[CHANCES]
    backwards = headset.copy().reorder_channels(headset.ch_names[::-1])
    found = neurofm.predict(tuned, backwards, **options)[CHANCES]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert "estimated" not in caplog.text

    live = LiveDecoder(load_estimator(saved_classifier(tuned, True, causal=True)), 1, 10)
    (recording,) = open_recordings(headset)
    live.connect(recording.info)
    streamed = [each.chances for each in live.push(recording.read(0, recording.info.n_samples))]
    np.testing.assert_allclose(streamed, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_exports_for_another_cap(tuned, physionet, tmp_path):
    cap = ["Fz", "Pz", "O1", "O2", "T7"]
    file = neurofm.export(tuned, out=tmp_path / "m.onnx", channels=cap, trust_code=True)
    trials = neurofm.TrialDataset(
        physionet, "left-right", recipe=MODEL["recipe"] | {"channels": cap}
    )
    batch, session = neurofm.collate([trials[0], trials[1]]), onnxruntime.InferenceSession(file)
    (found,) = session.run(None, {session.get_inputs()[0].name: batch.signal.numpy()})
    expected = network_of(tuned)(batch).softmax(1)
    np.testing.assert_allclose(found, expected.detach(), atol=1e-5)


def test_a_channel_with_no_position_is_refused(tuned, headset):
    headset.rename_channels({name: f"wire{n}" for n, name in enumerate(headset.ch_names)})
    with pytest.raises(InputError, match="position"):
        neurofm.predict(tuned, headset, step=1, trust_code=True)


@pytest.mark.slow
def test_labelled_trials_of_two_caps_train_a_head_each(corpora, real_data, tmp_path):
    tasks = ["left-right", "none", real_data.parent / "tasks/kalunga-ssvep.yaml"]
    arguments = {"model": MODEL, "data": corpora[:3], "task": tasks, "checkpoint_every": 4}
    model = neurofm.pretrain(**arguments, out=tmp_path / "both")
    last = curves(tmp_path / "both").iloc[-1]
    assert last["loss"] == pytest.approx(last["label_loss"] + last["unlabelled_loss"], rel=1e-5)
    assert {"val_accuracy/eegmmidb", "val_accuracy/kalunga2016"} <= set(last.index)
    assert [len(head["task"]["classes"]) for head in neurofm.inspect(model)["heads"]] == [2, 4]

    with stopped_at(4):
        neurofm.pretrain(**arguments, out=tmp_path / "again")
    neurofm.pretrain(out=tmp_path / "again", resume=True, trust_code=True)
    assert_same_run(tmp_path / "again", tmp_path / "both")

    arguments = {"data": corpora[0], "task": "left-right", "strategy": "zero-shot"}
    saved = neurofm.finetune(model=model, **arguments, out=tmp_path / "zero", trust_code=True)
    before, after = (load_file(each / "model.safetensors") for each in (model, saved))
    np.testing.assert_array_equal(after["heads.0.weight"], before["heads.0.weight"])


@pytest.mark.parametrize("model", [SMALL_ANYCAP, SMALL_MAE], ids=["anycap", "patch-mae"])
def test_our_own_resume_bit_for_bit_on_mixed_caps_with_labels(model, corpora, tmp_path):
    arguments = {"model": model, "data": corpora[::3], "task": ["left-right", "none"]}
    arguments |= {"subjects": ["S001", "2"], "weights": [1, 1], "checkpoint_every": 4}
    arguments["overrides"] = {"pretraining.transforms": ["crop", "sub-cap", "self-align", "mirror"]}
    neurofm.pretrain(**arguments, out=tmp_path / "whole")
    with stopped_at(4):
        neurofm.pretrain(**arguments, out=tmp_path / "again")
    neurofm.pretrain(out=tmp_path / "again", resume=True)
    assert_same_run(tmp_path / "again", tmp_path / "whole")
    assert {"skill_neighbours", "skill_mean", "label_skill"} <= set(curves(tmp_path / "whole"))
