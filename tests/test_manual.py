"""The README's commands, the docs' examples and the notebooks.

`sh` and `python` blocks are run in order, on simulated files, with the presets made small. A
`console` block needs other machines or takes long, so only its commands' flags are checked.
"""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import types
from functools import partial
from pathlib import Path

import lightning
import mne
import nbformat
import numpy
import pandas
import pytest
import torch
import yaml

import neurofm
from neurofm.cli.main import COMMANDS, parse
from neurofm.config import settings
from neurofm.signal.tasks import load_task
from tests.support import SMALL

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
FIRST = [ROOT / "README.md", *(ROOT / f"docs/{name}.md" for name in ("data", "training"))]
PAGES = [*FIRST, *sorted({*ROOT.glob("docs/*.md"), *ROOT.glob("C*.md")} - {*FIRST})]
RUNNABLE = sorted({*neurofm.__all__} - {"demo", "push", "stream"})  # which have tests of their own
QUICK = {
    "neurogpt": {
        "network": SMALL["network"] | {"encoder_layers": 1, "encoder_heads": 2, "gpt_heads": 2},
        "pretraining": {"steps": 2, "batch_size": 2},
        "finetuning": {"steps": 2},
    },
    "neurogpt-tiny": {"pretraining": {"steps": 2}},
    "anycap-tiny": {"pretraining": {"steps": 2}, "finetuning": {"steps": 2}},
    "simpleconv": {"network": {"width": 4, "n_blocks": 1}, "finetuning": {"steps": 2}},
    "csp-svm": {"pipeline": {"csp": {"n_filters": 2}, "svm": {"C": 1}}},
    "bfm-nano": {"pretraining": {"steps": 2}},
    "bfm-patch-tiny": {"pretraining": {"steps": 2, "val_windows": 8}},
    "atm-svm": {"pipeline": {"avalanches": {"threshold": 2, "duration": 2}}},
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def examples_of(name):
    return inspect.getdoc(getattr(neurofm, name)).partition("Example:")[2] + "\n"


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]


def run_page(page, cli):
    """Writes a page's files and runs its code. Gives what each command has printed."""
    printed = []
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.(?:py|yaml))\n", text):
            Path(named[1]).write_text(re.sub(r"steps: \d+", "steps: 2", text))
        elif kind == "python":
            exec(text, {})
        elif kind == "sh":
            for program, *words in commands(text):
                assert program == "neurofm"
                printed.append(cli(*words))
    return printed


