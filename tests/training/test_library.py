"""The public data sets and modules, under a stock Lightning `Trainer`."""

import copy
import re
from collections import Counter
from unittest import mock

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader

import neurofm
from neurofm.data.trial_cache import TrialFile
from neurofm.errors import InputError
from tests.any_cap import MODEL, Net, PatchPower
from tests.support import SMALL_CONV, curves

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
RECIPE = {"sfreq": 100, "scale": 0.05}


def trainer(steps=4, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return lightning.Trainer(max_steps=steps, **quiet | {"enable_checkpointing": False} | options)


def loader(dataset, **options):
    return DataLoader(dataset, batch_size=8, collate_fn=neurofm.collate, **options)


def subjects_seen(model):
    return sorted(set(re.findall(r"sim0\d", str(neurofm.inspect(model)["seen"]))))


@pytest.fixture
def sides(simulated, pretrained):
    recipe = neurofm.load_backbone(pretrained).recipe
    return [
        neurofm.TrialDataset(simulated, "left-right", recipe=recipe, subjects=name)
        for name in ("sim02", "sim03")
    ]


def test_the_designs_example_runs(real_data, physionet):
    """Its lines on `fewshot-v1` are for a model that is yet to come."""
    text = (real_data.parent / "design.md").read_text("utf-8")
    lines = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0].splitlines()
    code = "\n".join(line for line in lines if "fewshot" not in line)
    names = {"neurofm": neurofm}
    exec(code.replace("shards/study", str(physionet)), names)
    assert names["logits"].shape == (1, 2)
    assert isinstance(names["model"], neurofm.Model)


def test_a_trial_says_whose_it_is_and_where_its_electrodes_are(simulated):
    trials = neurofm.TrialDataset(simulated, "left-right", recipe={"channels": ["C3", "C4"]})
    batch = neurofm.collate(list(trials))
    assert batch.signal.shape[:2] == (72, 2)
    assert Counter(batch.subject.tolist()) == dict.fromkeys(range(3), 24)
    assert Counter(batch.session.tolist()) == dict.fromkeys(range(6), 12)
    assert batch.target.tolist() == trials.targets.tolist()
    assert batch.positions[0, :, 0].sign().tolist() == [-1, 1]
    assert trials.subjects == ["sim01", "sim02", "sim03"]


def test_the_test_split_is_left_out_unless_it_is_asked_for(two_labs):
    assert neurofm.WindowDataset(two_labs[0]).subjects == ["sim01", "sim02"]
    assert neurofm.TrialDataset(two_labs[0], "left-right", split="eval").subjects == ["sim03"]


def test_large_trials_are_read_lazily_and_equal_the_cut_ones(simulated, monkeypatch):
    cut = neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE)
    monkeypatch.setattr("neurofm.data.cutting._MOST_BYTES", 0)
    lazy = neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE)
    with mock.patch.object(TrialFile, "read", autospec=True, side_effect=TrialFile.read) as read:
        expected = [cut[index].signal for index in (0, 30, 71)]
        assert not read.called
        found = [lazy[index].signal for index in (0, 30, 71)]
        assert read.call_count == 3
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("workers", [0, 2])
def test_the_stream_gives_each_stored_window_once(simulated_files, tmp_path, workers):
    shards = neurofm.prepare(simulated_files, out=tmp_path, shard_mb=1)
    windows = neurofm.WindowDataset(shards, seconds=2, subjects="sim02")
    length, stored = windows.length, []
    for item in windows.recordings:
        whole = item.store.read(item.number, 0, item.info().n_samples)
        stored += [
            whole[:, at : at + length] for at in range(0, whole.shape[1] - length + 1, length)
        ]
    found = [
        each for batch in loader(windows.stream(), num_workers=workers) for each in batch.signal
    ]
    counts = Counter(each.numpy().tobytes() for each in found)
    assert set(counts.values()) == {1}
    assert len(counts) >= 0.9 * len(stored)  # none spans two segments
    assert set(counts) <= {each.tobytes() for each in stored}


