"""A long run is of use before it ends, and survives changes to its data and its place."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from safetensors.numpy import load_file

import neurofm
from neurofm.errors import InputError
from tests.own_model import MODEL
from tests.support import (
    SMALL,
    SMALL_CONV,
    assert_same_run,
    curves,
    noise,
    patch_bytes,
    recording,
    stopped_at,
    store_of,
    weights,
)

STORED = Path(__file__).parents[1] / "stored/v1"
TRIALS = {"task": "left-right"}


def kept(run, name):
    return load_file(run / f"kept/{name}/model.safetensors")


@pytest.mark.usefixtures("no_figures")
def test_an_unfinished_run_and_a_copy_of_its_state_are_models(simulated, tmp_path):
    with stopped_at(4):
        neurofm.pretrain(
            model=SMALL, data=simulated, subjects="sim01", checkpoint_every=2, out=tmp_path / "run"
        )
    copy = shutil.copy(tmp_path / "run/last.ckpt", tmp_path / "copy.ckpt")
    found = [
        neurofm.embed(each, simulated, subjects="sim02", step=20)
        for each in (tmp_path / "run", copy)
    ]
    pd.testing.assert_frame_equal(*found)
    metadata = neurofm.inspect(copy)
    assert (metadata["step"], metadata["seen"]["subjects"]) == (4, {"simulator-0": ["sim01"]})
    with pytest.raises(InputError, match="has seen sim01"):
        neurofm.benchmark(models=copy, data=simulated, out=tmp_path / "b", **TRIALS)
    neurofm.finetune(model=copy, data=simulated, out=tmp_path / "tuned", **TRIALS)
    neurofm.pretrain(model=SMALL, init=copy, data=simulated, steps=1, out=tmp_path / "more")


@pytest.mark.parametrize(
    "model",
    [SMALL_CONV, {"base": "spdnet", "finetuning": {"steps": 3, "patience": 1, "val_every": 1}}],
    ids=["aligned", "stopped early"],
)
def test_a_fine_tuned_state_predicts_as_its_model_does(simulated, tmp_path, model):
    saved = neurofm.finetune(model=model, data=simulated, out=tmp_path / "run", **TRIALS)
    copy = shutil.copy(tmp_path / "run/last.ckpt", tmp_path / "copy.ckpt")
    pd.testing.assert_frame_equal(
        neurofm.predict(copy, simulated), neurofm.predict(saved, simulated)
    )


@pytest.mark.usefixtures("no_figures")
def test_the_first_releases_state_is_a_model_whose_subjects_are_unknown(tmp_path):
    copy = shutil.copy(STORED / "unfinished/last.ckpt", tmp_path / "old.ckpt")
    results = neurofm.benchmark(models=copy, data=STORED / "shards", out=tmp_path / "b", **TRIALS)
    assert results["score"].notna().all()
    assert results["subject_seen"].isna().all()


@pytest.mark.slow
def test_models_are_kept_every_few_steps_and_by_a_measure(simulated, tmp_path):
    common = {"model": SMALL, "data": simulated, "overrides": {"pretraining.val_every": 1}}
    probe = {"probe_data": simulated, "probe_task": "left-right", "subjects": "sim01"}
    for name, more, best in (("val_loss", {}, "idxmin"), ("probe_score", probe, "idxmax")):
        neurofm.pretrain(
            **common, **more, keep_every=1, keep_best=name, out=(run := tmp_path / name)
        )
        step = getattr(curves(run).set_index("step")[name], best)()
        np.testing.assert_equal(kept(run, "best"), kept(run, f"step-{step}"))
        np.testing.assert_equal(kept(run, "step-6"), weights(run))
        assert neurofm.inspect(run / "kept/best")["step"] == step
    assert len(neurofm.inspect(run / "kept/best")["seen"]["subjects"]["simulator-0"]) == 3
    with pytest.raises(InputError, match="Did you mean 'val_loss'"):
        neurofm.pretrain(**common, keep_best="val_los", out=tmp_path / "typo")
    with pytest.raises(InputError, match="needs --probe-data"):
        neurofm.pretrain(**common, keep_best="probe_score", out=tmp_path / "typo")


@pytest.mark.parametrize("command", ["pretrain", "finetune"])
def test_resume_needs_only_the_folder_even_if_the_starting_weights_are_gone(
    simulated, pretrained, tmp_path, cli, command
):
    start = shutil.copytree(pretrained, tmp_path / "start")
    own = {"model": start, **TRIALS} if command == "finetune" else {"model": SMALL, "init": start}
    common = {"data": simulated, "seed": 3, "checkpoint_every": 2, "subjects": "sim02", **own}
    getattr(neurofm, command)(**common, out=tmp_path / "whole")
    with stopped_at(2):
        getattr(neurofm, command)(**common, out=tmp_path / "run")
    shutil.rmtree(start)
    cli(command, "--out", tmp_path / "run", "--resume")
    assert_same_run(tmp_path / "run", tmp_path / "whole")
    assert neurofm.inspect(tmp_path / "run") == neurofm.inspect(tmp_path / "whole")


def test_more_steps_extend_a_finished_run(pretrained, tmp_path, cli, refused):
    run = shutil.copytree(pretrained, tmp_path / "run")
    words = ["pretrain", "--out", run, "--resume"]
    assert "steps: 6, not 5" in refused(*words, "--steps=5")
    assert "more --steps" in refused(*words, "--pretraining.lr=1e-5")
    cli(*words, "--steps=9")
    cli(*words, "--steps=10")
    assert "finished already" in cli(*words)
    assert pd.read_csv(run / "changes.csv").to_numpy().tolist() == [
        [6, "pretraining.steps", 6, 9],
        [9, "pretraining.steps", 9, 10],
    ]
    assert curves(run)["lr"][6:].tolist() == pytest.approx([3e-3 / 9, 2e-3 / 9, 1e-3 / 9, 1e-4])
    np.testing.assert_equal(kept(run, "step-6"), weights(pretrained))
    assert not np.array_equal(
        *(each["backbone.gpt.unembed.weight"] for each in (weights(run), kept(run, "step-9")))
    )


def test_a_lower_rate_goes_on_after_a_loss_that_is_not_finite(
    simulated, tmp_path, monkeypatch, cli, refused
):
    monkeypatch.setenv("MISHAP", "nan")
    with pytest.raises(InputError, match=r"step 9\. Its batch came from sim0\d_session\d\.edf"):
        neurofm.pretrain(
            model=MODEL, data=simulated, checkpoint_every=4, keep_every=8, out=tmp_path
        )
    monkeypatch.delenv("MISHAP")
    words = ["pretrain", "--out", tmp_path, "--resume"]
    assert "--trust-code" in refused(*words)
    assert "lr: 0.0001, not 1.0" in refused(*words, "--trust-code", "--pretraining.lr=1")
    cli(*words, "--trust-code", "--pretraining.lr=1e-12")
    assert pd.read_csv(tmp_path / "changes.csv")["setting"].tolist() == ["pretraining.lr"]
    assert curves(tmp_path)["loss"].notna().sum() == 16
    for name, array in weights(tmp_path).items():  # the optimiser has taken the new rate
        np.testing.assert_allclose(array, kept(tmp_path, "step-8")[name], atol=1e-9)


@pytest.mark.parametrize("command", ["pretrain", "finetune"])
def test_a_store_may_grow_under_a_run(simulated_files, tmp_path, command, caplog):
    shards = neurofm.prepare(simulated_files, out=tmp_path / "s", limit=3)
    own = {"model": SMALL_CONV, **TRIALS} if command == "finetune" else {"model": SMALL}
    train = getattr(neurofm, command)
    train(**own, data=shards, out=tmp_path / "whole")
    with stopped_at(2):
        train(**own, data=shards, checkpoint_every=2, out=tmp_path / "run")
    neurofm.prepare(simulated_files, out=shards)
    train(**own, data=shards, out=tmp_path / "run", resume=True)
    assert "has grown" in caplog.text
    assert_same_run(tmp_path / "run", tmp_path / "whole")
    assert neurofm.inspect(tmp_path / "run") == neurofm.inspect(tmp_path / "whole")


def test_a_store_may_grow_under_the_first_releases_run(simulated_files, tmp_path, monkeypatch):
    for name in ("plain", "grown"):
        monkeypatch.chdir(shutil.copytree(STORED, tmp_path / name))
        if name == "grown":
            neurofm.prepare(simulated_files, out="shards", name="more", limit=1)
        neurofm.pretrain(out="unfinished", resume=True)
    assert_same_run(tmp_path / "plain/unfinished", tmp_path / "grown/unfinished")


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["raw", "neurogpt"])
def test_a_damaged_recording_is_left_out_or_its_shard_repaired(
    simulated_files, tmp_path, cli, refused, recipe
):
    shards = neurofm.prepare(simulated_files, out=tmp_path / "s", recipe=recipe, limit=2)
    common = {"model": SMALL, "data": shards, "checkpoint_every": 2}
    neurofm.pretrain(**common, out=tmp_path / "whole")
    with stopped_at(2):
        neurofm.pretrain(**common, out=tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "without")
    sound = (shard := shards / "shard-000000.tar").read_bytes()
    for offset in range(50_000, 1_800_000, 50_000):
        patch_bytes(shard, offset, b"harm")
    resume = ["pretrain", "--resume", "--cache", tmp_path / "cache", "--out"]
    message = refused(*resume, tmp_path / "run")
    assert "--repair" in message
    assert "--leave-out sim01_session1.edf" in message

    cli(*resume, tmp_path / "without", "--leave-out", "sim01_session1.edf")
    assert pd.read_csv(tmp_path / "without/changes.csv")["setting"].tolist() == ["leave_out"]

    assert "Repaired: shard-000000.tar" in cli(
        "prepare", simulated_files, "--out", shards, "--repair"
    )
    assert shard.read_bytes() == sound
    cli(*resume, tmp_path / "run")
    assert_same_run(tmp_path / "run", tmp_path / "whole")


@pytest.mark.parametrize("harm", ["shard", "index", "block"])
def test_the_cache_is_rebuilt(simulated, tmp_path, harm):
    common = {"model": SMALL, "data": simulated, "subjects": "sim01", "cache": tmp_path / "cache"}
    neurofm.pretrain(**common, out=tmp_path / "first")
    (shard,) = tmp_path.glob("cache/*/shard-000000.tar")
    if harm == "block":
        for offset in range(50_000, 3_000_000, 50_000):
            patch_bytes(shard, offset, b"harm")
    else:
        (shard if harm == "shard" else shard.with_name("index.sqlite")).unlink()
    neurofm.pretrain(**common, out=tmp_path / "second")
    assert_same_run(tmp_path / "first", tmp_path / "second")


@pytest.mark.parametrize("value", [3e38, -1e30, np.inf])
def test_nothing_inside_a_span_is_stored_as_non_finite(tmp_path, value):
    from neurofm.signal.recipe import load_recipe

    samples = noise(19, 6000)
    samples[3, 3000], samples[5, :4000] = value, np.nan
    packings = {"raw": {}, "half": {"recipe": load_recipe("neurogpt"), "dtype": "float16"}}
    for name, packing in packings.items():
        (item,) = store_of(tmp_path / name, recording(samples, mains=50), **packing)
        stored = item.recording()
        assert len(stored.info.spans) == 2
        for span in stored.info.spans:
            assert np.isfinite(part := stored.read(*span)).all()
            assert 0.1 < np.median(part.std(axis=1)) < 100


def test_a_moved_or_copied_run_works_where_it_lies(simulated, tmp_path, cli):
    shards = shutil.copytree(simulated, tmp_path / "project/shards")
    with stopped_at(2):
        neurofm.pretrain(model=SMALL, data=shards, checkpoint_every=2, out=tmp_path / "project/run")
    first = curves(tmp_path / "project/run")
    moved = (tmp_path / "project").rename(tmp_path / "moved") / "run"
    cli("pretrain", "--config", moved / "config.yaml", "--resume")
    assert not (tmp_path / "project").exists()
    pd.testing.assert_frame_equal(curves(moved).loc[:1, first.columns], first)

    copy, before = shutil.copytree(moved, tmp_path / "copy"), weights(moved)
    cli("pretrain", "--config", copy / "config.yaml", "--overwrite", "--steps=2")
    np.testing.assert_equal(weights(moved), before)
    assert len(curves(copy)) == 2

    text = (copy / "config.yaml").read_text()
    edited = text.replace(f"out: {yaml.safe_load(text)['out']}", f"out: {tmp_path / 'new'}")
    (copy / "config.yaml").write_text(edited)
    cli("pretrain", "--config", copy / "config.yaml")
    assert_same_run(tmp_path / "new", copy)
