import json
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import load_file

import neurofm
from neurofm.errors import InputError
from neurofm.models.settings import Schedule
from neurofm.training.modules import rate_factor
from tests.support import (
    SMALL,
    assert_same_run,
    curves,
    noise,
    patch_bytes,
    recording,
    start,
    store_of,
    wait_for,
)


def metadata(run):
    return json.loads((run / "model" / "config.json").read_text())


def test_a_run_folder_holds_what_it_promises(pretrained):
    names = {path.name for path in pretrained.rglob("*")}
    assert names == {
        ".neurofm-files.json",
        "config.yaml",
        "metrics.csv",
        "devices.csv",
        "last.ckpt",
        "model",
        "config.json",
        "model.safetensors",
        "README.md",
    }
    metrics = pd.read_csv(pretrained / "metrics.csv")
    assert list(metrics)[:4] == ["step", "loss", "mean_token_loss", "lr"]
    assert metrics["step"].tolist() == [1, 2, 3, 4, 5, 6]
    assert torch.load(pretrained / "last.ckpt", weights_only=True)["global_step"] == 6
    saved = metadata(pretrained)
    assert saved["seen"]["subjects"] == {"simulator-0": ["sim01"]}
    assert (len(saved["model"]["recipe"]["channels"]), saved["model"]["recipe"]["sfreq"]) == (
        22,
        250,
    )
    assert saved["model"]["recipe"]["band"] == [0.5, 100]


def test_its_config_reruns_it_and_the_seed_matters(pretrained, tmp_path, cli):
    cli(
        "pretrain",
        "--config",
        pretrained / "config.yaml",
        "--out",
        tmp_path / "same",
        "--workers=1",
    )
    cli("pretrain", "--config", pretrained / "config.yaml", "--out", tmp_path / "other", "--seed=1")
    assert_same_run(tmp_path / "same", pretrained)
    assert not curves(tmp_path / "other").equals(curves(pretrained))


def test_the_loss_falls_to_about_the_mean_tokens(simulated, tmp_path):
    neurofm.pretrain(
        model=SMALL, data=simulated, out=tmp_path, steps=100, overrides={"pretraining.lr": 0.01}
    )
    excess = pd.read_csv(tmp_path / "metrics.csv").eval("loss / mean_token_loss")
    assert excess[0] > 10
    assert excess[-10:].mean() < 1.5


def test_the_rate_warms_up_and_decays():
    factors = [rate_factor(Schedule(steps=200), step) for step in (0, 1, 2, 101, 199)]
    assert factors == pytest.approx([0.5, 1, 1, 0.5, 1 / 198])


