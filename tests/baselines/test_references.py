"""Our pipelines against MOABB's and pyRiemann's, on real recordings."""

import mne
import numpy as np
import pytest
from moabb.pipelines import SSVEP_CCA
from moabb.pipelines.classification import SSVEP_TRCA_R
from moabb.pipelines.utils import FilterBank
from pyriemann.estimation import Coherences, Covariances
from pyriemann.geometry.base import nearest_sym_pos_def
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import StackingClassifier
from sklearn.feature_selection import SelectKBest, mutual_info_classif
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

import neurofm
from neurofm.baselines.linear import shrinkage_lda
from neurofm.parallel import one_blas_thread
from tests import reference
from tests.support import EIGHT, Fitting, trials_of

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_figures")]
IMAGERY = (
    "logvar-lda logvar-svm csp-lda csp-shlda trcsp-lda csp-svm mdm fgmdm ts-lr ts-lda ts-svm ts-el"
)
FEW = {"recipe.channels": EIGHT}
THREE = {
    "paradigm": "motor-imagery",
    "classes": {name: name for name in ("left_hand", "right_hand", "feet")},
}


def assert_same_predictions(fitting, theirs, X=None, atol=2e-3):
    """They are the same without `equal_priors`, and with it, they rank the trials alike."""
    X = fitting.X.astype(float) if X is None else X
    train = np.arange(len(X)) % 3 > 0
    fitting.trials.table.drop(columns=["start", "stop", "block"], inplace=True)  # as if shuffled
    by_default = fitting.fit(train, grouping=()).decide(fitting.X[~train]).scores
    plain = fitting.metadata.model.replace(equal_priors=False)
    fitting.metadata = fitting.metadata.replace(model=plain)
    estimator = fitting.fit(train, grouping=())
    ours = estimator.decide(fitting.X[~train]).scores
    margins = (each[:, 1] - each[:, 0] for each in (ours, by_default))
    assert np.corrcoef(*margins)[0, 1] == pytest.approx(1)
    with one_blas_thread():
        theirs.fit(X[train], fitting.y[train])
        np.testing.assert_array_equal(ours.argmax(axis=1), theirs.predict(X[~train]))
        if ours.shape[1] == 2 and hasattr(theirs, "decision_function"):
            expected = theirs.decision_function(X[~train])
            np.testing.assert_allclose(
                ours[:, 1] - ours[:, 0], expected, atol=atol * expected.std()
            )
    return estimator


@pytest.mark.slow
@pytest.mark.parametrize("name", IMAGERY.split())
def test_motor_imagery(physionet, name):
    fitting = Fitting(name, trials_of(physionet, "left-right", "S002"), FEW)
    assert_same_predictions(fitting, reference.searched(name), atol=0.02)


@pytest.mark.parametrize("name", ["csp-lda", "csp-shlda", "mdm", "fgmdm", "ts-lr", "ts-svm"])
def test_three_classes(physionet, name):
    fitting = Fitting(name, trials_of(physionet, THREE, "S001"), FEW)
    assert_same_predictions(fitting, reference.searched(name, 3))


@pytest.mark.parametrize("name", ["acm-ts-svm", "acm-mdm"])
def test_the_acm_search_scores_every_setting_as_gridsearchcv_does(physionet, name):
    grid = {"order": [1, 3], "lag": [2, 4]}
    changes = {"recipe.channels": EIGHT[2:6], "pipeline.covariance": grid}
    theirs = reference.searched(name, **grid)
    core = assert_same_predictions(
        Fitting(name, trials_of(physionet, "left-right", "S002"), changes), theirs
    )
    found = zip(theirs.cv_results_["params"], theirs.cv_results_["mean_test_score"], strict=True)
    distinct = [
        s
        for each, s in found
        if (each["augmenteddataset__order"], each["augmenteddataset__lag"]) != (1, 4)
    ]
    np.testing.assert_allclose([score for _, score in core.search], distinct, atol=1e-9)
    assert core.chosen["covariance.order"] == theirs.best_params_["augmenteddataset__order"]


def test_filter_bank_csp(physionet):
    fitting = Fitting(
        "fbcsp-svm", trials_of(physionet, "left-right", "S002"), FEW | {"pipeline.svm.C": 1}
    )
    bank = FilterBank(make_pipeline(Covariances("oas"), CSP(4)))
    best = SelectKBest(lambda X, y: mutual_info_classif(X, y, random_state=42), k=10)
    X = np.moveaxis(fitting.X.reshape(45, 6, 8, -1), 1, -1).astype(float)
    assert_same_predictions(fitting, make_pipeline(bank, best, SVC(kernel="linear")), X)


def test_fucone_is_scikit_learns_stack_of_pyriemanns_parts(physionet):
    def net():
        return LogisticRegression(l1_ratio=0.15, solver="saga", max_iter=1000, random_state=42)

    def coherence(kind):
        estimator = Coherences(overlap=0.5, fmin=8, fmax=32, fs=160, coh=kind).set_params(
            window=160
        )
        return FunctionTransformer(
            lambda X: nearest_sym_pos_def(estimator.transform(X).mean(axis=-1))
        )

    parts = [Covariances("oas"), coherence("instantaneous"), coherence("imaginary")]
    members = [(str(n), make_pipeline(part, TangentSpace(), net())) for n, part in enumerate(parts)]
    stack = StackingClassifier(members, net(), cv=StratifiedKFold(5, shuffle=True, random_state=42))
    assert_same_predictions(
        Fitting("fucone", trials_of(physionet, "left-right", "S002"), FEW), stack, atol=0.05
    )


