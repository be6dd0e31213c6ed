"""Faults reach no reference, fit or pretraining window, unless they are kept on request."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch

import neurofm
from neurofm.config.settings import PRESETS
from neurofm.data.selection import select
from neurofm.data.spoilt import set_aside
from neurofm.data.store.reader import Store
from neurofm.data.store.repair import repair_store
from neurofm.data.windows import Windows
from neurofm.errors import InputError
from neurofm.signal.recipe import load_recipe
from neurofm.signal.tasks import load_task
from tests import faults
from tests.support import (
    EIGHT,
    SMALL,
    entries_of,
    noise,
    recording,
    stopped_at,
    store_of,
    trials_of,
    whole,
)

pytestmark = pytest.mark.usefixtures("no_figures")

NEUROGPT = load_recipe("neurogpt")
TASK = {"base": "left-right", "window": [0, 3]}


def as_an_older_store(folder):
    with closing(sqlite3.connect(folder / "index.sqlite")) as index:
        index.execute("DROP TABLE quality")


def test_a_loose_electrode_does_not_spread_through_the_average_reference(imagery, tmp_path):
    sources = imagery.with_fault("clean"), imagery.with_fault("loose")

    def worst(**packing):
        items = store_of(tmp_path / str(packing), *sources, recipe=NEUROGPT, **packing)
        pairs = zip(NEUROGPT.channels, *(whole(item.recording()) for item in items), strict=True)
        return min(np.corrcoef(a, b)[0, 1] for name, a, b in pairs if name != "C3")

    assert worst() > 0.95
    assert worst(keep_faults=True) < 0.6


def test_a_pop_neither_rings_nor_shrinks_the_rest_of_a_recording(imagery, tmp_path):
    items = store_of(tmp_path, *map(imagery.with_fault, ("clean", "pops")), recipe=NEUROGPT)
    clean, popped = (whole(item.recording()) for item in items)
    assert popped[:, : 20 * 250].std() == pytest.approx(clean[:, : 20 * 250].std(), rel=0.05)
    assert abs(popped).max() < 1.5 * abs(clean).max()


@pytest.mark.parametrize("how", ["heeded", "kept", "older"])
def test_a_shard_with_a_recipe_is_repaired_as_it_was_made(imagery, tmp_path, how):
    source = imagery.with_fault("loose")
    store_of(tmp_path, source, recipe=NEUROGPT, keep_faults=how != "heeded")
    if how == "older":
        as_an_older_store(tmp_path)
    (tmp_path / "shard-000000.tar").unlink()
    assert repair_store(tmp_path, entries_of(source)) == ["shard-000000.tar"]


def test_an_older_store_is_measured_when_first_needed_and_stays_as_it_is(imagery, tmp_path):
    (new,) = store_of(tmp_path, imagery.with_fault("loose"))
    expected = new.quality().states
    as_an_older_store(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (old,) = select([Store(tmp_path)])
    assert old.info().bads == ("C3",)
    np.testing.assert_array_equal(old.quality().states, expected)
    looks = (neurofm.inspect(tmp_path, verify=each)["recordings"][0] for each in (False, True))
    assert [each["faults"] for each in looks] == [None, {"C3": "noisy"}]
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_no_window_comes_from_a_bad_stretch_or_from_what_is_not_eeg(five, caplog):
    windows = Windows(select([Store(five)]), 320, 320, seed=0)
    assert "Left out 2 of the recordings for their faults" in caplog.text
    drawn = [windows.locate(k) for k in range(3 * windows.per_epoch)]
    paths = {number: windows.stores[0].info(number).path for _, number, _, _ in drawn}
    assert set(paths.values()) == {"clean", "loose", "mains", "pops"}
    for recipe in (None, {"band": [0.5, 40], "sfreq": 100}):
        data = neurofm.WindowDataset(five, 2, recipe=recipe, subjects=["pops", "white"])
        assert max(abs(each.signal).max() for each in [*data, *data.stream()]) < 1000
        kept = neurofm.WindowDataset(five, 2, recipe=recipe, subjects="pops", keep_faults=True)
        assert max(abs(each.signal).max() for each in kept.stream()) > 5000
    with pytest.raises(InputError, match="No recording has a sound window: the fault of white is"):
        neurofm.WindowDataset(five, subjects="white")


@pytest.mark.parametrize("is_older", [False, True])
def test_pretraining_on_dirty_data_resumes_exactly(five, tmp_path, is_older):
    """A run from before quality was measured goes on with its faults."""
    common = {"model": SMALL, "data": five, "overrides": {"pretraining.val_share": 0}}

    straight = neurofm.pretrain(**common, out=tmp_path / "a", keep_faults=is_older)
    with stopped_at(3):
        neurofm.pretrain(**common, out=tmp_path / "b", keep_faults=is_older, checkpoint_every=1)
    if is_older:
        state = torch.load(file := tmp_path / "b/last.ckpt", weights_only=True)
        identity = state["neurofm"]["identity"]
        state["neurofm"]["identity"] = identity.replace('"keep_faults": true, ', "")
        assert state["neurofm"]["identity"] != identity
        torch.save(state, file)
        (tmp_path / "b/.neurofm-files.json").unlink()
    resumed = neurofm.pretrain(**common, out=tmp_path / "b", resume=True)
    weights = [(each / "model.safetensors").read_bytes() for each in (straight, resumed)]
    assert weights[0] == weights[1]


@pytest.fixture(scope="module")
def trials(physionet):
    """S002's left and right hand, as microvolts."""
    found = trials_of(physionet, TASK, "S002")
    reads = [item.recording().read for item in found.items]
    X = [reads[row.recording](row.onset, row.onset + 480) for row in found.table.itertuples()]
    return np.array(X), found.targets, found.infos[0].channels


