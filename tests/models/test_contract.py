"""What every built-in backbone, with every objective that suits it, must do."""

import pytest
import torch

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.models.architecture import CUSTOM, NETWORKS
from neurofm.models.settings import SUPERVISED
from neurofm.objectives import OBJECTIVES
from neurofm.objectives.choosing import bare_backbone, suited_objectives
from neurofm.signal.electrodes import named_montage
from neurofm.training.diagnosis import example_step
from tests.support import (
    EIGHT,
    SMALL,
    SMALL_ANYCAP,
    SMALL_BFM,
    SMALL_CONV,
    SMALL_FEWSHOT,
    SMALL_MAE,
    SMALL_PATCH,
    curves,
)

SMALL_ONES = {"neurogpt": SMALL, "bfm": SMALL_BFM, "simpleconv": SMALL_CONV}
SMALL_ONES |= {"anycap": SMALL_ANYCAP, "patch-mae": SMALL_MAE, "bfm-patch": SMALL_PATCH}
PRESETS = {name: load_spec(name).config for name in neurofm.list_models()}
# A backbone that is not named above is tried as its first preset.
SMALL_ONES = {
    config.network.type: SMALL_ONES.get(config.network.type, name)
    for name, config in reversed(PRESETS.items())
    if config.network.has_backbone and not config.network.FITS_IN_ONE_PASS  # see tests/fewshot
}
PAIRS = [
    (kind, name)
    for kind, spec in SMALL_ONES.items()
    for name in (*suited_objectives(bare_backbone(load_spec(spec).config)), SUPERVISED)
]
STEPS = [*PAIRS, *((name, SUPERVISED) for name in ("spdnet", "spdbnnet", "cvep-cnn"))]
STEPS += [("fewshot", "planted")]


def step_of(name, objective):
    """One of the `STEPS`, as a module and a batch."""
    torch.manual_seed(0)
    return example_step((SMALL_ONES | {"fewshot": SMALL_FEWSHOT}).get(name, name), objective)


def test_no_network_or_objective_is_missing():
    assert {each.network.type for each in PRESETS.values()} == set(NETWORKS) - {CUSTOM}
    assert {name for _, name in PAIRS} == {*OBJECTIVES, SUPERVISED} - {"planted"}


@pytest.mark.parametrize(("kind", "objective"), PAIRS)
def test_it_pretrains_loads_and_fine_tunes(kind, objective, simulated, tmp_path, pinned):
    changes = {"pretraining.batch_size": 2}
    changes |= {} if kind == "simpleconv" else {"recipe.channels": EIGHT[2:5]}
    changes |= {"pretraining.val_windows": 4, "pretraining.val_every": 2}
    task = {"base": "left-right", "window": [0.5, 2.5]}
    model = neurofm.pretrain(
        model=SMALL_ONES[kind],
        objective=objective,
        data=simulated,
        task=None if objective == "next-token-ema" else task,
        val_subjects="sim03",
        steps=2,
        out=tmp_path / "pre",
        overrides=changes,
    )
    assert curves(tmp_path / "pre").iloc[-1].notna().all()
    assert "val_loss" in curves(tmp_path / "pre")

    backbone = neurofm.load_backbone(model)
    trials = neurofm.TrialDataset(simulated, task, recipe=backbone.recipe, subjects="sim03")
    tokens = backbone(batch := neurofm.collate([trials[0], trials[1], trials[2]]))
    assert (tokens.ndim, len(tokens)) == (3, 3)
    torch.testing.assert_close(backbone(batch[1:2]), tokens[1:2], atol=1e-4, rtol=1e-4)

    arguments = {"data": simulated, "task": task, "subjects": "sim03", "steps": 1}
    arguments["overrides"] = {"finetuning.pooling": "mean"}
    tuned = neurofm.finetune(model=model, strategy="probe", out=tmp_path / "tuned", **arguments)
    torch.testing.assert_close(neurofm.load_backbone(tuned)(batch), tokens, atol=1e-4, rtol=1e-4)
    before, after = curves(tmp_path / "pre"), curves(tmp_path / "tuned")
    pinned([*before["loss"], before["val_loss"].iloc[-1], *after["loss"]])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "name",
    [
        "neurogpt-tiny",
        "bfm-nano",
        "anycap-tiny",
        "patch-mae-tiny",
        "simpleconv",
        "spdnet",
        "eegnet",
    ],
)
def test_create_model_gives_a_classifier_of_signals_or_batches(name):
    network = neurofm.create_model(name, ch_names=EIGHT, sfreq=250, n_times=500, n_outputs=3).eval()
    logits = network(signal := torch.randn(2, 8, 500))
    assert logits.shape == (2, 3)
    positions = torch.tensor(named_montage(EIGHT, None).array())
    torch.testing.assert_close(network(neurofm.EEGBatch.of(signal, positions)), logits)
