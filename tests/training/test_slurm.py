"""The launchers, on a real SLURM."""

import json
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import neurofm
from tests.conftest import missing
from tests.own_model import MODEL
from tests.servers import Slurm, free_port
from tests.support import assert_same_run

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[2] / "scripts"
TWO_TASKS = "--ntasks-per-node=2"


def line(*words):
    return shlex.join(map(str, words))


@pytest.fixture(scope="module")
def slurm():
    if not Slurm.is_installed():
        missing("SLURM is not installed: slurmctld, slurmd, slurm-client and munge.")
    with Slurm.started() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def words(ready, tmp_path_factory):
    (file := tmp_path_factory.mktemp("model") / "own.yaml").write_text(yaml.safe_dump(MODEL))
    return ["pretrain", "--config", file, "--data", ready, "--checkpoint-every=3"]


@pytest.fixture(scope="module")
def unbroken(slurm, words, tmp_path_factory):
    """It is a job of two tasks with no srun, so the command starts its second process itself."""
    out = tmp_path_factory.mktemp("unbroken")
    command = line("python", "-m", "neurofm", *words, "--devices=2", "--out", out)
    state, _, output = slurm.run(TWO_TASKS, "--wrap", command)
    assert state == "COMPLETED", output
    assert output.count("Training on 2 x CPU in float32") == 1
    return out


def test_a_signalled_job_requeues_itself_and_ends_as_an_unbroken_one(
    slurm, words, unbroken, tmp_path
):
    job = [TWO_TASKS, SCRIPTS / "slurm", *words, "--out", tmp_path]
    state, restarts, output = slurm.run(*job, MISHAP="time is up")
    assert (state, restarts) == ("COMPLETED", 1), output
    assert_same_run(tmp_path, unbroken)
    stopped_at = int(re.search(r"Stopped by a signal at step (\d+)", output)[1])
    assert pd.read_csv(tmp_path / "devices.csv")["step"].tolist() == [0, stopped_at]
    assert not list(Path().glob(".neurofm-saved-*"))


def test_a_job_with_a_failed_task_is_not_requeued_and_torchrun_goes_on_with_it(
    slurm, words, unbroken, tmp_path
):
    words = [*words, "--out", tmp_path, "--resume"]
    state, restarts, output = slurm.run(TWO_TASKS, SCRIPTS / "slurm", *words, MISHAP="kill rank 1")
    assert (state, restarts) == ("FAILED", 0), output
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 6

    job = ["--cpus-per-task=2", "--wrap", line("srun", SCRIPTS / "torchrun", *words)]
    cluster = {"DEVICES": "2", "MASTER_PORT": free_port()}
    output = slurm.run(*job, **cluster, MISHAP="signal torchrun")[2]
    assert "Stopped by a signal" in output, output
    state, _, output = slurm.run(*job, **cluster)
    assert state == "COMPLETED", output
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("task", "said"),
    [
        ('echo saved > "$NEUROFM_SAVED_FILE"; exit 138', "was requeued 0 times"),
        ('[ "$SLURM_PROCID" = 0 ] && sleep 60; echo wrong path; exit 2', "wrong path"),
    ],
    ids=["the limit", "a failure that srun ends by a signal"],
)
def test_what_is_not_requeued(slurm, tmp_path, task, said):
    """A shell script stands in for Python, which takes long to start."""
    (tmp_path / "python").write_text(f"#!/bin/sh\n{task}\n")
    (tmp_path / "python").chmod(0o755)
    limit = {"MAX_REQUEUES": "0"} if "saved" in task else {}
    path = f"{tmp_path}:{slurm.env['PATH']}"
    state, restarts, output = slurm.run(
        TWO_TASKS, SCRIPTS / "slurm", "pretrain", PATH=path, **limit
    )
    assert (state, restarts) == ("FAILED", 0)
    assert said in output


def test_a_job_that_its_requeue_kills_at_once_leaves_no_file(tmp_path):
    """A real SLURM is this quick only now and then, so shell scripts stand in for it."""
    stand_ins = {"srun": 'echo saved > "$NEUROFM_SAVED_FILE"', "scontrol": "kill -KILL $PPID"}
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_NNODES": "1", "SLURM_JOB_ID": "1"}
    done = subprocess.run([SCRIPTS / "slurm", "pretrain"], cwd=tmp_path, env=job)
    assert done.returncode == -signal.SIGKILL
    assert {each.name for each in tmp_path.iterdir()} == set(stand_ins)


def test_a_run_that_saves_after_its_job_was_cancelled_leaves_no_file(ready, tmp_path, monkeypatch):
    monkeypatch.setenv("MISHAP", "signal all")
    monkeypatch.setenv("NEUROFM_SAVED_FILE", str(tmp_path / "removed by the launcher"))
    with pytest.raises(SystemExit, match="143"):
        neurofm.pretrain(model=MODEL, data=ready, out=tmp_path / "run")
    assert not (tmp_path / "removed by the launcher").exists()


def test_an_array_of_benchmark_jobs_shares_a_search_and_merges(
    slurm, simulated, tmp_path, no_figures
):
    arguments = {"models": "mdm,csp-lda", "data": simulated, "task": "left-right"}
    arguments |= {"protocol": "cross-session", "search": "{recipe.band: [[8, 13], [8, 30]]}"}
    flags = [f"--{key}={value}" for key, value in arguments.items()]
    command = line("neurofm", "benchmark", *flags, "--out", tmp_path / "array", "--job-count=2")
    slurm.run("--array=0-1", "--wrap", f"{command} --job-index $SLURM_ARRAY_TASK_ID")
    alone = neurofm.benchmark(**arguments, out=tmp_path / "alone")
    merged = pd.read_csv(tmp_path / "array/results.csv")
    assert merged["score"].tolist() == pytest.approx(alone["score"].tolist())
    assert merged["chosen"].tolist() == alone["chosen"].tolist()


def test_doctor_sums_over_the_tasks_of_a_job(slurm):
    state, _, output = slurm.run(TWO_TASKS, "--wrap", "srun neurofm doctor --json 2> /dev/null")
    assert state == "COMPLETED", output
    found = {each["check"]: each["found"] for each in json.loads(output)}
    assert "over 2 ranks of srun, by gloo" in found["all-reduce"]
