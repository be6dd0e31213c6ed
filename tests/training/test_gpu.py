"""What must hold on a GPU. With none, the same code runs on the CPU."""

import copy
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch

import neurofm
from neurofm.data.transforms import TRANSFORMS, BatchFacts, load_transform
from neurofm.devices import choose_device
from neurofm.errors import InputError
from neurofm.objectives.choosing import call_objective
from neurofm.training.diagnosis import example_step
from neurofm.training.throughput import without_values
from tests.models.test_contract import PAIRS, SMALL_ONES
from tests.support import (
    EIGHT,
    SMALL,
    SMALL_ANYCAP,
    SMALL_BFM,
    SMALL_FEWSHOT,
    SMALL_MAE,
    curves,
    stopped_at,
    weights,
)

pytestmark = pytest.mark.gpu

DEVICE = choose_device()
ON_GPU = DEVICE.type == "cuda"
STEPS = [*PAIRS, *((name, "supervised") for name in ("spdnet", "spdbnnet", "cvep-cnn"))]
STEPS += [("fewshot", "planted")]
SPECS = SMALL_ONES | {"fewshot": SMALL_FEWSHOT}
RUNS = {"neurogpt": SMALL, "patch-mae": SMALL_MAE, "anycap": SMALL_ANYCAP, "bfm": SMALL_BFM}
RUNS |= {"fewshot": SMALL_FEWSHOT}
each_run = pytest.mark.parametrize("name", RUNS if ON_GPU else ["patch-mae"])


def step_of(name, objective):
    torch.manual_seed(0)
    return example_step(SPECS.get(name, name), objective)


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


@pytest.mark.parametrize(("name", "objective"), STEPS)
def test_a_step_never_waits_for_the_device(name, objective):
    """Tensors with no values stand in for a GPU: reading one fails, as does one left on the CPU."""
    module, batch = step_of(name, objective)
    without_values(module).train().training_step(batch.to("meta"), 0)["loss"].backward()
    if ON_GPU and name not in ("spdnet", "spdbnnet", "fewshot"):  # `eigh` waits for its status
        module, batch = module.to(DEVICE).train(), batch.to(DEVICE)
        optimizer = module.configure_optimizers()["optimizer"]
        try:
            for mode in ("default", "error"):  # the first step also sets up the optimiser
                torch.cuda.set_sync_debug_mode(mode)
                module.training_step(batch, 0)["loss"].backward()
                module.configure_gradient_clipping(optimizer)
                optimizer.step()
        finally:
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_reads_no_value_and_leaves_none_to_be_read(name):
    _, batch = step_of("anycap", "supervised")
    batch.mixing = torch.eye(8).expand(4, -1, -1)
    always = {"share": 1} if name in ("sub-cap", "self-align", "crop") else {}
    transform = load_transform(
        {"type": name, **always, **({"seconds": 1} if name == "crop" else {})}
    )
    assert not transform(batch.to("meta"), BatchFacts(True, [("left", "right")])).is_padded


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
    if precision == "16" and not ON_GPU:
        with pytest.raises(InputError, match="needs a GPU"):
            trained(name, precision=precision)
        return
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
    """On a CPU the real compiler takes minutes, so there the graph is only traced."""
    with nullcontext() if ON_GPU else torch.compiler.set_stance(force_backend="eager"):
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


def test_predictions_are_those_of_the_cpu(new_file):
    here, there = (
        neurofm.predict("anycap-v1", new_file, calibrate="all", device=each).filter(like="p_")
        for each in (str(DEVICE), "cpu")
    )
    np.testing.assert_allclose(here, there, atol=2e-3)
    np.testing.assert_allclose(here.sum(axis=1), 1, atol=1e-5)
