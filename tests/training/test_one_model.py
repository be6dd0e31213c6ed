"""A model owns its input, its heads and its subjects, whichever way it is trained."""

import copy
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import neurofm
from neurofm import migrate
from neurofm.errors import InputError
from neurofm.signal.tasks import load_task
from tests.any_cap import Net, PatchPower
from tests.support import SMALL_ANYCAP, SMALL_BFM, SMALL_CONV, curves, weights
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
        ("tests.own_model:Blank", "not finite"),
        ("medan", "median-ref"),
    ]:
        with pytest.raises(InputError, match=cause):
            neurofm.finetune(**common, overrides={"recipe.steps": step}, out=tmp_path / "b")


def test_no_private_part_of_lightning_is_used():
    private = re.compile(r"(trainer|loop|strategy)\._\w|self\._trainer|\[.loops.\]|val_check_batch")
    for file in Path(neurofm.__file__).parent.rglob("*.py"):
        assert not private.search(file.read_text("utf-8")), file


def test_a_band_that_the_task_states_is_the_same_through_each_door(simulated, tmp_path):
    task = {"base": "left-right", "band": [4, 38]}
    bands = [neurofm.TrialDataset(simulated, task, model=neurofm.load_model(NAME)).recipe.band]
    for strategy, more in (("encoder", {"steps": 1}), ("zero-shot", {})):
        how = {"strategy": strategy, "out": tmp_path / strategy, **more}
        saved = neurofm.finetune(model=NAME, data=simulated, task=task, subjects="sim01", **how)
        bands.append(neurofm.load_model(saved).metadata.input.recipe.band)
    assert bands == [(4, 38)] * 3


def test_a_batch_gets_its_own_tasks_head_and_predict_aligns_a_whole_session(real_trials):
    model, (shards, _) = neurofm.load_model(NAME), real_trials("eegmat")
    trials = neurofm.TrialDataset(shards, "arithmetic", model=model)
    assert len(trials.recordings) == 2 * len(trials.subjects)  # a file for each class
    found = model(neurofm.collate(trials)).softmax(1)[:, 1].detach()
    table = neurofm.predict(NAME, shards, task="arithmetic")
    np.testing.assert_allclose(found, table["p_arithmetic"], atol=1e-4)


def test_a_task_with_no_head_is_not_answered_by_another(simulated, caplog):
    model = neurofm.load_model(NAME)
    trials = neurofm.TrialDataset(simulated, coded("other"), model=model, subjects="sim01")
    with pytest.raises(InputError, match="no head for the task 'other'"):
        model(neurofm.collate([trials[0]]))
    chances(neurofm.FinetuneModule(model), trials)
    assert "answers at random" in caplog.text


def test_a_heads_name_means_its_own_task_where_a_preset_differs(simulated, tmp_path):
    swapped = coded("left-right", classes={"left_hand": "right_hand", "right_hand": "left_hand"})
    saved = neurofm.finetune(model=SMALL_CONV, data=simulated, task=swapped, out=tmp_path)
    trials = neurofm.TrialDataset(simulated, "left-right", model=neurofm.load_model(saved))
    assert trials.input.task.classes["left_hand"] == ("right_hand",)


@pytest.mark.parametrize(("task", "factor"), [("left-right", 0.02), (coded("new"), 1)])
def test_a_resumed_run_keeps_its_rate(task, factor, simulated, tmp_path):
    steady = {"finetuning.decay": None, "finetuning.warmup": 0, "finetuning.lr": 1e-3}
    common = {"data": simulated, "subjects": "sim01", "overrides": steady}
    neurofm.finetune(model=NAME, task=task, steps=1, out=tmp_path, **common)
    state = torch.load(tmp_path / "last.ckpt", weights_only=True)
    old = state["neurofm"] | {"version": 3}
    del old["knew_task"]
    migrate.upgrade_state(state | {"neurofm": old}, tmp_path)
    assert old["knew_task"] == (factor != 1)
    for steps in (2, 3):
        neurofm.finetune(out=tmp_path, steps=steps, resume=True)
    np.testing.assert_allclose(curves(tmp_path)["lr"], [1e-3 * factor] * 3)