@pytest.mark.parametrize("how", ["pop", "noise", "gain"])
def test_three_spoilt_trials_do_not_steer_a_fit(trials, how):
    X, y, channels = trials
    spoilt, rng = X.copy(), np.random.default_rng(0)
    for trial in np.flatnonzero(y == 0)[[1, 5, 9]]:
        if how == "pop":
            faults.pop(spoilt[trial], slice(None, None, 3), 160, 200, 20_000)
        else:
            spoilt[trial] = 20 * X[trial] if how == "gain" else rng.normal(0, 500, X[0].shape)

    def decisions(X_train, y_train, **options):
        model = neurofm.Classifier("csp-lda", sfreq=160, channels=channels, **options)
        return model.fit(X_train, y_train).decision_function(X)

    same = (spoilt == X).all(axis=(1, 2))
    np.testing.assert_allclose(decisions(spoilt, y), decisions(X[same], y[same]), atol=1e-3)
    assert not np.allclose(decisions(spoilt, y, keep_faults=True), decisions(spoilt, y), atol=1)


def test_every_trial_is_scored_and_what_was_set_aside_is_counted(five_people, tmp_path):
    common = {
        "data": five_people,
        "task": TASK,
        "models": ["ts-lr", "csp-lda"],
        "no_controls": True,
    }
    common |= {"overrides": {"recipe.channels": EIGHT}}
    results = neurofm.benchmark(**common, out=tmp_path / "a").set_index(["model", "subject"])
    assert results["score"].notna().all()
    assert set(results["n_test"]) == {15}
    pd.testing.assert_series_equal(*(results.loc[m, "set_aside"] for m in common["models"]))
    own = results.loc["ts-lr"]
    listed = pd.read_csv(tmp_path / "a/trials.csv").dropna(subset="spoilt")
    counts = listed["label"].value_counts()
    expected = f"left_hand: {counts['left_hand']}, right_hand: {counts['right_hand']}"
    assert own.loc["clean", "set_aside"] == expected
    assert listed["subject"].value_counts().to_dict() == {"white": 15, "same": 15, "pops": 3}
    assert own.loc["white", ["faults", "spoilt_share"]].tolist() == [
        "white noise: most channels",
        1,
    ]
    assert own.loc["loose", ["faults", "n_channels", "n_estimated"]].tolist() == ["noisy: C3", 8, 1]

    kept = neurofm.benchmark(**common, keep_faults=True, out=tmp_path / "b")
    assert (kept[["n_set_aside", "n_estimated", "spoilt_share"]] == 0).all(axis=None)
    alone = neurofm.benchmark(**common, protocol="within-session", out=tmp_path / "c")
    assert alone["score"].notna().all()  # even where there is nothing but noise to train on


def test_a_channel_that_is_found_bad_in_a_few_recordings_stays_in_the_montage(five, tmp_path):
    model = neurofm.finetune(model="mdm", data=five, task=TASK, out=tmp_path)
    (head,) = neurofm.inspect(model)["heads"]
    assert (len(head["channels"]), head["estimated"]) == (64, ["C3"])


