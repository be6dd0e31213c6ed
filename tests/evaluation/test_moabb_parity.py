"""The same folds and scores as MOABB's own evaluations."""

import numpy as np
import pytest
from moabb.datasets import PhysionetMI
from moabb.datasets.fake import FakeDataset
from moabb.evaluations import (
    CrossSessionEvaluation,
    CrossSubjectEvaluation,
    WithinSessionEvaluation,
)
from moabb.evaluations.splitters import WithinSessionSplitter
from moabb.paradigms import LeftRightImagery
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.results.tables import read_table
from tests import reference

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.usefixtures("no_figures"),
]
FAKE = {
    "event_list": ["left_hand", "right_hand"],
    "n_subjects": 4,
    "n_sessions": 2,
    "n_runs": 1,
    "seed": 3,
}


def assert_same_scores(ours, theirs):
    theirs = theirs.astype({"subject": str, "session": str}).set_index(
        ["pipeline", "subject", "session"]
    )["score"]
    ours = ours.assign(subject=ours["subject"].str.lstrip("S0")).set_index(
        ["model", "subject", "session"]
    )["score"]
    np.testing.assert_allclose(ours.sort_index(), theirs.sort_index(), atol=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_within_session_on_s001(real_data, mne_data, tmp_path):
    reference.fill_moabb_cache(real_data, mne_data)
    dataset, names = PhysionetMI(subjects=[1]), ["ts-lr", "logvar-svm"]
    pipelines = {name: reference.pipeline(name) for name in names}
    pipelines["ours"] = neurofm.Classifier("ts-lr", sfreq=160, filtered=True)
    theirs = reference.evaluate(
        WithinSessionEvaluation, LeftRightImagery(), dataset, pipelines, tmp_path, reference.GRIDS
    )
    shards = neurofm.prepare("moabb:PhysionetMI", subjects="1", out=tmp_path / "shards")
    models = [*names, {"base": "ts-lr", "name": "ours"}]
    ours = neurofm.benchmark(
        models=models, data=shards, task="left-right", protocol="within-session", out=tmp_path / "b"
    )
    assert_same_scores(ours, theirs)
    assert ours["score"][0] == pytest.approx(0.92)

    _, labels, meta = LeftRightImagery().get_data(dataset, [1])
    folds = [sorted(test) for _, test in WithinSessionSplitter(5, True, 42).split(labels, meta)]
    saved = read_table(tmp_path / "b/predictions.csv").query("model == 'ts-lr'")
    assert saved.groupby("fold")["trial"].agg(list).tolist() == folds


@pytest.mark.parametrize(
    ("protocol", "kind", "options"),
    [
        ("cross-session", CrossSessionEvaluation, {}),
        ("cross-subject", CrossSubjectEvaluation, {}),
        ("cross-subject:2", CrossSubjectEvaluation, {"n_splits": 2, "random_state": None}),
    ],
)
@pytest.mark.usefixtures("no_figures")
def test_across_sessions_and_subjects_on_fake_data(mne_data, tmp_path, protocol, kind, options):
    pipelines = {"csp-lda": reference.pipeline("csp-lda")}
    theirs = reference.evaluate(
        kind, LeftRightImagery(), FakeDataset(**FAKE), pipelines, tmp_path, **options
    )
    shards = neurofm.prepare(f"moabb:FakeDataset{FAKE}", out=tmp_path / "shards")
    ours = neurofm.benchmark(
        models="csp-lda", data=shards, task="left-right", protocol=protocol, out=tmp_path / "b"
    )
    assert ours["score"].nunique() > 4
    if "n_splits" not in options:
        assert_same_scores(ours, theirs)
        return
    # MOABB scores a fold's subjects as one, where we keep them apart for the paired tests.
    folds = read_table(tmp_path / "b/predictions.csv").groupby(["fold", "session"])
    pooled = [roc_auc_score(each["label"], each["p_right_hand"]) for _, each in folds]
    np.testing.assert_allclose(sorted(pooled), sorted(theirs["score"]), atol=1e-6)


def test_a_network_of_ours_runs_inside_moabb_on_its_epochs(mne_data, tmp_path):
    pipelines = {
        "ours": neurofm.Classifier("simpleconv", filtered=True, overrides={"finetuning.steps": 2})
    }
    dataset = FakeDataset(**FAKE | {"n_subjects": 1})
    found = reference.evaluate(
        CrossSessionEvaluation, LeftRightImagery(), dataset, pipelines, tmp_path, return_epochs=True
    )
    assert len(found) == found["score"].between(0.1, 0.9).sum() == 2
