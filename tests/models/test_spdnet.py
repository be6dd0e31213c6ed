import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from spd_learn.modules import SPDBatchNormMean

import neurofm
from neurofm.data.batch import EEGBatch
from neurofm.data.codes import code_bits
from neurofm.errors import InputError
from neurofm.models.networks.spdnet import BatchNorm, SPDNetConfig
from neurofm.models.settings import Stopping
from neurofm.results.metrics import accuracy
from tests.support import Fitting, classifier, trials_of

NORMS = [None, "shared", "subject", "session"]
ORIGINS = torch.tensor([[0, 0], [0, 1], [1, 2], [1, 2]])


def batch_of(covariances, origins):
    return replace(EEGBatch.of(covariances), subject=origins[:, 0], session=origins[:, 1])


def network(batch_norm, size=4):
    torch.manual_seed(0)
    return classifier(
        SPDNetConfig(type="spdnet", widths=(3, 3, 2), batch_norm=batch_norm), size, 9, 2
    )


@pytest.mark.parametrize("batch_norm", NORMS[:2])
def test_gradients_are_right(batch_norm):
    """In evaluation, since training holds a batch's mean constant, as Brooks et al. do."""
    net = network(batch_norm).double()
    x = torch.randn(2, 4, 8, dtype=torch.double, requires_grad=True)
    net(x @ x.mT)
    names, weights = zip(*net.eval().named_parameters(), strict=True)
    weights = [(each + 0.1 * torch.randn_like(each)).detach().requires_grad_() for each in weights]

    def output(x, *weights):
        return torch.func.functional_call(net, dict(zip(names, weights, strict=True)), x @ x.mT)

    assert torch.autograd.gradcheck(output, (x, *weights), atol=1e-5)


@pytest.mark.parametrize("batch_norm", NORMS[:2])
def test_it_equals_spd_learns_own_layers(batch_norm):
    ours, x = network(batch_norm).double(), torch.randn(4, 4, 8, dtype=torch.double)
    for weight in ours.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    theirs, x = copy.deepcopy(ours), x @ x.mT
    logits = ours(batch_of(x, ORIGINS))
    for layer in theirs.backbone.layers:
        x = layer.rectify(layer.bimap((x + x.mT) / 2))
        x = SPDBatchNormMean.forward(layer.norm, x) if layer.norm else x
    torch.testing.assert_close(logits, expected := theirs.head(theirs.backbone.logarithm(x)))
    (logits.square().sum() + expected.square().sum()).backward()
    torch.testing.assert_close(*([w.grad for w in each.parameters()] for each in (ours, theirs)))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("batch_norm", NORMS)
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [torch.eye(4), torch.ones(4, 4), torch.zeros(4, 4)],
    ids=["repeated", "singular", "zero"],
)
def test_it_stays_finite(batch_norm, mixed, matrix):
    net = network(batch_norm)
    with torch.autocast("cpu", torch.bfloat16, enabled=mixed):
        logits = net(batch_of(matrix.expand(4, 4, 4), ORIGINS))
    logits.float().square().sum().backward()
    assert all(
        each.isfinite().all() for each in (logits, *(weight.grad for weight in net.parameters()))
    )


def test_weights_stay_on_their_manifolds():
    net, x = network("shared"), torch.randn(4, 4, 9)
    optimizer, first = (
        torch.optim.Adam(net.parameters(), 0.1),
        net.backbone.layers[0].bimap.weight.clone(),
    )
    for _ in range(20):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(x @ x.mT), ORIGINS[:, 0]).backward()
        optimizer.step()
    assert (net.backbone.layers[0].bimap.weight - first).abs().max() > 0.1
    for layer in net.backbone.layers:
        weight = layer.bimap.weight[0]
        torch.testing.assert_close(weight.T @ weight, torch.eye(weight.shape[1]), atol=1e-5, rtol=0)
        assert torch.linalg.eigvalsh(layer.norm.bias).min() > 0


def test_batch_norm_by_subject_takes_out_a_subjects_own_scale():
    x, origins = torch.randn(30, 4, 20), torch.arange(60)[:, None].expand(-1, 2) // 30
    both = torch.cat([x @ x.mT, 20 * x @ x.mT])
    gaps = [
        torch.sub(*network(norm).embed(batch_of(both, origins)).chunk(2)).abs().max()
        for norm in ("shared", "subject")
    ]
    assert gaps[0] > 2 > 0.01 > gaps[1]


