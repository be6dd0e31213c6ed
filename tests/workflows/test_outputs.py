"""A command removes or replaces only what neurofm wrote."""

import resource
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import neurofm
from neurofm.errors import InputError
from tests.support import SMALL, SMALL_BFM, SMALL_CONV, noise, recording, store_of

pytestmark = pytest.mark.usefixtures("no_figures")

STORED = Path(__file__).parents[1] / "stored"
MODEL = ["config.json", "model.safetensors", "my_net.py"]
TABLES = """trials folds predictions recordings search learning pretraining steps examples forecasts
results metrics changes edges nodes subjects manifest"""
NAMES = [
    *(f"{name}.csv" for name in TABLES.split()),
    *("config.yaml", "last.ckpt", "wandb-id.txt", "report.html", "avalanches.html"),
    *("index.sqlite", "index.unfinished", "index.unfinished-journal", "shard-000000.tar"),
    *(*MODEL, "generation_config.json", "sim01_session1.edf"),
    *(f"{folder}/{name}" for folder in ("model", "kept/best", "kept/step-2") for name in MODEL),
    *(f"{name}/mine.txt" for name in ("fits", "cache", "shards", "simulated", "earlier-1")),
    *("pretrain/config.yaml", "pretrain/model/my_net.py", "shards/shard-000000.tar"),
    *(f"{name}.unfinished/mine.txt" for name in ("pretrain", "finetune", "scoring", "demo")),
    *(".config.yaml.partial", ".last.ckpt.partial", ".replacement/a", ".scratch-1/a"),
    *(f".{name}.lock" for name in ("prepare", "pretrain", "finetune", "scoring", "results")),
]
MINE = "step,loss\n1,0.5\n"  # as a user's own training script might write


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(MINE)
    return [folder / name for name in names]


@pytest.fixture(scope="module")
def models(simulated, tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    neurofm.finetune(model=SMALL_CONV, data=simulated, task="left-right", out=root / "conv")
    neurofm.pretrain(model=SMALL_BFM, data=simulated, subjects="sim01", out=root / "bfm")
    return root


@pytest.fixture
def commands(simulated_files, simulated, models):
    """Each command that writes a folder."""
    trials = {"data": simulated, "task": "left-right", "subjects": "sim01,sim02"}
    quick = {"pretraining.steps": 1, "finetuning.steps": 1}
    return {
        "prepare": lambda **k: neurofm.prepare(simulated_files, limit=1, **k),
        "pretrain": lambda **k: neurofm.pretrain(model=SMALL, data=simulated, steps=2, **k),
        "finetune": lambda **k: neurofm.finetune(model="mdm", **trials, **k),
        "benchmark": lambda **k: neurofm.benchmark(models="mdm", **trials, **k),
        "forecast": lambda **k: neurofm.forecast(models="naive", data=simulated, windows=2, **k),
        "export": lambda **k: neurofm.export(models / "bfm", **k),
        "simulate": lambda out, **_: neurofm.simulate(out=out, n_subjects=1, n_trials=2),
        "avalanches": lambda **k: neurofm.avalanches(
            **trials, splits=1, permutations=5, overrides=ONE_CHOICE, **k
        ),
        "demo": lambda **k: neurofm.demo(data=simulated_files, jobs=1, overrides=quick, **k),
    }


ONE_CHOICE = {"pipeline.avalanches.threshold": 2, "pipeline.avalanches.duration": 2}
FOLDERS = "prepare pretrain finetune benchmark forecast export simulate avalanches demo"


@pytest.mark.slow
@pytest.mark.parametrize("command", FOLDERS.split())
def test_no_foreign_file_is_changed(commands, command, tmp_path):
    """Each refusal names a file. The user moves that one away, until the command runs."""
    planted, run = plant(out := tmp_path / "out", NAMES), commands[command]
    while True:
        with suppress(InputError):
            run(out=out)
            break
        assert all(path.read_text() == MINE for path in planted)
        try:
            run(out=out, overwrite=True)
            break
        except InputError as error:
            message = str(error)
        assert all(path.read_text() == MINE for path in planted)
        if command in ("simulate", "export"):  # these take only a folder of their own
            return
        named = [p for p in planted if str(p) in message or f"command's {_top(p, out)}." in message]
        named = named or [
            p for p in planted if "model/model.safetensors" in message and p.parent.name == "model"
        ]
        assert named, message
        for path in named:
            planted.remove(path)
            path.unlink()
            with suppress(OSError):
                for parent in path.parents[: len(path.relative_to(out).parts) - 1]:
                    parent.rmdir()
    assert planted
    if command not in ("demo", "avalanches"):
        run(out=out, overwrite=True)  # it knows its own files
    assert all(path.read_text() == MINE for path in planted)


def _top(path, out):
    return path.relative_to(out).parts[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("finetune", "model/my_net.py"),
        ("finetune", "config.yaml"),
        ("pretrain", "model/model.safetensors"),
        ("benchmark", "recordings.csv"),
        ("export", "README.md"),
        ("prepare", "shard-000007.tar"),
        ("demo", "shards/notes.txt"),
        ("avalanches", "nodes.csv"),
    ],
)
def test_a_file_that_joins_finished_work_is_named(commands, command, name, tmp_path):
    commands[command](out=(out := tmp_path / "out"))
    (path,), before = plant(out, [name]), snapshot(out)
    with pytest.raises(InputError, match=name):
        commands[command](out=out, overwrite=command != "benchmark")
    assert snapshot(out) == before
    path.unlink()
    if command == "pretrain":
        shutil.rmtree(out / "model")
    commands[command](out=out, overwrite=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("predict.csv", "embed.csv", "embed.npz", "export.onnx"),
        *("report.html", "report.md", "report.tex", "inspect.png", "inspect.pdf", "inspect.svg"),
    ],
)
def test_a_single_file_is_replaced_only_if_it_is_an_earlier_output(
    name, simulated, models, tmp_path
):
    run = {
        "predict": lambda out, **k: neurofm.predict(models / "conv", simulated, out=out, **k),
        "embed": lambda out, **k: neurofm.embed(models / "conv", simulated, out=out, **k),
        "export": lambda out, **k: neurofm.export(models / "conv", out=out, **k),
        "report": lambda out, **k: neurofm.report(STORED / "v1/results", out=out, **k),
        "inspect": lambda out, **k: neurofm.inspect(simulated, plot=out, **k),
    }[Path(name).stem]
    (path,) = plant(tmp_path, [name])
    for overwrite in (False, True):
        with pytest.raises(InputError, match=name):
            run(path, overwrite=overwrite)
    assert path.read_text() == MINE
    path.unlink()
    run(path)
    run(path, overwrite=True)


