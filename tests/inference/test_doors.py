"""A saved model gives the same answer through every door, on a recording with an artefact."""

import json
from functools import cache
from unittest import mock

import lightning
import mne
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from torch.utils.data import DataLoader

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.data.store.reader import Store
from neurofm.estimators.base import Estimator
from neurofm.estimators.factory import load_estimator
from neurofm.inference.inputs import open_recordings
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from neurofm.training.probe import load_probe
from tests.support import EIGHT, SMALL_BFM, SMALL_CONV, whole

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_figures")]

TASK, COLUMNS = "left-right", ["p_left_hand", "p_right_hand"]
ALIGNED = {"recipe.channels": EIGHT, "alignment.method": "euclidean"}
FEW = ALIGNED | {"finetuning.steps": 5}
STEPS = ["median-reference", {"type": "tests.own_model:Difference", "options": {"lag": 0.02}}]
KINDS = {
    "classical": ("ts-lr", ALIGNED),
    "filter-bank": ("fbcsp-lda", ALIGNED),
    "own-steps": ("logvar-lda", ALIGNED | {"recipe.steps": STEPS}),
    "batch-norm": (SMALL_CONV, FEW),
    "spd": ("spdbnnet", {"recipe.channels": EIGHT, "finetuning.steps": 5}),
    "classical-head": (SMALL_CONV, FEW | {"finetuning.strategy": "frozen-lr"}),
    "braindecode": ("eegnet", FEW),
    "neurogpt": ("pretrained", {"finetuning": {"steps": 20, "lr": 0.01}}),
    "one-channel": (
        SMALL_BFM,
        {"recipe": {"channels": EIGHT[2:4], "sfreq": 40}, "finetuning.strategy": "linear"},
    ),
    "any-cap": ("patch-mae-tiny", FEW),
    "own-class": ({"network": {"type": "tests.own_model:Logits"}}, FEW),
    "anycap-v1": None,
}
CLASSICAL = ["classical", "filter-bank", "own-steps"]
# The others have classical steps, and so are no `Model`, and have no graph.
MODELS = [kind for kind in KINDS if kind not in [*CLASSICAL, "spd", "classical-head"]]
MARGIN = 30  # seconds, for a trial alone to be filtered as within its recording


def assert_agree(found, expected):
    """But for the window with the pop, which `predict` does not answer."""
    is_answered = ~np.isnan(np.asarray(expected)[:, 0])
    assert (~is_answered).sum() <= 1
    found, expected = np.asarray(found)[is_answered], np.asarray(expected)[is_answered]
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def popped(real_data, tmp_path_factory):
    """S003's imagery as one file and as shards, with an electrode's pop in one trial.

    Its cues lie off the grid of any other rate.
    """
    files = [real_data / f"eegmmidb/S003/S003R{run:02}.edf" for run in (4, 8)]
    raw = mne.concatenate_raws([mne.io.read_raw_edf(each, preload=True) for each in files])
    raw.rename_channels(lambda name: name.strip(".")).pick(range(21))
    names, cues = {"T1": "left_hand", "T2": "right_hand"}, raw.annotations
    kept = np.isin(cues.description, list(names)) & (abs(cues.onset - 125) < 120 - MARGIN)
    onsets = cues.onset[kept] + np.arange(kept.sum()) / 160
    raw.set_annotations(mne.Annotations(onsets, 0, [names[n] for n in cues.description[kept]]))
    first = raw.time_as_index(onsets[5] + 1)[0]
    raw[raw.ch_names.index("C3"), first : first + 8] = 0.02
    folder = tmp_path_factory.mktemp("popped")
    raw.save(file := folder / "visitor_raw.fif")
    (folder / "manifest.csv").write_text(f"path,subject,corpus\n{file.name},visitor,elsewhere\n")
    return file, neurofm.prepare(folder, out=folder / "shards", name="eegmmidb")


@pytest.fixture(scope="module")
def saved(physionet, pretrained, popped, tmp_path_factory):
    """Gives a kind's model, and what `predict` makes of the recording."""

    @cache
    def get(kind):
        model = kind
        if KINDS[kind]:
            start, changes = KINDS[kind]
            model = neurofm.finetune(
                model=pretrained if start == "pretrained" else start,
                overrides=changes,
                data=physionet,
                task=TASK,
                subjects="S002",
                out=tmp_path_factory.mktemp(kind),
            )
        table = neurofm.predict(model, popped[0], calibrate="all", trust_code=True)
        assert table["p_left_hand"].std() > 5e-4  # or any answer would agree
        assert table["reason"][5] == "pops: C3"
        return model, table[COLUMNS].to_numpy()

    return get


