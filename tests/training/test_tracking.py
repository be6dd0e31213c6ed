"""W&B is offline here, or talks to a mock on loopback."""

import json
import os
import struct
import subprocess
import sys

import pandas as pd
import pytest
import wandb
import yaml
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import WandbLogger
from wandb.proto.wandb_internal_pb2 import Record

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import PRESETS
from neurofm.errors import InputError
from neurofm.training import diagnosis, tracking
from tests.conftest import ROOT
from tests.own_model import MODEL
from tests.servers import SEARCHED, wandb_server
from tests.support import SMALL, curves, finish, start

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _no_login(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    yield
    wandb.teardown()


def records(run):
    """The newest run's file: LevelDB's log format, after a 7-byte header."""
    (file,) = (run / "wandb/latest-run").glob("*.wandb")
    content, at, parts = file.read_bytes(), 7, b""
    while at + 7 <= len(content):
        if (left := -at % 2**15) and left < 7:
            at += left
        length, kind = struct.unpack_from("<HB", content, at + 4)
        parts, at = parts + content[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # whole, or the last part
            yield Record.FromString(parts)
            parts = b""


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def history(run):
    return [values(each.history.item) for each in records(run) if each.HasField("history")]


def losses(run):
    return [(row["trainer/global_step"], row["loss"]) for row in history(run) if "loss" in row]


def test_an_offline_run_holds_the_config_the_curves_and_the_model(ready, tmp_path):
    neurofm.pretrain(
        model=SMALL, data=ready, out=(run := tmp_path / "run"), wandb="eeg", wandb_model=True
    )
    found = list(records(run))
    config = {k: v for each in found for k, v in values(each.config.update).items()}
    assert (config["model"]["network"]["n_chunks"], config["seed"]) == (3, 0)
    steps, logged = zip(*losses(run), strict=True)
    assert (steps, logged) == ((1, 2, 3, 4, 5, 6), pytest.approx(curves(run)["loss"].tolist()))
    keys = {key.split("/")[0] for row in history(run) for key in row}
    assert {"samples_per_second", "val_skill_mean", "loss_curve"} <= keys
    (artifact,) = (each.artifact for each in found if each.artifact.type == "model")
    assert {entry.path for entry in artifact.manifest.contents} == {
        "config.json",
        "model.safetensors",
        "README.md",
    }


def test_a_resumed_run_keeps_its_id_and_its_curves(ready, tmp_path, monkeypatch):
    arguments = {
        "model": MODEL,
        "data": ready,
        "out": tmp_path / "run",
        "wandb": "eeg",
        "checkpoint_every": 3,
    }
    with monkeypatch.context() as patch:
        patch.setenv("MISHAP", "nan")
        with pytest.raises(InputError):
            neurofm.pretrain(**arguments)
    neurofm.pretrain(**arguments, resume=True)
    assert len({file.name for file in tmp_path.glob("run/wandb/*/*.wandb")}) == 1
    assert [step for step, _ in losses(tmp_path / "run")] == list(range(1, 17))


def test_steps_that_the_server_has_are_not_sent_again(ready, tmp_path, monkeypatch):
    """An online run comes back with its summary. Here that is put in by hand."""
    hyperparams = WandbLogger.log_hyperparams

    def as_if_resumed(logger, config):
        hyperparams(logger, config)
        logger.experiment.summary["trainer/global_step"] = 4

    monkeypatch.setattr(WandbLogger, "log_hyperparams", as_if_resumed)
    neurofm.pretrain(model=SMALL, data=ready, out=tmp_path / "run", wandb="eeg")
    assert [step for step, _ in losses(tmp_path / "run")] == [5, 6]


@pytest.mark.parametrize("method", ["log_hyperparams", "log_metrics", "log_image"])
def test_a_failure_of_wandb_does_not_end_training(ready, tmp_path, monkeypatch, caplog, method):
    monkeypatch.setattr(WandbLogger, method, lambda *_, **__: 1 / 0)
    assert neurofm.pretrain(model=SMALL, data=ready, out=tmp_path / "run", wandb="eeg").is_dir()
    assert caplog.text.count("W&B failed") == 1


def test_only_the_first_of_two_processes_logs(ready, own_config, tmp_path):
    run = tmp_path / "run"
    output = finish(
        start(
            "pretrain",
            "--config",
            own_config,
            "--data",
            ready,
            "--out",
            run,
            "--devices=2",
            "--wandb=eeg",
        )
    )
    assert output.count("No W&B login") == len(list(run.glob("wandb/offline-run-*"))) == 1
    assert len(losses(run)) == 16


def test_a_benchmark_sends_its_table_and_figure(simulated, tmp_path):
    settings = {"models": "csp-lda", "task": "left-right", "protocol": "cross-session"}
    space = {"recipe.band": [[8, 13], [8, 30]]}
    neurofm.benchmark(**settings, data=simulated, search=space, out=tmp_path / "b", wandb="eeg")
    (table,) = (tmp_path / "b/wandb/latest-run").glob("files/media/table/search*")
    assert "recipe.band" in json.loads(table.read_text())["columns"]
    assert any("what_mattered" in key for row in history(tmp_path / "b") for key in row)
    (table,) = (tmp_path / "b/wandb/latest-run").glob("files/media/table/results*")
    assert len(json.loads(table.read_text())["data"]) == 6
    assert any(key.startswith("1_each_subject") for row in history(tmp_path / "b") for key in row)


def test_a_suite_sends_its_table_of_model_by_task(simulated, tmp_path):
    late = {"base": "left-right", "name": "late", "window": [1, 3]}
    suite = {"tasks": [{"data": str(simulated), "task": task} for task in ("left-right", late)]}
    neurofm.benchmark(models="mdm,csp-lda", suite=suite, out=tmp_path / "b", wandb="eeg")
    (file,) = (tmp_path / "b/wandb/latest-run").glob("files/media/table/summary*")
    sent, kept = json.loads(file.read_text()), pd.read_csv(tmp_path / "b/summary.csv")
    assert sent["columns"] == list(kept)
    assert sent["data"] == [pytest.approx(row) for row in kept.to_numpy().tolist()]


def test_the_sweeps_settings_are_valid():
    sweep = yaml.safe_load((PRESETS / "sweeps/neurogpt-ablations.yaml").read_text())
    changes = [dict([each.split("=")]) for each in sweep["parameters"]["change"]["values"]]
    assert len({load_spec("neurogpt", each).config.network for each in changes}) == 12


def sent(server, key):
    """The values of a key in the requests that the server has had."""
    bodies = (body.get("variables") or body for _, body in server.requests)
    return [each[key] for each in bodies if each.get(key) is not None]


def test_a_real_agent_runs_a_sweep(ready, own_config, tmp_path):
    sweep = yaml.safe_load((PRESETS / "sweeps/neurogpt-ablations.yaml").read_text())
    sweep["command"][2:-1] = [f"--config={own_config}", f"--data={ready}"]
    order = {"type": "run", "run_id": "abc", "program": str(ROOT / sweep["program"])}
    with wandb_server() as server:
        server.sweep = yaml.safe_dump(sweep)
        server.commands = [order | {"args": {"change": {"value": "pretraining.steps=2"}}}]
        env = os.environ | {"PATH": SEARCHED, "PYTHONPATH": f"{os.environ['PYTHONPATH']}:{ROOT}"}
        command = ["wandb", "agent", "--count=1", "lab/eeg/sweep"]
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, timeout=240)
    assert (tmp_path / "runs/sweep/abc/model").is_dir(), done.stderr
    assert len(curves(tmp_path / "runs/sweep/abc")) == 2
    streams = [body for path, body in server.requests if path == "/files/lab/eeg/abc/file_stream"]
    assert "eeg_hours_per_second" in json.dumps(streams)
    assert sent(server, "exitcode") == [0]


def test_a_stop_by_a_signal_shows_as_preempted_under_the_entity(ready, tmp_path, monkeypatch):
    monkeypatch.setenv("MISHAP", "signal all")
    with wandb_server() as server, pytest.raises(SystemExit):
        neurofm.pretrain(model=MODEL, data=ready, out=tmp_path / "run", wandb="lab/eeg")
    assert (set(sent(server, "entity")), set(sent(server, "project"))) == ({"lab"}, {"eeg"})
    assert sent(server, "preempting") == [True]


@pytest.mark.parametrize("silent", ["from the start", "from the first step"])
def test_a_server_that_never_answers_holds_no_run(ready, tmp_path, monkeypatch, caplog, silent):
    monkeypatch.setattr(tracking, "_LIMITS", {"finish_timeout": 2})
    monkeypatch.setattr(tracking, "_SECONDS_TO_ANSWER", 2)
    with wandb_server() as server:
        server.silent = silent == "from the start"
        mute = LambdaCallback(on_train_start=lambda *_: setattr(server, "silent", True))
        run = tmp_path / "run"
        neurofm.pretrain(model=SMALL, data=ready, out=run, wandb="eeg", callbacks=[mute])
        assert f"wandb sync --include-online {run}/wandb/latest-run" in caplog.text
        assert [step for step, _ in losses(run)] == [1, 2, 3, 4, 5, 6]
        server.silent = False
        server.requests.clear()
        command = [
            sys.executable,
            "-m",
            "wandb",
            "sync",
            "--include-online",
            run / "wandb/latest-run",
        ]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    assert "val_loss" in json.dumps(server.requests)


def test_doctor_connects_only_when_asked():
    with wandb_server() as server:
        assert "logged in" in diagnosis._wandb(None)
        assert not server.requests
        assert diagnosis._wandb("eeg") == "connected, for me/eeg"
