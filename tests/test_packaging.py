"""A wheel and a git URL, each installed outside the checkout. Dependencies are not reinstalled."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
DEMO = """
import sys
extras = "moabb braindecode chronos codecarbon mne_lsl onnx onnxruntime onnxscript s3fs"
for extra in f"{extras} antio curryreader defusedxml mffpy".split():
    sys.modules[extra] = None
from neurofm.cli.main import main
from neurofm.config.settings import PRESETS
assert str(PRESETS).startswith(sys.argv[1]), PRESETS
short = ["--pretraining.steps=2", "--finetuning.steps=2", "--jobs=1", "--subjects=sim01,sim02"]
assert main(["demo", "--out=demo", *short]) == 0
assert main(["predict", "anycap-v1", "demo/simulated/sim01_session1.edf", "--calibrate=all"]) == 0
assert main(["prepare", "moabb:AlexMI", "--out=shards"]) == 2
"""


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def importing_from(site):
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(site), os.environ["PYTHONPATH"]])}


def installed(kind, tmp_path):
    source, target = tmp_path / kind / "source", tmp_path / kind / "site"
    wanted = {"neurofm", "configs", "checkpoints", "pyproject.toml", "README.md", "LICENSE"}
    shutil.copytree(
        ROOT,
        source,
        ignore=lambda folder, names: {*names} - wanted if Path(folder) == ROOT else ["__pycache__"],
    )
    if kind == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        for words in (["init"], ["add", "."], ["commit", "-m", "all"]):
            run(
                "git", "-c", "user.name=test", "-c", "user.email=test@localhost", *words, cwd=source
            )
        package = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, package)
    return target


def test_it_installs_and_runs_the_demo_with_no_extra(tmp_path):
    target, from_git = installed("wheel", tmp_path), installed("git", tmp_path)
    files = [
        {f.relative_to(d): f.read_bytes() for f in (d / "neurofm").rglob("*.*")}
        for d in (target, from_git)
    ]
    assert files[0] == files[1]
    assert (target / "neurofm/py.typed").exists()
    assert (target / "bin/neurofm").exists()
    done = run(sys.executable, "-c", DEMO, target, cwd=tmp_path, env=importing_from(target))
    assert "neurogpt-tiny:pretrained" in done.stdout
    assert "p_left_hand" in done.stdout
    assert "pip install '.[moabb]'" in done.stderr

    person = ["--data=demo/shards", "--task=left-right", "--subjects=sim01"]
    for site in (target, from_git):
        command = [site / "bin/neurofm", "finetune", "--model=fewshot-v1", *person]
        done = run(*command, "--out", site.parent / "run", cwd=tmp_path, env=importing_from(site))
        assert "Fitted fewshot-v1 to 80 trials" in done.stdout