@pytest.mark.slow
def test_the_tutorial_runs_as_it_is_written(tmp_path, monkeypatch, cli, pdflatex):
    monkeypatch.chdir(tmp_path)
    verdict = run_page(TUTORIAL, cli)[-2]
    for rival in ("fewshot-v1:scratch", "xdawncov-ts-lr", "toeplitz-lda"):
        assert re.search(
            f"fewshot-v1:pretrained is (ahead of|behind) {rival}.*corrected p", verdict
        )
    assert "of 2 for xdawncov-ts-lr" in verdict
    assert pandas.read_csv("runs/compare/summary.csv").iloc[:, 1].min() > 0.6
    assert len(pandas.read_csv("flashes.csv")) == 120
    assert Path("runs/quality/quality.html").is_file()
    assert len(list(Path("paper/figures").glob("*what-mattered-for-xdawncov-ts-lr.p??"))) == 2
    pdflatex(Path("paper/tables.tex"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("no_figures")
def test_the_examples_run(simulated_files, tmp_path, monkeypatch, cli):
    presets = shutil.copytree(settings.PRESETS, tmp_path / "presets")
    for name, changes in QUICK.items():
        file = presets / f"models/{name}.yaml"
        file.write_text(settings.to_yaml(settings.merge(yaml.safe_load(file.read_text()), changes)))
    monkeypatch.setattr(settings, "PRESETS", presets)
    monkeypatch.setattr("neurofm.reporting.page.data_uri", lambda _: "")  # the tutorial's are drawn
    monkeypatch.setattr(mne.preprocessing, "ICA", partial(mne.preprocessing.ICA, max_iter=10))
    monkeypatch.chdir(tmp_path)
    neurofm.simulate(out="path/to/corpus", n_subjects=2, n_sessions=1, n_trials=4, seed=5)
    shutil.copytree(simulated_files, "path/to/study")
    shutil.copy(simulated_files / "sim01_session1.edf", "path/to/new.edf")
    assert sum(len(run_page(page, cli)) for page in PAGES if page != TUTORIAL) > 20
    assert load_task("my-task.yaml").window == (0.5, 3.5)

    names = {"neurofm": neurofm, "torch": torch, "lightning": lightning, "numpy": numpy}
    for example in doctest.DocTestParser().get_examples("\n".join(map(examples_of, RUNNABLE))):
        test = doctest.DocTest([example], names, example.source, None, 0, None)
        if example.want:
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
        else:
            exec(example.source, names)


@pytest.mark.parametrize("name", neurofm.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>> " in examples_of(name)


def test_the_paths_that_the_architecture_walks_exist():
    rows = re.findall(
        r"\| (\d+) \| `(\S+\.py)` \| `(\w+)", (ROOT / "docs/architecture.md").read_text("utf-8")
    )
    assert max(int(number) for number, _, _ in rows) == 12
    for _, file, name in rows:
        assert re.search(rf"(class|def) {name}\b", (ROOT / "neurofm" / file).read_text("utf-8"))


def test_the_other_commands_have_real_flags():
    lines = [
        " ".join(words)
        for page in PAGES
        for kind, text in blocks(page)
        if kind == "console"
        for words in commands(text)
    ]
    found = [
        match[1].split()
        for line in lines
        if (match := re.search(r"(?:neurofm |scripts/)((?:demo|\w+ -|stream).*)", line))
    ]
    assert len(found) >= 6
    for words in found:
        assert parse([*words, *(["--out=x"] * (words[0] == "demo"))])[0] in COMMANDS


def test_the_reference_is_what_the_source_says():
    pages = runpy.run_path(ROOT / "docs/site/reference.py")["pages"]()
    for file, text in pages.items():
        assert file.read_text("utf-8") == text, "Run scripts/docs."
    everything = "".join(pages.values())
    assert all(f"\n## {name}\n" in everything for name in (*neurofm.__all__, *COMMANDS))


@pytest.mark.slow
def test_the_site_builds_and_a_broken_link_is_an_error(tmp_path):
    for folder in ("docs", "checkpoints"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.safe*"))
    for file in (ROOT / "mkdocs.yml", *ROOT.glob("*.md")):
        shutil.copy(file, tmp_path)
    command = [sys.executable, "-m", "mkdocs", "build"]
    build = partial(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True)
    assert (done := build()).returncode == 0, done.stderr
    assert 'href="tutorial.html"' in (tmp_path / "site/index.html").read_text("utf-8")
    with (tmp_path / "README.md").open("a") as file:
        file.write("[a](docs/nowhere.md) [b](docs/data.md#no-heading)")
    assert (done := build()).returncode
    assert "nowhere.md" in done.stderr
    assert "no-heading" in done.stderr


def test_every_preset_is_in_the_manual():
    methods, comparing = (
        (ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("methods", "evaluation")
    )
    for kind, text in (("model", methods), ("benchmark", comparing)):
        for name in settings.presets(kind):
            assert f"`{name}`" in text or f"`-{name.partition('-')[2]}`" in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setitem(sys.modules, "notebook", module := types.ModuleType("notebook"))
    nbformat.validate(notebook := nbformat.read(path, 4))
    for cell in (each for each in notebook.cells if each.cell_type == "code"):
        exec(re.sub(r'(steps=|steps": )\d+', r"\g<1>2", cell.source), vars(module))
    assert list(tmp_path.glob("*/*/model*"))
