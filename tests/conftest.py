import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import neurofm
import tests.guard
from neurofm.cli.main import main
from neurofm.data.io.simulator.imagery import simulate_imagery
from neurofm.reporting.sections import sections
from tests.support import EIGHT, SMALL, download

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(tests.guard.__file__).parents[2]
LONGEST = {"test_distributed", "test_slurm", "test_manual", "test_null", "test_demo"}
LONGEST |= {"test_outputs", "test_tracking", "test_runs", "test_leakage", "test_machines"}


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no worker is left to run one alone at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path.stem not in LONGEST, item.path not in slow))


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["NEUROFM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("NEUROFM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "eegmmidb").is_dir():
        missing(f"No real recordings in {folder}. Set NEUROFM_TEST_DATA to their folder.")
    return folder


@pytest.fixture(scope="session")
def physionet(real_data, tmp_path_factory):
    """Raw shards of the five PhysioNet subjects."""
    return neurofm.prepare(real_data / "eegmmidb", out=tmp_path_factory.mktemp("physionet"))


@pytest.fixture(scope="session")
def real_trials(real_data, tmp_path_factory):
    """Gives the shards of a folder of real recordings, and the task that goes with it."""
    tasks = {
        "kalunga2016": "kalunga-ssvep",
        "muse-p300": "muse-p300",
        "thielen2021": "thielen-cvep",
        "eegmat": "eegmat-state",
        "fmri": "",
    }
    root = tmp_path_factory.mktemp("real")

    def get(name):
        shards = neurofm.prepare(real_data / name, out=root / name)
        return shards, real_data.parent / f"tasks/{tasks[name]}.yaml"

    return get


@pytest.fixture
def mne_data(tmp_path, monkeypatch):
    """MOABB's cache, and MNE's settings, which MOABB writes to."""
    (tmp_path / "mne").mkdir()
    for name in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "mne"))
    return tmp_path / "mne"


@pytest.fixture
def hub(monkeypatch):
    """Downloads a model. The Hub is then offline."""

    def get(name):
        if (done := download(name)).returncode:
            missing(f"Cannot download {name}: {done.stderr[-300:]}")
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        return name

    return get


@pytest.fixture(scope="session")
def chromium():
    found = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    return found or missing("Chromium is not installed.")


@pytest.fixture(scope="session")
def pdflatex():
    """Compiles a file, which must stay inside the page's margins."""
    program = shutil.which("pdflatex") or missing("LaTeX is not installed.")

    def run(file):
        words = [program, "-interaction=nonstopmode", "-no-shell-escape", file.name]
        done = subprocess.run(words, cwd=file.parent, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
        assert not re.findall("Overfull.*|Float too large.*", done.stdout)
        assert file.with_suffix(".pdf").stat().st_size

    return run


@pytest.fixture(scope="session")
def bursts(tmp_path_factory):
    """Raw shards of simulated c-VEP: three subjects, with two sessions of 20 trials each."""
    root = tmp_path_factory.mktemp("bursts")
    files = neurofm.simulate(out=root / "bursts", paradigm="cvep", n_subjects=3, n_trials=20)
    return neurofm.prepare(files, out=root / "shards")


@pytest.fixture(scope="session")
def two_labs(simulated_files, tmp_path_factory):
    """Shards of two simulated data sets with different montages. The first has an eval split."""
    root, lines = tmp_path_factory.mktemp("labs"), ["path,subject,session,split,channels,simulated"]
    for n in (1, 2, 3):
        own = f"{'eval' if n == 3 else 'train'},{' '.join(EIGHT)},true"
        lines += [f"{simulated_files}/sim0{n}_session{k}.edf,sim0{n},{k},{own}" for k in (1, 2)]
    (root / "manifest.csv").write_text("\n".join(lines))
    files = neurofm.simulate(out=root / "b", n_subjects=2, n_sessions=2, n_trials=12, seed=1)
    first = neurofm.prepare(root / "manifest.csv", out=root / "shards/a", name="a")
    return [first, neurofm.prepare(files, out=root / "shards/b")]


@pytest.fixture(scope="session")
def simulated_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source") / "simulated"
    simulate_imagery(folder, n_subjects=3, n_sessions=2, n_trials=12)
    return folder


@pytest.fixture(scope="session")
def simulated(simulated_files, tmp_path_factory):
    """Raw shards of sim01 to sim03, with two sessions of 12 trials each."""
    return neurofm.prepare(simulated_files, out=tmp_path_factory.mktemp("simulated"))


@pytest.fixture(scope="session")
def speller_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source") / "speller"
    return neurofm.simulate(out=folder, paradigm="p300", n_subjects=2, n_trials=30)


@pytest.fixture(scope="session")
def speller(speller_files, tmp_path_factory):
    """Raw shards of a simulated P300: sim01 and sim02, with two sessions of 30 targets each."""
    return neurofm.prepare(speller_files, out=tmp_path_factory.mktemp("speller"))


@pytest.fixture(scope="session")
def pretrained(simulated, tmp_path_factory):
    """The run folder of a few steps on sim01."""
    out = tmp_path_factory.mktemp("pretrained")
    neurofm.pretrain(model=SMALL, data=simulated, out=out, subjects="sim01")
    return out


@pytest.fixture
def pinned(request):
    """Checks this test's numbers against tests/pinned.json. With PIN=1, it records them there.

    The tolerance allows for other processors. PIN_TOLERANCE sets a tighter one.
    """

    def check(values):
        file, name = ROOT / "tests/pinned.json", request.node.name
        pins = json.loads(file.read_text())
        if os.environ.get("PIN"):
            pins[name] = [float(f"{each:.7g}") for each in np.ravel(values)]
            lines = (f"{json.dumps(key)}: {json.dumps(each)}" for key, each in sorted(pins.items()))
            file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        if name not in pins:  # a new preset has none, until they are recorded
            return
        tolerance = float(os.environ.get("PIN_TOLERANCE", 5e-3))
        np.testing.assert_allclose(np.ravel(values), pins[name], rtol=tolerance, atol=tolerance)

    return check


@pytest.fixture
def no_figures(monkeypatch):
    """Reports hold only their tables. Drawing takes most of a small benchmark's time."""

    def tables_only(tables):
        for part in sections(tables):
            yield replace(part, items=[each for each in part.items if not callable(each.content)])

    monkeypatch.setattr("neurofm.reporting.page.sections", tables_only)


@pytest.fixture
def cli(capsys):
    """Run a command that must succeed, and give its stdout."""

    def run(*words):
        status = main([str(word) for word in words])
        output = capsys.readouterr()
        assert status == 0, output.err
        return output.out

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must exit with 2 and one message, and give that."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        *before, message = capsys.readouterr().err.strip().split("\n")
        assert status == 2
        assert all(line.startswith("warning: ") for line in before)
        assert "neurofm: error: " in message
        return message

    return run
