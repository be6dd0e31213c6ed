"""With the folds fixed and the trials cut, what a model must not see changes nothing."""

from dataclasses import replace

import numpy as np
import pytest

import neurofm
from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.estimators.base import Estimator
from neurofm.estimators.neural import NeuralEstimator
from neurofm.evaluation.candidates import candidates, load_models
from neurofm.evaluation.controls import acquisition_facts, plan_controls
from neurofm.evaluation.fitting import fit_and_predict
from neurofm.evaluation.plan import Design, plan_fits
from neurofm.evaluation.protocols import PROTOCOLS
from neurofm.parallel import one_blas_thread
from neurofm.results.metrics import roc_auc
from neurofm.results.summary import SAME_LABELS
from neurofm.results.tables import read_table
from neurofm.signal.tasks import load_task
from tests.support import SMALL_BFM, SMALL_CONV, noise, recording, store_of

pytestmark = pytest.mark.usefixtures("no_figures")

ALIGNED = {"method": "riemann", "zscore": True}
MODELS = {
    "searched": {"base": "ts-svm", "alignment": ALIGNED},
    "own": {"pipeline": {"estimator": {"type": "tests.own_model:forest"}}},
    "early stopping": {**SMALL_CONV, "finetuning": {"steps": 3, "patience": 1}},
    "spd": {
        "base": "spdbnnet",
        "network": {"batch_norm": "session", "widths": [4]},
        "alignment": {"batch_norm": True},
        "finetuning": {"steps": 2},
    },
    "frozen": {
        **SMALL_BFM,
        "recipe": {"base": "bfm", "channels": ["C3", "C4"], "sfreq": 16},
    },
    "pretrained": {"finetuning": {"strategy": "encoder-gpt", "steps": 2}},
    "braindecode": {"base": "eegnet", "finetuning": {"steps": 2, "batch_size": 8}},
}


class Case:
    """One of a benchmark's jobs."""

    def __init__(
        self, shards, model, protocol, target="none", task="left-right", control="", **design
    ):
        shards = shards if protocol == "cross-dataset" else shards[:1]
        rows = candidates(load_models([model], {}, False), None, False, design.pop("pretrain", 0))
        tested = ["sim03"] if protocol == "held-out" else None
        design = Design([protocol], [target], test_subjects=tested, **design)
        self.jobs = plan_fits(select([*map(Store, shards)]), load_task(task), rows, design)
        if control:
            self.jobs = [job for job in plan_controls(self.jobs) if job.name.startswith(control)]
        self.trials = self.jobs[0].experiment.trials
        self.X = cut_trials(self.trials, self.jobs[0].metadata.input)
        if control == "acquisition":
            self.X = acquisition_facts(self.trials)[self.trials.table["recording"], None]
        self.y = self.trials.targets

    def scores(self, job, X=None, y=None, fold=None):
        column = "value" if self.trials.task.regression else "y"
        table = self.trials.table.assign(**{column: self.y if y is None else y})
        changes = {"trials": replace(self.trials, table=table), "folds": [fold or job.fold]}
        job = replace(job, experiment=replace(job.experiment, **changes), fold_number=0)
        X = self.X if X is None else X
        with one_blas_thread():
            return fit_and_predict(job, lambda _, n: X[n], job.candidate.model.checkpoint).scores

    def check(self, sees_test_trials):
        job = self.jobs[-1]
        test, y, X = job.fold.test, self.y.copy(), self.X.copy()
        y[test] = (y[test] + 1) % (y.max() + 1)
        X[test[1:]] = 3 * X[test[1:], ::-1] + 1
        plain = self.scores(job)
        np.testing.assert_array_equal(self.scores(job, y=y), plain)
        assert (
            np.allclose(self.scores(job, X=X)[0], plain[0], rtol=0, atol=1e-6) != sees_test_trials
        )


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("kind", MODELS)
def test_no_test_label_or_other_test_trial_reaches_a_prediction(
    two_labs, pretrained, kind, protocol
):
    model = MODELS[kind] | ({"checkpoint": str(pretrained)} if kind == "pretrained" else {})
    number = ":2" if protocol.startswith(("replay", "chronological")) else ""
    Case(two_labs, model, protocol + number).check(sees_test_trials=False)