@pytest.mark.parametrize(
    "name", ["xdawn-lda", "xdawncov-mdm", "xdawncov-ts-svm", "erpcov-mdm", "erpcov-svd-mdm"]
)
def test_p300(real_trials, name):
    fitting = Fitting(name, trials := trials_of(*real_trials("muse-p300"), "1"))
    fitting.X, fitting.y = fitting.X[:120], fitting.y[:120]
    trials.table.drop(trials.table.index[120:], inplace=True)
    assert_same_predictions(fitting, reference.searched(name), atol=0.02)


@pytest.mark.parametrize("name", ["ssvep-mdm", "ssvep-ts-lr", "ssvep-ts-svm"])
def test_ssvep(real_trials, name):
    assert_same_predictions(
        Fitting(name, trials_of(*real_trials("kalunga2016"), "03")), reference.pipeline(name)
    )


def test_cca_equals_moabbs_and_finds_the_frequency(real_trials):
    shards, task = real_trials("kalunga2016")
    fitting = Fitting(
        "cca", trials_of(shards, {"base": task, "classes": {"13": "2", "17": "4", "21": "3"}})
    )
    ours = fitting.fit().decide(fitting.X).scores.argmax(axis=1)
    assert np.mean(ours == fitting.y) > 0.7
    epochs = mne.EpochsArray(
        fitting.X[::8].astype(float), mne.create_info(8, 256.0, "eeg"), verbose="error"
    )
    theirs = SSVEP_CCA(freq_map={0: 13, 1: 17, 2: 21}).fit(epochs, fitting.y[::8])
    np.testing.assert_array_equal(ours[::8], theirs.predict(epochs.get_data()))


def test_trcas_filters_equal_moabbs(real_trials):
    fitting = Fitting("trca", trials_of(*real_trials("kalunga2016"), "03"))
    ours = fitting.fit().arrays()["trca.filters"][0, 1]
    theirs, _ = SSVEP_TRCA_R()._compute_trca(fitting.X[fitting.y == 1, :8].astype(float))
    assert abs(ours @ theirs.real) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", ["cca", "msetcca", "trca"])
def test_a_phase_locked_ssvep_is_decoded(name):
    """Simulated, since Kalunga's trials are not locked to the stimulus's phase."""
    rng, hertz = np.random.default_rng(0), np.tile([9, 11.5, 13], 15)
    waves = np.sin(2 * np.pi * hertz[:, None, None] * np.arange(256) / 256 + hertz[:, None, None])
    X = rng.normal(size=(6, 1)) * waves + rng.normal(size=(6, 6)) @ rng.normal(size=(45, 6, 256))
    model = neurofm.Classifier(name, paradigm="ssvep", sfreq=256).fit(
        X[:30], hertz[:30].astype(str)
    )
    assert model.score(X[30:], hertz[30:].astype(str)) == 1


@pytest.mark.parametrize("shape", [(20, 50), (60, 5)])
def test_shrinkage_lda_equals_scikit_learns(shape):
    X, y = np.random.default_rng(0).normal(size=shape).cumsum(axis=1), np.arange(shape[0]) % 3
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X, y)
    for ours, expected in zip(shrinkage_lda(X, y), (theirs.coef_, theirs.intercept_), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_an_svm_on_many_trials_equals_one_on_a_kernel(physionet, monkeypatch):
    monkeypatch.setattr("neurofm.baselines.svm._MOST_TRIALS", 0)
    assert_same_predictions(
        Fitting("ts-svm", trials_of(physionet, THREE, "S001"), FEW), reference.searched("ts-svm", 3)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "task", "expected"),
    [
        ("cross-subject", "left-right-all", {"ts-lr": 0.706, "csp-lda": 0.625}),
        ("within-session", "left-right", {"ts-lr": 0.728, "csp-lda": 0.682, "mdm": 0.608}),
        ("within-session", "left-right-all", {"ts-lr": 0.770, "csp-lda": 0.737, "mdm": 0.633}),
    ],
)
def test_the_reference_scores_of_motor_imagery(physionet, tmp_path, protocol, task, expected):
    results = neurofm.benchmark(
        models=list(expected), data=physionet, task=task, protocol=protocol, out=tmp_path
    )
    print(means := results.groupby("model")["score"].mean().to_dict())
    assert means == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_the_reference_scores_of_ssvep(real_trials, tmp_path):
    shards, task = real_trials("kalunga2016")
    results = neurofm.benchmark(
        models="ssvep-mdm,ssvep-ts-lr,cca",
        data=shards,
        task=task,
        protocol="within-session",
        out=tmp_path,
    )
    print(means := results.groupby("model")["score"].mean().to_dict())
    assert means.pop("cca") > 0.6  # with the class that has no stimulus
    assert means == pytest.approx({"ssvep-mdm": 0.676, "ssvep-ts-lr": 0.673}, abs=0.02)
    assert {*results["metric"], *results["chance"]} == {"accuracy", 0.25}


def test_the_reference_scores_of_p300(real_trials, tmp_path):
    shards, task = real_trials("muse-p300")
    steps = {
        "xdawn": {"n_filters": 2, "templates": True},
        "covariance": None,
        "tangent": None,
        "logistic": None,
    }
    results = neurofm.benchmark(
        models=[{"pipeline": steps}],
        data=shards,
        task=task,
        protocol="within-session-shuffled",  # its trials overlap
        out=tmp_path,
    )
    print(scores := results["score"].tolist())
    assert scores == pytest.approx([0.765, 0.750, 0.708], abs=0.02)
