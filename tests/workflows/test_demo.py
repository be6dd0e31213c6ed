import json

import pytest
import yaml

from neurofm.checkpoints.spec import load_spec
from neurofm.results.tables import read_table
from tests.support import start, wait_for

pytestmark = pytest.mark.slow

QUICK = ("--pretraining.steps=3", "--finetuning.steps=3", "--jobs=1")
MODELS = {"neurogpt-tiny:pretrained", "neurogpt-tiny:scratch", "ts-lr", "csp-lda"}


@pytest.mark.usefixtures("no_figures")
def test_by_default_it_calibrates_fewshot_on_a_simulated_speller(tmp_path, cli):
    printed = cli("demo", "--subjects=sim01,sim02", "--jobs=1", "--out", tmp_path)
    curve = read_table(tmp_path / "learning.csv").pivot_table("score", "model", "size")
    assert set(curve.idxmax()) == {"fewshot-v1:pretrained"}
    assert curve.index[1:].tolist() == ["fewshot-v1:scratch", "toeplitz-lda", "xdawncov-ts-lr"]
    assert curve.columns.tolist() == [5, 10, 20, 40]
    assert "To reach that, fewshot-v1:pretrained needs" in printed
    assert "The data is simulated" in printed


@pytest.mark.usefixtures("no_figures")
def test_it_fine_tunes_anycap_beside_its_twin(real_data, tmp_path, cli):
    words = ["--data", real_data / "eegmmidb", "--subjects=S002,S004", *QUICK[1:]]
    printed = cli("demo", *words, "--out", tmp_path)
    results = read_table(tmp_path / "results.csv")
    assert set(results["model"]) == {"anycap-v1:pretrained", "anycap-v1:scratch", "ts-lr-cv"}
    assert (set(results["n_train"]), set(results["seed"])) == ({20}, {0, 1, 2})
    assert "control: eyes" in printed
    assert "the same network from scratch" in printed
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["task"]["window"] == [0, 4]  # as the packaged model has learned it
    tuning = config["models"][0]["finetuning"]
    usual = load_spec("anycap-v1").config.finetuning
    assert tuning["lr"] == 3e-4  # the twin's, which starts with no head
    assert tuning["lr"] * tuning["known_task_lr_factor"] == pytest.approx(
        usual.lr * usual.known_task_lr_factor
    )


@pytest.mark.usefixtures("no_figures")
def test_on_real_recordings(real_data, tmp_path, cli):
    source = real_data / "eegmmidb"
    printed = cli("demo", "--data", source, "--subjects=S002,S004,S005", "--out", tmp_path, *QUICK)
    results = read_table(tmp_path / "results.csv")
    seen = json.loads((tmp_path / "pretrain/model/config.json").read_text())["seen"]["subjects"]
    assert seen == {"eegmmidb": ["S002"]}
    assert set(results["model"]) == MODELS
    assert set(results["subject"]) == {"S004", "S005"}
    assert set(results["n_train"]) == {180}  # so S002 stays in the training folds
    assert "chance" in printed
    assert printed.count("have durations") == 1
    assert "simulated" not in printed + (tmp_path / "report.html").read_text()


@pytest.mark.usefixtures("no_figures")
def test_on_the_simulator_after_a_kill(tmp_path, cli, refused):
    process = start("demo", "--out", tmp_path, *QUICK)
    wait_for(lambda: any(tmp_path.glob("fits/*.npz")), process)
    process.kill()
    process.communicate()
    assert not {"results.csv", "report.html"} & {path.name for path in tmp_path.iterdir()}

    cli("demo", "--out", tmp_path, *QUICK)
    assert set(read_table(tmp_path / "results.csv")["model"]) == MODELS
    page = (tmp_path / "report.html").read_text()
    assert "The data is simulated" in page
    assert "Pretraining of neurogpt-tiny" in page
    assert not list(tmp_path.glob("*.unfinished"))
    assert "--overwrite" in refused("demo", "--out", tmp_path)
