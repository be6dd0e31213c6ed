import inspect
import json
import subprocess
import sys

import docstring_parser
import pytest
import yaml

from neurofm.cli.main import COMMANDS
from tests.support import write_edf


def test_help_imports_no_torch():
    code = f"""
import contextlib, sys
from neurofm.cli.main import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
print("imported:", *sorted({{"torch", "lightning", "mne", "sklearn"}} & sys.modules.keys()))
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert output.count("usage: neurofm") == 1 + len(COMMANDS)
    assert output.endswith("imported:\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_argument_has_help_and_so_a_flag(name):
    documented = [each.arg_name for each in docstring_parser.parse(COMMANDS[name].__doc__).params]
    assert documented == list(inspect.signature(COMMANDS[name]).parameters)


def test_flags_win_over_the_config_and_any_key_is_a_flag(simulated, tmp_path, cli):
    config = tmp_path / "mine.yaml"
    config.write_text(
        f"base: neurogpt-tiny\nseed: 4\nsubjects: [sim01]\ndata: {simulated}\nsteps: 9"
    )
    cli(
        *("pretrain", "--config", config, "--out", tmp_path / "run", "--steps", 1),
        *("--network.n-chunks", 2, "--pretraining.lr=2e-4", "--recipe.band", "[1, 40]"),
    )
    saved = yaml.safe_load((tmp_path / "run/config.yaml").read_text())
    model = saved["model"]
    assert (saved["seed"], model["name"], model["network"]["n_chunks"]) == (4, "mine", 2)
    assert (model["pretraining"]["steps"], model["pretraining"]["lr"]) == (1, 2e-4)
    assert (model["recipe"]["band"], model["recipe"]["sfreq"]) == ([1, 40], 250)


def test_keys_of_a_task_and_of_a_recipe_are_flags(simulated_files, simulated, tmp_path, cli):
    cli(
        "prepare",
        simulated_files,
        "--out",
        tmp_path / "s",
        "--limit=1",
        "--recipe=bfm",
        "--recipe.sfreq=50",
    )
    recipe = json.loads(cli("inspect", tmp_path / "s", "--json"))["recipe"]
    assert recipe == {"band": [0.5, None], "filter": "causal", "sfreq": 50}
    cli(
        *("finetune", "--model=csp-lda", "--data", simulated, "--task=left-right"),
        *("--task.window=[1,2]", "--pipeline.csp.n_filters=2", "--out", tmp_path / "run"),
    )
    metadata = json.loads(cli("inspect", tmp_path / "run", "--json"))
    assert (metadata["heads"][0]["n_times"], metadata["model"]["pipeline"]["csp"]["n_filters"]) == (
        201,
        2,
    )


def test_inspect_gives_the_contracts_fields_and_a_summary(simulated, cli):
    first = json.loads(cli("inspect", simulated, "--json", "--verify"))["recordings"][0]
    fields = "path dataset subject session label split sfreq channels n_samples events meta"
    assert set(fields.split()) <= first.keys()
    assert first["events"] == {"left_hand": 6, "right_hand": 6}
    assert "simulated: 6 recordings, 0.14 hours" in cli("inspect", simulated)
    assert "gpt_layers: 6" in cli("inspect", "neurogpt")


PRETRAIN = "pretrain --config neurogpt-tiny --out {out} --data"
BENCHMARK = "benchmark --models ts-lr --out {out} --data {shards} --task"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prepare {tmp}/nowhere --out {out}", "nowhere does not exist"),
        ("demo --data {tmp}/nowhere --out {out}", "nowhere does not exist"),
        ("inspect {tmp}/nowhere", "nowhere does not exist"),
        (f"{PRETRAIN} {{tmp}}/nowhere", "nowhere does not exist"),
        (f"{PRETRAIN} {{tmp}}/short", "Make them with `neurofm prepare"),
        ("prepare {tmp}/empty --out {out}", "holds no recording"),
        ("prepare {tmp}/broken --out {out}", "S001R04.edf: it has no valid EDF header"),
        ("prepare {tmp}/short --out {tmp}/broken/S001R04.edf", "is a file"),
        ("prepare {tmp}/short --out {out} --workers 0", "workers: input should be greater than 0"),
        ("prepare {tmp}/short --out {out} --recipe neurogtp", "Did you mean 'neurogpt'?"),
        ("prepare {tmp}/short --out {out} --stict", "Did you mean '--strict'?"),
        ("pretrain --out {out} --batch-size 4", "Did you mean '--pretraining.batch_size'?"),
        ("prepare {tmp}/short", "--out is required"),
        ("prepare --out {out}", "SOURCE is required"),
        ("prepar", "invalid choice"),
        (f"{PRETRAIN} {{shards}} --network.gpt_layer 2", "Did you mean 'gpt_layers'?"),
        (f"{PRETRAIN} {{shards}} --netwrk.gpt_layers 2", "Did you mean 'network'?"),
        (f"{PRETRAIN} {{shards}} --network.gpt_layers", "needs a value"),
        (
            f"{PRETRAIN} {{shards}} --network.overlap 1.5",
            "network.overlap: input should be less than 1",
        ),
        (f"{PRETRAIN} {{shards}} --steps many", "steps: input should be a valid integer"),
        (f"{PRETRAIN} {{shards}} --devices 3", "does not divide among 3 devices"),
        (f"{PRETRAIN} {{shards}} --split eval", "no split 'eval'"),
        (
            f"{PRETRAIN} {{shards}} --config {{tmp}}/typo.yaml",
            "unknown key 'sede'. Did you mean 'seed'?",
        ),
        (f"{PRETRAIN} {{shards}} --config ts-lr", "ts-lr has no pretraining"),
        (f"{BENCHMARK} {{tmp}}/feet.yaml", "not in the data. Its events are left_hand, right_hand"),
        (f"{BENCHMARK} left-right --task.window [0,500]", "too short"),
        (f"{BENCHMARK} left-right --strategy linear", "--strategy is for networks"),
        (f"{BENCHMARK} left-right --recipe.channels [C3] --recipe.reference average", "is flat"),
        (f"{PRETRAIN} {{shards}} --recipe bfm", "must fix `channels` and `sfreq`"),
        (f"{BENCHMARK} left-right --models ts-lr --steps 2", "--finetuning.steps"),
        ("inspect neurogpt-tin", "Did you mean 'neurogpt-tiny'?"),
        (f"{BENCHMARK} left-right --models ts-rl", "Did you mean 'ts-lr'?"),
    ],
)
def test_bad_input_gives_one_clear_message(simulated, tmp_path, refused, line, message):
    (tmp_path / "empty").mkdir()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/S001R04.edf").write_text("not EEG")
    write_edf(tmp_path / "short/S001R04.edf", seconds=2)
    (tmp_path / "typo.yaml").write_text("base: neurogpt-tiny\nsede: 1")
    (tmp_path / "feet.yaml").write_text("paradigm: motor-imagery\nclasses: {a: hands, b: feet}")
    out = tmp_path / "out"
    assert message in refused(*line.format(tmp=tmp_path, out=out, shards=simulated).split())
    assert not [path for path in out.rglob("*") if path.is_file() and path.parent.name != "fits"]


def test_a_recording_too_short_to_pretrain_on(tmp_path, cli, refused):
    write_edf(tmp_path / "S001R04.edf", seconds=2)
    cli("prepare", tmp_path / "S001R04.edf", "--out", tmp_path / "s")
    message = refused(*PRETRAIN.format(out=tmp_path / "run").split(), tmp_path / "s")
    assert "S001R04.edf has 2 s of continuous signal, and the model needs 3.8 s" in message
    assert not (tmp_path / "run").exists()
