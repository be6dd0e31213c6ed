import numpy as np
import pytest

import neurofm
from neurofm.errors import InputError
from tests.own_model import MODEL
from tests.support import SMALL, curves, weights


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_it_goes_through_pretrain_finetune_and_benchmark(
    own_config, simulated, tmp_path, cli, refused
):
    run, task = tmp_path / "run", ["--data", simulated, "--task=left-right"]
    cli(
        "pretrain",
        "--config",
        own_config,
        "--data",
        simulated,
        "--subjects=sim01,sim02",
        "--out",
        run,
        "--pretraining.objective=tests.own_model:BandPower",
        "--pretraining.options.noise=0.2",
    )
    assert {"bias", "train_bias", "train_effective_rank"} <= set(curves(run))
    assert weights(run)["backbone.patches.weight"].shape == (6, 22, 50)

    finetune = ["finetune", "--model", run, *task, "--strategy=linear", "--out", tmp_path / "tuned"]
    benchmark = [
        "benchmark",
        "--models",
        run,
        *task,
        "--scratch",
        "--test-subjects=sim03",
        "--out",
        tmp_path / "b",
    ]
    again = ["pretrain", "--config", run / "config.yaml", "--out", tmp_path / "again"]
    with (run / "config.yaml").open("a") as file:
        file.write("trust_code: true\n")
    for words in (finetune, benchmark, again):
        assert "names the code tests.own_model:" in refused(*words)
        printed = cli(*words, "--trust-code")
    assert "Pretrained own" in printed
    assert "own:scratch" in (tmp_path / "b/results.csv").read_text()
    np.testing.assert_equal(
        *(weights(each)["backbone.patches.weight"] for each in (run, tmp_path / "tuned"))
    )
    assert "tests.own_model:Backbone" in cli("inspect", run)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (MODEL, {"network.type": "nowhere:Net"}, "Cannot import nowhere:Net"),
        (
            MODEL,
            {"network.type": "tests.own_model:NoModule"},
            "must be a subclass of torch.nn.Module",
        ),
        (MODEL, {"network.options.depth": 3}, "unexpected keyword argument 'depth'"),
        (MODEL, {"pretraining.objective": "next-token"}, "next-token cannot train"),
        (MODEL, {"pretraining.objective": "torch.nn:Identity"}, "must keep its backbone"),
        (SMALL, {"pretraining.objective": "next-tokn"}, "Did you mean 'next-token'"),
    ],
)
def test_a_wrong_import_path_or_interface_is_explained(ready, tmp_path, model, changes, message):
    with pytest.raises(InputError, match=message):
        neurofm.pretrain(model=model, data=ready, out=tmp_path / "run", overrides=changes)
    assert not (tmp_path / "run").exists()


def test_a_full_device_names_the_settings_that_help(
    ready, own_config, tmp_path, monkeypatch, refused
):
    monkeypatch.setenv("MISHAP", "full")
    message = refused("pretrain", "--config", own_config, "--data", ready, "--out", tmp_path / "a")
    assert "--trainer.accumulate" in message
