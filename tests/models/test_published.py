"""LaBraM, CBraMod and REVE, on random weights that are saved in their published shapes.

Each has one layer, to be quick. The real files have not been tried.
"""

import json
from functools import partial

import braindecode.models
import mne
import numpy as np
import pytest
import torch
from braindecode.models.labram import LABRAM_CHANNEL_ORDER
from safetensors.torch import save_file

import neurofm
from neurofm.baselines.pipeline import within
from neurofm.errors import InputError
from neurofm.signal.electrodes import standard_positions
from neurofm.training import adapters
from tests.stand_in_gpu import assert_runs_on_fake_cuda
from tests.support import EIGHT, curves, stopped_at, weights

pytestmark = pytest.mark.filterwarnings("ignore")

# The class, its depth, and the channels and samples that its published weights were saved for.
SHAPES = {
    "labram": ("Labram", {"num_layers": 1}, 128, 3000),
    "cbramod": ("CBraMod", {"n_layer": 1}, 19, 6000),
    "reve": ("REVE", {"depth": 1}, 19, 2000),
}
CHB_MIT = "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp1-F3 F3-C3 C3-P3 P3-O1 Fz-Cz Cz-Pz P7-T7".split()  # noqa: SIM905
HMC, SLEEP_EDF = ["F4-M1", "C4-M1", "O2-M1", "C3-M2"], ["Fpz-Cz", "Pz-Oz"]
IN_MRI = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]


@pytest.fixture(autouse=True)
def _local_positions(tmp_path, monkeypatch):
    (tmp_path / "reve_positions.json").write_text(json.dumps({"C3": [-0.06, 0.0, 0.06]}))
    monkeypatch.setenv("REVE_POSITIONS_PATH", str(tmp_path))


def shallow(name, channels, seconds, **changes):
    """A preset's classifier, with one layer."""
    overrides = {f"network.options.{key}": each for key, each in SHAPES[name][1].items()} | changes
    size = {"n_times": 200 * seconds, "n_outputs": 2}
    return neurofm.create_model(name, ch_names=channels, **size, overrides=overrides).eval()


def names_read(labram):
    return [LABRAM_CHANNEL_ORDER[row - 1] for row in labram.backbone.embedding_rows[1:]]


