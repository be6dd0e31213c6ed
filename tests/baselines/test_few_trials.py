"""The classical decoders for few trials, against their authors' forms and plain ones."""

import numpy as np
import pytest
from pyriemann.geometry.mean import mean_riemann
from pyriemann.tangentspace import TangentSpace
from scipy.linalg import subspace_angles
from toeplitzlda.classification import ToeplitzLDA as AuthorsLDA

import neurofm
from neurofm.baselines.riemann import Tangent
from neurofm.baselines.ssvep import FilterBankCCA
from neurofm.baselines.toeplitz import ToeplitzLDA
from neurofm.signal.covariance import covariances
from neurofm.signal.trial_info import TrialInfo


@pytest.mark.parametrize("n_trials", [40, 400])
def test_toeplitz_lda_has_its_authors_weights(real_trials, n_trials):
    trials = neurofm.TrialDataset(*real_trials("muse-p300"), recipe={"band": [1, 9], "sfreq": 20})
    X = np.stack([trials[row].signal for row in range(n_trials)]).astype(float)
    y = trials.targets[:n_trials]
    theirs = AuthorsLDA(n_channels=X.shape[1])
    theirs.fit(X.mT.reshape(len(X), -1), y)
    weights = ToeplitzLDA().fit(X, y, trials.info)["weights"]
    np.testing.assert_allclose(weights.mT.reshape(2, -1), theirs.coef_, atol=1e-6)


def test_toeplitz_lda_learns_a_new_noise_from_unlabelled_trials():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    X = rng.normal(size=(400, 2, 8)) + y[:, None, None]
    X[100:, 1] += 10 * rng.normal(size=(300, 8))  # an electrode comes loose
    step = ToeplitzLDA()
    fitted = step.fit(X[:100], y[:100], None)
    before, after = (
        np.mean(step.apply(state, X[100:], None).argmax(1) == y[100:])
        for state in (fitted, step.adapted(fitted, X[100:], None))
    )
    assert before < 0.7
    assert after > 0.85


def test_a_bank_has_a_tangent_space_for_each_band():
    X = covariances(np.random.default_rng(0).normal(size=(30, 3, 4, 40)))
    state, vectors = Tangent().fit_apply(X[:20], None, None)
    theirs = [TangentSpace().fit(X[:20, band]) for band in range(3)]
    expected = np.hstack([each.transform(X[:, band]) for band, each in enumerate(theirs)])
    np.testing.assert_allclose(vectors, expected[:20], atol=1e-4)
    np.testing.assert_allclose(Tangent().apply(state, X, None), expected, atol=1e-4)
    moved = Tangent().adapted(state, 8 * X[:10], None)["reference"]
    expected = mean_riemann(np.concatenate([X[:20, 1], 8 * X[:10, 1]]))
    np.testing.assert_allclose(moved[1], expected, atol=0.01)


def test_fbcca_is_a_weighted_sum_of_squared_correlations():
    info = TrialInfo(("O1", "O2"), 100, 150, ("9", "12"), "ssvep", n_bands=2)
    X, y = np.random.default_rng(0).normal(size=(8, 4, 150)), np.arange(8) % 2

    def correlation(signal, hertz):
        phases = 2 * np.pi * hertz * np.outer(np.arange(150) / 100, [1, 2, 3])
        both = signal.T, np.hstack([np.sin(phases), np.cos(phases)])
        return np.cos(subspace_angles(*(each - each.mean(0) for each in both)).min())

    weights = np.array([1.25, 2**-1.25 + 0.25])
    squares = [[[correlation(x[b : b + 2], f) ** 2 for b in (0, 2)] for f in (9, 12)] for x in X]
    sums = np.array(squares) @ weights / weights.sum()
    usual = [sums[y == 1, 0].mean(), sums[y == 0, 1].mean()]
    step = FilterBankCCA()
    np.testing.assert_allclose(step.apply(step.fit(X, y, info), X, info), 10 * (sums - usual))
