import mne
import pytest

import neurofm
from tests.support import EIGHT, SMALL_CONV

KINDS = {
    "ts-lr": ("ts-lr", {"recipe.channels": EIGHT}),
    "bank": ("fbcsp-lda", {"recipe.channels": EIGHT, "alignment.method": "euclidean"}),
    "simpleconv": (SMALL_CONV, {"finetuning.steps": 20}),
    "spdnet": ("spdbnnet", {"recipe.channels": EIGHT, "finetuning.steps": 5}),
    "neurogpt": (None, {}),
    "patch-mae": ("patch-mae-tiny", {"recipe.channels": EIGHT, "finetuning.steps": 5}),
}


@pytest.fixture(scope="session")
def fitted(physionet, pretrained, tmp_path_factory):
    """Gives the folder of a kind of model, fitted to S002."""
    root = tmp_path_factory.mktemp("fitted")

    def get(kind):
        model, changes = KINDS[kind]
        if not (root / kind).exists():
            common = {
                "data": physionet,
                "task": "left-right",
                "subjects": "S002",
                "out": root / kind,
            }
            neurofm.finetune(model=model or pretrained, overrides=changes, **common)
        return root / kind

    return get


@pytest.fixture
def edf(real_data):
    return real_data / "eegmmidb/S002/S002R04.edf"


@pytest.fixture
def raw(edf):
    found = mne.io.read_raw_edf(edf, preload=True, verbose="error")
    found.annotations.rename({"T1": "left_hand", "T2": "right_hand"})
    return found