@pytest.mark.parametrize("kind", KINDS)
def test_benchmark(kind, saved, popped, physionet, tmp_path):
    model, expected = saved(kind)
    how = {"models": [model], "strategy": "zero-shot", "task": TASK}
    if kind in CLASSICAL:  # it is fitted again, to the same trials
        how = {"models": [load_spec(*KINDS[kind]).spec()], "task": {"base": TASK, "window": [0, 3]}}
    neurofm.benchmark(
        **how,
        data=[physionet, popped[1]],
        subjects="S002,visitor",
        test_subjects="visitor",
        target_data="unlabelled",
        no_controls=True,
        trust_code=True,
        out=tmp_path,
    )
    assert_agree(pd.read_csv(tmp_path / "predictions.csv")[COLUMNS], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_explain(kind, saved, popped):
    model, expected = saved(kind)
    found, decide = [], Estimator.decide

    def first_only(estimator, X):
        found.append(decide(estimator, X).scores)  # before anything is hidden
        raise KeyboardInterrupt

    with mock.patch.object(Estimator, "decide", first_only), pytest.raises(KeyboardInterrupt):
        neurofm.explain(model, data=popped[1], trust_code=True)
    assert_agree(softmax(found[0], axis=1), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_classifier(kind, saved, popped):
    model, expected = saved(kind)
    raw = mne.io.read_raw_fif(popped[0])
    epochs = mne.Epochs(raw, tmin=-MARGIN, tmax=MARGIN, baseline=None, preload=True)
    classifier = neurofm.Classifier.load(model, trust_code=True).adapt(epochs)
    assert_agree(classifier.predict_proba(epochs), expected)


@pytest.mark.parametrize("kind", MODELS)
def test_the_data_set_with_the_model_the_module_and_the_probe(kind, saved, popped):
    folder, expected = saved(kind)
    model = neurofm.load_model(folder, trust_code=True)
    trials = neurofm.TrialDataset(popped[1], TASK, model=model)
    loader = DataLoader(trials, batch_size=7, collate_fn=neurofm.collate)
    trainer = lightning.Trainer(barebones=True)
    assert_agree(torch.cat(trainer.predict(neurofm.FinetuneModule(model), loader)), expected)

    probe = load_probe([Store(popped[1])], TASK, load_spec(folder, trust_code=True), [])
    model.adapt(trials).eval()
    with torch.no_grad():
        for batch in (neurofm.collate(trials), *probe.batches):
            assert_agree(model(batch, task=TASK).softmax(1), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "one-channel"])
def test_onnx_fed_as_its_metadata_says(kind, saved, popped, tmp_path):
    model, expected = saved(kind)
    file = neurofm.export(model, out=tmp_path / "m.onnx", calibrate=popped[0], trust_code=True)
    session = onnxruntime.InferenceSession(file)
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    trials = neurofm.TrialDataset(popped[1], facts["task"], recipe=facts["recipe"])
    assert list(trials.info.channels) == facts["channels"]
    (found,) = session.run(None, {"trials": neurofm.collate(trials).signal.numpy()})
    assert_agree(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_stream(kind, saved, popped):
    model, _ = saved(kind)
    how = {"step": 5, "calibrate": 100}  # the pop is within that time
    table = neurofm.predict(model, popped[0], causal=True, trust_code=True, **how)
    live = LiveDecoder(load_estimator(saved_classifier(model, True, causal=True)), **how)
    (recording,) = open_recordings(popped[0])
    live.connect(recording.info)
    chunks = np.array_split(whole(recording), 301, axis=1)
    found = [each.chances for chunk in chunks for each in live.push(chunk)]
    assert len(found) > 20
    assert_agree(found, table[COLUMNS].tail(len(found)))


def test_the_pop_moves_no_other_trial_much(saved, popped):
    raw = mne.io.read_raw_fif(popped[0], preload=True)
    raw.apply_function(lambda signal: np.where(signal > 0.01, 0, signal))
    clean = neurofm.predict("anycap-v1", raw)[COLUMNS].to_numpy()
    assert np.delete(abs(clean - saved("anycap-v1")[1]), 5, axis=0).max() < 0.1


def test_codes_are_decoded_alike(bursts, tmp_path):
    common = {"data": bursts, "task": "cvep"}
    model = neurofm.finetune(
        model="cvep-cnn", steps=5, subjects="sim01", out=tmp_path / "m", **common
    )
    how = {"strategy": "zero-shot", "target_data": "unlabelled", "no_controls": True}
    neurofm.benchmark(models=model, test_subjects="sim02", out=tmp_path / "b", **how, **common)
    scored = pd.read_csv(tmp_path / "b/predictions.csv").filter(regex="^p_")
    table = neurofm.predict(model, bursts, calibrate="all")
    assert_agree(table[table["path"].str.contains("sim02")][scored.columns], scored)