def test_a_regression_is_overwritten_by_its_list_of_files(tmp_path, monkeypatch):
    ages = [
        recording(noise(3, 4000, n), subject=str(n), path=f"{n}.edf", meta={"age": 20 + n})
        for n in range(6)
    ]
    store_of(tmp_path / "shards", *ages)
    monkeypatch.setattr("neurofm.outputs.is_unlisted_output", lambda _: False)
    how = {"model": "ts-ridge", "data": tmp_path / "shards", "task": "age", "out": tmp_path / "run"}
    neurofm.finetune(**how)
    with (tmp_path / "run/config.yaml").open("a") as file:
        file.write("# a note\n")
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    neurofm.finetune(**how | {"out": moved}, overwrite=True)
    assert "a note" not in (moved / "config.yaml").read_text()


def test_an_input_inside_the_output_is_refused(simulated, pretrained, tmp_path):
    inside = shutil.copytree(pretrained / "model", tmp_path / "model/pre")
    with pytest.raises(InputError, match="its own input"):
        neurofm.finetune(
            model=inside, data=simulated, task="left-right", out=tmp_path, overwrite=True
        )
    assert neurofm.inspect(inside)["seen"]


def test_folders_of_the_first_release_are_recognised(tmp_path, monkeypatch, cli, simulated_files):
    monkeypatch.chdir(shutil.copytree(STORED / "v1", tmp_path / "v1"))
    shutil.copytree("models/neurogpt", "unfinished/model")
    cli("pretrain", "--config", "unfinished/config.yaml", "--overwrite")
    cli("benchmark", "--config", "results/config.yaml", "--overwrite")
    cli("prepare", simulated_files, "--out", "shards", "--limit=1", "--overwrite")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_benchmark_that_ends_second_keeps_the_first_ones_rows(
    simulated, tmp_path, monkeypatch, overwrite
):
    from neurofm.evaluation import runner

    common = {"data": simulated, "task": "left-right", "out": tmp_path, "overwrite": overwrite}

    def with_another_meanwhile(*args, **kwargs):
        monkeypatch.undo()
        runner.Runner.run(*args, **kwargs)
        neurofm.benchmark(models="csp-lda", **common)

    monkeypatch.setattr(runner.Runner, "run", with_another_meanwhile)
    with pytest.raises(InputError, match="meanwhile been given results"):
        neurofm.benchmark(models="mdm", **common)
    assert set(pd.read_csv(tmp_path / "results.csv")["model"]) == {"csp-lda"}


