"""LaBraM, CBraMod and REVE, on random weights that are saved in their published shapes.

Each has one layer, to be quick. The real files have not been tried.
"""

import json

import braindecode.models
import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import neurofm
from neurofm.baselines.pipeline import within
from neurofm.estimators.factory import load_estimator
from neurofm.inference.loading import saved_classifier
from neurofm.signal.electrodes import standard_positions
from tests.support import EIGHT, weights

pytestmark = pytest.mark.filterwarnings("ignore")

# The class, its depth, and the channels and samples that its published weights were saved for.
SHAPES = {
    "labram": ("Labram", {"num_layers": 1}, 128, 3000),
    "cbramod": ("CBraMod", {"n_layer": 1}, 19, 6000),
    "reve": ("REVE", {"depth": 1}, 19, 2000),
}


@pytest.fixture(autouse=True)
def _local_positions(tmp_path, monkeypatch):
    (tmp_path / "reve_positions.json").write_text(json.dumps({"C3": [-0.06, 0.0, 0.06]}))
    monkeypatch.setenv("REVE_POSITIONS_PATH", str(tmp_path))


@pytest.mark.parametrize(
    ("name", "window", "n_times", "size"),
    [
        ("labram", [0, 3], 600, (0.03, 0.6)),
        ("labram", [0, 0.8], 200, (0.03, 0.6)),
        ("cbramod", [0, 2.5], 600, (0.03, 0.6)),
        ("reve", [0, 3], 740, (0.5, 1.1)),
    ],
)
def test_it_takes_a_stock_task_in_whole_patches_and_its_own_unit(
    name, window, n_times, size, simulated, tmp_path
):
    kind, options, n_chans, longest = SHAPES[name]
    cls = getattr(braindecode.models, kind)
    theirs = cls(n_chans=n_chans, n_times=longest, n_outputs=7, **options).state_dict()
    save_file({k: v.contiguous() for k, v in theirs.items()}, tmp_path / "model.safetensors")
    changes = {"network.options": options, "network.weights": str(tmp_path)}
    changes |= {"recipe.channels": EIGHT[2:5], "finetuning.batch_size": 2}
    task, seen = {"base": "left-right", "window": window}, []

    def watch(module, inputs):
        if isinstance(module, cls):
            seen.append(inputs[0])

    with torch.nn.modules.module.register_module_forward_pre_hook(watch):
        arguments = {"subjects": "sim01", "strategy": "linear", "steps": 1, "overrides": changes}
        neurofm.finetune(model=name, data=simulated, task=task, out=tmp_path / "run", **arguments)
    assert {each.shape[1:] for each in seen} == {(3, n_times)}
    assert size[0] < seen[-1].std() < size[1]

    ours = within(weights(tmp_path / "run"), "backbone")
    for key in (key for key in ours if not key.startswith("final_layer")):
        rows = np.s_[:, : n_times // 200 + 1] if key == "temporal_embedding" else ...
        np.testing.assert_array_equal(ours[key], theirs[key][rows], err_msg=key)
    if name == "reve":
        network = load_estimator(saved_classifier(tmp_path / "run", False)).model
        wanted = [(-0.06, 0, 0.06), *(standard_positions()[each] for each in ("Cz", "C4"))]
        np.testing.assert_allclose(network.backbone.default_pos, wanted, atol=1e-6)