@pytest.mark.parametrize("target", ["unlabelled", "labelled", "both"])
@pytest.mark.parametrize("kind", ["searched", "early stopping", "spd"])
def test_test_trials_reach_a_model_only_when_they_may_and_their_labels_never(
    two_labs, kind, target
):
    design = {} if target == "unlabelled" else {"transfer": ["finetune"], "calibration": 8}
    Case(two_labs, MODELS[kind], "cross-subject", target, **design).check(
        sees_test_trials=target != "labelled"
    )


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["within-session", "cross-subject"])
def test_nor_do_they_in_cvep(bursts, protocol):
    model = {
        "base": "cvep-lda",
        "alignment": ALIGNED,
        "stopping": {"margin": 3},
        "recipe": {"sfreq": 60},
    }
    Case([bursts], model, protocol, task="cvep").check(sees_test_trials=False)


@pytest.mark.parametrize("model", ["ts-svm", "fucone"])
def test_nor_do_they_with_one_label_a_recording(real_trials, model):
    shards, task = real_trials("eegmat")
    model = {"base": model, "recipe": {"channels": ["C3", "Cz", "C4"]}}
    Case([shards], model, "cross-subject:2", task=task).check(sees_test_trials=False)


@pytest.mark.parametrize("control", ["eyes", "muscle", "acquisition"])
def test_nor_do_they_in_a_control(real_trials, control):
    shards, task = real_trials("eegmat")
    Case([shards], "mdm", "cross-subject:2", task=task, control=control).check(False)


@pytest.mark.parametrize(
    "model", ["ts-lr-cv", SMALL_CONV | {"finetuning": {"steps": 2, "search": {"lr": [0.1, 0.01]}}}]
)
@pytest.mark.parametrize(
    "task",
    [
        {"paradigm": "recording", "target": "age", "regression": True},
        {"paradigm": "intervals", "classes": {"b": "b"}, "default": "a"},
    ],
    ids=["regression", "intervals"],
)
def test_nor_do_they_in_a_regression_or_over_intervals(tmp_path, task, model):
    facts = [{"subject": f"s{n}", "path": f"{n}", "meta": {"age": 20 + n}} for n in range(6)]
    store_of(
        tmp_path,
        *(
            recording(noise(4, 2000, n), events=[(500, 700, "b")], **each)
            for n, each in enumerate(facts)
        ),
    )
    Case([tmp_path], model, "cross-subject:3", task=task | {"window": [0, 2]}).check(False)


@pytest.mark.slow
def test_only_a_replay_is_blind_to_the_samples_after_a_trial(tmp_path):
    events = [(400 * k, 0, ("left_hand", "right_hand")[k % 2]) for k in range(1, 25)]
    samples = noise(4, 10_400)
    for name, jump in (("plain", 0), ("changed", 500)):
        samples[0, 400 * 13 + 301 :] += jump  # from the end of the first test trial
        store_of(tmp_path / name, recording(samples, events=events, trial_window=(0, 3)))

    def first(name, protocol):
        out = tmp_path / f"{name}-{protocol}"
        neurofm.benchmark(
            models="ts-lr", data=tmp_path / name, task="left-right", protocol=protocol, out=out
        )
        return read_table(out / "predictions.csv")["p_left_hand"][0]

    assert first("plain", "replay") == first("changed", "replay")
    assert first("plain", "chronological") != first("changed", "chronological")


