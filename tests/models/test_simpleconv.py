from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from neurofm.checkpoints.spec import load_spec
from neurofm.data.batch import EEGBatch
from neurofm.models.convolution import TimeConvolution
from neurofm.models.settings import Finetuning
from neurofm.objectives.supervised import Classification
from neurofm.results.metrics import roc_auc
from neurofm.training.modules import rate_factor
from tests.reference import braindecode_twin
from tests.support import SMALL_CONV, Fitting, classifier, trials_of


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("simpleconv-within", 245_654),
        ("simpleconv-cross", 2_462_246),
        ("simpleconv-cross-head", 3_326_225),
    ],
)
def test_the_papers_parameter_counts(name, count):
    config = load_spec(name).config
    network = classifier(config.network, 22, 80, 4)
    subjects = nn.Linear(network.head.in_features, 9) if config.finetuning.subject_weight else None
    whole = nn.ModuleList([network, subjects])
    assert sum(each.numel() for each in whole.parameters()) == count


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["simpleconv", "simpleconv-within", "simpleconv-cross"])
def test_it_equals_braindecodes_port(name):
    config = load_spec(name).config.network
    ours, x = classifier(config, 22, 80, 4), torch.randn(3, 22, 141)
    theirs = braindecode_twin(ours, config)
    for training in (True, False):
        torch.testing.assert_close(
            ours.train(training)(x), theirs.train(training)(x), rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize(("n_taps", "n_times"), [(8, 241), (8, 3), (15, 100), (6, 104)])
def test_overlap_save_is_the_plain_convolution(n_taps, n_times):
    torch.manual_seed(0)
    layer = TimeConvolution(50, 60, n_taps).double()
    x = torch.randn(600 // n_times + 1, 50, 1, n_times, dtype=torch.float64, requires_grad=True)
    fast, plain = layer.train()(x), layer.eval()(x)
    assert type(fast.grad_fn) is not type(plain.grad_fn)
    torch.testing.assert_close(fast, plain)
    slopes = torch.randn_like(plain)
    torch.testing.assert_close(
        *(torch.autograd.grad(each, (x, layer.weight), slopes) for each in (fast, plain))
    )


def test_the_loss_is_mixups_with_the_subjects_share():
    network, subjects = classifier(load_spec(SMALL_CONV).config.network, 2, 80, 2), nn.Linear(6, 3)
    x, labels = torch.randn(6, 2, 40), torch.tensor([[n % 2, n % 3, 0] for n in range(6)])
    objective = Classification(network, 2, mixup=True, subject_weight=0.2)
    objective.subject_head = subjects
    torch.manual_seed(0)
    found = objective(replace(EEGBatch.of(x), target=labels[:, 0], subject=labels[:, 1]))["loss"]
    torch.manual_seed(0)
    share, partners = torch.rand(()), torch.randperm(6)
    embedded = network.embed(share * x + (1 - share) * x[partners])
    class_loss, subject_loss = (
        functional.cross_entropy(head(embedded), share * hot + (1 - share) * hot[partners])
        for head, hot in (
            (network.head, torch.eye(2)[labels[:, 0]]),
            (subjects, torch.eye(3)[labels[:, 1]]),
        )
    )
    torch.testing.assert_close(found, (class_loss + 0.2 * subject_loss) / 2)


def test_the_rate_steps_down_at_four_fifths():
    schedule = Finetuning(steps=50, warmup=0, decay="step")
    assert [rate_factor(schedule, step) for step in (0, 39, 40, 49)] == [1, 1, 0.1, 0.1]


def test_adapting_takes_batch_norms_statistics_from_the_session_alone():
    network = classifier(load_spec(SMALL_CONV).config.network, 2, 80, 2)
    x = 3 * torch.randn(50, 2, 80) + 1
    network(torch.randn(4, 2, 80))
    network.adapt_batch_norm([x])
    assert (
        network.training,
        network.backbone.stem[1].training,
        network.backbone.stem[1].momentum,
    ) == (
        False,
        False,
        0.1,
    )
    torch.testing.assert_close(network(x), network.train()(x), rtol=0, atol=1e-3)


def test_it_learns_across_subjects_and_tuning_keeps_the_optimisers_state(simulated):
    changes = {"network.width": 16, "finetuning": {"steps": 150, "tune_epochs": 3}}
    fitting = Fitting(SMALL_CONV, trials_of(simulated, "left-right"), changes)
    X, y, estimator = fitting.X[48:], fitting.y[48:], fitting.fit(slice(48))
    assert roc_auc(y, estimator.adapt(X).decide(X).scores) > 0.7
    before = estimator.decide(X).scores
    tuned = estimator.tuned(X, y, fitting.origins(slice(48, None)))
    steps = [
        {float(state["step"]) for state in each._moments.values()} for each in (estimator, tuned)
    ]
    assert steps == [{75}, {78}]  # 50 epochs of 48 trials in batches of 32, then 3 of one batch
    np.testing.assert_array_equal(estimator.decide(X).scores, before)
