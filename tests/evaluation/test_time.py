"""Trials that overlap, classes in blocks, and sessions that cannot be scored."""

import sys

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurofm
from neurofm.baselines.step import inner_splits
from neurofm.config.settings import PRESETS
from neurofm.data.splits import table_origins
from neurofm.data.trials import find_trials
from neurofm.errors import InputError
from neurofm.estimators.base import Estimator
from neurofm.evaluation.protocols import calibrated, find_protocol, make_folds
from neurofm.results.summary import comparisons
from neurofm.results.verdict import verdict
from neurofm.signal.tasks import load_task
from tests.support import noise, recording, store_of

pytestmark = pytest.mark.usefixtures("no_figures")

TASK = {"paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 1]}
MIXED = np.random.default_rng(0).permutation(list("ab" * 30))


def session(labels, apart=150, seed=0, **facts):
    events = [(100 + apart * n, 0, str(label)) for n, label in enumerate(labels)]
    signal = noise(3, 400 + apart * len(labels), seed)
    return recording(signal, events=events, **{"path": str(seed)} | facts)


def trials_in(folder, *sessions):
    return find_trials(store_of(folder, *sessions), load_task(TASK))


def folds_of(protocol, trials):
    return make_folds(find_protocol(protocol), trials, ["01"], 42)


def closest(trials, one, other):
    """The fewest samples between the onsets of two sets of trials. A trial has 101."""
    onsets = trials.table["onset"].to_numpy()
    return np.abs(onsets[one][:, None] - onsets[other]).min()


def test_noise_with_doubled_cues_scores_well_only_in_the_papers_shuffled_form(real_data, tmp_path):
    shards = neurofm.prepare(real_data.parent / "checks/overlapping-trials/input", out=tmp_path)
    protocols = "within-session,within-session-shuffled"
    results = neurofm.benchmark(
        models="ts-lr", data=shards, task="left-right", protocol=protocols, out=tmp_path / "b"
    )
    safe, shuffled = comparisons(results)
    assert safe.scores.iloc[0, 0] < 0.75 < shuffled.scores.iloc[0, 0]
    assert "folds are shuffled" in " ".join(shuffled.caveats())
    assert "shuffled" not in " ".join(safe.caveats())


def test_the_papers_files_ask_for_the_shuffled_form():
    for file in (PRESETS / "benchmarks").glob("*.yaml"):
        for line in (line for line in file.read_text().splitlines() if line.startswith("protocol")):
            n_within = line.count("within-session") + line.count("random-splits")
            assert line.count("-shuffled") == n_within, file.name


@pytest.mark.parametrize("protocol", ["within-session", "random-splits", "first-trials", "replay"])
def test_overlapping_trials_are_folded_by_stretches_of_time(tmp_path, protocol):
    trials = trials_in(tmp_path, session(MIXED, apart=40))
    for train, test, *_ in folds_of(protocol, trials):
        assert closest(trials, train, test) == 120  # and so no more are left out than must be
        assert np.count_nonzero(np.diff(test) > 1) <= (protocol == "random-splits")


def test_a_search_a_validation_set_and_calibration_keep_overlapping_trials_apart(tmp_path):
    trials = trials_in(tmp_path, session(MIXED, apart=40), session(MIXED, seed=1, subject="02"))
    own = trials.table[:60]
    for grouping in ((), ("time",), ("person", "session")):
        for train, test in inner_splits(own["y"].to_numpy(), table_origins(own, grouping), 42):
            assert closest(trials, train, test) == 120
    origins = table_origins(own, (), share=0.2)
    assert closest(trials, origins.training, np.flatnonzero(origins.held_out)) == 120
    assert len(origins.training) > 40
    fold = calibrated(folds_of("cross-subject", trials)[0], trials, 20)
    assert closest(trials, fold.calibration, fold.test) == 120


def test_a_classifiers_search_knows_where_its_epochs_lie(monkeypatch):
    raw = mne.io.RawArray(1e-6 * noise(3, 3000), mne.create_info(3, 100, "eeg"), verbose="error")
    events = np.column_stack([100 + 40 * np.arange(60), np.zeros(60, int), 1 + (MIXED == "b")])
    epochs = mne.Epochs(raw, events, tmin=0, tmax=1, baseline=None, preload=True, verbose="error")
    seen, fit = [], Estimator.fit
    monkeypatch.setattr(Estimator, "fit", lambda *args: seen.append(args[2:]) or fit(*args))
    neurofm.Classifier("ts-lr-cv").fit(epochs, MIXED)
    for train, test in inner_splits(*seen[0], 42):
        assert np.abs(train[:, None] - test).min() == 3


def test_interleaved_trials_that_do_not_overlap_get_the_shuffled_folds(tmp_path):
    trials = trials_in(tmp_path, session(MIXED))
    for name in ("within-session", "random-splits"):
        np.testing.assert_equal(folds_of(name, trials), folds_of(f"{name}-shuffled", trials))


@pytest.mark.parametrize(
    "protocol", ["within-session", "random-splits", "first-trials:25", "replay"]
)
@pytest.mark.parametrize("size", [3, 10])
def test_a_block_stays_on_one_side(tmp_path, protocol, size):
    trials = trials_in(tmp_path, session(np.tile(list("ab"), 60 // size).repeat(size)))
    for train, test, *_ in folds_of(protocol, trials):
        assert not set(train // size) & set(test // size)


@pytest.mark.parametrize("order", ["ab", "aba"])
@pytest.mark.parametrize("protocol", ["within-session", "random-splits", "first-trials", "replay"])
def test_classes_that_time_alone_separates_are_refused(tmp_path, protocol, order):
    labels = np.repeat(list(order), 15)
    store_of(tmp_path, session(labels), session(labels, seed=1, subject="02"))
    common = {"models": "mdm", "data": tmp_path, "task": TASK, "out": tmp_path / "b"}
    with pytest.raises(InputError, match=r"time alone separates.*such as cross-subject"):
        neurofm.benchmark(**common, protocol=protocol)
    with pytest.raises(InputError, match="time alone separates"):
        neurofm.benchmark(**common, target_data="labelled", calibration=20)


def test_two_blocks_of_each_class_are_found_and_not_halved_in_time(tmp_path):
    trials = trials_in(tmp_path, session(np.repeat(list("abab"), 5)))
    assert [len(fold.test) for fold in folds_of("within-session", trials)] == [10, 10]
    with pytest.raises(InputError, match="time alone separates"):
        neurofm.benchmark(
            models="mdm", data=tmp_path, task=TASK, protocol="first-trials", out=tmp_path / "b"
        )


def test_sorted_epochs_are_refused_and_a_sorted_array_gets_the_time_control(tmp_path):
    events = [(150 * n, 150, "ab"[n // 10]) for n in range(20)]
    facts = {"events": events, "spans": [(at, at + 150) for at, *_ in events], "cut": True}
    for name in ("a-epo.fif", "a.npz"):
        store_of(tmp_path / name, recording(noise(3, 3000), path=name, **facts))
    common = {"models": "mdm", "task": TASK, "protocol": "within-session", "out": tmp_path / "b"}
    with pytest.raises(InputError, match="time alone separates"):
        neurofm.benchmark(**common, data=tmp_path / "a-epo.fif")
    neurofm.benchmark(**common, data=tmp_path / "a.npz")
    assert pd.read_csv(tmp_path / "b/controls.csv").set_index("model")["score"]["time"] > 0.9


def test_a_class_in_one_block_among_others_gets_a_time_control(real_trials, simulated, tmp_path):
    shards, task = real_trials("kalunga2016")
    common = {"models": "mdm", "protocol": "within-session"}
    neurofm.benchmark(**common, data=shards, task=task, subjects="03", out=tmp_path / "a")
    scores = pd.read_csv(tmp_path / "a/controls.csv").groupby("model")["score"].mean()
    assert 0.3 < scores["time"] < 0.6  # it finds rest, which is a quarter, and guesses the others
    neurofm.benchmark(**common, data=simulated, task="left-right", out=tmp_path / "b")
    assert "time" not in set(pd.read_csv(tmp_path / "b/controls.csv")["model"])


def test_a_target_that_calibration_would_give_away_is_refused(tmp_path):
    people = [
        session("ab" * 4, seed=2 * n + k, subject=str(n), session=str(k), meta={"age": 20 + n})
        for n in range(3)
        for k in range(2)
    ]
    store_of(tmp_path, *people)
    common = {"models": "ts-ridge", "data": tmp_path, "task": "age", "out": tmp_path / "b"}
    for settings in ({"protocol": "cross-session"}, {"target_data": "labelled"}):
        with pytest.raises(InputError, match="has one age throughout"):
            neurofm.benchmark(**common, **settings)


@pytest.mark.parametrize(
    "protocol", ["within-session", "random-splits", "cross-session", "replay", "cross-subject"]
)
def test_a_session_of_one_trial_is_left_out_and_the_results_say_so(tmp_path, protocol, caplog):
    store_of(
        tmp_path,
        *(session("abba" * 3, seed=n, subject=str(n // 2), session=str(n % 2)) for n in range(4)),
        session("a", seed=9, subject="1", session="9"),
    )
    results = neurofm.benchmark(
        models="mdm", data=tmp_path, task=TASK, protocol=protocol, out=tmp_path / "b"
    )
    assert set(results["subject"]) == {"0", "1"}
    assert "9" not in set(results["session"])
    assert results["score"].notna().all()
    assert "session 9" in caplog.text
    assert "session 9" in " ".join(comparisons(results)[0].caveats())


def test_a_subject_who_cannot_calibrate_or_whose_order_is_sorted_is_left_out(tmp_path):
    orders = {"1": "abba" * 4, "2": "baab" * 4, "3": "a", "4": "aaaaabbbbb"}
    store_of(tmp_path, *(session(order, seed=int(n), subject=n) for n, order in orders.items()))
    results = neurofm.benchmark(
        models="mdm",
        data=tmp_path,
        task=TASK,
        protocol="within-session,cross-subject",
        target_data="labelled",
        out=tmp_path / "b",
    )
    assert results["subject"].tolist() == ["1", "2"] * 2


def test_a_regression_gets_no_credit_for_knowing_a_person_or_a_session(tmp_path):
    """Each session's gain gives its value away, which varies a little from file to file."""
    rng, files = np.random.default_rng(0), []
    for subject, name in np.ndindex(6, 2):
        usual = 10 * subject + name
        for number in range(8):
            signal = (1 + usual) * noise(3, 400, [subject, name, number])
            facts = {"subject": subject, "session": name, "path": f"{subject}{name}{number}"}
            values = {"age": usual + rng.normal(0, 0.1), "mood": usual}
            files.append(recording(signal, meta=values, **facts))
    store_of(tmp_path, *files)
    common = {"models": "ts-ridge", "data": tmp_path, "no_controls": True, "out": tmp_path / "b"}
    task = {"base": "age", "window": [0, 2]}
    settings = {"protocol": "chronological:2,cross-subject", "target_data": "labelled"}
    results = neurofm.benchmark(**common, task=task, **settings)
    assert results.groupby("protocol")[["score", "recording_pearson_r"]].mean().max(axis=None) < 0.3
    with pytest.raises(InputError, match="has one mood in session 0"):
        neurofm.benchmark(**common, task=task | {"target": "mood"}, protocol="chronological")


def test_guessing_strays_further_where_folds_train_for_one_another(simulated, tmp_path):
    protocols = "within-session,cross-subject,first-trials,first-sessions"
    results = neurofm.benchmark(
        models="mdm", data=simulated, task="left-right", protocol=protocols, out=tmp_path
    )
    factors = results.groupby("protocol", sort=False)["chance_inflation"].mean()
    assert factors.tolist() == [2, 2, 1, 1]

    within, across, *_ = comparisons(results.assign(chance_sd=0.1, score=0.59))
    assert "none wins" in verdict(within)[0]  # 2.2 standard errors, if folds were independent
    swapped = results.assign(chance_sd=0.1, score=np.where(results["subject"] == "sim01", 0.1, 0.9))
    within, across, *_ = comparisons(swapped)
    assert "swapped" in verdict(across)[-1]
    assert "swapped" not in " ".join(verdict(within))  # its model learned from those same labels


stretches = st.lists(st.tuples(st.integers(-5, 30), st.integers(0, 8)), max_size=8)


@given(stretches, stretches)
def test_overlapping_equals_its_plain_form(ones, others):
    from neurofm.signal.trial_info import overlapping

    ones, others = (np.array(each, int).reshape(-1, 2).cumsum(axis=1) for each in (ones, others))
    plain = [any(a < stop and start < b for a, b in others) for start, stop in ones]
    assert overlapping(ones, others).tolist() == plain


def test_finding_trials_takes_steps_in_proportion_to_their_number(tmp_path):
    def n_calls(n_events):
        events = [(150 * n, 0, "ab"[n % 2]) for n in range(n_events)]
        events += [(150 * n + 120, 5, "BAD_blink") for n in range(n_events)]
        signal = noise(1, 150 * n_events)
        items = store_of(tmp_path / str(n_events), recording(signal, events=sorted(events)))
        calls = []
        sys.setprofile(lambda *_: calls.append(None))
        try:
            assert len(find_trials(items, load_task(TASK)).table) == n_events
        finally:
            sys.setprofile(None)
        return len(calls)

    assert n_calls(1200) < 4 * n_calls(300)
