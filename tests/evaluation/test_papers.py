"""Each paper's benchmark file runs, with short training, on simulated stand-ins for its data."""

import numpy as np
import pytest
import yaml

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import PRESETS, presets, resolve
from neurofm.evaluation import plan
from neurofm.results.tables import read_table
from tests.support import SMALL_BFM

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

EVENTS = {
    "four-class": ["left_hand", "right_hand", "feet", "tongue"],
    "moabb-p300": ["NonTarget", "Target"],
    "moabb-ssvep": ["13", "17"],
    "avalanche-table": ["rest", "right_hand"],
}
FORECASTS = [name for name in presets("benchmark") if name.startswith("bfm")]


def stand_in(folder, events, n_each=6):
    rng, lines = np.random.default_rng(0), ["path,subject,session,simulated"]
    for name in ("1a", "1b", "2a", "2b"):
        X = rng.normal(size=(n_each * len(events), 4, 3 * 128))
        np.savez(
            folder / f"{name}.npz",
            X=X,
            y=np.tile(events, n_each),
            fs=128,
            ch_names=["C3", "Cz", "C4", "EOG"],
        )
        lines.append(f"{name}.npz,{name[0]},{name[1]},true")
    (folder / "manifest.csv").write_text("\n".join(lines))
    return neurofm.prepare(folder, out=folder.with_name(f"{folder.name}-shards"))


@pytest.mark.parametrize("name", [name for name in presets("benchmark") if name not in FORECASTS])
def test_a_benchmark_file_runs(name, pretrained, bursts, tmp_path, cli, monkeypatch):
    """Only the first fold of each protocol is fitted, and the page is not drawn."""

    make_folds, settings = plan.make_folds, resolve("benchmark", name)
    monkeypatch.setattr(plan, "make_folds", lambda *arguments: make_folds(*arguments)[:1])
    monkeypatch.setattr("neurofm.evaluation.folder.report_sections", lambda _: [])
    shards = (
        bursts
        if name == "cvep-table"
        else stand_in(tmp_path, EVENTS.get(name, EVENTS["four-class"]))
    )
    models = []
    for spec in settings["models"]:
        if (
            isinstance(spec, dict) and "checkpoint" in spec
        ):  # the authors' weights cannot be fetched
            spec = spec | {"checkpoint": str(pretrained)}
        models.append(smaller(load_spec(spec).spec()))
    (tmp_path / "quick.yaml").write_text(
        yaml.safe_dump(settings | {"models": models, "seeds": 1}, sort_keys=False)
    )
    cli(
        "benchmark",
        "--config",
        tmp_path / "quick.yaml",
        "--data",
        shards,
        *(["--subjects=sim01,sim02"] if shards is bursts else []),
        "--no-controls",
        "--out",
        tmp_path / "out",
    )
    results = read_table(tmp_path / "out/results.csv")
    assert {*results["error"]} == {""}
    assert results["model"].nunique() >= len(models)


def smaller(spec):
    steps, network = spec.get("pipeline", {}), spec.get("network", {})
    for settings in steps.values():
        settings.update(
            {key: each[-2:] for key, each in settings.items() if isinstance(each, list)}
        )
    if network:
        spec["finetuning"].update(steps=1, batch_size=4)
    if network.get("type") == "simpleconv":
        network["width"] = 4
    if network.get("name") == "BENDR":
        network["options"] |= {
            "encoder_h": 16,
            "contextualizer_hidden": 16,
            "transformer_layers": 1,
        }
    return spec


@pytest.mark.parametrize("name", FORECASTS)
def test_a_forecast_file_runs(name, simulated, tmp_path, cli, monkeypatch):
    """A small run, or its export, stands in for each model that the file names."""
    monkeypatch.chdir(tmp_path)
    models = resolve("benchmark", name)["models"]
    for path in (each for each in models if each.startswith("runs/")):
        run = neurofm.pretrain(
            model=SMALL_BFM, data=simulated, subjects="sim01,sim02", steps=1, out=path
        )
    for path in (each for each in models if each.startswith("amazon/")):
        neurofm.export(run, out=path)
    words = ["--data", simulated, "--subjects=sim03", "--windows=2", "--horizon=8", "--out=out"]
    cli("forecast", "--config", name, *words)
    assert read_table(tmp_path / "out/results.csv").groupby("model")["score"].count().tolist() == [
        6
    ] * len(models)


def test_a_benchmark_file_is_found_by_its_name(simulated, tmp_path, refused):
    assert "needs the event NonTarget" in refused(
        "benchmark", "--config", "moabb-p300", "--data", simulated, "--out", tmp_path
    )


def test_the_sweep_over_simpleconvs_sizes_names_real_keys():
    sweep = yaml.safe_load((PRESETS / "sweeps/simpleconv-sizes.yaml").read_text())
    lowest = {
        key: each.get("min") or each["values"][0] for key, each in sweep["parameters"].items()
    }
    assert load_spec("simpleconv", lowest).config.network.width == 16
