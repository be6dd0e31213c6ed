"""Labels that have nothing to do with the signal score at chance, under every protocol.

The signal is real EEG, whose channels' gains are made to drift.
"""

from dataclasses import replace

import numpy as np
import pytest

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.evaluation.protocols import PROTOCOLS
from neurofm.results.summary import comparisons
from tests.support import EIGHT, recording, store_of, whole

pytestmark = pytest.mark.slow

SFREQ, SECONDS, N_SUBJECTS = 80, 160, 5
WITHIN_A_SESSION = {"within-session", "random-splits", "chronological", "replay", "replay-swap"}
WITHIN_A_SESSION |= {"stretches"}
WITHIN_A_PERSON = WITHIN_A_SESSION | {"cross-session", "first-sessions", "first-trials"}
MOST_ERRORS = 3.3  # standard errors. Guessing passes this in one of 120 scores once in 20 times
# Fewer folds than by default, to save time.
NUMBERS = {"random-splits": ":5", "chronological": ":2", "replay": ":2", "replay-swap": ":2"}


@pytest.fixture(scope="module")
def drifting(physionet):
    """(subject, session, channel, time)."""
    rng, subjects = np.random.default_rng(0), []
    for number in range(1, N_SUBJECTS + 1):
        items = select([Store(physionet)], [f"S00{number}"])
        rows = [items[0].info().channels.index(name) for name in EIGHT]
        signal = np.hstack([whole(item.recording())[rows, ::2] for item in items])
        sessions = np.stack(np.split(signal[:, : 2 * SECONDS * SFREQ], 2, axis=1))
        walk = rng.normal(size=sessions.shape).cumsum(axis=2) / np.sqrt(SECONDS * SFREQ)
        subjects.append(sessions * np.exp(walk / 2))
    return np.array(subjects, np.float32)


def cues(seconds, labels, duration=0):
    pairs = zip(seconds, labels, strict=True)
    return [{"events": [(round(at * SFREQ), duration * SFREQ, str(y)) for at, y in pairs]}]


def shuffled(rng, n, names="ab"):
    return rng.permutation(list(names) * (n // len(names)))


def doubled_cues(rng, _):
    seconds = 2 + 5 * np.arange(30)
    return cues(np.add.outer(seconds, [0, 1 / SFREQ]).ravel(), shuffled(rng, 30).repeat(2))


def sliding_cues(rng, _):
    """Each reaches into the next, whatever its class."""
    return cues(1 + np.arange(152), shuffled(rng, 38).repeat(4))


def quick_flashes(rng, _):
    return cues(1 + 0.4 * np.arange(120), shuffled(rng, 120, "aaaaab"))


def frames_of_codes(rng, _):
    """Ten c-VEP trials, with an event for each frame."""
    starts = 1 + 4 * np.arange(10)
    (frames,) = cues(np.add.outer(starts, np.arange(20) / 10).ravel(), shuffled(rng, 200, "01"))
    (codes,) = cues(starts, ["code_0"] * 10, duration=2)
    return [{"events": sorted(frames["events"] + codes["events"])}]


def blocks(rng, _):
    order = np.concatenate([shuffled(rng, 2) for _ in range(5)])
    return cues(1 + 3.1 * np.arange(50), order.repeat(5))


def one_block_each(rng, _):
    return cues(1 + 3.1 * np.arange(50), shuffled(rng, 2).repeat(25))


def intervals(rng, _):
    order = np.concatenate([shuffled(rng, 2) for _ in range(10)])
    return cues(8 * np.arange(20), order, duration=8)


def files_in_blocks(rng, _):
    return [{"label": str(label)} for label in shuffled(rng, 2).repeat(5)]


def label_for_each_person(_, subject):
    return [{"label": "abbab"[subject]}] * 10


def age_for_each_person(_, subject):
    return [{"meta": {"value": [41, 23, 58, 35, 29][subject]}}] * 10


def value_near_each_persons_own(rng, subject):
    return [{"meta": {"value": 10 * subject + rng.normal()}} for _ in range(10)]


TWO = {"classes": {"a": "a", "b": "b"}, "window": [0, 3]}
REGRESSION = {"paradigm": "recording", "target": "value", "regression": True, "window": [0, 4]}
DESIGNS = [  # with the task, and the protocols that must refuse it
    (doubled_cues, TWO | {"paradigm": "motor-imagery"}, set()),
    (sliding_cues, TWO | {"paradigm": "ssvep", "classes": {"13": "a", "17": "b"}}, set()),
    (quick_flashes, TWO | {"paradigm": "p300", "window": [0, 0.8]}, set()),
    (frames_of_codes, {"base": "cvep-bits", "window": [0, 0.5]}, set()),
    (blocks, TWO | {"paradigm": "motor-imagery"}, set()),
    (one_block_each, TWO | {"paradigm": "motor-imagery"}, WITHIN_A_SESSION),
    (intervals, TWO | {"paradigm": "intervals", "window": [0, 2]}, set()),
    (files_in_blocks, TWO | {"paradigm": "recording"}, WITHIN_A_SESSION),
    (label_for_each_person, TWO | {"paradigm": "recording"}, WITHIN_A_PERSON),
    (age_for_each_person, REGRESSION, WITHIN_A_PERSON),
    (value_near_each_persons_own, REGRESSION, set()),
]


def store(folder, drifting, design):
    """Subjects 3 and 4 are the test split, and in cross-dataset a data set of their own."""
    rng, recordings = np.random.default_rng(0), []
    for subject, session in np.ndindex(drifting.shape[:2]):
        files = design(rng, subject)
        parts = np.split(drifting[subject, session], len(files), axis=1)
        for number, (part, facts) in enumerate(zip(parts, files, strict=True)):
            who = {"subject": str(subject), "session": str(session), "mains": 60}
            who |= {"split": "test" if subject > 2 else "train", "path": f"{who}-{number}"}
            recordings.append(recording(part, SFREQ, channels=EIGHT, **who, **facts))
    store_of(folder / "one", *recordings)
    renamed = [replace(r, info=r.info.replace(dataset=r.info.split)) for r in recordings]
    store_of(folder / "two", *renamed)


@pytest.mark.parametrize(
    ("design", "task", "refusing"), DESIGNS, ids=[d[0].__name__ for d in DESIGNS]
)
def test_no_protocol_scores_above_chance(drifting, tmp_path, monkeypatch, design, task, refusing):
    monkeypatch.setattr("neurofm.evaluation.folder.report_sections", lambda _: [])
    store(tmp_path, drifting, design)
    model = "ts-ridge" if task.get("regression") else "ts-lr"
    refused, leads = set(), []
    for name in (name for name in PROTOCOLS if not name.endswith("-shuffled")):
        try:
            results = neurofm.benchmark(
                models={"base": model, "recipe": {"band": [4, 30]}},
                data=tmp_path / ("two" if name == "cross-dataset" else "one"),
                task=task,
                protocol=name + NUMBERS.get(name, ""),
                test_subjects="3,4" if name == "held-out" else None,
                no_controls=True,
                out=tmp_path / name,
            )
        except InputError:
            refused.add(name)
            continue
        for each in comparisons(results):
            leads.append(each.scores.iloc[0].mean() - each.chance)
            spreads = each.chance_spread(inflated=True)
            assert leads[-1] < MOST_ERRORS * np.linalg.norm(spreads) / len(spreads), name
    assert refused == refusing
    if not task.get("regression"):  # a correlation over two to five people is too noisy to bound
        assert max(leads) < 0.15
        assert np.mean(leads) < 0.03
