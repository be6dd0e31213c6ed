import numpy as np
import pytest

from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials, session_order
from neurofm.errors import InputError
from neurofm.evaluation.protocols import calibrated, find_protocol, make_folds, with_fewer
from neurofm.signal.tasks import load_task
from tests.support import noise, recording, store_of, trials_of


def folds_of(name, trials, subjects=("sim02", "sim03")):
    return make_folds(find_protocol(name), trials, subjects, seed=42)


@pytest.mark.parametrize(
    "protocol", ["within-session", "cross-session", "cross-subject", "cross-subject:2"]
)
def test_folds_score_each_trial_once_and_never_train_on_it(simulated, protocol):
    trials = trials_of(simulated, "left-right")
    folds = folds_of(protocol, trials)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(24, 72))
    for fold in folds:
        train, test = (
            {*map(tuple, trials.table.loc[rows, ["subject", "session"]].to_numpy())}
            for rows in fold[:2]
        )
        people = [{subject for subject, _ in side} for side in (train, test)]
        assert not set(fold.train) & set(fold.test)
        assert {
            "within-session": train == test and len(test) == 1,
            "cross-session": people[0] == people[1] and not train & test,
            "cross-subject": people[0] == {"sim01", "sim02", "sim03"} - people[1],
        }[protocol.partition(":")[0]]


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [
        ("first-sessions", [(24, 36, 48)]),
        ("first-trials:5", [(24, 29, 48)]),
        ("replay:2", [(24, 30, 33), (24, 33, 36), (24, 42, 45), (24, 45, 48)]),
    ],
)
def test_folds_in_time_train_on_the_past(simulated, protocol, expected):
    folds = folds_of(protocol, trials_of(simulated, "left-right"), ["sim02"])
    assert [(list(fold.train), list(fold.test)) for fold in folds] == [
        (list(range(a, b)), list(range(b, c))) for a, b, c in expected
    ]


def test_session_10_comes_after_session_2_and_an_overlapping_trial_is_not_the_past(tmp_path):
    events = [(100 + 50 * k, 0, "ab"[k % 2]) for k in range(8)]
    sessions = [
        recording(noise(2, 1000, n), session=str(n), path=str(n), events=events) for n in (10, 2)
    ]
    trials = find_trials(
        store_of(tmp_path, *sessions), load_task({"paradigm": "p300", "window": [0, 0.8]})
    )
    assert folds_of("first-sessions", trials, ["01"])[0].test.tolist() == list(range(8))
    assert folds_of("replay:1", trials, ["01"])[0].train.tolist() == [8, 9, 10]


def test_calibration_is_the_first_session_or_the_first_trials(simulated, physionet):
    trials = trials_of(simulated, "left-right")
    fold = folds_of("cross-subject", trials)[0]
    for count, last in ((None, 36), (5, 29)):
        own = calibrated(fold, trials, count)
        assert (own.calibration.tolist(), own.test.tolist()) == (
            list(range(24, last)),
            list(range(last, 48)),
        )
    trials = trials_of(physionet, "left-right")
    assert (
        len(calibrated(folds_of("cross-subject", trials, ["S001"])[0], trials, None).calibration)
        == 45 // 4
    )


def test_a_learning_curves_larger_sets_hold_its_smaller_ones(simulated):
    trials = trials_of(simulated, "left-right")
    fold = folds_of("cross-subject", trials)[0]
    small, large = (with_fewer(fold, trials, "trials per class", n, 42).train for n in (3, 10))
    assert set(small) < set(large) < set(fold.train)
    assert np.bincount(trials.table["y"][small]).tolist() == [3, 3]


@pytest.mark.parametrize(
    "protocol", ["within-session:2", "random-splits", "replay", "first-trials"]
)
def test_a_recordings_windows_stay_on_one_side(tmp_path, protocol):
    parts = [recording(noise(2, 600, n), path=str(n), label="ab"[n % 2]) for n in range(10)]
    trials = find_trials(
        store_of(tmp_path, *parts), load_task({"paradigm": "recording", "window": [0, 2]})
    )
    for fold in folds_of(protocol, trials, ["01"]):
        assert not set(fold.train // 3) & set(fold.test // 3)
    with pytest.raises(InputError, match="need 6 recordings of each class"):
        folds_of("within-session:6", trials, ["01"])


def test_a_cvep_trials_frames_stay_on_one_side(tmp_path):
    starts = range(0, 1000, 100)
    events = [(at, 80, "code_0") for at in starts] + [
        (at + 10 * k, 0, str(k % 2)) for at in starts for k in range(8)
    ]
    items = store_of(tmp_path, recording(noise(2, 1100), events=sorted(events)))
    trials = find_trials(items, load_task({"base": "cvep-bits", "window": [0, 0.25]}))
    for fold in folds_of("within-session", trials, ["01"]):
        assert (len(fold.test), set(fold.train // 8) & set(fold.test // 8)) == (16, set())


@pytest.mark.parametrize("protocol", ["within-session", "cross-subject"])
def test_no_fold_trains_on_a_copy_of_what_it_scores(simulated, protocol, caplog):
    trials = find_trials(2 * select([Store(simulated)]), load_task("left-right"))
    if protocol == "cross-subject":
        trials.table.loc[72:, "subject"] += " again"
    for train, test, *_ in folds_of(protocol, trials, ["sim02"]):
        assert not set(train % 72) & set(test % 72)
    assert "Signals occur twice" in caplog.text


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (["10", "2"], ["2", "10"]),
        (["day10", "day2"], ["day2", "day10"]),
        (["1test", "0train"], ["0train", "1test"]),
        (["pre", "post"], ["pre", "post"]),
        (["train1", "test1"], ["train1", "test1"]),
    ],
)
def test_sessions_go_by_their_numbers_or_else_as_stored(stored, expected):
    assert session_order(stored) == expected


def test_no_copy_of_a_calibration_trial_is_scored(simulated):
    trials = find_trials(2 * select([Store(simulated)]), load_task("left-right"))
    (fold,) = folds_of("cross-subject", trials, ["sim02"])
    found = calibrated(fold, trials, 5)
    assert not set(found.calibration % 72) & set(found.test % 72)
    with pytest.raises(InputError, match="all copies of calibration trials"):
        calibrated(fold, trials, 40)


def test_more_folds_than_recordings_of_a_class_are_still_made(tmp_path):
    people = [
        recording(noise(2, 2000, n), subject=str(n), path=str(n), label="ab"[n % 2])
        for n in range(6)
    ]
    trials = find_trials(store_of(tmp_path, *people), load_task({"paradigm": "recording"}))
    assert len(folds_of("cross-subject:5", trials, list("012345"))) == 5
