"""A model owns its input, its heads and its subjects, whichever way it is trained."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import neurofm
from neurofm.errors import InputError
from neurofm.signal.tasks import load_task
from tests.any_cap import Net, PatchPower
from tests.support import SMALL_ANYCAP, SMALL_CONV, weights
from tests.training.test_library import RECIPE, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore")

NAME = "anycap-v1"


def chances(module, trials):
    return torch.cat(trainer().predict(module, loader(trials)))


@pytest.fixture(scope="module")
def sides(physionet):
    """As docs/library.md of the last release made them: from the recipe alone."""
    recipe = neurofm.load_backbone(NAME).recipe
    return [
        neurofm.TrialDataset(physionet, "left-right", recipe=recipe, subjects=name)
        for name in ("S001", "S002")
    ]


def test_a_task_has_one_band_and_one_alignment(sides, physionet, tmp_path):
    common = {"data": physionet, "task": "left-right", "subjects": "S001"}
    tuned = neurofm.finetune(model=NAME, steps=1, out=tmp_path / "a", **common)
    again = neurofm.finetune(out=tmp_path / "a", steps=2, resume=True)
    own = neurofm.load_model(NAME).inputs["left-right"]
    assert own.recipe.band == (8, 30)
    for spec in (
        sides[0].input,
        *(neurofm.load_model(m).inputs["left-right"] for m in (tuned, again)),
    ):
        assert (spec.recipe, spec.alignment, spec.n_times) == (own.recipe, own.alignment, 401)


def test_a_twin_from_scratch_gets_the_same_input(sides):
    from neurofm.evaluation.candidates import candidates, load_models

    rows, trials = candidates(load_models([NAME], {}, False), None, True), sides[0].trials
    one, other = (r.model.metadata(trials.task, trials.infos, True).input for r in rows.values())
    assert one == other


def test_the_manuals_loop_keeps_its_score_and_saves_a_model_that_calibrates(
    sides, real_data, tmp_path
):
    module = neurofm.FinetuneModule(
        neurofm.load_backbone(NAME), n_outputs=2, strategy="lora", lr=1e-3
    )
    (before,) = trainer().test(module, loader(sides[1]), verbose=False)
    fitter = trainer()
    fitter.fit(module, neurofm.EEGDataModule(*sides, batch_size=8))
    (after,) = trainer().test(module, loader(sides[1]), verbose=False)
    assert min(before["test_roc_auc"], after["test_roc_auc"]) > 0.9
    saved, edf = module.save(tmp_path / "mine"), real_data / "eegmmidb/S003/S003R04.edf"
    one, other = (neurofm.predict(saved, edf, calibrate=each)["p_left_hand"] for each in (0, "all"))
    assert abs(one - other).max() > 0.05


@pytest.mark.parametrize("how", ["load_from_checkpoint", "state_dict"])
def test_a_trained_head_is_not_replaced_by_the_saved_one(how, sides, tmp_path):
    module = neurofm.FinetuneModule(neurofm.load_backbone(NAME), 2, "probe", lr=1e-6)
    (fitter := trainer(1)).fit(module, loader(sides[0]))
    module.model.head.weight.data *= -1  # as if it had learned the opposite
    expected, backbone = chances(module, sides[1]), neurofm.load_backbone(NAME)
    if how == "state_dict":
        again = neurofm.FinetuneModule(backbone, 2, "probe", lr=1e-6)
        again.load_state_dict(module.state_dict())
    else:
        fitter.save_checkpoint(file := tmp_path / "a.ckpt")
        again = neurofm.FinetuneModule.load_from_checkpoint(file, backbone=backbone, lr=1e-6)
    trainer(1).fit(again, loader(sides[1]))
    torch.testing.assert_close(chances(again, sides[1]), expected, atol=0.01, rtol=0)
    seen = neurofm.inspect(again.save(tmp_path / "model"))["seen"]
    assert {"S001", "S002"} <= set(seen["subjects"]["eegmmidb"])
    assert not seen["unnamed"]


def test_the_model_that_was_given_is_the_one_that_learns(sides):
    model = neurofm.load_model(NAME)
    trainer(2).fit(module := neurofm.FinetuneModule(model, lr=1e-3), loader(sides[0]))
    batch = neurofm.collate(sides[1])
    torch.testing.assert_close(model.eval()(batch, task="left-right"), module.eval()(batch))
    assert "S001" in model.seen.subjects["eegmmidb"]


def test_a_copy_and_a_state_dict_know_whom_they_have_seen(simulated, tmp_path):
    def subjects(module):
        data = neurofm.TrialDataset(simulated, "left-right", model=module, subjects="sim03")
        trainer(1).fit(tuned := neurofm.FinetuneModule(module), loader(data))
        return sorted(*tuned.describe().seen.subjects.values())

    backbone = neurofm.create_model(SMALL_ANYCAP)
    windows = neurofm.WindowDataset(simulated, model=backbone, subjects="sim01")
    trainer(1).fit(neurofm.PretrainModule("masked-power", backbone), loader(windows))
    torch.save(backbone.state_dict(), tmp_path / "state.pt")
    other = neurofm.create_model(SMALL_ANYCAP)
    other.load_state_dict(state := torch.load(tmp_path / "state.pt", weights_only=True))
    assert subjects(copy.deepcopy(backbone)) == subjects(other) == ["sim01", "sim03"]
    assert not other.seen.unnamed
    other.load_state_dict({name: each for name, each in state.items() if name != "_extra_state"})
    assert other.seen.unnamed


def test_pretraining_on_a_foreign_data_set_is_remembered(simulated):
    samples = list(neurofm.WindowDataset(simulated, 2, recipe=RECIPE, subjects="sim01"))
    trainer(1).fit(neurofm.PretrainModule(PatchPower(net := Net())), loader(samples))
    trials = neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE, subjects="sim02")
    trainer(1).fit(module := neurofm.FinetuneModule(copy.deepcopy(net)), loader(trials))
    assert module.describe().seen.unnamed


def test_each_head_can_be_reached(real_data, real_trials, refused):
    model, edf = neurofm.load_model(NAME), real_data / "eegmmidb/S003/S003R04.edf"
    assert model.tasks == ["left-right", "arithmetic", "cueing"]
    assert list(neurofm.predict(NAME, edf, task="cueing", step=9))[2] == "p_cue"
    assert "It has left-right, arithmetic, cueing" in refused("predict", NAME, edf, "--task=sums")
    assert neurofm.Classifier.load(NAME, task="arithmetic").classes_.tolist() == [
        "arithmetic",
        "rest",
    ]

    shards, _ = real_trials("eegmat")
    table = neurofm.predict(NAME, shards, task="arithmetic", calibrate=0)
    trials = neurofm.TrialDataset(shards, "arithmetic", model=model)
    assert (len(trials), trials.classes) == (len(table), ("rest", "arithmetic"))
    costs = neurofm.explain(NAME, data=shards, task="arithmetic", subjects="00")
    assert costs.query("kind == 'time'")["stop"].max() == 5


def coded(name, **more):
    classes = {"0": "left_hand", "1": "right_hand"}
    return {"name": name, "paradigm": "motor-imagery", "classes": classes, **more}


@pytest.mark.parametrize(
    ("one", "other", "shared"),
    [
        ("left-right", "left-right-all", True),
        (coded("hands"), coded("hands", window=[1, 3]), True),
        (coded("hands"), coded("feet"), False),
        (
            coded("a", classes={"T1": "x", "T2": "y"}),
            coded("b", classes={"T1": "x", "T2": "y"}),
            False,
        ),
        (coded("task"), coded("task", classes={"0": "x", "1": "y"}), False),
    ],
)
def test_codes_for_classes_do_not_make_two_tasks_one(one, other, shared):
    assert load_task(one).covers(load_task(other)) == shared


def test_unrelated_tasks_with_classes_0_and_1_get_a_head_each(two_labs, tmp_path):
    tasks = [coded("hands"), coded("feet")]
    model = neurofm.pretrain(
        model=SMALL_ANYCAP, data=two_labs, task=tasks, steps=1, out=tmp_path / "a"
    )
    assert neurofm.load_model(model).tasks == ["hands", "feet"]
    for name, number in (("feet", 1), ("tongue", None)):
        how = {"overrides": {"finetuning.lr": 1e-9}, "steps": 1, "out": tmp_path / name}
        neurofm.finetune(model=model, data=two_labs[1], task=coded(name), **how)
        head, saved = weights(tmp_path / name)["heads.0.weight"], weights(tmp_path / "a")
        taken = [n for n in (0, 1) if np.allclose(head, saved[f"heads.{n}.weight"], atol=1e-6)]
        assert taken == ([] if number is None else [number])


def test_a_graph_with_no_alignment_is_refused(tmp_path, refused):
    assert "--calibrate" in refused("export", NAME, "--out", tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("wrap", [neurofm.EEGDataModule, None])
def test_validation_on_training_trials_or_on_another_input_is_refused(simulated, wrap):
    def fit(**changes):
        sides = [{"subjects": ["sim01", "sim02"]}, {"subjects": "sim03"} | changes]
        common = {"task": "left-right", "recipe": RECIPE}
        data = [neurofm.TrialDataset(simulated, **common | side) for side in sides]
        trainer(1).fit(
            neurofm.FinetuneModule(Net()), *([wrap(*data)] if wrap else map(loader, data))
        )

    with pytest.raises(InputError, match="24 trials are in both"):
        fit(subjects=["sim02", "sim03"])
    with pytest.raises(InputError, match="the alignment"):
        fit(alignment={"method": "euclidean"})
    with pytest.raises(InputError, match="the window"):
        fit(task={"base": "left-right", "window": [0, 2]})


@pytest.mark.parametrize(
    ("changes", "cause"), [({}, "band"), ({"band": [8, 30]}, "needs aligned sessions")]
)
def test_trained_weights_refuse_another_input(simulated, changes, cause):
    model = neurofm.load_model(NAME)
    trials = neurofm.TrialDataset(simulated, "left-right", recipe=dict(model.recipe) | changes)
    with pytest.raises(InputError, match=cause):
        trainer().test(neurofm.FinetuneModule(model), loader(trials))


def test_the_old_forms_of_forward_say_how_to_upgrade(simulated):
    class TwoArguments(PatchPower):
        def forward(self, windows, lengths):
            raise AssertionError

    class NoMontage(nn.Linear):
        def forward(self, batch):
            return batch.signal

    with pytest.raises(InputError, match=r"write `forward\(self, batch\)`"):
        neurofm.PretrainModule(TwoArguments(Net()))
    trials = neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE)
    with pytest.raises(InputError, match='montage = "any"'):
        trainer().fit(neurofm.FinetuneModule(NoMontage(1, 1)), loader(trials))
    windows = neurofm.WindowDataset(simulated, 2, recipe=RECIPE)
    objective = PatchPower(Net())
    objective.backbone.montage = "fixed"
    with pytest.raises(InputError, match='montage = "any"'):
        trainer().fit(neurofm.PretrainModule(objective), loader(windows))


def test_steps_serve_whole_recordings_and_are_code_that_needs_trust(simulated, tmp_path, refused):
    recipe = {"channels": ["C3", "C4"], "sfreq": 100}
    steps = [{"type": "tests.own_model:Difference", "options": {"lag": 0.01}}]
    plain, changed = (
        neurofm.WindowDataset(simulated, 2, recipe=recipe | more)[0].signal
        for more in ({}, {"steps": steps})
    )
    np.testing.assert_allclose(changed[:, 1:], np.diff(plain), atol=1e-3)
    common = {"model": SMALL_CONV, "data": simulated, "task": "left-right"}
    saved = neurofm.finetune(**common, overrides={"recipe.steps": steps}, out=tmp_path / "a")
    assert "names the code" in refused("predict", saved, simulated)
    assert "are code" in refused("export", saved, "--trust-code", "--out", tmp_path / "m.onnx")
    for step, cause in [
        ("tests.own_model:Centred", "where the signal is cut"),
        ("medan", "median-ref"),
    ]:
        with pytest.raises(InputError, match=cause):
            neurofm.finetune(**common, overrides={"recipe.steps": step}, out=tmp_path / "b")


def test_no_private_part_of_lightning_is_used():
    private = re.compile(r"(trainer|loop|strategy)\._\w|self\._trainer|\[.loops.\]|val_check_batch")
    for file in Path(neurofm.__file__).parent.rglob("*.py"):
        assert not private.search(file.read_text("utf-8")), file
