"""A recording is known again after it has been edited, and no other is taken for it."""

import shutil
import sqlite3
from contextlib import closing

import edfio
import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.data.people import people_of
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.evaluation.protocols import find_protocol, make_folds
from neurofm.models.metadata import SeenData
from neurofm.signal.tasks import load_task
from tests.support import TEN_TWENTY, noise, recording, store_of, whole


@pytest.fixture(scope="module")
def items(physionet):
    return select([Store(physionet)])


def as_stranger(folder, signal, channels, sfreq=160, **facts):
    return store_of(folder, recording(signal, sfreq, channels=channels, **facts))


@pytest.mark.parametrize("edit", ["picked", "cropped", "joined", "epoched", "edf", "csv"])
def test_a_model_knows_an_edited_copy_of_its_training_recording(items, tmp_path, edit):
    seen, info = SeenData().including(items[:1]), items[0].info()
    signal, names = whole(items[0].recording()), info.channels
    picked = signal[[names.index(name) for name in TEN_TWENTY]]
    if edit == "picked":
        copies = as_stranger(tmp_path, picked[8:11], TEN_TWENTY[8:11])
    elif edit == "cropped":
        copies = as_stranger(tmp_path, picked[:, 4321:9000], TEN_TWENTY)
    elif edit == "joined":
        parts = [whole(items[-1].recording()), signal[:, 160:], whole(items[-2].recording())]
        copies = as_stranger(tmp_path, np.hstack(parts), names)
    elif edit == "epoched":
        trials = np.hstack([signal[:, at : at + 640] for at in range(672, 18_000, 1312)])
        spans = [(at, at + 640) for at in range(0, trials.shape[1], 640)]
        copies = as_stranger(tmp_path, trials, names, spans=spans, cut=True)
    else:
        file = tmp_path / f"copy.{edit}"
        if edit == "edf":
            scale = {"physical_dimension": "uV", "physical_range": (-3200, 3200)}
            rows = zip(picked.astype(float), TEN_TWENTY, strict=True)
            edfio.Edf([edfio.EdfSignal(x, 160, label=name, **scale) for x, name in rows]).write(
                file
            )
        else:
            table = pd.DataFrame(1.7 * picked.T + 400, columns=TEN_TWENTY).round(2)
            table.assign(time=np.arange(len(table)) / 160).to_csv(file, index=False)
        copies = select([Store(neurofm.prepare(file, out=tmp_path / "s"))])
    assert seen.among(copies) == copies
    assert len(set(people_of([items[0], *copies]))) == 1


def test_no_other_recording_is_taken_for_it(items):
    assert len(set(people_of(items))) == 5
    nameless = SeenData().including(items[:1]).replace(subjects={})
    assert {item.subject for item in nameless.among(items)} == {"S001"}


def test_mains_and_a_test_signal_do_not_make_two_people_one(tmp_path):
    time = np.arange(20_000) / 250
    shared = [500 * np.sin(2 * np.pi * 49.98 * time), 50 * np.sign(np.sin(np.pi * time)), time]
    people = [
        recording(
            np.vstack([shared, noise(1, 20_000, n)]).astype("f4"), 250, subject=n, path=str(n)
        )
        for n in (1, 2)
    ]
    assert len(set(people_of(store_of(tmp_path, *people)))) == 2


def test_anycap_has_the_marks_of_its_training_recordings(items):
    from neurofm.data.marks import from_text

    seen = load_checkpoint("anycap-v1").metadata.seen
    assert len(from_text(seen.marks)) > 100 * len(seen.fingerprints)
    assert not seen.among(items)


@pytest.mark.parametrize("sessions", ["11", "12"])
def test_no_fold_trains_on_a_shorter_copy_of_what_it_scores(tmp_path, sessions):
    signal, onsets = noise(4, 9000), range(200, 8600, 210)
    both = [
        recording(
            signal[:, crop:],
            events=[(at - crop, 0, "ab"[n % 2]) for n, at in enumerate(onsets)],
            session=name,
            path=str(crop),
        )
        for crop, name in zip((0, 100), sessions, strict=True)
    ]
    task = load_task({"paradigm": "motor-imagery", "window": [0, 1]})
    trials = find_trials(store_of(tmp_path, *both), task)
    protocol = find_protocol("within-session" if sessions == "11" else "cross-session")
    for train, test, *_ in make_folds(protocol, trials, ["01"], 42):
        assert not set(train % 40) & set(test % 40)
        assert len(train) == (64 if sessions == "11" else 0)


def test_a_store_without_marks_gets_the_same_ones_and_a_recipe_keeps_them(
    simulated, simulated_files, tmp_path
):
    with closing(
        sqlite3.connect(shutil.copytree(simulated, tmp_path / "old") / "index.sqlite")
    ) as index:
        index.execute("DROP TABLE marks")
    neurofm.prepare(simulated_files, out=tmp_path / "filtered", recipe="neurogpt")
    new, old, filtered = (
        [item.marks() for item in select([Store(each)])]
        for each in (simulated, tmp_path / "old", tmp_path / "filtered")
    )
    assert min(map(len, new)) > 50
    np.testing.assert_equal(old, new)
    np.testing.assert_equal(filtered, new)


def test_the_marks_equal_their_plain_form():
    from neurofm.data import marks
    from neurofm.data.order import mixed

    signal, expected = noise(32, 6000).round(), set()
    for row in signal:
        own = set()
        for stride in (1, 10):
            for start in range(len(row) - 64 * stride):
                steps = np.diff(row[start : start + 64 * stride + 1 : stride])
                if tuple(steps[:8] > 0) != marks._OPENING or np.sum(steps == 0) > 16:
                    continue
                signs = np.where(steps > 0, 1, -1)
                if all(
                    abs(np.mean(signs[lag:] * signs[:-lag])) < 0.6 + 1e-9 for lag in range(1, 33)
                ):
                    own.add(sum(1 << int(place) for place in np.flatnonzero(steps > 0)))
        expected.update(sorted(mixed(np.array([*own], np.uint64)).tolist())[:4])
    found = marks.find_marks(recording(signal, channels=[f"c{n}" for n in range(32)]))
    assert found["hash"].tolist() == sorted(expected)
