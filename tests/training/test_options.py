"""Settings that change how a run trains."""

import numpy as np
import pytest
import torch
from scipy.special import softmax

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.checkpoints.spec import load_spec
from neurofm.data.cutting import cut_trials, lazy_trials
from neurofm.data.sampling import Mixture, Part
from neurofm.data.selection import select
from neurofm.data.splits import split_recordings, table_origins
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.data.windows import Windows
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.signal.tasks import load_task
from tests.own_model import MODEL
from tests.support import (
    EIGHT,
    SMALL,
    SMALL_CONV,
    assert_same_run,
    curves,
    noise,
    plain_input,
    recording,
    store_of,
    weights,
)


def test_activation_checkpointing_changes_nothing(pretrained, tmp_path, cli):
    cli(
        "pretrain",
        "--config",
        pretrained / "config.yaml",
        "--out",
        tmp_path,
        "--trainer.activation_checkpointing=true",
    )
    assert_same_run(tmp_path, pretrained)


def test_bfloat16_trains_nearly_as_float32_does(pretrained, tmp_path, cli):
    cli(
        "pretrain",
        "--config",
        pretrained / "config.yaml",
        "--out",
        tmp_path,
        "--trainer.precision=bf16",
    )
    half, full = curves(tmp_path)["loss"], curves(pretrained)["loss"]
    assert 0 < np.abs(half / full - 1).max() < 0.05
    assert weights(tmp_path)["backbone.gpt.unembed.weight"].dtype == np.float32


@pytest.mark.slow
def test_a_compiled_run_equals_an_eager_one(pretrained, tmp_path, cli):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    with torch.compiler.set_stance(force_backend=backend):  # the real one takes minutes on a CPU
        cli(
            "pretrain",
            "--config",
            pretrained / "config.yaml",
            "--out",
            tmp_path,
            "--trainer.compile=true",
        )
    assert len(graphs) == 1
    np.testing.assert_allclose(curves(tmp_path)["loss"], curves(pretrained)["loss"], atol=1e-4)
    assert weights(tmp_path).keys() == weights(pretrained).keys()


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_state(ready, tmp_path, monkeypatch):
    monkeypatch.setenv("MISHAP", "nan")
    with pytest.raises(
        InputError, match=r"loss is not finite at step 9\. .*last\.ckpt is from before"
    ):
        neurofm.pretrain(
            model=MODEL, data=ready, out=tmp_path, trainer={"checkpoint_minutes": 1e-9}
        )
    state = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert state["global_step"] == 8  # so it was saved by time
    assert all(tensor.isfinite().all() for tensor in state["state_dict"].values())


def test_corpora_are_mixed_by_their_weights(tmp_path):
    def constant(value, n):
        store_of(tmp_path / str(value), recording(value + np.eye(1, n, dtype="f4")))
        return Windows(select([Store(tmp_path / str(value), keep_faults=True)]), 100, 100, seed=0)

    mixture = Mixture([Part(constant(10, 500), 1, 3), Part(constant(20, 50_000), 1, 1)], 8)
    for first in (0, 9_990, 123_456):
        drawn = [mixture[k][0][0, -1] for k in range(first, first + 40)]
        assert (drawn.count(10), drawn.count(20)) == (30, 10)


def test_weights_reach_the_run(ready, simulated, tmp_path, refused, config):
    def losses(name, **options):
        neurofm.pretrain(model=SMALL, data=[ready, simulated], out=tmp_path / name, **options)
        return curves(tmp_path / name)["loss"].tolist()

    assert losses("even", weights=[1, 1]) != losses("first", weights="1000,1")
    words = ["--config", config, "--data", ready, "--out", tmp_path / "x", "--weights", 1, 2]
    assert "a number for each of the 1" in refused("pretrain", *words)