@pytest.fixture(scope="module")
def unbroken(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    neurofm.pretrain(model=SMALL, data=simulated, steps=60, out=out, resume=True)
    return out


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_looks_unfinished_and_resumes_exactly(
    simulated, pretrained, config, unbroken, tmp_path, cli, refused, how
):
    words = [
        "pretrain",
        "--config",
        config,
        "--data",
        simulated,
        "--steps=60",
        "--checkpoint-every=7",
    ]
    out = tmp_path / "stopped"
    process = start(*words, "--out", out)
    wait_for((out / "last.ckpt").exists, process)
    process.send_signal(how)
    output = process.communicate(timeout=60)[0]
    assert process.returncode != 0
    assert "Traceback" not in output
    assert ("Stopped by a signal" in output) == (how == signal.SIGTERM)
    assert not (out / "model").exists()
    assert neurofm.inspect(out)["step"] < 60
    assert "Pass --resume" in refused(*words, "--out", out)
    assert "began with seed: 0, not 3" in refused(*words, "--out", out, "--resume", "--seed=3")
    assert "other data" in refused(*words, "--out", out, "--resume", "--subjects=sim02")

    assert "other starting weights" in refused(
        *words, "--out", out, "--resume", "--init", pretrained
    )

    cli(*words, "--out", out, "--resume")
    assert_same_run(out, unbroken)
    assert "finished already" in cli(*words, "--out", out, "--resume")


def test_a_run_stopped_after_its_last_step_only_saves(pretrained, tmp_path, cli):
    out = shutil.copytree(pretrained, tmp_path / "run")
    shutil.rmtree(out / "model")
    (out / "pretrain.unfinished").mkdir()
    cli("pretrain", "--config", out / "config.yaml", "--out", out, "--resume")
    assert_same_run(out, pretrained)


def test_init_starts_from_the_weights_and_keeps_their_subjects(pretrained, simulated, tmp_path):
    frozen = {"pretraining.lr": 1e-12}
    neurofm.pretrain(
        model=SMALL,
        init=pretrained,
        data=simulated,
        subjects="sim03",
        out=tmp_path,
        seed=5,
        overrides=frozen,
    )
    before, after = (load_file(run / "model/model.safetensors") for run in (pretrained, tmp_path))
    np.testing.assert_allclose(
        after["backbone.gpt.unembed.weight"], before["backbone.gpt.unembed.weight"], atol=1e-8
    )
    assert metadata(tmp_path)["seen"]["subjects"] == {"simulator-0": ["sim01", "sim03"]}
    with pytest.raises(InputError, match=r"was trained with network\.encoder_width: 8, not 16"):
        neurofm.pretrain(model="neurogpt-tiny", init=pretrained, data=simulated, out=tmp_path / "x")


def test_exclude_leaves_out_test_subjects_by_id_and_by_content(tmp_path):
    def person(subject, seed, **fields):
        return recording(noise(19, 1000, seed), path=f"{subject}{seed}", subject=subject, **fields)

    store_of(tmp_path / "all", person("a", 0), person("b", 1), person("c", 2), person("c", 3))
    held = [
        person("a", 4, split="train"),
        person("b", 5, split="eval"),
        person("z", 2, split="eval"),
    ]
    store_of(tmp_path / "held", *held)
    neurofm.pretrain(
        model=SMALL, data=tmp_path / "all", exclude=tmp_path / "held", out=tmp_path / "run"
    )
    assert metadata(tmp_path / "run")["seen"]["subjects"] == {"lab": ["a"]}


def test_a_diverged_run_stops_and_saves_no_model(simulated, tmp_path):
    with pytest.raises(InputError, match="not finite at step"):
        neurofm.pretrain(
            model=SMALL, data=simulated, out=tmp_path, overrides={"pretraining.lr": 1e30}
        )
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize("workers", [0, 1])
def test_an_altered_shard_is_named_and_not_trained_on(
    simulated_files, config, tmp_path, refused, workers
):
    shards = neurofm.prepare(simulated_files, out=tmp_path / "s", recipe="neurogpt", limit=1)
    for offset in range(50_000, 1_900_000, 50_000):
        patch_bytes(shards / "shard-000000.tar", offset, b"harm")
    words = ["--config", config, "--data", shards, "--out", tmp_path / "run", "--workers", workers]
    assert "shard-000000.tar is damaged" in refused("pretrain", *words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("neurogpt-tiny", [0.88036, 0.118819, 0.097544]),
        ("bfm-nano", [5.656398, 4.318963, 4.32569]),
        ("simpleconv", [0.487932, 0.288464, 0.289432]),
    ],
)
def test_steps_1_10_and_20_have_the_first_releases_losses(model, expected, tmp_path):
    """The tolerance allows for other processors. On one machine they are equal to the last bit."""
    files = neurofm.simulate(out=tmp_path / "sim", n_subjects=3, n_sessions=2, n_trials=12)
    arguments = {"model": model, "data": neurofm.prepare(files, out=tmp_path / "s"), "steps": 20}
    if model == "simpleconv":
        neurofm.finetune(**arguments, task="left-right", out=tmp_path / "run")
    else:
        neurofm.pretrain(**arguments, out=tmp_path / "run")
    np.testing.assert_allclose(curves(tmp_path / "run")["loss"][[0, 9, 19]], expected, rtol=0.01)
