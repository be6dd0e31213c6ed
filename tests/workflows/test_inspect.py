import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial

import matplotlib.image
import pytest
import torch

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.windows import Windows
from neurofm.workflows.inspect import count_weights
from tests.support import curves, noise, patch_bytes, recording, store_of, weights


@pytest.mark.slow
def test_an_index_of_70000_recordings_opens_without_a_shard(tmp_path):
    store_of(tmp_path, recording(noise(2, 500)))
    (tmp_path / "shard-000000.tar").unlink()
    count = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 70000)"
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as index, index:
        index.execute(
            f"{count} INSERT INTO recordings SELECT i, corpus, dataset, i, split, fingerprint, "
            "spans, info, checksum FROM n, recordings"
        )
        index.execute(
            f"{count} INSERT INTO arrays SELECT i, name, start, n_samples, n_columns, dtype, "
            "shard, offset, checksums FROM n, arrays"
        )
    found = neurofm.inspect(tmp_path, subjects=["01", "70000"])["recordings"]
    assert [each["faults"] for each in found] == [{}, None]  # the second as in older shards
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as index, index:
        index.execute(
            f"{count} INSERT INTO quality SELECT i, is_applied, verdict, details FROM n, quality"
        )
    assert Windows(select([Store(tmp_path)]), 100, 100, seed=0).per_epoch == 5 * 70_000


def test_verify_names_a_shard_altered_outside_its_arrays(simulated, tmp_path, cli, refused):
    copy = shutil.copytree(simulated, tmp_path / "copy")
    assert "Every checksum is right" in cli("inspect", copy, "--verify")
    patch_bytes(copy / "shard-000000.tar", 520, b"!")
    assert "shard-000000.tar is damaged" in refused("inspect", copy, "--verify")


def test_a_recording_is_drawn(simulated, tmp_path, cli, refused):
    first, other = tmp_path / "first.png", tmp_path / "other.png"
    cli("inspect", simulated, "--plot", first)
    cli("inspect", simulated, "--plot", other, "--recording", "sim02_session2")
    assert matplotlib.image.imread(first).std() > 0.05
    assert first.read_bytes() != other.read_bytes()
    assert "--overwrite" in refused("inspect", simulated, "--plot", first)
    assert "No recording's path holds 'x'" in refused(
        "inspect", simulated, "--plot", first, "--recording=x", "--overwrite"
    )


@pytest.mark.parametrize(
    "name", ["neurogpt", "bfm-nano", "spdnet", "eegnet", "ts-lr", "left-right"]
)
def test_each_key_of_a_preset_has_a_meaning(name):
    found = neurofm.inspect(name)
    kind = "model" if "model" in found else "task"
    for key, value in found[kind].items():
        inner = [f"{key}.{each}" for each in value] if isinstance(value, dict) else []
        assert found["meanings"].get(f"{kind}.{key}") or inner, key
        if key not in ("pipeline", "classes"):
            assert [each for each in inner if not found["meanings"].get(f"{kind}.{each}")] == []


def test_a_models_size_and_last_scores(pretrained, cli):
    found = neurofm.inspect(pretrained)
    assert found["size"] == sum(each.size for each in weights(pretrained).values())
    assert found["last_scores"]["loss"] == pytest.approx(
        curves(pretrained)["loss"].iloc[-1], rel=0.01
    )
    assert all(word in cli("inspect", pretrained, "--all") for word in ("size", "last_scores"))


@pytest.mark.parametrize("name", ["anycap-v1", "fewshot-v1", "bfm-nano", "fbcsp-svm", None])
def test_a_model_fits_a_screen(name, pretrained, cli):
    lines = cli("inspect", name or pretrained).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert lines[0].split() == ["name", name or "neurogpt-tiny"]
    assert any(line.startswith("last scores") for line in lines) == (name is None)


def test_list_has_a_line_on_each_preset(cli, refused):
    found = neurofm.list_presets()
    lines = {name: line for each in found.values() for name, line in each.items()}
    assert [name for name, line in lines.items() if not 10 < len(line) < 170] == []
    assert set(neurofm.list_models()) < set(found["models"])
    shown = cli("list", "tasks")
    assert all(name in shown for name in found["tasks"])
    assert "neurogpt" not in shown
    assert "models" in refused("list", "nets")


def test_weights_are_counted_when_linspace_overlooks_the_device(monkeypatch):
    # As after transformers has loaded a model: torch then remembers its stand-in for linspace.
    monkeypatch.setattr(torch, "linspace", partial(torch.linspace, device="cpu"))
    assert count_weights(load_spec("bfm-nano").config) == 263424


def test_listing_and_checking_a_classical_model_import_nothing_slow():
    program = """
import sys
for slow in "torch scipy mne pandas sklearn pyriemann matplotlib joblib".split():
    sys.modules[slow] = None
from neurofm.cli.main import main
from neurofm.config.settings import presets, resolve
classical = [name for name in presets("model") if "pipeline" in resolve("model", name)]
assert main(["list"]) == 0
assert not any(main(["inspect", name]) for name in [*classical, *presets("task")])
for words in (
    "finetune --model mdm --task left-right --recipe.bnad=3",
    "finetune --model mdm --task lft-right",
    "benchmark --models ts-lr --task left-right --stopping.margin=-1",
):
    assert main([*words.split(), "--data=a", "--out=b"]) == 2
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(word in done.stderr for word in ("bnad", "lft-right", "margin"))


def test_a_plots_axes_show_plain_numbers(simulated, tmp_path):
    neurofm.inspect(simulated, plot=tmp_path / "first.svg")
    text = (tmp_path / "first.svg").read_text("utf-8")
    assert "mathdefault" not in text
    assert ">100</text>" in text
