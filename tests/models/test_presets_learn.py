"""Every preset that pretrains learns an effect that is planted in its windows.

Each keeps its objective, its patches and its transforms, and is made narrow and short.
"""

import json
from functools import cache

import pytest
import torch

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.objectives.choosing import can_pretrain
from neurofm.signal.electrodes import named_montage
from tests.support import EIGHT

PRESETS = [name for name in neurofm.list_models() if can_pretrain(load_spec(name).config)]
T5 = {"width": 16, "ff_width": 32, "layers": 1, "decoder_layers": 1, "heads": 2, "head_width": 8}
GPT = {"encoder_dropout": 0.1, "gpt_width": 32, "gpt_layers": 1, "gpt_heads": 2, "n_chunks": 3}
SIZES = {
    "neurogpt": GPT | {"encoder_width": 8, "encoder_layers": 1, "encoder_heads": 2},
    "patch-mae": {"width": 32, "n_layers": 1, "n_heads": 2, "decoder_layers": 1},
    "anycap": {"n_filters": 6, "width": 16, "n_blocks": 1, "window_seconds": 2},
    "bfm": T5 | {"context": 16, "horizon": 8, "n_tokens": 128},
    "bfm-patch": {
        "width": 16,
        "n_layers": 1,
        "n_heads": 2,
        "context": 64,
        "horizon": 16,
        "ar_order": 1,
    },
    "fewshot": {"width": 16, "depth": 2, "window_seconds": 30},
}
N_STEPS = {"neurogpt": 400, "bfm": 500, "fewshot": 100}


def narrowed(name):
    """What matters of a preset, as JSON, so that those which differ only in size train once."""
    values = load_spec(name).config.model_dump(mode="json")
    network, pretraining = values["network"], values["pretraining"]
    network |= SIZES[network["type"]]
    if network["type"] == "patch-mae":
        network["window_seconds"] = 2 * network["patch_samples"] / values["recipe"]["sfreq"]
    kept = {
        key: pretraining[key] for key in ("objective", "options", "transforms", "betas", "clip")
    }
    if network["type"] == "fewshot":  # that path is the quickest to learn
        kept["options"] = {"kinds": "flicker"}
    steps = {"steps": N_STEPS.get(network["type"], 100), "lr": 5e-3, "decay": None}
    rest = {
        "recipe": values["recipe"],
        "finetuning": {"strategy": values["finetuning"]["strategy"]},
    }
    return json.dumps({"network": network, "pretraining": kept | steps, **rest})


def windows(config, size, *, planted):
    """Noise. If it is planted, all electrodes share a rhythm, with a size and a phase."""
    sfreq = config.recipe.sfreq or 100
    channels = config.recipe.channels or EIGHT[: 1 if config.montage_kind == "single" else 8]
    times = torch.arange(config.network.window_lengths(sfreq)[0]) / sfreq
    noise = torch.randn(size, len(channels), len(times))
    sizes, phases = 4 * torch.rand(size, 1, 1), 2 * torch.pi * torch.rand(size, 1, 1)
    signal = 0.3 * noise + planted * sizes * (2 * torch.pi * 12 * times + phases).sin()
    return neurofm.EEGBatch.of(signal, torch.tensor(named_montage(channels, None).array()), sfreq)


@torch.no_grad()
def skill(module, config):
    """One less its error on new windows over that of a guess which knows nothing of the effect."""
    objective, kind = module.objective.eval(), config.network.type
    torch.manual_seed(1)
    if kind == "fewshot":  # it plants responses itself, and its loss is a share of a guess's
        return 1 - sum(objective(windows(config, 8, planted=False))["loss"] for _ in range(6)) / 6
    batch = windows(config, 64, planted=True)
    if kind == "neurogpt":
        return objective.health([batch])["skill_mean"]
    if config.takes_positions:
        return objective(batch)["skill_mean"]
    shuffled = batch.with_signal(batch.signal[..., torch.randperm(batch.signal.shape[2])])
    return 1 - module(batch)["loss"] / module(shuffled)["loss"]


@cache
def skills(spec):
    """Before and after."""
    torch.manual_seed(0)
    backbone = neurofm.create_model(json.loads(spec))
    config = backbone.metadata.model
    module = neurofm.PretrainModule(config.pretraining.objective, backbone)
    before, optimizer = skill(module, config), module.configure_optimizers()["optimizer"]
    module.train()
    for left in torch.linspace(1, 0, config.pretraining.steps).tolist():
        for group in optimizer.param_groups:  # at the full rate, the last few batches set the skill
            group["lr"] = config.pretraining.lr * min(1, 4 * left)
        batch = windows(config, 8, planted=config.network.type != "fewshot")
        optimizer.zero_grad()
        module.training_step(batch, 0)["loss"].backward()
        module.configure_gradient_clipping(optimizer)
        optimizer.step()
    return float(before), float(skill(module, config))


@pytest.mark.parametrize("name", PRESETS)
def test_it_learns_a_planted_effect(name):
    before, after = skills(narrowed(name))
    assert after > max(before + 0.02, 0.1)
