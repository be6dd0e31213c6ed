import os
from pathlib import Path

import pytest
from hypothesis import settings

import neurofm
import tests.guard
from neurofm.cli.main import main
from neurofm.data.simulator.imagery import simulate_imagery
from tests.support import SMALL

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(tests.guard.__file__).parents[2]


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["NEUROFM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("NEUROFM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "eegmmidb").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"No real recordings in {folder}. Set NEUROFM_TEST_DATA to their folder.")
    return folder


@pytest.fixture(scope="session")
def physionet(real_data, tmp_path_factory):
    """Raw shards of the five PhysioNet subjects."""
    return neurofm.prepare(real_data / "eegmmidb", out=tmp_path_factory.mktemp("physionet"))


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
def pretrained(simulated, tmp_path_factory):
    """The run folder of a few steps on sim01."""
    out = tmp_path_factory.mktemp("pretrained")
    neurofm.pretrain(model=SMALL, data=simulated, out=out, subjects="sim01")
    return out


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
