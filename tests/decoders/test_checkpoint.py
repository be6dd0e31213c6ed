import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file
from sklearn.base import clone

import neurofm
from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.tasks import load_task
from neurofm.data.trials import find_trials
from neurofm.decoders.checkpoint import load_checkpoint
from neurofm.decoders.fitted import load_decoder
from neurofm.decoders.model import load_model
from neurofm.errors import InputError
from neurofm.training.estimators import make_estimator


@pytest.mark.parametrize("kind", ["ts-lr", "csp-lda", "encoder", "encoder-gpt", "linear"])
def test_a_saved_model_predicts_as_the_fitted_one(kind, pretrained, simulated, tmp_path, cli):
    spec, strategy = (kind, None) if kind in ("ts-lr", "csp-lda") else (pretrained, kind)
    run = tmp_path / "run"
    neurofm.finetune(
        model=spec, strategy=strategy, data=simulated, subjects="sim02", task="left-right", out=run
    )
    checkpoint = load_checkpoint(run)
    trials = find_trials(select([Store(simulated)], ["sim02"]), checkpoint.card.head.task)
    X, y = cut_trials(trials, checkpoint.card.model.recipe), trials.table["y"].to_numpy()

    model = load_model(spec, {"finetuning.strategy": strategy} if strategy else {})
    fitted, loaded = clone(make_estimator(model, seed=0)).fit(X, y), load_decoder(checkpoint)
    np.testing.assert_allclose(loaded.predict_proba(X), fitted.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(loaded.predict(X), loaded.decision_function(X) > 0)
    assert checkpoint.card.seen.subjects["simulator-0"] == (
        ("sim01", "sim02") if strategy else ("sim02",)
    )
    assert "accuracy" in pd.read_csv(run / "metrics.csv")

    cli("finetune", "--config", run / "config.yaml", "--out", tmp_path / "again")
    np.testing.assert_equal(load_checkpoint(tmp_path / "again").arrays(), checkpoint.arrays())


def test_linear_keeps_the_pretrained_encoder_and_drops_the_gpt(pretrained, simulated, tmp_path):
    common = {"data": simulated, "task": "left-right"}
    tuned = neurofm.finetune(model=pretrained, strategy="linear", out=tmp_path / "a", **common)
    before, after = load_checkpoint(pretrained).arrays(), load_file(tuned / "model.safetensors")
    encoder = [name for name in before if name.startswith("encoder.")]
    np.testing.assert_equal([after[name] for name in encoder], [before[name] for name in encoder])
    with pytest.raises(InputError, match="fine-tuned without its GPT"):
        neurofm.finetune(model=tuned, strategy="encoder-gpt", out=tmp_path / "b", **common)


def test_a_checkpoint_carries_its_recipe_to_another_montage(pretrained, physionet):
    model = load_model(pretrained)
    trials = find_trials(select([Store(physionet)], ["S005"])[:2], load_task("left-right"))
    assert cut_trials(trials, model.for_trials(trials).config.recipe).shape == (15, 22, 751)
    with pytest.raises(InputError, match=r"was trained with recipe\.sfreq: 250\.0, not 100"):
        load_model(pretrained, {"recipe.sfreq": 100})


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
    trap = pickle.dumps(Runs(tmp_path / "ran"))
    (run / "model/model.safetensors").write_bytes(trap)
    assert "model.safetensors is damaged" in refused(*words)
    (run / "last.ckpt").write_bytes(trap)
    assert "last.ckpt is damaged" in refused(
        "pretrain", "--config", run / "config.yaml", "--out", run, "--resume"
    )
    assert not (tmp_path / "ran").exists()

    card = run / "model/config.json"
    card.write_text(json.dumps({**json.loads(card.read_text()), "version": 2}))
    assert "format version 2" in refused(*words)
    card.write_text("{")
    assert "config.json is damaged" in refused(*words)