def test_fine_tuning_works_with_lightnings_callbacks_and_loggers(pretrained, sides, tmp_path):
    module = neurofm.FinetuneModule(neurofm.load_backbone(pretrained), 2, "probe-tune")
    best = ModelCheckpoint(tmp_path / "best", monitor="val_loss")
    options = {"logger": CSVLogger(tmp_path), "log_every_n_steps": 1, "enable_checkpointing": True}
    fitter = trainer(
        9, callbacks=[best, EarlyStopping("val_loss"), LearningRateMonitor()], **options
    )
    fitter.fit(module, neurofm.EEGDataModule(*sides, batch_size=8))
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert logged[["train_loss", "val_loss", "val_accuracy"]].count().tolist() == [9, 3, 3]

    saved = module.save(tmp_path / "model")
    assert (
        subjects_seen(saved) == subjects_seen(best.best_model_path) == ["sim01", "sim02", "sim03"]
    )
    assert neurofm.load_backbone(saved).recipe == sides[0].recipe
    with pytest.raises(InputError, match="not empty"):
        module.save(saved)


@pytest.mark.parametrize("strategy", ["encoder", "encoder-gpt", "linear", "probe", "lora"])
def test_a_saved_module_predicts_as_it_did(pretrained, new_file, sides, tmp_path, strategy):
    backbone = neurofm.load_backbone(pretrained)
    module = neurofm.FinetuneModule(backbone, 2, strategy, lr=0.01)
    before = copy.deepcopy(backbone.module.state_dict())
    trainer().fit(module, loader(sides[0], shuffle=True))
    expected = torch.cat(trainer().predict(module, loader(sides[1])))
    found = neurofm.predict(module.save(tmp_path), new_file)
    np.testing.assert_allclose(found[["p_left_hand", "p_right_hand"]], expected[:12], atol=1e-5)
    if strategy != "lora":
        same = all(torch.equal(before[n], each) for n, each in backbone.module.state_dict().items())
        assert same == (strategy in ("linear", "probe"))


def test_ones_own_modules_are_pretrained_fine_tuned_and_saved(simulated, tmp_path):
    windows = neurofm.WindowDataset(simulated, 2, recipe=RECIPE, subjects="sim01")
    held_out = neurofm.WindowDataset(simulated, 2, recipe=RECIPE, subjects="sim02")
    module = neurofm.PretrainModule(PatchPower(Net(width=8)), lr=0.01, decay="cosine")
    fitter = trainer(val_check_interval=2)
    fitter.fit(module, loader(windows, shuffle=True), loader(held_out))
    assert {"val_loss", "val_n_channels", "val_effective_rank"} <= set(fitter.callback_metrics)
    backbone = neurofm.load_backbone(module.save(tmp_path / "pre"), trust_code=True)
    batch = neurofm.collate([windows[0]])
    torch.testing.assert_close(backbone(batch), module.eval().objective.backbone(batch))
    assert (backbone.montage, backbone.recipe.scale) == ("any", 0.05)
    assert subjects_seen(tmp_path / "pre") == ["sim01", "sim02"]

    trials = neurofm.TrialDataset(simulated, "left-right", recipe=backbone.recipe, subjects="sim03")
    for number, start in enumerate([backbone, Net(width=8)]):
        trainer().fit(tuned := neurofm.FinetuneModule(start), neurofm.EEGDataModule(trials))
        assert len(subjects_seen(tuned.save(tmp_path / str(number)))) == [3, 1][number]


def test_a_stock_trainer_resumes_where_it_stopped(simulated, tmp_path):
    windows = neurofm.WindowDataset(simulated, 2, recipe=RECIPE)

    def fit(steps, **options):
        torch.manual_seed(0)
        module = neurofm.PretrainModule(PatchPower(Net(dropout=0)), warmup=0, decay=None)
        (fitter := trainer(steps)).fit(module, neurofm.EEGDataModule(windows), **options)
        return fitter

    fit(3).save_checkpoint(tmp_path / "three.ckpt")
    resumed = fit(6, ckpt_path=tmp_path / "three.ckpt").lightning_module
    torch.testing.assert_close(resumed.state_dict(), fit(6).lightning_module.state_dict())


def test_data_that_the_backbone_cannot_take_are_refused(pretrained, simulated):
    backbone = neurofm.load_backbone(pretrained)
    trials = neurofm.TrialDataset(
        simulated, "left-right", recipe=backbone.recipe.replace(sfreq=200)
    )
    with pytest.raises(InputError, match="takes 250 Hz, and the data set has 200"):
        trainer().fit(neurofm.FinetuneModule(backbone, 2), neurofm.EEGDataModule(trials))
    with pytest.raises(InputError, match="`steps` is for the Trainer"):
        neurofm.FinetuneModule(backbone, 2, steps=3)
    with pytest.raises(InputError, match="recipe is not known"):
        neurofm.FinetuneModule(backbone, 2).save("nowhere")


