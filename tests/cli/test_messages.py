"""Absurd input ends in one message. An error in a user's own code keeps its traceback."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import neurofm
from tests.support import noise, recording, store_of

pytestmark = pytest.mark.usefixtures("no_figures")

FINETUNE = "finetune --data {shards} --out {tmp}/out --task left-right --model"
PRETRAIN = "pretrain --config neurogpt-tiny --data {shards} --out {tmp}/out"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FINETUNE} mdm --task.band [30,8]", "band must go from low to high"),
        (f"{FINETUNE} simpleconv --task.band [30,8]", "band must go from low to high"),
        (f"{FINETUNE} mdm --task.band [1e-300,30]", "at least 0.001 Hz"),
        (f"{FINETUNE} mdm --task.band [8,8.0000000001]", "at least 0.001 Hz"),
        (f"{FINETUNE} mdm --task.band [1e300,null]", "holds nothing above"),
        (f"{FINETUNE} simpleconv --task.band [45,60]", "holds nothing above"),
        (f"{FINETUNE} mdm --recipe.band [1e-12,30]", "at least 0.001 Hz"),
        (f"{FINETUNE} mdm --recipe.sfreq 1e12", "sfreq must be"),
        (f"{FINETUNE} mdm --task.window [0,1e308]", "within a week"),
        (f"{FINETUNE} mdm --task.window [-1e18,1]", "within a week"),
        (f"{FINETUNE} mdm --task.window [0,1e-9]", "holds no samples"),
        (f"{FINETUNE} mdm --task {{tmp}}/deep.yaml", "nested more than 32 deep"),
        (f"{FINETUNE} mdm --task {{tmp}}/loop.yaml", "more than 1,000,000 values"),
        (f"{FINETUNE} mdm --task {{tmp}}/huge.yaml", "too large for a file of settings"),
        (f"{FINETUNE} mdm --task{'.a' * 5000} 1", "nested more than 32 deep"),
        (f"{FINETUNE} simpleconv --finetuning.batch_size 100000000", "the limit is"),
        (f"{FINETUNE} simpleconv --network.width 1000000", "too large for this machine"),
        (f"{PRETRAIN} --pretraining.batch_size 100000000", "the limit is"),
        (f"{PRETRAIN} --pretraining.batch_size 10000000", "do not fit in memory"),
        (f"{PRETRAIN} --network.gpt_width 1000000", "too large for this machine"),
        ("embed {pretrained} {shards} --window 1e300", "window: input should be less"),
        ("embed {pretrained} {shards} --step inf", "step: input should be"),
        ("inspect {tmp}/loose.bin", "is not Neuro-GPT's checkpoint"),
    ],
    ids=lambda each: each[-40:],
)
def test_absurd_input_gives_one_clear_message(
    simulated, pretrained, tmp_path, refused, line, message
):
    (tmp_path / "deep.yaml").write_text("only: " + "[" * 5000 + "]" * 5000)
    (tmp_path / "loop.yaml").write_text("only: &a {b: *a}")
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(2**36)
    torch.save({"weight": torch.ones(2)}, tmp_path / "loose.bin")
    words = line.format(tmp=tmp_path, shards=simulated, pretrained=pretrained).split()
    assert message in refused(*words)


@pytest.mark.parametrize("allocate", [np.ones, torch.ones])
def test_memory_running_out(simulated, tmp_path, monkeypatch, refused, allocate):
    monkeypatch.setattr(
        "neurofm.preprocessing.preprocessor.Preprocessor.finish", lambda *_: allocate(2**50)
    )
    words = f"{FINETUNE} mdm".format(tmp=tmp_path, shards=simulated).split()
    assert "Out of memory" in refused(*words)


def test_a_terminal_without_a_names_letters(tmp_path):
    store_of(tmp_path, recording(noise(3, 1000), subject="脑电"))
    command = [sys.executable, "-m", "neurofm", "inspect", tmp_path]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u8111\u7535" in done.stdout


@pytest.mark.parametrize("phase", ["building", "training"])
@pytest.mark.parametrize("command", ["finetune --model", "benchmark --models"])
def test_an_error_in_ones_own_model_keeps_its_traceback(
    simulated, tmp_path, refused, command, phase
):
    network = {"type": "tests.own_model:Buggy", "options": {"phase": phase}}
    (file := tmp_path / "mine.yaml").write_text(yaml.safe_dump({"network": network}))
    words = [file, "--data", simulated, "--task=left-right", "--out", tmp_path / "out"]
    message = refused(*command.split(), *words)
    assert "ZeroDivisionError: on purpose" in message
    path = re.search(r"traceback is in (\S+?)\.?( |$)", message)[1]
    assert re.search(r'own_model\.py", line \d+, in fail', Path(path).read_text())


def test_overrides_take_the_keys_of_a_task_and_a_trainer(simulated, tmp_path):
    overrides = {"task.window": [1, 2], "trainer.checkpoint_every": 7}
    saved = neurofm.finetune(
        model="mdm", data=simulated, task="left-right", out=tmp_path, overrides=overrides
    )
    assert neurofm.inspect(saved)["heads"][0]["task"]["window"] == [1, 2]
    assert (
        yaml.safe_load((tmp_path / "config.yaml").read_text())["trainer"]["checkpoint_every"] == 7
    )
