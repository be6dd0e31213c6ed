import numpy as np
import pytest
from sklearn.svm import SVC

from neurofm.baselines.svm import SVM


@pytest.mark.parametrize("n_features", [3, 200], ids=["overlapping", "separable"])
def test_a_search_scores_each_setting_as_svc_does(n_features):
    y = np.arange(60) % 2
    X = np.random.default_rng(0).normal(size=(60, n_features)) + 0.3 * y[:, None]
    train, test = np.arange(40), np.arange(40, 60)
    settings = [{"C": C, "kernel": each} for C in (50, 0.001, 0.5, 5) for each in ("rbf", "linear")]
    found = SVM.held_out_scores([SVM(**each) for each in settings], X, y, (train, test), None)
    for each, scores in zip(settings, found, strict=True):
        expected = SVC(**each).fit(X[train], y[train]).decision_function(X[test])
        np.testing.assert_allclose(scores[:, 1] - scores[:, 0], expected, atol=0.02)