def test_validation_subjects_and_their_copies_stay_out_of_training(tmp_path):
    people = [recording(noise(2, 100, n % 39), subject=str(n // 2), path=str(n)) for n in range(40)]
    items = store_of(tmp_path, *people)
    training, validation = split_recordings(items, 0.2, None)
    assert len({item.subject for item in validation}) == 4
    assert not {item.subject for item in validation} & {item.subject for item in training}
    training, _ = split_recordings(items, 0.2, ["0"])
    assert {item.subject for item in training} == {str(n) for n in range(1, 19)}  # 19 has a copy
    assert split_recordings(items[:4], 0.2, None) == (items[:4], [])


def test_early_stopping_keeps_the_best_weights(simulated, tmp_path):
    settings = {"finetuning": {"steps": 300, "patience": 3, "val_every": 4, "lr": 0.01}}
    common = {"model": SMALL, "data": simulated, "task": "left-right", "overrides": settings}
    checkpoint = load_checkpoint(neurofm.finetune(**common, val_subjects="sim03", out=tmp_path))
    losses = curves(tmp_path)["val_loss"].dropna()
    assert losses.argmin() == len(losses) - 4 < 70

    trials = find_trials(select([Store(simulated)], ["sim03"]), load_task("left-right"))
    X = cut_trials(trials, checkpoint.metadata.input)
    chances = softmax(load_estimator(checkpoint).decide(X).scores, axis=1)
    assert -np.log(chances[range(24), trials.table["y"]]).mean() == pytest.approx(
        losses.min(), abs=1e-5
    )


def test_early_stopping_in_a_benchmark_holds_out_training_subjects_or_trials(simulated):
    trials = find_trials(select([Store(simulated)]), load_task("left-right"))
    held = trials.table[:48][table_origins(trials.table[:48], (), 0.2).held_out]
    assert (held["subject"].nunique(), len(held)) == (1, 24)
    held = trials.table[:24][table_origins(trials.table[:24], (), 0.2).held_out]
    assert np.bincount(held["y"]).tolist() == [3, 3]


def test_the_backbone_can_learn_more_slowly_than_the_head(pretrained, simulated, tmp_path):
    def moved(factor):
        out, settings = tmp_path / str(factor), {"finetuning.backbone_lr_factor": factor}
        neurofm.finetune(
            model=pretrained,
            data=simulated,
            task="left-right",
            steps=1,
            out=out,
            overrides=settings,
        )
        name = "backbone.encoder.projection.bias"
        return np.abs(weights(out)[name] - weights(pretrained)[name]).max(), weights(out)[
            "heads.0.0.bias"
        ]

    (full, head), (slow, same_head) = moved(1), moved(0.1)
    assert slow == pytest.approx(full / 10, rel=0.01)
    np.testing.assert_array_equal(head, same_head)


@pytest.mark.parametrize(
    ("equal", "weighted", "expected"), [(False, False, 0.1), (True, False, 0.5), (True, True, 0.5)]
)
def test_equal_priors_or_class_weights_undo_an_imbalance(equal, weighted, expected):
    settings = {
        "class_weights": weighted,
        "steps": 150,
        "batch_size": 40,
        "lr": 0.05,
        "strategy": "linear",
    }
    model = {**MODEL, "recipe": "raw", "equal_priors": equal, "finetuning": settings}
    X = np.zeros((40, 2, 100), np.float32)
    estimator = neurofm.Classifier(model, sfreq=100).fit(X, np.arange(40) < 4)
    assert estimator.predict_proba(X[:1])[0, 1] == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_recording_task_is_streamed_and_equals_the_cut_one(
    real_data, pretrained, tmp_path, monkeypatch
):
    shards = neurofm.prepare(real_data / "eegmat", out=tmp_path / "s", subjects="00,01,02")
    task = real_data.parent / "tasks/eegmat-state.yaml"
    trials = find_trials(select([Store(shards)], ["00"]), load_task(task))
    spec = plain_input(trials, load_spec(pretrained).config.recipe)
    lazy, cut = lazy_trials(trials, spec, trials.table.index.to_numpy()), cut_trials(trials, spec)
    for rows in (slice(None), -1, [3, 4, 5, 1, 2, 2, 9, 8, len(cut) - 1]):
        np.testing.assert_allclose(lazy[rows], cut[rows], atol=2e-3)

    common = {"data": shards, "task": task, "overrides": {"alignment.method": "euclidean"}}
    whole = neurofm.benchmark(
        models="ts-lr", target_data="unlabelled", out=tmp_path / "cut", **common
    )
    monkeypatch.delattr("neurofm.data.cutting.cut_trials")
    monkeypatch.setattr("neurofm.data.cutting._MOST_BYTES", 0)
    streamed = neurofm.benchmark(
        models="ts-lr", target_data="unlabelled", out=tmp_path / "streamed", **common
    )
    np.testing.assert_allclose(streamed["score"], whole["score"], atol=0.01)
    common = {
        "data": shards,
        "task": task,
        "overrides": {"finetuning": {"patience": 1, "class_weights": True}},
    }
    neurofm.finetune(model=pretrained, out=tmp_path / "run", workers=1, **common)
    assert curves(tmp_path / "run")["val_roc_auc"].notna().sum() == 1
    results = neurofm.benchmark(
        models=[pretrained], test_subjects="02", out=tmp_path / "b", **common
    )
    assert results[["n_train", "n_test"]].to_numpy().tolist() == [[48, 24]]


def test_training_on_another_stores_test_subjects_is_warned_of(
    simulated_files, two_labs, tmp_path, caplog
):
    manifest = tmp_path / "manifest.csv"
    rows = [f"{simulated_files}/sim0{n}_session1.edf,{n},{' '.join(EIGHT)}" for n in (1, 3)]
    manifest.write_text("\n".join(["path,subject,channels", *rows]))
    everyone = neurofm.prepare(manifest, out=tmp_path / "everyone")
    common = {"model": SMALL, "data": [everyone, two_labs[0]]}
    neurofm.pretrain(**common, exclude=two_labs[0], out=tmp_path / "clean")
    assert "also give it to --exclude" not in caplog.text
    neurofm.pretrain(**common, out=tmp_path / "not")
    assert "also give it to --exclude" in caplog.text


def test_steps_replace_a_presets_epochs(simulated, tmp_path):
    model = {**SMALL_CONV, "finetuning": {"epochs": 1}}
    neurofm.finetune(model=model, data=simulated, task="left-right", steps=9, out=tmp_path)
    assert len(curves(tmp_path)) == 9
