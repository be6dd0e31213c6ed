import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.covariance import covariances as their_covariances
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space

from neurofm.preprocessing.alignment import Alignment
from neurofm.signal.covariance import covariances
from neurofm.signal.geometry import chart_at, chart_at_mean
from neurofm.signal.recipe import Recipe
from neurofm.signal.temporal import CausalFilter, temporal_filter
from tests.support import noise


def trials(n_trials=20, n_chans=6, n_times=50, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(n_trials, n_chans, n_times)) * rng.lognormal(
        0, spread, (n_trials, n_chans, 1)
    )
    return (
        rng.normal(size=(n_chans, n_chans)) + 0.3 * rng.normal(size=(n_trials, n_chans, n_chans))
    ) @ sources


@pytest.mark.parametrize(
    ("ours", "theirs"), [("oas", "oas"), ("ledoit-wolf", "lwf"), ("sample", "scm")]
)
@pytest.mark.parametrize("n_times", [4, 50])
def test_covariances_equal_pyriemanns(ours, theirs, n_times):
    X = trials(n_times=n_times)
    np.testing.assert_allclose(
        covariances(X, ours), their_covariances(X, theirs), rtol=1e-7, atol=1e-7
    )


@pytest.mark.parametrize("spread", [0.1, 1, 2])
def test_the_mean_and_its_vectors_equal_pyriemanns(spread):
    matrices = covariances(trials(spread=spread))
    chart, mean = chart_at_mean(matrices), mean_riemann(matrices, maxiter=500)
    np.testing.assert_allclose(chart.point, mean, atol=1e-5 * np.abs(mean).max())
    np.testing.assert_allclose(chart.vectors, tangent_space(matrices, mean), atol=1e-5)


def test_the_last_step_gives_the_vectors_of_a_new_decomposition():
    matrices = covariances(trials())
    nearby = 0.99 * mean_riemann(matrices) + 0.01 * mean_riemann(matrices[:10])
    chart = chart_at_mean(matrices, start=(start := chart_at(nearby, matrices)))
    assert chart.logs is start.logs
    assert np.abs(chart.vectors - start.vectors).max() > 1e-3
    exact = chart_at(chart.point, matrices).vectors
    np.testing.assert_allclose(chart.vectors, exact, atol=1e-5)
    np.testing.assert_allclose(exact.mean(axis=0), 0, atol=1e-5)


@pytest.mark.parametrize("spread", [0.3, 1.5])
def test_a_sample_of_many_matrices_steers_to_the_mean_of_them_all(spread):
    gains = np.exp(2 * np.eye(6)[np.arange(1200) % 4])[..., None]  # four classes take turns
    matrices = covariances(gains * trials(1200, spread=spread))
    start = chart_at_mean(matrices).take(slice(1100))
    chart, mean = chart_at_mean(matrices[:1100], start=start), mean_riemann(matrices[:1100])
    np.testing.assert_allclose(chart.point, mean, atol=1e-5 * np.abs(mean).max())
    np.testing.assert_allclose(chart.vectors, tangent_space(matrices[:1100], mean), atol=1e-4)


def test_a_mean_is_of_its_rows_alone_wherever_it_starts():
    matrices, rows = covariances(trials()), np.arange(0, 20, 3)
    chart = chart_at_mean(matrices, rows, chart_at(matrices[1], matrices))
    np.testing.assert_allclose(chart.point, chart_at_mean(matrices[rows]).point, atol=1e-5)


@pytest.mark.parametrize("method", ["euclidean", "riemann"])
def test_alignment_takes_the_mean_covariance_to_the_identity(method):
    X = trials(n_times=5000, spread=0.2)
    aligned = covariances(Alignment(method=method).estimate(X)(X), "sample")
    mean = aligned.mean(axis=0) if method == "euclidean" else mean_riemann(aligned)
    np.testing.assert_allclose(mean, np.eye(6), atol=0.05)


def test_alignment_does_not_blow_up_an_empty_direction():
    X = trials().astype(np.float32)
    X -= X.mean(axis=1, keepdims=True)
    aligned = Alignment(method="euclidean", zscore=True).estimate(X)(X)
    np.testing.assert_allclose(aligned.std(axis=(0, 2)), 1, rtol=1e-4)
    assert np.linalg.matrix_rank(np.hstack(list(aligned)), tol=1e-2) == 5


@given(st.sampled_from([40, 70, 100, 250]), st.lists(st.integers(1, 999), unique=True, max_size=30))
def test_a_causal_filter_gives_the_same_however_the_signal_is_cut(rate, cuts):
    signal = noise(2, 1000) + 500
    plan = temporal_filter(Recipe(band=(1, 15), filter="causal", sfreq=rate), 100, None)
    whole, running = plan(lambda a, b: signal[:, a:b], 1000, 0, 10 * rate), CausalFilter(plan)
    pieces = [running(piece) for piece in np.split(signal, sorted(cuts), axis=1)]
    np.testing.assert_allclose(np.hstack(pieces), whole, atol=1e-4)
    np.testing.assert_allclose(
        plan(lambda a, b: signal[:, a:b], 1000, 9 * rate, 10 * rate),
        whole[:, 9 * rate :],
        atol=1e-3,
    )


@pytest.mark.parametrize("rate", [40, 250])
def test_causal_resampling_only_delays_a_slow_wave(rate):
    wave = np.sin(2 * np.pi * 5 * np.arange(1000) / 100)[None] + 100
    output = CausalFilter(temporal_filter(Recipe(filter="causal", sfreq=rate), 100, None))(wave)
    time = np.arange(10 * rate) / rate - 4 / min(rate, 100)
    np.testing.assert_allclose(
        output[0, rate:], np.sin(2 * np.pi * 5 * time[rate:]) + 100, atol=0.01
    )
