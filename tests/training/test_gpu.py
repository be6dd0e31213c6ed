"""What must hold on a GPU. test_no_stalls.py has what can be tested with none."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import neurofm
from neurofm.devices import n_gpus
from neurofm.objectives.choosing import call_objective
from tests.models.test_contract import STEPS, step_of
from tests.support import (
    EIGHT,
    SMALL,
    SMALL_ANYCAP,
    SMALL_BFM,
    SMALL_CONV,
    SMALL_FEWSHOT,
    SMALL_MAE,
    curves,
    stopped_at,
    weights,
)

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not n_gpus(), reason="There is no GPU.")]

DEVICE = torch.device("cuda")
RUNS = {"neurogpt": SMALL, "patch-mae": SMALL_MAE, "anycap": SMALL_ANYCAP, "bfm": SMALL_BFM}
RUNS |= {"fewshot": SMALL_FEWSHOT}
USE_EIGH = ("spdnet", "spdbnnet", "fewshot")  # which waits for its status
each_run = pytest.mark.parametrize("name", RUNS)


def drawn_on_the_cpu(draw):
    """Each device has random numbers of its own."""
    return lambda *sizes, device=None: draw(*sizes).to(device)


@pytest.mark.parametrize(("name", "objective"), STEPS)
def test_a_loss_and_its_gradients_are_those_of_the_cpu(name, objective, monkeypatch):
    module, batch = step_of(name, objective)
    for function in ("rand", "randperm"):
        monkeypatch.setattr(torch, function, drawn_on_the_cpu(getattr(torch, function)))

    def step(device, dtype):
        torch.manual_seed(1)
        twin = copy.deepcopy(module.objective).to(device).eval()
        with torch.autocast(device.type, dtype, enabled=dtype is not None):
            loss = call_objective(twin, batch.to(device))["loss"]
        (64 * loss).backward()  # float16's gradients must be scaled
        gradients = [each.grad.flatten() for each in twin.parameters() if each.grad is not None]
        return loss.item(), torch.cat(gradients).cpu()

    expected, slopes = step(torch.device("cpu"), None)
    for dtype, tolerance in {None: 0.002, torch.float16: 0.02, torch.bfloat16: 0.05}.items():
        loss, gradients = step(DEVICE, dtype)
        assert loss == pytest.approx(expected, rel=tolerance), dtype
        assert (gradients - slopes).norm() < 10 * tolerance * slopes.norm(), dtype


@pytest.mark.parametrize(("name", "objective"), [each for each in STEPS if each[0] not in USE_EIGH])
def test_a_step_never_waits_for_the_device(name, objective):
    module, batch = step_of(name, objective)
    module, pinned = module.to(DEVICE).train(), batch.pin_memory()
    optimizer = module.configure_optimizers()["optimizer"]
    try:
        for mode in ("default", "error"):  # the first step also sets up the optimiser
            torch.cuda.set_sync_debug_mode(mode)
            batch = module.transfer_batch_to_device(pinned, DEVICE, 0)
            module.training_step(batch, 0)["loss"].backward()
            module.configure_gradient_clipping(optimizer)
            optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.fixture(scope="module")
def trained(simulated, tmp_path_factory):
    def run(name, out=None, resume=False, **trainer):
        out = out or tmp_path_factory.mktemp("run")
        trainer = {"precision": "32", "checkpoint_every": 3, **trainer}
        neurofm.pretrain(model=RUNS[name], data=simulated, out=out, trainer=trainer, resume=resume)
        return out

    return run


@each_run
@pytest.mark.parametrize("precision", ["bf16", "16"])
def test_mixed_precision_follows_float32(trained, name, precision):
    mixed = trained(name, precision=precision)
    np.testing.assert_allclose(curves(mixed)["loss"], curves(trained(name))["loss"], rtol=0.2)
    assert pd.read_csv(mixed / "devices.csv")["precision"][0].startswith("mixed")


@each_run
def test_a_resumed_run_ends_as_an_unbroken_one(trained, name, tmp_path):
    with stopped_at(3):
        trained(name, tmp_path)
    resumed, unbroken = trained(name, tmp_path, resume=True), trained(name)
    np.testing.assert_allclose(curves(resumed)["loss"], curves(unbroken)["loss"], rtol=1e-3)
    assert weights(resumed).keys() == weights(unbroken).keys()


@pytest.mark.slow
def test_a_compiled_run_follows_an_eager_one(trained):
    compiled = trained("patch-mae", compile=True)
    eager = trained("patch-mae")
    np.testing.assert_allclose(curves(compiled)["loss"], curves(eager)["loss"], rtol=0.2)


@pytest.mark.parametrize("paradigm", ["p300", "motor-imagery", "ssvep"])
def test_a_decoder_from_one_pass_is_that_of_the_cpu(paradigm):
    X, y = np.random.default_rng(0).normal(0, 20, (24, 8, 200)), ["9", "13"] * 12
    facts = {"paradigm": paradigm, "sfreq": 128, "channels": EIGHT}
    here, there = (
        neurofm.Classifier("fewshot-v1", **facts, device=each).fit(X, y).adapt(X).predict_proba(X)
        for each in (str(DEVICE), "cpu")
    )
    np.testing.assert_allclose(here, there, atol=2e-3)
    np.testing.assert_allclose(here.sum(axis=1), 1, atol=1e-5)


def test_a_benchmark_fits_and_predicts_through_loader_workers(simulated, tmp_path):
    model = SMALL_CONV | {"finetuning": {"steps": 4, "batch_size": 1}}
    run = {"data": simulated, "task": "left-right", "test_subjects": "sim01", "no_controls": True}
    results = neurofm.benchmark(models=[model], **run, trainer={"workers": 1}, out=tmp_path)
    assert results["score"].notna().all()


def test_predictions_are_those_of_the_cpu(new_file):
    here, there = (
        neurofm.predict("anycap-v1", new_file, calibrate="all", device=each).filter(like="p_")
        for each in (str(DEVICE), "cpu")
    )
    np.testing.assert_allclose(here, there, atol=2e-3)
    np.testing.assert_allclose(here.sum(axis=1), 1, atol=1e-5)