@contextmanager
def files_of_at_most(n_bytes):
    """As under `ulimit -f`, a longer write fails."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_failed_write_keeps_the_old_results(simulated, tmp_path):
    common = {"data": simulated, "task": "left-right", "out": tmp_path}
    neurofm.benchmark(models="mdm", **common)
    before = snapshot(tmp_path)
    with files_of_at_most(8000), pytest.raises(OSError, match=r"too large.*\.(csv|html)"):
        neurofm.benchmark(models="mdm,csp-lda", **common)
    assert before.items() <= snapshot(tmp_path).items()


def test_a_report_made_anew_is_still_the_folders_own(simulated, tmp_path):
    common = {"data": simulated, "task": "left-right", "no_controls": True}
    for name, model in (("a", "mdm"), ("b", "csp-lda")):
        neurofm.benchmark(models=model, out=tmp_path / name, **common)
    neurofm.report([tmp_path / "a", tmp_path / "b"], out=tmp_path / "a/report.html", overwrite=True)
    neurofm.benchmark(models="mdm", out=tmp_path / "a", overwrite=True, **common)
    assert "csp-lda" not in (tmp_path / "a/report.html").read_text("utf-8")


def test_a_copy_of_a_shard_is_kept_in_a_folder_with_no_list(simulated_files, tmp_path):
    shards = shutil.copytree(STORED / "v1/shards", tmp_path / "shards")
    shutil.copy(shards / "shard-000000.tar", shards / "shard-000000-backup.tar")
    with pytest.raises(InputError, match="backup"):
        neurofm.prepare(simulated_files, out=shards, overwrite=True)


def test_a_kill_during_the_write_keeps_the_old_results(simulated, tmp_path):
    common = {"data": simulated, "task": "left-right", "out": (out := tmp_path / "b")}
    neurofm.benchmark(models="mdm", **common)
    before = snapshot(out)
    with (
        mock.patch("neurofm.evaluation.folder.write_tables", side_effect=SystemExit(137)),
        pytest.raises(SystemExit),
    ):
        neurofm.benchmark(models="mdm,csp-lda", **common)
    assert not (out / "results.csv").exists()
    assert "| mdm |" in neurofm.report(out, out=tmp_path / "old.md").read_text()
    with pytest.raises(InputError, match="already holds results"):
        neurofm.benchmark(models="csp-lda", **common)
    assert before.items() <= snapshot(out).items()


def test_of_two_predictions_into_one_file_the_second_to_end_is_refused(
    simulated, models, tmp_path, monkeypatch
):
    from neurofm.inference import inputs

    def with_another_meanwhile(source, **_):
        monkeypatch.undo()
        neurofm.predict(models / "conv", source, step=20, out=tmp_path / "p.csv")
        return inputs.open_recordings(source)

    monkeypatch.setattr(inputs, "open_recordings", with_another_meanwhile)
    with pytest.raises(InputError, match=r"p\.csv exists"):
        neurofm.predict(models / "conv", simulated, out=tmp_path / "p.csv")
    assert "label" not in pd.read_csv(tmp_path / "p.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


def test_a_full_disk_at_the_resume_state_is_named_and_the_run_goes_on_later(simulated, tmp_path):
    neurofm.pretrain(model=SMALL, data=simulated, steps=2, out=tmp_path)
    before = (tmp_path / "last.ckpt").read_bytes()
    with (
        files_of_at_most(len(before) // 2),
        pytest.raises(InputError, match=r"last\.ckpt: File too"),
    ):
        neurofm.pretrain(out=tmp_path, steps=4, resume=True)
    assert (tmp_path / "last.ckpt").read_bytes() == before
    neurofm.pretrain(out=tmp_path, steps=4, resume=True)
    assert len(pd.read_csv(tmp_path / "metrics.csv")) == 4
