"""With the folds fixed and the trials cut, what a model must not see changes nothing."""

from dataclasses import replace

import numpy as np
import pytest

from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.tasks import load_task
from neurofm.evaluation.contenders import contenders, load_models
from neurofm.evaluation.design import Design
from neurofm.evaluation.fitting import fit_and_predict
from neurofm.evaluation.jobs import slots
from neurofm.evaluation.plan import make_plans
from neurofm.evaluation.protocols import PROTOCOLS
from neurofm.parallel import one_blas_thread
from neurofm.results.metrics import roc_auc
from tests.support import SMALL, SMALL_CONV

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
    "frozen": {**SMALL, "finetuning": {"strategy": "frozen-lr"}},
}


class Case:
    """One of a benchmark's jobs."""

    def __init__(self, shards, model, protocol, target="none", task="left-right", **design):
        shards = shards if protocol == "cross-dataset" else shards[:1]
        rows = contenders(load_models([model], {}, False), None, False)
        design = Design([protocol], [target], **design)
        (self.plan,) = make_plans(
            select([*map(Store, shards)]), load_task(task), rows, design, None
        )
        self.jobs = [slot.job for slot in slots(self.plan, 1, 42, None)]
        self.X = cut_trials(self.plan.trials, self.jobs[0].card.model.recipe)
        self.y = self.plan.trials.table["y"].to_numpy()

    def scores(self, job, X=None, y=None):
        trials = self.plan.trials
        trials = replace(trials, table=trials.table.assign(y=self.y if y is None else y))
        with one_blas_thread():
            return fit_and_predict(
                job, trials, self.plan.bits, (self.X if X is None else X).__getitem__, None
            ).scores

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


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("kind", MODELS)
def test_no_test_label_or_other_test_trial_reaches_a_prediction(two_labs, kind, protocol):
    number = ":2" if protocol in ("replay", "chronological") else ""
    Case(two_labs, MODELS[kind], protocol + number).check(sees_test_trials=False)


@pytest.mark.parametrize("target", ["unlabelled", "labelled", "both"])
@pytest.mark.parametrize("kind", ["searched", "early stopping", "spd"])
def test_test_trials_reach_a_model_only_when_they_may_and_their_labels_never(
    two_labs, kind, target
):
    design = {} if target == "unlabelled" else {"transfer": ["finetune"], "calibration": 8}
    Case(two_labs, MODELS[kind], "cross-subject", target, **design).check(
        sees_test_trials=target != "labelled"
    )


@pytest.mark.parametrize("protocol", ["within-session", "cross-subject"])
def test_nor_do_they_in_cvep(bursts, protocol):
    model = {
        "base": "cvep-lda",
        "alignment": ALIGNED,
        "stopping": {"margin": 3},
        "recipe": {"sfreq": 60},
    }
    Case([bursts], model, protocol, task="cvep").check(sees_test_trials=False)


def test_a_replays_trials_do_not_depend_on_later_samples(two_labs):
    replayed, plain = (
        Case(two_labs, "simpleconv", name).jobs[0].card.model.recipe
        for name in ("replay", "chronological")
    )
    assert (replayed, plain.filter) == (plain.replace(filter="causal"), "iir")


@pytest.mark.parametrize("kind", ["searched", "own", "early stopping"])
def test_shuffled_labels_score_at_chance(two_labs, kind):
    case, aucs = Case(two_labs, MODELS[kind], "cross-subject", "unlabelled"), []
    for seed in range(5):
        y = np.random.default_rng(seed).permutation(case.y)
        aucs += [roc_auc(y[job.fold.test], case.scores(job, y=y)) for job in case.jobs]
    print(np.mean(aucs))
    assert abs(np.mean(aucs) - 0.5) < 0.1  # 15 folds of 24 trials give chance an s.d. of 0.03
