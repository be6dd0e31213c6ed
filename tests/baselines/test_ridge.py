import numpy as np
import pytest
from sklearn import linear_model

from neurofm.baselines.linear import Ridge


@pytest.mark.parametrize("n_features", [3, 200])
def test_a_search_scores_each_penalty_as_scikit_learn_does(n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, n_features)).repeat(2, axis=0) + 5  # as windows of recordings are
    y = 40 + X[:, 0] + rng.normal(size=60)
    train, test, alphas = np.arange(40), np.arange(40, 60), (0.1, 10, 10_000)
    found = Ridge.held_out_scores([Ridge(alpha=each) for each in alphas], X, y, (train, test), None)
    for alpha, scores in zip(alphas, found, strict=True):
        expected = linear_model.Ridge(alpha).fit(X[train], y[train]).predict(X[test])
        np.testing.assert_allclose(scores, expected[:, None], rtol=1e-9)
