"""Several CPU processes over loopback."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import neurofm
from tests.servers import SEARCHED, free_port
from tests.support import (
    SMALL,
    SMALL_ANYCAP,
    SMALL_MAE,
    assert_same_run,
    curves,
    finish,
    noise,
    recording,
    start,
    store_of,
    wait_for,
    weights,
)

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[2] / "scripts"
STEADY = {
    **{f"network.{part}_dropout": 0 for part in ("encoder", "gpt", "head")},
    **{f"{stage}.freeze_batch_norm": True for stage in ("pretraining", "finetuning")},
    "pretraining.val_every": 3,
}
FLAGS = [f"--{key}={value}" for key, value in STEADY.items()]


def launch(script, *words, **variables):
    env = {**os.environ, "PATH": SEARCHED, "OMP_NUM_THREADS": "1", **variables}
    command = [SCRIPTS / script, *map(str, words)]
    return subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def n_rows(run):
    path = run / "metrics.csv"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def assert_close_run(one, other, column="loss"):
    np.testing.assert_allclose(curves(one)[column], curves(other)[column], atol=1e-4)
    assert weights(one).keys() == weights(other).keys()
    for name, array in weights(one).items():
        np.testing.assert_allclose(array, weights(other)[name], atol=2e-3, err_msg=name)


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Shards of very different sizes, padded windows, and a subject with one window to validate."""
    lengths = {"a": 9000, "b": 450, "c": 500, "d": 2000}
    people = [recording(noise(19, n, n), subject=s, path=s, mains=50) for s, n in lengths.items()]
    store_of(folder := tmp_path_factory.mktemp("uneven"), *people, shard_mb=0.001)
    return folder


@pytest.fixture(scope="module")
def alone(uneven, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    neurofm.pretrain(model=SMALL, data=uneven, val_subjects="b", out=out, overrides=STEADY)
    return out


@pytest.mark.parametrize(
    "flags",
    [
        ["--trainer.accumulate=2"],
        ["--trainer.parallel=fsdp", "--trainer.activation_checkpointing=true"],
    ],
    ids=["ddp", "fsdp"],
)
def test_two_processes_train_as_one_does(alone, tmp_path, flags):
    finish(
        start(
            "pretrain", "--config", alone / "config.yaml", "--out", tmp_path, "--devices=2", *flags
        )
    )
    assert_close_run(tmp_path, alone)
    assert_close_run(tmp_path, alone, "val_loss")
    assert {path.name for path in tmp_path.rglob("*")} == {path.name for path in alone.rglob("*")}
    two, one = (neurofm.inspect(run) | {"last_scores": None} for run in (tmp_path, alone))
    assert two == one


@pytest.mark.parametrize(
    ("model", "ways"),
    [(SMALL_ANYCAP, ["fsdp"]), (SMALL_MAE, ["ddp", "fsdp"])],
    ids=["anycap", "patch-mae"],
)
def test_a_masked_objective_trains_under_fsdp_as_under_ddp(model, ways, uneven, tmp_path):
    """Each rank draws its own masks, so one process cannot repeat two."""
    (file := tmp_path / "model.yaml").write_text(yaml.safe_dump(model))
    words = ["pretrain", "--config", file, "--data", uneven, "--devices=2"]
    for way in ways:
        finish(start(*words, f"--trainer.parallel={way}", "--out", tmp_path / way))
    if "ddp" in ways:
        assert_close_run(tmp_path / "ddp", tmp_path / "fsdp")
    assert np.isfinite(curves(tmp_path / "fsdp")["val_skill_neighbours"].iloc[-1])


def test_two_nodes_by_torchrun_with_synchronised_batch_norm(uneven, config, tmp_path, cli):
    """SLURM numbers the nodes the other way round, as it may."""
    words = ["pretrain", "--config", config, "--data", uneven, "--val-subjects=b", *FLAGS[:3]]
    cli(*words, "--out", tmp_path / "one")
    words += ["--out", tmp_path / "two", "--trainer.sync_batch_norm=true"]
    cluster = {"DEVICES": "1", "NODES": "2", "MASTER_PORT": free_port()}
    cluster |= {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0"}
    ranks = [{"NODE_RANK": ours, "SLURM_PROCID": theirs} for ours, theirs in ("01", "10")]
    nodes = [launch("torchrun", *words, **cluster, **each) for each in ranks]
    assert ["Pretrained" in finish(node) for node in nodes] == [True, False]
    assert_close_run(tmp_path / "two", tmp_path / "one")
    assert_close_run(tmp_path / "two", tmp_path / "one", "val_loss")


def test_a_run_moves_between_one_process_and_fsdp_and_keeps_its_order(
    uneven, config, tmp_path, cli
):
    words = [
        "pretrain",
        "--config",
        config,
        "--data",
        uneven,
        *FLAGS,
        "--steps=50",
        "--checkpoint-every=2",
    ]
    words += [
        "--pretraining.objective=next-token-ema",
        "--pretraining.lr=1e-4",
        "--pretraining.val_every=10",
    ]
    cli(*words, "--out", tmp_path / "one")
    out = tmp_path / "moved"
    for devices, until in ((1, 2), (2, 14)):
        process = start(
            *words, "--out", out, "--resume", f"--devices={devices}", "--trainer.parallel=fsdp"
        )
        wait_for(lambda until=until: n_rows(out) >= until, process)
        process.terminate()
        assert "Stopped by a signal" in finish(process, status=None)
    cli(*words, "--out", out, "--resume")
    assert_close_run(out, tmp_path / "one")


def test_fine_tuning_on_two_processes_stops_early_as_one_does(pretrained, simulated, tmp_path, cli):
    words = [
        "finetune",
        "--model",
        pretrained,
        "--data",
        simulated,
        "--task=left-right",
        *FLAGS[:-1],
    ]
    words += [
        "--steps=200",
        "--finetuning.patience=2",
        "--finetuning.val_every=3",
        "--finetuning.class_weights=true",
    ]
    cli(*words, "--out", tmp_path / "one")
    finish(start(*words, "--out", tmp_path / "two", "--devices=2"))
    assert len(curves(tmp_path / "one")) < 200
    assert_close_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize(
    ("mishap", "flags"),
    [
        ("kill rank 0", ["--workers=1", "--trainer.accumulate=2"]),
        ("kill while saving", []),
    ],
)
def test_a_killed_run_fails_and_resumes_bit_for_bit(
    ready, own_config, tmp_path, monkeypatch, cli, mishap, flags
):
    words = ["pretrain", "--config", own_config, "--data", ready, "--checkpoint-every=3", *flags]
    cli(*words, "--out", tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        patch.setenv("MISHAP", mishap)
        finish(process := start(*words, "--out", tmp_path / "killed"), status=None)
    assert process.returncode != 0
    assert torch.load(tmp_path / "killed/last.ckpt", weights_only=True)["global_step"] == 6
    cli(*words, "--out", tmp_path / "killed", "--resume")
    assert_same_run(tmp_path / "killed", tmp_path / "unbroken")


def test_a_signal_that_also_reaches_the_loaders_saves_the_run(
    ready, own_config, tmp_path, monkeypatch
):
    monkeypatch.setenv("MISHAP", "signal all")
    words = ["--config", own_config, "--data", ready, "--out", tmp_path / "run", "--workers=1"]
    assert "Stopped by a signal at step 9" in finish(start("pretrain", *words), status=143)