def test_a_bad_channel_with_no_position_rules_no_recording_out(imagery, tmp_path):
    names = [f"wire{n}" for n in range(64)]
    sources = [imagery.with_fault(kind, channels=names) for kind in ("clean", "loose")]
    store_of(tmp_path, *sources)
    trials = neurofm.TrialDataset(tmp_path, TASK, recipe={"channels": names})
    signal = trials[len(trials) - 1].signal
    others = np.delete(signal, row := imagery.row("C3"), axis=0)
    np.testing.assert_allclose(signal[row], others.mean(axis=0), atol=1e-3)


def test_a_data_module_trains_without_the_spoilt_trials_that_its_data_set_has(five):
    trials = neurofm.TrialDataset(five, TASK, subjects=["pops"], recipe={"band": [8, 30]})
    batches = neurofm.EEGDataModule(trials, batch_size=12).train_dataloader()
    assert (len(trials), len(trials.for_training())) == (15, 12)
    assert abs(next(iter(batches)).signal).max() < 1000 < abs(neurofm.collate(trials).signal).max()


def test_labelled_events_and_people_lose_nothing(tmp_path):
    signal = noise(8, 30_000)
    signal[:, 1200:1800:50] = signal[:, 20_500] = 20_000
    often = noise(8, 6000, seed=1)
    often[:, ::700] = 20_000
    store_of(
        tmp_path,
        recording(signal, events=[(1000, 1000, "seizure")], label="a"),
        recording(often, label="b", subject="02", path="b.edf"),
    )
    seizures = {"paradigm": "intervals", "classes": {"seizure": "seizure"}, "default": "rest"}
    trials = neurofm.TrialDataset(tmp_path, seizures, subjects="01")
    assert np.bincount(trials.targets).tolist() == [29, 1]
    assert np.bincount(trials.for_training().targets).tolist() == [28, 1]
    people = neurofm.TrialDataset(tmp_path, {"paradigm": "recording"})
    assert np.bincount(people.for_training().targets).tolist() == [28, 6]


def test_a_class_that_is_an_artefact_is_not_set_aside():
    table = pd.DataFrame(
        {"y": [0] * 20 + [1] * 20, "spoilt": ["loud"] * 14 + [""] * 25 + ["faulty"]}
    )
    assert np.flatnonzero(set_aside(table, load_task("left-right"))).tolist() == [39]


@pytest.mark.parametrize(
    ("loud", "n_aside"), [([0, 1, 2], 3), ([0, 1, 2, 3, 4], 0), ([0, 1, 12, 13, 24], 5)]
)
def test_loud_trials_stay_if_they_go_with_a_class(loud, n_aside):
    table = pd.DataFrame({"y": np.repeat([0, 1, 2], 12), "spoilt": ""})
    table.loc[loud, "spoilt"] = "loud"
    assert set_aside(table, load_task("left-right")).sum() == n_aside


def test_the_papers_files_keep_their_faults():
    for file in (PRESETS / "benchmarks").glob("*.yaml"):
        assert "\nkeep_faults: true" in file.read_text(), file


def test_a_classifier_finds_bad_channels_when_it_is_fitted_or_adapted(trials):
    X, y, channels = trials
    loose = X.copy()
    loose[:, channels.index("C3")] += np.random.default_rng(0).normal(0, 1000, X[:, 0].shape)
    changes = {"recipe.channels": EIGHT}
    model = neurofm.Classifier("ts-lr", sfreq=160, channels=channels, overrides=changes)
    for learn in (lambda: model.fit(loose, y), lambda: model.fit(X, y).adapt(loose)):
        learn()
        np.testing.assert_allclose(model.predict_proba(loose), model.predict_proba(X), atol=1e-5)
    assert abs(model.adapt(X).predict_proba(loose) - model.predict_proba(X)).max() > 0.1


def test_a_labelled_event_does_not_rule_its_own_channel_out(imagery, tmp_path):
    signal, row = imagery.signal()[:9], 4
    events = [(160 * second, 160, "pop") for second in range(4, 120, 8)]
    for at, _, _ in events:
        faults.pop(signal, row, 160, at + 40, 5000)
    source = imagery.of(signal, channels=imagery.info.channels[:9], events=events)
    (item,) = store_of(tmp_path / "s", source)
    assert item.info().bads == item.info().channels[row : row + 1]
    task = {"paradigm": "intervals", "classes": {"pop": "pop"}, "default": "rest", "window": [0, 2]}
    model = neurofm.finetune(model="logvar-lda", data=tmp_path / "s", task=task, out=tmp_path / "m")
    table = neurofm.predict(model, tmp_path / "s")
    assert table.query("prediction == 'pop'")["onset"].tolist() == [*range(4, 120, 8)]