@pytest.mark.parametrize(("covariance", "size"), [("auto", 28), ("augmented", 84)])
def test_it_takes_plain_or_augmented_covariances_and_learns(simulated, covariance, size):
    changes = {
        "network": {"covariance": covariance, "widths": [8]},
        "finetuning": {"steps": 60, "lr": 0.02},
    }
    fitting = Fitting("spdnet", trials_of(simulated, "left-right", "sim01"), changes)
    estimator = fitting.fit()
    assert estimator.arrays()["whitener"].shape == (size, size)
    assert accuracy(fitting.y, estimator.decide(fitting.X).scores) > 0.9


def test_frames_are_balanced_in_training_alone_and_none_leaves_its_trial(bursts):
    fitting = Fitting("cvep-lda", trials_of(bursts, "cvep", "sim01"))
    frames = fitting.fit(slice(8)).frames
    trials, chosen = frames.balanced(fitting.y, seed=0)
    bits = frames.bits[fitting.y]
    assert bits.mean() < 0.25
    assert np.bincount(bits[trials, chosen]).tolist() == [bits.sum()] * 2
    windows = frames.windows(fitting.X[:2])
    assert windows.shape == (2 * 118, 12, 60)  # 132 frames, less the 14 that would run past the end
    np.testing.assert_array_equal(windows[117], fitting.X[0, :, -60:])
    scores = np.random.default_rng(0).normal(size=(118, 2))
    guess = 1 / (1 + np.exp(scores[:, 0] - scores[:, 1]))
    expected = 118**0.5 * np.corrcoef(guess, frames.bits)[0, 1:]
    np.testing.assert_allclose(frames.decide(scores, Stopping())[0], expected)


@pytest.mark.usefixtures("no_figures")
def test_stopping_early_is_quicker_and_as_right_on_burst_codes(bursts, tmp_path):
    early = {"base": "cvep-lda", "name": "early", "stopping": {"margin": 3}}
    results = neurofm.benchmark(
        models=["cvep-lda", early],
        data=bursts,
        task="cvep",
        protocol="first-sessions",
        out=tmp_path,
    )
    print(means := results.groupby("model")[["score", "decision_seconds", "itr"]].mean())
    assert (means["score"] > 0.9).all()
    assert (
        means["decision_seconds"]["early"]
        < 1.7
        < means["decision_seconds"]["cvep-lda"]
        == pytest.approx(2.2)
    )
    assert means["itr"].idxmax() == "early"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("cvep-lda", None), ("spdnet", 300), ("cvep-cnn", 200)]
)
def test_twenty_real_codes_are_decoded(real_trials, name, steps):
    fitting = Fitting(
        name, trials_of(*real_trials("thielen2021"), "01"), steps and {"finetuning.steps": steps}
    )
    found = accuracy(fitting.y[80:], fitting.fit(slice(40)).decide(fitting.X[80:]).scores)
    print(found)
    assert found >= 0.8


def test_codes_may_be_counted_from_one_and_must_be_there(tmp_path):
    codes = np.array([[0, 0, 1, 1], [1, 1, 0, 0]])
    X = np.random.default_rng(0).normal(size=(4, 2, 120))
    for name, more in (("with", {"V": codes}), ("without", {})):
        np.savez(tmp_path / f"{name}.npz", X=X, y=[1, 2, 1, 2], fs=120, **more)
    shards = [
        neurofm.prepare(tmp_path / f"{n}.npz", out=tmp_path.with_name(f"codes-{n}"))
        for n in ("with", "without")
    ]
    assert code_bits(trials_of(shards[0], "cvep")).tolist() == [[0, 1] * 30, [1, 0] * 30]
    with pytest.raises(InputError, match="has no c-VEP codes"):
        code_bits(trials_of(shards[1], "cvep"))


def test_batch_norm_by_session_has_right_gradients_and_centres_each_session():
    torch.manual_seed(0)
    norm, sessions = BatchNorm(3, "session").double(), torch.arange(400)[:, None].expand(-1, 2) % 2
    signals = torch.randn(400, 3, 200, dtype=torch.double)
    x = signals @ signals.mT / 200 * (1 + 9 * sessions[:, :1, None])
    for own in (norm(x, sessions)[sessions[:, 1] == n] for n in (0, 1)):
        torch.testing.assert_close(own.mean(0), torch.eye(3).double(), atol=0.05, rtol=0)
    ((name, bias),) = norm.named_parameters()

    def output(bias):  # the means count as constants, so only the bias has a true gradient
        return torch.func.functional_call(norm, {name: bias}, (x[:4], sessions[:4]))

    assert torch.autograd.gradcheck(
        output, (bias + 0.1 * torch.randn_like(bias)).detach().requires_grad_(), atol=1e-5
    )
