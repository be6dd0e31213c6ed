import pytest
import yaml

import neurofm
from tests.own_model import MODEL
from tests.support import SMALL


@pytest.fixture(scope="session")
def ready(simulated_files, tmp_path_factory):
    """The simulated subjects under the neurogpt recipe, in one shard."""
    return neurofm.prepare(simulated_files, out=tmp_path_factory.mktemp("ready"), recipe="neurogpt")


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "small.yaml").write_text(yaml.safe_dump(SMALL))
    return path


@pytest.fixture
def own_config(tmp_path):
    (path := tmp_path / "own.yaml").write_text(yaml.safe_dump(MODEL))
    return path


@pytest.fixture
def new_file(simulated_files):
    return simulated_files / "sim03_session1.edf"
