"""Strategies, pooling, schedules and augmentations."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import neurofm
from neurofm.config.strategies import STRATEGIES
from neurofm.data.transforms import TRANSFORMS, BatchFacts, load_transform
from neurofm.errors import InputError
from neurofm.models.settings import Finetuning
from neurofm.signal.electrodes import standard_positions
from neurofm.training.modules import rate_factor
from tests.support import SMALL_CONV, assert_same_run, curves, stopped_at, weights

CHANCES = ["p_left_hand", "p_right_hand"]
CAP = ("C3", "Cz", "C4", "O1")
FIXED, ANY = (BatchFacts(each, [("left_hand", "right_hand", "feet")]) for each in (False, True))


@pytest.fixture
def tune(pretrained, simulated, tmp_path):
    def run(name, model=pretrained, task="left-right", **settings):
        changes = {f"finetuning.{key}": value for key, value in settings.items()}
        common = {"data": simulated, "subjects": "sim02", "checkpoint_every": 2}
        neurofm.finetune(model=model, task=task, out=tmp_path / name, overrides=changes, **common)
        return tmp_path / name

    return run


def changed_weights(run, start):
    before, after = weights(start), weights(run)
    return [name for name in after.keys() & before.keys() if (after[name] != before[name]).any()]


@pytest.mark.parametrize("strategy", sorted({*STRATEGIES} - {"zero-shot", "one-pass"}))
def test_a_strategy_trains_what_its_stages_say(tune, pretrained, new_file, strategy):
    head = {"head": {"standardise": {}, "lda": {}}} if strategy == "frozen" else {}
    run, plan = tune("run", strategy=strategy, **head), STRATEGIES[strategy]
    assert bool(changed_weights(run, pretrained)) == any(s.trains != "head" for s in plan.stages)
    assert not any("lora" in name for name in weights(run))
    chances = neurofm.predict(run, new_file)[CHANCES]
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-6)


def test_lora_changes_each_matrix_by_its_rank_alone(tune, pretrained):
    run = tune("run", strategy="lora", lora_rank=2, lr=0.05, steps=8)
    names = [name for name in changed_weights(run, pretrained) if name.endswith("weight")]
    changes = [weights(run)[name] - weights(pretrained)[name] for name in names]
    assert len(changes) > 3
    assert {np.linalg.matrix_rank(each.reshape(len(each), -1), 1e-5) for each in changes} <= {1, 2}


@pytest.mark.parametrize("strategy", ["lora", "probe-tune"])
def test_it_resumes_bit_for_bit(tune, strategy):
    settings = {"strategy": strategy, "steps": 10, "transforms": ["noise", "time-shift"]}
    whole = tune("whole", **settings)
    with stopped_at(2):
        tune("stopped", **settings)
    neurofm.finetune(out=whole.with_name("stopped"), resume=True)
    assert_same_run(whole.with_name("stopped"), whole)


def test_probe_tune_trains_the_head_and_then_all_more_slowly(tune, pretrained):
    settings = {"strategy": "probe-tune", "steps": 10, "warmup": 0, "decay": None, "lr": 0.01}
    with stopped_at(2):
        tune("early", **settings)
    run = tune("run", **settings)
    np.testing.assert_allclose(curves(run)["lr"], [0.01] * 3 + [0.003] * 7)
    early = neurofm.load_backbone(run.with_name("early") / "last.ckpt").module.state_dict()
    for name, each in neurofm.load_backbone(pretrained).module.state_dict().items():
        assert name not in early or torch.equal(each, early[name])
    assert any("encoder" in name for name in early)


def test_zero_shot_matches_classes_by_name(tune, new_file):
    trained = tune("trained", SMALL_CONV)
    task = neurofm.inspect("left-right")["task"]
    swapped = task | {"classes": dict(reversed(task["classes"].items()))}
    zero = tune("zero", trained, swapped, strategy="zero-shot")
    one, other = (neurofm.predict(each, new_file) for each in (trained, zero))
    np.testing.assert_allclose(one[CHANCES], other[CHANCES], atol=1e-6)
    renamed = task | {"classes": dict(zip("ab", task["classes"].values(), strict=True))}
    with pytest.raises(InputError, match="matches classes by name"):
        tune("other", trained, renamed, strategy="zero-shot")


@pytest.mark.parametrize(("pooling", "n_tokens"), [("mean", 1), ("attention", 1), ("flatten", 3)])
def test_pooling_sets_what_the_head_sees(tune, pretrained, pooling, n_tokens):
    found = weights(tune("run", strategy="probe", pooling=pooling))
    width = neurofm.load_backbone(pretrained).config.token_width
    assert found["heads.0.weight"].shape == (2, n_tokens * width)
    assert found.get("pooling.query", np.zeros(1)).any() == (pooling == "attention")


def test_the_cosine_schedule_is_torchs():
    schedule = Finetuning(steps=10, warmup=0, decay="cosine")
    expected = [(1 + math.cos(math.pi * step / 10)) / 2 for step in range(10)]
    np.testing.assert_allclose([rate_factor(schedule, step) for step in range(10)], expected)


def test_layer_decay_slows_each_block_further_from_the_head():
    shape = {"ch_names": CAP, "sfreq": 80, "n_outputs": 2}
    network = neurofm.create_model("simpleconv", **shape, overrides={"network.n_blocks": 2})
    module = neurofm.FinetuneModule(network, lr=1, layer_decay=0.5, warmup=0)
    groups = module.configure_optimizers()["optimizer"].param_groups
    rates = {weight: group["lr"] for group in groups for weight in group["params"]}
    parts = network.backbone.stem, *network.backbone.blocks, network.head
    assert [rates[next(part.parameters())] for part in parts] == [0.125, 0.25, 0.5, 1]


def test_label_smoothing_is_torchs():
    network = neurofm.create_model(SMALL_CONV, ch_names=CAP, sfreq=80, n_outputs=3)
    module, batch = neurofm.FinetuneModule(network, label_smoothing=0.2, mixup=False), labelled()
    expected = torch.nn.functional.cross_entropy(network(batch), batch.target, label_smoothing=0.2)
    torch.testing.assert_close(module.training_step(batch, 0)["loss"], expected)


def labelled():
    torch.manual_seed(0)
    places = torch.tensor(np.array([standard_positions()[name] for name in CAP]))
    batch = neurofm.EEGBatch.of(1 + torch.rand(9, 4, 100), places, 80)
    return replace(batch, target=torch.arange(9) % 3)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_changes_a_copy_and_leaves_padding_alone(name):
    batch = labelled()
    batch = replace(batch, channel_mask=batch.channel_mask.clone(), lengths=batch.lengths.clone())
    batch.channel_mask[0, 3], batch.lengths[1] = False, 60
    batch.signal[0, 3] = batch.signal[1, :, 60:] = 0
    signal, positions = batch.signal.clone(), batch.positions.clone()
    found = load_transform(name)(batch, ANY)
    assert torch.equal(batch.signal, signal)
    assert torch.equal(batch.positions, positions)
    unchanged = torch.equal(found.signal, signal) and torch.equal(found.positions, positions)
    assert unchanged == (name in ("sub-cap", "self-align", "crop"))  # these pass over padding
    assert not found.signal[0, 3].any()
    assert not found.signal[1, :, 60:].any()


def test_mirroring_swaps_the_sides_and_their_classes():
    batch, mirror = labelled(), load_transform({"type": "mirror", "share": 1})
    found = mirror(batch, FIXED)
    assert torch.equal(found.signal, batch.signal[:, [2, 1, 0, 3]])
    assert found.target[:3].tolist() == mirror(batch, ANY).target[:3].tolist() == [1, 0, 2]
    assert torch.equal(mirror(batch, ANY).positions[..., 0], -batch.positions[..., 0])
    with pytest.raises(InputError, match="one that the task lacks"):
        mirror(batch, BatchFacts(False, [("right_hand", "feet", "rest")]))


@pytest.mark.parametrize(
    ("name", "axis", "count"), [("time-mask", 1, 25), ("channel-dropout", 2, 1)]
)
def test_a_share_is_masked(name, axis, count):
    found = load_transform({"type": name, "share": 0.25})(labelled(), FIXED).signal
    assert (found == 0).all(axis).sum(1).tolist() == [count] * 9


class Silence:
    def __call__(self, batch):
        return batch.with_signal(0 * batch.signal)


def test_ones_own_transform_is_applied(tune):
    run = tune("run", SMALL_CONV, transforms=[f"{__name__}:Silence"], mixup=False)
    assert set(curves(run)["accuracy"]) == {0.5}
    with pytest.raises(InputError, match=r"unknown transform 'nois'.*noise"):
        tune("other", transforms=["nois"])