def test_a_known_tasks_lower_rate_is_not_lowered_again(sides, tmp_path):
    rates, source = [], NAME
    for name in "ab":
        module = neurofm.FinetuneModule(neurofm.load_model(source), decay=None, warmup=0)
        (fitter := trainer(1)).fit(module, loader(sides[0]))
        rates.append(fitter.optimizers[0].param_groups[-1]["lr"])
        source = module.save(tmp_path / name)
    schedule = neurofm.load_model(NAME).config.finetuning
    assert rates == pytest.approx([schedule.lr * schedule.known_task_lr_factor] * 2)


@pytest.fixture(scope="module")
def conv(simulated, tmp_path_factory):
    how = {"overrides": {"alignment.batch_norm": True}, "out": tmp_path_factory.mktemp("conv")}
    return neurofm.finetune(model=SMALL_CONV, data=simulated, task="left-right", **how)


def test_a_model_is_the_same_from_python_as_from_its_folder(conv, simulated, tmp_path):
    how = {"data": simulated, "task": "left-right", "strategy": "zero-shot"}
    neurofm.finetune(model=neurofm.load_model(conv), out=tmp_path, **how)
    found, saved = weights(tmp_path), weights(conv.parent)
    assert any(name.startswith("alignment.") for name in saved)
    np.testing.assert_equal(found, saved)


def test_a_module_leaves_the_models_answers_alone_and_keeps_sessions_apart(conv, simulated):
    model = neurofm.load_model(conv)
    both = [
        neurofm.TrialDataset(simulated, "left-right", model=model, subjects=name)
        for name in ("sim01", "sim02")
    ]
    before = model(batch := neurofm.collate(both[0]))
    module = neurofm.FinetuneModule(model)
    _, second = trainer().predict(module, [loader(each) for each in both])
    torch.testing.assert_close(torch.cat(second), chances(module, both[1]))
    torch.testing.assert_close(model(batch), before)
    with pytest.raises(InputError, match="a loader of its own"):
        chances(module, torch.utils.data.ConcatDataset(both))


@pytest.mark.parametrize("strategy", [None, "lora"])
def test_a_checkpoint_alone_gives_its_module_back(strategy, conv, simulated, tmp_path):
    model = neurofm.load_model(NAME if strategy else conv)
    trials = neurofm.TrialDataset(simulated, "left-right", model=model)
    module = neurofm.FinetuneModule(model, strategy=strategy, lr=1e-2, subject_weight=1)
    (fitter := trainer(2)).fit(module, loader(trials))
    fitter.save_checkpoint(file := tmp_path / "a.ckpt")
    again = neurofm.FinetuneModule.load_from_checkpoint(file)
    torch.testing.assert_close(chances(again, trials), chances(module, trials))


@pytest.mark.parametrize("wrap", [lambda model: model, neurofm.FinetuneModule])
def test_weights_that_a_plain_loop_has_trained_have_seen_unknown_people(wrap, sides, tmp_path):
    module = wrap(model := neurofm.load_model(NAME))
    batch = neurofm.collate(sides[0])
    nn.functional.cross_entropy(module(batch), batch.target).backward()
    assert not model.seen.unnamed
    torch.optim.Adam(module.parameters(), 1e-5).step()
    saved = neurofm.FinetuneModule(model).save(tmp_path / "a")
    assert neurofm.inspect(saved)["seen"]["unnamed"]


def test_code_that_only_a_head_names_needs_trust_too(conv, simulated, tmp_path, refused):
    config = shutil.copytree(conv, tmp_path / "model") / "config.json"
    values = json.loads(config.read_text())
    values["heads"][0]["recipe"]["steps"] = [{"type": "tests.own_model:Difference"}]
    config.write_text(json.dumps(values))
    assert "names the code" in refused("predict", config.parent, simulated)


def test_a_stream_of_windows_keeps_to_the_part_that_a_forecaster_may_see(simulated):
    def n_streamed(share):
        backbone = neurofm.create_model(SMALL_BFM, overrides={"pretraining.time_split": share})
        return len(list(neurofm.WindowDataset(simulated, model=backbone).stream(0)))

    assert n_streamed(0.4) == pytest.approx(n_streamed(0.8) / 2, rel=0.05)


def test_pretraining_with_nobody_held_out_warns_once(physionet, tmp_path, caplog):
    common = {"data": physionet, "subjects": "S001", "steps": 1, "out": tmp_path}
    neurofm.pretrain(model="neurogpt-tiny", **common)
    assert caplog.text.count("estimated T1, T2") == 1
