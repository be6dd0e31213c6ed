"""The short cuts of a large study, against the plain way."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import neurofm
from neurofm.baselines import riemann
from neurofm.baselines.linear import Logistic


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("model", ["ts-lr", "fb-ts-lr", "csp-lda"])
def test_folds_that_share_a_pool_give_what_each_gives_alone(
    model, simulated, tmp_path, monkeypatch
):
    calls, covariances = [], riemann.covariances
    monkeypatch.setattr(
        riemann, "covariances", lambda X, k: calls.append(len(X)) or covariances(X, k)
    )

    def predictions(share):
        monkeypatch.setattr("neurofm.evaluation.fitting._POOLED_SHARE", share)
        calls.clear()
        run = {"data": simulated, "task": "left-right", "no_controls": True, "keep_faults": True}
        neurofm.benchmark(models=model, **run, out=tmp_path / str(share))
        return pd.read_csv(tmp_path / f"{share}/predictions.csv"), sum(calls)

    (pooled, n_pooled), (alone, n_alone) = predictions(0.5), predictions(1)
    pd.testing.assert_frame_equal(pooled, alone, atol=1e-4, rtol=0)
    assert (n_pooled, n_alone) == (72 + 72, 3 * 72)  # the scored trials go through it as well


@pytest.mark.parametrize("n_classes", [2, 3])
def test_logistic_regression_on_many_features_reaches_scikit_learns_optimum(n_classes):
    rng, y = np.random.default_rng(0), np.arange(510) % n_classes
    X = rng.normal(size=(510, 600)) + 0.1 * rng.normal(size=(n_classes, 600))[y]
    X[1] = X[0]
    X -= X.mean(axis=0)
    state = Logistic(C=0.5).fit(X, y, None)
    theirs = LogisticRegression(C=0.5, solver="newton-cg", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(state["weights"], theirs.coef_, atol=2e-4)
    np.testing.assert_allclose(state["bias"], theirs.intercept_, atol=2e-3)
