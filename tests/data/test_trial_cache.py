"""A large task's trials are filtered once, into a bounded cache."""

import os
from multiprocessing import get_context
from unittest import mock

import numpy as np
import pytest

import neurofm
from neurofm.data.cutting import cut_trials, lazy_trials, model_input
from neurofm.data.selection import select
from neurofm.data.store.locations import Cache
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.errors import warn_once
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import load_task
from tests.support import SMALL_CONV, plain_input

RECIPE = Recipe(band=(8, 30), filter="iir", sfreq=100)


@pytest.fixture
def filtered(monkeypatch):
    """Counts the times that a recording's trials are filtered."""
    spy = mock.create_autospec(Preprocessor.trials, side_effect=Preprocessor.trials)
    monkeypatch.setattr(Preprocessor, "trials", spy)
    return spy


@pytest.fixture
def task(simulated, tmp_path):
    def get(recipe=RECIPE, limit=2**30, subjects=None, **changes):
        items = select([Store(simulated, Cache(tmp_path, limit))], subjects)
        trials = find_trials(items, load_task({"base": "left-right", **changes}))
        return trials, plain_input(trials, recipe), np.arange(len(trials.table))

    return get


def cached(folder):
    return {each: each.stat().st_size for each in folder.glob("trials/*.trials")}


def test_a_second_read_filters_nothing_and_gives_the_same_bits(task, filtered):
    expected = cut_trials(*task())
    filtered.reset_mock()
    order = np.random.default_rng(0).permutation(len(expected))
    np.testing.assert_array_equal(lazy_trials(*task())[order], expected[order])
    np.testing.assert_array_equal(lazy_trials(*task(subjects=["sim02"])), expected[24:48])
    assert filtered.call_count == 6


@pytest.mark.parametrize(
    "changes",
    [
        {"recipe": RECIPE.replace(band=(8, 31))},
        {"recipe": RECIPE.replace(channels=("C3", "C4"))},
        {"window": [0.5, 3.5]},
        {"window": [0, 2]},
        {"baseline": [0, 0.5]},
    ],
)
def test_other_settings_get_other_trials(task, changes):
    lazy_trials(*task(window=[0, 3]))
    other = task(**{"window": [0, 3], **changes})
    np.testing.assert_array_equal(lazy_trials(*other), cut_trials(*other))


def test_older_trials_make_way_and_nothing_else_does(task, tmp_path):
    lazy_trials(*task())
    first = cached(tmp_path)
    (mine := tmp_path / "trials/mine.trials").write_text("a user's")
    limit = 1.6 * sum(first.values())
    lazy_trials(*task(RECIPE.replace(band=(4, 30)), limit))
    now = cached(tmp_path)
    assert sum(now.values()) <= limit
    assert (len(now.keys() & first.keys()), len(now), mine in now) == (3, 10, True)


def test_trials_that_are_still_read_do_not_make_way(task, tmp_path):
    training = lazy_trials(*task(subjects=["sim01", "sim02"]))
    first = cached(tmp_path)
    lazy_trials(*task(limit=sum(first.values()), subjects=["sim03"]))
    assert (cached(tmp_path), len(training)) == (first, 48)


def test_processes_that_fill_it_at_once_keep_to_its_bound(task, tmp_path):
    limit = 1.1 * cut_trials(*task()).nbytes
    tasks = [task(RECIPE.replace(band=(low, 30)), limit) for low in (4, 5, 6)]
    fills = [get_context("fork").Process(target=lazy_trials, args=each) for each in tasks]
    for step in ("start", "join"):
        for each in fills:
            getattr(each, step)()
    assert limit / 2 < sum(cached(tmp_path).values()) <= limit


def test_a_step_whose_source_cannot_be_read_is_never_cached(task, tmp_path, monkeypatch):
    monkeypatch.setattr("neurofm.data.trial_cache.source_digest", lambda *_, **__: "")
    np.testing.assert_array_equal(lazy_trials(*task()), cut_trials(*task()))
    assert not cached(tmp_path)


def test_trials_with_no_room_are_filtered_when_read(task, tmp_path, caplog):
    warn_once.cache_clear()
    expected = cut_trials(*task())
    found = lazy_trials(*task(limit=0.6 * expected.nbytes))
    assert len(cached(tmp_path)) == 3
    assert "no room for those of 3 of 6 recordings" in caplog.text
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("fault", ["changed", "cut short", "evicted"])
def test_a_fault_in_the_cache_changes_no_trial(task, tmp_path, fault):
    found = lazy_trials(*task())
    for path in cached(tmp_path):
        content = path.read_bytes()
        path.write_bytes(content[:-99] if fault == "cut short" else content[::-1])
        if fault == "evicted":
            path.unlink()
    np.testing.assert_array_equal(found, cut_trials(*task()))


def test_a_large_task_that_is_held_in_memory_comes_from_the_cache_too(task, filtered, monkeypatch):
    monkeypatch.setattr("neurofm.data.cutting._MOST_BYTES", 0)
    np.testing.assert_array_equal(model_input(*task()), model_input(*task()))
    assert filtered.call_count == 6


@pytest.mark.usefixtures("no_figures")
def test_folds_seeds_and_models_share_them_and_workers_change_nothing(
    simulated, filtered, tmp_path, monkeypatch
):
    monkeypatch.setenv("NEUROFM_CACHE", str(tmp_path))
    monkeypatch.setattr("neurofm.data.cutting._MOST_BYTES", 0)
    monkeypatch.setattr("neurofm.estimators.neural._BATCHES_FOR_A_WORKER", 1)
    models = [SMALL_CONV | {"name": name} for name in "ab"]
    models[1]["network"] = {"width": 4, "n_blocks": 1}
    run = {"data": simulated, "task": "left-right", "no_controls": True}
    neurofm.benchmark(models=models, **run, seeds=2, out=tmp_path / "all")
    assert filtered.call_count == len(cached(tmp_path)) == 6

    with mock.patch("os.fork", wraps=os.fork) as fork:
        run |= {"models": models[:1], "test_subjects": "sim01"}
        neurofm.benchmark(**run, trainer={"workers": 1}, out=tmp_path / "workers")
    assert fork.call_count >= 2  # to fit, and to predict
    neurofm.benchmark(**run, out=tmp_path / "none")
    one, other = ((tmp_path / each / "predictions.csv").read_text() for each in ("workers", "none"))
    assert one == other