def test_calibration_trials_are_never_held_out_for_early_stopping(two_labs, monkeypatch):
    case, held = Case(two_labs, MODELS["early stopping"], "cross-subject", "labelled"), []
    fit = Estimator.fit
    monkeypatch.setattr(Estimator, "fit", lambda *a: held.append(a[3].held_out) or fit(*a))
    for job in case.jobs:
        case.scores(job)
        assert held[-1].any()
        assert not np.isin(job.fold.labelled[held[-1]], job.fold.calibration).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["searched", "own", "network"])
def test_shuffled_labels_score_at_chance_where_a_leak_would_show(two_labs, kind):
    module = {**SMALL_CONV, "network": {"width": 16}, "finetuning": {"steps": 60, "mixup": False}}
    module["finetuning"]["lr"] = 0.01
    case = Case(two_labs, MODELS.get(kind, module), "cross-subject", "unlabelled")

    def auc(seed, job, fold=None):
        y = np.random.default_rng(seed).permutation(case.y)
        return roc_auc(y[job.fold.test], case.scores(job, y=y, fold=fold))

    fair = np.mean([auc(seed, job) for seed in range(5) for job in case.jobs])
    everything = np.arange(len(case.y))
    leaky = np.mean([auc(0, j, j.fold._replace(train=everything)) for j in case.jobs])
    print(fair, leaky)
    assert abs(fair - 0.5) < 0.1  # 15 folds of 24 trials give chance an s.d. of 0.03
    assert leaky > 0.7


@pytest.mark.parametrize("choosing", [{}, {"patience": 1}, {"search": {"lr": [0.1, 0.01]}}])
@pytest.mark.parametrize("protocol", ["predefined", "held-out"])
def test_validation_subjects_are_validated_on_and_never_trained_on(
    tmp_path, monkeypatch, protocol, choosing
):
    events = [(400 * k, 0, ("left_hand", "right_hand")[k % 2]) for k in range(1, 9)]
    splits = ["train", "train", "dev", "eval"]
    facts = [{"subject": f"sim0{n}", "path": f"{n}", "split": s} for n, s in enumerate(splits)]
    made = (recording(noise(4, 4200, n), events=events, **each) for n, each in enumerate(facts))
    store_of(tmp_path, *made)
    sides, train = [], NeuralEstimator._train

    def watched(estimator, X, y, origins, schedule):
        sides.append([set(origins.path[origins.held_out == side]) for side in (False, True)])
        train(estimator, X, y, origins, schedule)

    monkeypatch.setattr(NeuralEstimator, "_train", watched)
    named = ["sim02"] if protocol == "held-out" else []
    model = SMALL_CONV | {"finetuning": {"steps": 2, **choosing}}
    case = Case([tmp_path], model, protocol, val_subjects=named)
    case.scores(case.jobs[0])
    assert all(trained == {"0", "1"} for trained, _ in sides)
    assert sides[-1][1] == ({"2"} if choosing else set())
    assert {item.subject for item in case.jobs[0].unscored()} == {"sim00", "sim01"}


@pytest.mark.parametrize("source", ["another corpus", "other subjects", "each fold"])
def test_nor_do_they_in_the_control_that_has_a_models_earlier_labels(two_labs, tmp_path, source):
    model = SMALL_CONV | {"pretraining": {"objective": "supervised"}, "finetuning": {"steps": 2}}
    if source != "each fold":
        data = two_labs[source == "another corpus"]
        seen = None if source == "another corpus" else "sim01"
        model = neurofm.finetune(
            model=model, data=data, task="left-right", subjects=seen, out=tmp_path
        )
    name = f"ts-lr-cv{SAME_LABELS}"
    case = Case(two_labs, model, "held-out", control=name, pretrain=source == "each fold")
    people, fold = case.trials.table["person"], case.jobs[-1].fold
    assert len(fold.train) == (96 if source == "another corpus" else 48)
    assert not people.iloc[fold.train].isin(people.iloc[fold.test]).any()
    case.check(sees_test_trials=False)