@pytest.fixture
def tuned(simulated, tmp_path):
    """Gives a run from a published model's weights, and those weights."""

    def run(name, window, **arguments):
        kind, options, n_chans, longest = SHAPES[name]
        cls = getattr(braindecode.models, kind)
        theirs = cls(n_chans=n_chans, n_times=longest, n_outputs=7, **options).state_dict()
        save_file({k: v.contiguous() for k, v in theirs.items()}, tmp_path / "model.safetensors")
        changes = {"network.options": options, "network.weights": str(tmp_path)}
        changes |= {"recipe.channels": EIGHT[2:5], "finetuning.batch_size": 2}
        changes |= {"finetuning.lr": 0.01, "finetuning.lora_rank": 2}
        arguments |= {"data": simulated, "subjects": "sim01", "out": tmp_path / "run"}
        task = {"base": "left-right", "window": window}
        neurofm.finetune(model=name, task=task, overrides=changes, **arguments)
        return within(weights(tmp_path / "run"), "backbone"), theirs

    return run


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
    name, window, n_times, size, tuned
):
    seen = []

    def watch(module, inputs):
        if type(module).__name__ in ("_SegmentPatch", "CBraMod", "REVE") and inputs[0].any():
            seen.append(inputs[0])

    with torch.nn.modules.module.register_module_forward_pre_hook(watch):
        ours, theirs = tuned(name, window, strategy="linear", steps=1)
    assert {each.shape[1:] for each in seen} == {(3, n_times)}
    assert size[0] < seen[-1].std() < size[1]
    for key in (key for key in ours if not key.startswith(("final_layer", "fc_norm"))):
        rows = np.s_[:, : n_times // 200 + 1] if key == "temporal_embedding" else ...
        np.testing.assert_array_equal(ours[key], theirs[key][rows], err_msg=key)


@pytest.mark.parametrize("name", SHAPES)
def test_lora_adapts_every_matrix_of_the_transformer(name, tuned):
    ours, theirs = tuned(name, [0, 2], strategy="lora", steps=4)
    in_blocks = (key for key in ours if key.startswith(("blocks", "encoder", "transformer")))
    changes = [ours[key] - theirs[key].numpy() for key in in_blocks if ours[key].ndim == 2]
    assert len(changes) >= 4
    assert {np.linalg.matrix_rank(each, 1e-6) for each in changes} <= {1, 2}


def test_a_run_that_began_with_no_adapter_on_labrams_qkv_goes_on_so(tuned, tmp_path, monkeypatch):
    used_layers = adapters._used_layers
    with monkeypatch.context() as earlier, stopped_at(1):
        earlier.setattr(adapters, "_used_layers", lambda *each: (used_layers(*each)[0], []))
        tuned("labram", [0, 2], strategy="lora", steps=3, trainer={"checkpoint_every": 1})
    neurofm.finetune(out=tmp_path / "run", resume=True)
    assert len(curves(tmp_path / "run")) == 3


@pytest.mark.parametrize("channels", [CHB_MIT, HMC, SLEEP_EDF], ids=["chbmit", "hmc", "sleep-edf"])
@pytest.mark.parametrize("name", SHAPES)
def test_it_takes_bipolar_channels_and_thirty_seconds(name, channels):
    signal = torch.randn(2, len(channels), 6000)
    assert shallow(name, channels, 30)(signal).isfinite().all()


@pytest.mark.parametrize("name", SHAPES)
def test_a_step_runs_forward_and_backward_on_fake_cuda_tensors(name):
    batch = neurofm.EEGBatch.of(torch.randn(2, 4, 400))
    batch.target = torch.arange(2)
    assert_runs_on_fake_cuda(neurofm.FinetuneModule(shallow(name, HMC, 2), 2, "encoder"), batch)


def test_labram_reads_the_mean_patch_token_of_each_fifteen_seconds():
    model, signal = shallow("labram", EIGHT, 30), torch.randn(2, 8, 6000)
    theirs = partial(model.backbone, ch_names=EIGHT)
    halves = [each.contiguous() for each in signal.chunk(2, dim=2)]
    torch.testing.assert_close(model(signal), (theirs(halves[0]) + theirs(halves[1])) / 2)
    assert model.backbone.temporal_embedding.shape[1] == 16
    assert model.backbone.fc_norm is not None
    assert model.embed(signal).shape == (2, 200)


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        (["T7", "P8", "Cz", "A1"], ["T3", "T6", "CZ", "A1"]),
        (["T7", "P8", "FC3"], ["T7", "P8", "FC3"]),
        (HMC, ["F4", "C4", "O2", "C3"]),
        (["F7-T7", "F3-C3", "P3-O1", "Fz-Cz"], ["F7-T7", "FC3", "PO3", "FCZ"]),
    ],
)
def test_labram_gets_names_that_it_was_trained_with(channels, expected):
    assert names_read(shallow("labram", channels, 1)) == expected


def test_labram_gives_no_two_channels_one_name_and_refuses_one_with_no_place():
    assert len({*names_read(shallow("labram", CHB_MIT, 1))}) == len(CHB_MIT)
    with pytest.raises(InputError, match="LaBraM knows no channel E12"):
        shallow("labram", ["Cz", "E12"], 1)


def test_reves_positions_are_all_in_the_frame_of_its_table():
    found = shallow("reve", ["C3", "Cz", "P3-O1"], 1).backbone.default_pos
    wanted = [(-0.06, 0, 0.06), IN_MRI["Cz"], (IN_MRI["P3"] + IN_MRI["O1"]) / 2]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_model_that_was_saved_with_the_earlier_settings_keeps_its_answers():
    earlier = {"network.options.use_mean_pooling": False, "network.old_names": False}
    model, signal = shallow("labram", ["T7", "Cz"], 2, **earlier), torch.randn(2, 2, 400)
    torch.testing.assert_close(model(signal), model.backbone(signal, ch_names=["T7", "Cz"]))
    found = shallow("reve", ["Cz"], 1, **{"network.frame": "head"}).backbone.default_pos
    np.testing.assert_allclose(found, [standard_positions()["Cz"]], atol=1e-6)