def test_the_commands_take_callbacks_loggers_modules_and_classes(simulated, tmp_path):
    class Doubled(neurofm.PretrainModule):
        def training_step(self, batch, batch_idx):
            return 2 * super().training_step(batch, batch_idx)["loss"]

    own = {"model": Net, "objective": PatchPower, "data": simulated, "steps": 3}
    own["overrides"] = {"recipe": RECIPE, "network.window_samples": 100}
    model = neurofm.pretrain(**own, out=tmp_path / "plain")
    neurofm.pretrain(**own, out=tmp_path / "doubled", module=Doubled)
    first = [curves(tmp_path / name)["loss"][0] for name in ("plain", "doubled")]
    assert first[1] == pytest.approx(2 * first[0])

    stop = EarlyStopping("val_loss", patience=1, min_delta=9)
    for name, start in (
        ("own", neurofm.load_backbone(model, trust_code=True)),
        ("conv", SMALL_CONV),
    ):
        neurofm.finetune(
            model=start,
            data=simulated,
            task="left-right",
            out=tmp_path / name,
            steps=20,
            val_subjects="sim03",
            overrides={"finetuning.val_every": 2},
            callbacks=[copy.deepcopy(stop), CSVLogger(tmp_path / f"{name}-log")],
        )
        assert len(curves(tmp_path / name)) == 4
        assert "val_loss" in pd.read_csv(next(tmp_path.glob(f"{name}-log/**/metrics.csv")))


def test_weights_that_train_twice_remember_everyone_and_train_again(simulated, tmp_path):
    def trials(name):
        return neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE, subjects=name)

    net, windows = Net(), neurofm.WindowDataset(simulated, 2, recipe=RECIPE, subjects="sim01")
    trainer().fit(neurofm.PretrainModule(PatchPower(net)), loader(windows.stream()))
    (fitter := trainer()).fit(neurofm.FinetuneModule(net, 2, "probe"), loader(trials("sim02")))
    fitter.save_checkpoint(tmp_path / "probe.ckpt")
    before = net.places.weight.clone()
    trainer().fit(module := neurofm.FinetuneModule(net, 2, "encoder"), loader(trials("sim03")))
    assert not torch.equal(net.places.weight, before)
    assert len(subjects_seen(module.save(tmp_path / "again"))) == 3
    assert "test_accuracy" in trainer().test(module, loader(trials("sim01")), verbose=False)[0]

    module, last = neurofm.FinetuneModule(Net(), 2, "probe"), neurofm.EEGDataModule(trials("sim03"))
    trainer(6).fit(module, last, ckpt_path=tmp_path / "probe.ckpt")
    assert len(subjects_seen(module.save(tmp_path / "resumed"))) == 3


@pytest.mark.parametrize(
    ("task", "recipe", "cause"),
    [
        (
            {"paradigm": "p300", "classes": {"r": "right_hand", "l": "left_hand"}},
            {},
            "the classes left_hand, right_hand, not r, l",
        ),
        ("left-right", {"sfreq": 50}, "sfreq: 100.0, not 50.0"),
    ],
)
def test_validation_data_must_be_like_the_training_data(simulated, task, recipe, cause):
    train = neurofm.TrialDataset(simulated, "left-right", recipe=RECIPE)
    val = neurofm.TrialDataset(simulated, task, recipe=RECIPE | recipe)
    with pytest.raises(InputError, match=cause):
        trainer().fit(neurofm.FinetuneModule(Net(), 2), loader(train), loader(val))


def test_a_network_of_single_channels_gets_their_positions(simulated, new_file, tmp_path):
    model = MODEL | {"network": MODEL["network"] | {"montage": "single"}}
    saved = neurofm.pretrain(model=model, data=simulated, out=tmp_path, steps=2)
    found = neurofm.embed(saved, new_file, step=20, trust_code=True).filter(regex=r"^e\d")
    assert found.notna().all(axis=None)
    assert found.std().all()
