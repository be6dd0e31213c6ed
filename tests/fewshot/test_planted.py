"""The objective `planted`."""

import pytest
import torch
from torch.nn import functional

import neurofm
from neurofm.errors import InputError
from neurofm.objectives.planted import Planted
from neurofm.objectives.planting.scene import Head, Scene
from tests.support import SMALL_FEWSHOT, assert_same_run, curves, finish, start, stopped_at, weights


@pytest.fixture(scope="module")
def windows(physionet):
    """Real EEG of people whom fewshot-v1 has not seen."""
    found = neurofm.WindowDataset(physionet, model=neurofm.load_backbone("fewshot-v1"))
    return neurofm.collate([found[number] for number in range(0, 24, 3)])


def test_the_packaged_network_has_skill_and_its_twin_has_none(windows):
    with torch.no_grad():
        trained = Planted(neurofm.load_backbone("fewshot-v1").module).eval().health([windows] * 2)
        untrained = (
            Planted(neurofm.create_model("fewshot-tiny").module).eval().health([windows[:1]])
        )
    assert min(trained.values()) > 0
    assert trained["skill_classical"] > 0.05
    assert abs(untrained["skill_classical"]) < 0.01


def test_no_query_shares_a_sample_with_the_calibration(windows):
    clock = torch.arange(windows.signal.shape[2]).float().expand(2, 1, -1)
    for seed, n_trials in enumerate([2, 20, 300]):
        torch.manual_seed(seed)
        scene = Scene(clock, windows.positions[:2, :1], 128, Head(), 1, [(0, 0, 1)], True)
        last = scene.calibration_noise(n_trials, 400).median(3).values.max()
        half_a_trial = scene.noise[0, 0, 199]
        assert last + half_a_trial < scene.query_noise(16, 400).min()


def test_a_patch_of_cortex_shows_most_above_it():
    sites = functional.normalize(torch.tensor([[[-1, 0, 1], [1, 0, 1], [0, -1, 0.2]]]), dim=2)
    found = Head().potentials(sites, sites, torch.full((1, 3), 0.1), torch.zeros(1, 3, 3))[0]
    assert found.argmax(0).tolist() == [0, 1, 2]


def test_a_run_logs_its_skill_and_resumes_exactly(simulated, tmp_path):
    arguments = {"model": SMALL_FEWSHOT, "data": simulated, "trainer": {"checkpoint_every": 2}}
    neurofm.pretrain(**arguments, out=tmp_path / "whole")
    with stopped_at(2):
        neurofm.pretrain(**arguments, out=tmp_path / "broken")
    neurofm.pretrain(**arguments, out=tmp_path / "broken", resume=True)
    assert_same_run(tmp_path / "whole", tmp_path / "broken")
    logged = curves(tmp_path / "whole").iloc[-1]
    assert logged[["loss_rhythm", "val_skill_classical", "val_skill_evoked"]].notna().all()


@pytest.mark.slow
def test_it_runs_on_two_processes(simulated, tmp_path):
    flags = ["--steps=2", "--pretraining.batch_size=2", "--pretraining.val_windows=2"]
    where = ["--data", simulated, "--out", tmp_path]
    finish(start("pretrain", "--config=fewshot-tiny", *where, *flags, "--trainer.devices=2"))
    outputs = [each for name, each in weights(tmp_path).items() if name.endswith("output.weight")]
    assert [each.any() for each in outputs] == [True] * 3


def test_what_it_cannot_do_is_refused(simulated, windows, tmp_path):
    with pytest.raises(InputError, match="with no labels"):
        neurofm.pretrain(model="fewshot-tiny", data=simulated, task="left-right", out=tmp_path)
    backbone = neurofm.create_model("fewshot-tiny").module
    with pytest.raises(InputError, match="at least 20 s"):
        Planted(backbone)(neurofm.EEGBatch.of(windows.signal[..., :512], sfreq=128))
    with pytest.raises(InputError, match="not sleep"):
        Planted(backbone, kinds=["sleep"])
