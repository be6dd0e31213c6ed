"""What every classical pipeline must do, whatever the input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import neurofm
from neurofm.baselines.mdop import delays
from neurofm.baselines.sharing import clock, next_pipeline, shared, sharing
from neurofm.baselines.step import inner_splits
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import presets, resolve
from neurofm.errors import InputError
from neurofm.signal.trial_info import TrialOrigins
from tests.support import EIGHT, TEN_TWENTY

PIPELINES = {name: resolve("model", name).get("pipeline") for name in presets("model")}
CLASSICAL = [name for name, steps in PIPELINES.items() if steps and "ridge" not in steps]
SMALL_GRIDS = {
    "acm-ts-svm": {"pipeline.covariance": {"order": [1, 2], "lag": 2}},
    "acm-mdm": {"pipeline.covariance": {"order": [1, 2], "lag": 2}},
    "atm-svm": {"pipeline.avalanches": {"threshold": [1, 2], "duration": 2}},
    "ts-el": {"pipeline.logistic.l1_ratio": 0.3},
}


def paradigm_of(name):
    return next(
        iter(load_spec(name).config.suited_paradigms),
        "ssvep" if "ssvep" in name else "motor-imagery",
    )


def signals(n_chans=6, n_times=128, n_classes=2, seed=0, sfreq=128, name=None):
    """Each class has a phase-locked wave of its own frequency, on a channel of its own."""
    rng, y = np.random.default_rng(seed), np.arange(24 * n_classes) % n_classes
    X = rng.normal(size=(len(y), n_chans, n_times))
    hertz, time = 13 + 8 * y[:, None], np.arange(n_times) / sfreq
    if name == "toeplitz-lda":  # which sees only slow waves
        hertz = hertz / 4
    X[np.arange(len(y)), y] += 6 * np.sin(2 * np.pi * hertz * time) * np.hanning(n_times) ** 4
    return 10 * X, (13 + 8 * y).astype(str)


def chances(name, X, y, **overrides):
    changes = SMALL_GRIDS.get(name, {}) | overrides
    model = neurofm.Classifier(name, paradigm=paradigm_of(name), sfreq=128, overrides=changes)
    half = len(y) // 2
    return model.fit(X[:half], y[:half]).predict_proba(X[half:]), model.classes_ == y[half:, None]


def accuracy(found):
    assert np.isfinite(found[0]).all()
    return found[1][np.arange(len(found[0])), found[0].argmax(axis=1)].mean()


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "sfreq"), [(EIGHT[:6], 128), (TEN_TWENTY[:4], 200)])
@pytest.mark.parametrize("name", CLASSICAL)
def test_it_is_saved_as_arrays_and_predicts_the_same(name, channels, sfreq, tmp_path, pinned):
    n_classes = 2 + (paradigm_of(name) != "cvep")
    X, y = signals(len(channels), sfreq, n_classes, sfreq=sfreq, name=name)
    facts = {"paradigm": paradigm_of(name), "sfreq": sfreq, "channels": channels}
    model = neurofm.Classifier(name, overrides=SMALL_GRIDS.get(name), **facts)
    loaded = neurofm.Classifier.load(model.fit(X[:36], y[:36]).save(tmp_path / "model"))
    loaded.set_params(sfreq=sfreq)
    np.testing.assert_allclose(loaded.predict_proba(X), model.predict_proba(X), atol=1e-12)
    assert loaded.score(X[36:], y[36:]) > 0.8
    pinned(model.predict_proba(X[36:39])[:, 0])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CLASSICAL)
def test_rank_deficient_input_gives_sensible_results(name):
    X, y = signals(n_chans=8, name=name)
    X[:, 5] = X[:, 4]
    X[:, :7] -= X[:, :7].mean(axis=1, keepdims=True)
    X[:, 7] = 0
    assert accuracy(chances(name, X, y)) > 0.8


@pytest.mark.parametrize("estimator", ["oas", "ledoit-wolf", "sample"])
@pytest.mark.parametrize("name", ["csp-lda", "mdm", "fgmdm", "ts-lr"])
def test_more_channels_than_samples(name, estimator):
    X, y = signals(n_chans=40, n_times=32)
    found = accuracy(
        chances(name, X, y, **{"pipeline.covariance.estimator": estimator, "bands": None})
    )
    assert found > 0.6 or estimator == "sample"  # which is singular, and need only stay finite


@pytest.mark.parametrize("name", [name for name in CLASSICAL if name != "trcsp-lda"])
def test_neither_the_channels_order_nor_their_scale_matters(name):
    X, y = signals()
    plain, changed = (
        chances(name, each, y)[0] for each in (X, 2.0**-20 * X[:, [3, 0, 5, 1, 4, 2]])
    )
    np.testing.assert_allclose(changed, plain, atol=0.02)


@settings(max_examples=10)
@given(st.sampled_from(["csp-lda", "mdm", "ts-lr", "acm-mdm"]), st.integers(0, 1000))
def test_no_invertible_mixing_matters_to_the_geometry(name, seed):
    X, y = signals(seed=seed)
    mixing = np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0] * np.geomspace(
        0.2, 5, 6
    )
    X += 30 * np.random.default_rng(seed + 1).normal(size=X.shape)  # so that no probability is 1
    plain, mixed = (
        chances(name, each, y, **{"pipeline.covariance.estimator": "sample"})[0]
        for each in (X, mixing @ X)
    )
    np.testing.assert_allclose(mixed, plain, atol=5e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_volts_and_microvolts_give_the_same_score(tmp_path):
    (X, y), scores = signals(), []
    for unit, scale in (("uV", 1), ("V", 1e-6)):
        (folder := tmp_path / unit).mkdir()
        np.savez(
            folder / "a.npz",
            X=scale * (X + 40 * np.random.default_rng(1).normal(size=X.shape)),
            y=y,
            fs=128,
        )
        (folder / "manifest.csv").write_text(f"path,subject,unit\na.npz,1,{unit}")
        shards = neurofm.prepare(folder, out=tmp_path / f"shards-{unit}")
        common = {
            "task": {"paradigm": "motor-imagery"},
            "protocol": "within-session",
            "out": folder / "out",
        }
        scores.append(
            neurofm.benchmark(models="trcsp-lda,logvar-svm,ts-lr", data=shards, **common)["score"]
        )
    np.testing.assert_allclose(*scores)


@pytest.mark.parametrize("method", ["euclidean", "riemann"])
def test_alignment_undoes_a_sessions_own_gains(method):
    X, y = signals()
    other = signals(seed=1)[0] * np.array([8, 0.1, 1, 1, 1, 1])[:, None]
    options = {"overrides": {"alignment.method": method}, "keep_faults": True}  # 8 times is one
    model = neurofm.Classifier("csp-lda", sfreq=128, **options).fit(X, y)
    assert model.score(other, y) < 0.7
    assert model.adapt(other).score(other, y) > 0.95


@pytest.mark.parametrize(
    ("name", "paradigm"),
    [("cca", "p300"), ("ssvep-mdm", "motor-imagery"), ("xdawn-lda", "ssvep"), ("csp-lda", "p300")],
)
def test_a_pipeline_on_the_wrong_paradigm_says_so(name, paradigm):
    with pytest.raises(InputError, match=f"is for .* tasks, not for {paradigm}"):
        neurofm.Classifier(name, paradigm=paradigm, sfreq=128).fit(*signals())


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({"covariances": None}, "Did you mean 'covariance'"),
        ({"logvar": None, "mdm": None}, "mdm takes covariances, but gets vectors"),
        ({"connectivity": None, "mdm": None}, "mdm takes covariances, but gets stacks"),
        ({"covariance": {"per_band": [False, True]}, "mdm": None}, "but gets stacks"),
        ({"covariance": None, "stack": None}, "stack takes stacks, but gets covariances"),
        ({"logvar": None}, "last step must be a classifier"),
        ({"logvar": None, "svm": {"C": [1, -1]}}, "svm: C: input should be greater than 0"),
        ({"logvar": None, "svm": {"C": []}}, "svm has an empty list"),
        (["logvar", "lda"], "must list its steps as"),
    ],
)
def test_a_wrong_pipeline_is_refused(steps, message):
    with pytest.raises(InputError, match=message):
        load_spec({"pipeline": steps})


@given(st.integers(2, 6), st.integers(0, 100))
def test_inner_folds_keep_groups_whole(n_groups, seed):
    groups = np.random.default_rng(seed).permutation(np.arange(60) // 2 % n_groups)
    origins = TrialOrigins.unknown(60)._replace(group=groups)
    for train, test in inner_splits(np.arange(60) % 2, origins, 42):
        assert not set(groups[train]) & set(groups[test])


def test_shared_work_is_done_once_for_the_same_content_and_charged_to_each(monkeypatch):
    now, calls = [0.0], []
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    @shared
    def total(X):
        calls.append(now.append(now.pop() + 5))
        return X.sum(keepdims=True)

    with sharing():
        total(np.ones(3))
        next_pipeline()
        began = clock()
        assert [total(np.ones(3)), total(np.ones(3)), total(np.array([1.0, 1, 2]))] == [3, 3, 4]
        assert (len(calls), clock() - began) == (2, 10)
    total(np.ones(3))
    assert len(calls) == 3


def test_mdop_finds_the_dimension_and_delay_of_the_lorenz_system():
    """Its x needs three coordinates, and its mutual information is least after about 0.17."""

    def flow(_, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    x = solve_ivp(flow, (0, 120), (1, 1, 1), t_eval=np.arange(20, 120, 0.01), rtol=1e-8).y[:1]
    found = delays(x, 30, 10)
    assert len(found) == 3
    assert 0.14 <= 0.01 * found[0] <= 0.2  # the later ones vary with how the chaos was rounded


def test_the_options_of_ones_own_estimator_can_be_searched():
    own = {"type": "sklearn.linear_model:LogisticRegression", "options": [{"C": 1e-9}, {"C": 1}]}
    X, y = signals()
    model = neurofm.Classifier({"pipeline": {"logvar": None, "estimator": own}}, sfreq=128)
    assert len(model.fit(X, y)._estimator.search) == 2
