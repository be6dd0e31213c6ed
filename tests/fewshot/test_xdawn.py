"""The second decoder of evoked responses."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.models.fewshot.xdawn import Xdawn, _ridge, _spread
from tests.support import EIGHT


def some_trials(n_trials=30, n_chans=8, n_classes=3):
    torch.manual_seed(0)
    members = torch.eye(n_classes)[torch.arange(n_trials) % n_classes]
    responses = torch.einsum("nk,kct->nct", members, torch.randn(n_classes, n_chans, 103))
    return torch.randn(n_trials, n_chans, 103) + 0.3 * responses, members


def fitted(trials, members, other_logits):
    decoder = Xdawn(members.shape[1], *trials.shape[1:], 128)
    decoder.fit(decoder.reduce(trials), members, other_logits)
    return decoder


def test_its_ridge_and_left_out_outputs_are_scikit_learns():
    rng, labels = np.random.default_rng(0), np.arange(20) % 4 == 0
    vectors, members = rng.normal(size=(20, 30)), np.eye(2)[labels.astype(int)]
    weights, left_out = _ridge(torch.tensor(vectors), torch.tensor(members))
    counts = np.where(labels, 2, 2 / 3)
    centred = vectors - np.average(vectors, 0, counts)
    ridge = Ridge(np.average((centred**2).sum(1), weights=counts), fit_intercept=False)
    np.testing.assert_allclose(weights.T, ridge.fit(centred, members - 0.5, counts).coef_)
    ridge.fit(centred[1:], members[1:] - 0.5, counts[1:])
    np.testing.assert_allclose(left_out[:1], ridge.predict(centred[:1]))


def test_it_depends_on_no_order_unit_or_offset():
    trials, members = some_trials()
    other = torch.randn(members.shape)
    expected = fitted(trials, members, other)(trials)
    for changed in (trials[:, torch.randperm(8)], 1000 * trials, trials + 5):
        found = fitted(changed, members, other)(changed)
        torch.testing.assert_close(found, expected, atol=5e-3, rtol=5e-3)
    found = fitted(trials, members.flip(1), other.flip(1))(trials).flip(1)
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=5e-3)


def test_on_new_trials_it_is_about_as_sure_as_the_other_decoder():
    trials, members = some_trials(600)
    other = 0.2 * torch.randn(300, 3)
    logits = fitted(trials[:300], members[:300], other)(trials[300:])
    assert _spread(logits, members[300:]) == pytest.approx(0.2, rel=0.25)


@pytest.mark.parametrize(("n_chans", "n_classes"), [(1, 2), (2, 8), (128, 3)])
def test_it_takes_any_cap_and_one_trial_a_class(n_chans, n_classes):
    trials, members = some_trials(n_classes, n_chans, n_classes)
    trials[:, 1:2] = 0
    assert fitted(trials, members, members)(trials).isfinite().all()


def classifier():
    facts = {"sfreq": 128, "channels": EIGHT, "filtered": True, "keep_faults": True}
    return neurofm.Classifier("fewshot-v1", paradigm="p300", **facts)


def test_fewshot_finds_a_change_of_power_that_is_not_locked_to_the_event():
    X, y = np.random.default_rng(0).normal(0, 10, (200, 8, 103)), np.arange(200) % 2
    X[y == 1, :4] *= 1.3
    chances = classifier().fit(X[:80], y[:80]).predict_proba(X[80:])
    assert roc_auc_score(y[80:], chances[:, 1]) > 0.75


def test_fewshot_takes_more_classes_than_there_are_filters():
    trials, members = some_trials(180, n_classes=9)
    X, y = 10 * trials.numpy(), members.argmax(1).numpy()
    assert classifier().fit(X[:90], y[:90]).score(X[90:], y[90:]) > 0.4  # chance is 0.11
