import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.checkpoints.spec import load_spec
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from tests.support import Fitting, trials_of


@pytest.mark.parametrize(
    "kind", ["ts-lr", "encoder", "encoder-gpt", "linear", "frozen-svm", "frozen-ts"]
)
def test_a_saved_model_predicts_as_the_fitted_one(kind, pretrained, simulated, tmp_path, cli):
    spec, strategy = (kind, None) if kind == "ts-lr" else (pretrained, kind)
    run = tmp_path / "run"
    neurofm.finetune(
        model=spec, strategy=strategy, data=simulated, subjects="sim02", task="left-right", out=run
    )
    checkpoint = load_checkpoint(run)
    changes = {"finetuning.strategy": strategy} if strategy else {}
    again = Fitting(spec, trials_of(simulated, "left-right", "sim02"), changes)
    loaded = load_estimator(checkpoint).decide(again.X).scores
    np.testing.assert_allclose(loaded, again.fit().decide(again.X).scores, atol=1e-6)
    assert checkpoint.metadata.seen.subjects["simulator-0"] == (
        ("sim01", "sim02") if strategy else ("sim02",)
    )
    assert "accuracy" in pd.read_csv(run / "metrics.csv")

    cli("finetune", "--config", run / "config.yaml", "--out", tmp_path / "again")
    np.testing.assert_equal(load_checkpoint(tmp_path / "again").arrays(), checkpoint.arrays())


def test_linear_keeps_the_pretrained_encoder_and_drops_the_gpt(pretrained, simulated, tmp_path):
    common = {"data": simulated, "task": "left-right"}
    tuned = neurofm.finetune(model=pretrained, strategy="linear", out=tmp_path / "a", **common)
    before, after = load_checkpoint(pretrained).arrays(), load_file(tuned / "model.safetensors")
    encoder = [name for name in before if name.startswith("backbone.encoder.")]
    np.testing.assert_equal([after[name] for name in encoder], [before[name] for name in encoder])
    with pytest.raises(InputError, match="fine-tuned without its GPT"):
        neurofm.finetune(model=tuned, strategy="encoder-gpt", out=tmp_path / "b", **common)


def test_a_checkpoint_carries_its_recipe_to_another_montage(pretrained, physionet):
    assert Fitting(pretrained, trials_of(physionet, "left-right", "S005")).X.shape == (45, 22, 751)
    with pytest.raises(InputError, match=r"was trained with recipe\.sfreq: 250\.0, not 100"):
        load_spec(pretrained, {"recipe.sfreq": 100})


class Runs:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return type(self.path).touch, (self.path,)


def test_a_damaged_newer_or_pickled_checkpoint_is_refused(pretrained, simulated, tmp_path, refused):
    run = shutil.copytree(pretrained, tmp_path / "run")
    words = [
        "finetune",
        "--model",
        run,
        "--data",
        simulated,
        "--task=left-right",
        "--out",
        tmp_path / "o",
    ]
    weights = run / "model/model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-1] + b"?")
    assert "its checksum has changed" in refused(*words)
    trap = pickle.dumps(Runs(tmp_path / "ran"))
    (run / "model/model.safetensors").write_bytes(trap)
    assert "model.safetensors is damaged" in refused(*words)
    (run / "last.ckpt").write_bytes(trap)
    assert "last.ckpt is damaged" in refused(
        "pretrain", "--config", run / "config.yaml", "--out", run, "--resume"
    )
    assert not (tmp_path / "ran").exists()

    metadata = run / "model/config.json"
    metadata.write_text(json.dumps({**json.loads(metadata.read_text()), "version": 99}))
    assert "format version 99" in refused(*words)
    metadata.write_text("{")
    assert "config.json is damaged" in refused(*words)
