import sys

import numpy as np
import pytest
from moabb import paradigms
from moabb.datasets import PhysionetMI
from moabb.datasets.fake import FakeDataset
from moabb.datasets.utils import add_stim_channel_epoch, add_stim_channel_trial

import neurofm
from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.errors import InputError
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import load_task
from tests.reference import fill_moabb_cache
from tests.support import plain_input

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning"),
    pytest.mark.usefixtures("mne_data"),
]


def assert_equals_moabb(shards, task, paradigm, dataset, subjects):
    trials = find_trials(select([Store(shards)]), load_task(task))
    recipe = Recipe(band=paradigm.filters[0], filter="iir")
    ours = cut_trials(trials, plain_input(trials, recipe))
    theirs, labels, meta = paradigm.get_data(dataset, subjects)
    assert ours.shape == theirs.shape
    assert np.abs(ours - theirs).max() < 1e-4 * theirs.std()
    assert trials.table["session"].tolist() == meta["session"].tolist()
    events = list(trials.task.classes.values())
    assert all(label in events[y] for label, y in zip(labels, trials.table["y"], strict=True))


def test_physionet_from_a_filled_cache_gives_moabbs_trials(
    real_data, physionet, mne_data, tmp_path
):
    fill_moabb_cache(real_data, mne_data)
    shards = neurofm.prepare("moabb:PhysionetMI", subjects="1", out=tmp_path / "s", strict=True)
    assert_equals_moabb(shards, "left-right", paradigms.LeftRightImagery(), PhysionetMI(), [1])

    ours, files = select([Store(shards)]), select([Store(physionet)], ["S001"])
    assert {(item.corpus, item.subject) for item in ours} == {(files[0].corpus, "S001")}
    assert {item.fingerprint for item in ours} < {item.fingerprint for item in files}
    assert ours[0].info().mains == 60


@pytest.mark.slow
@pytest.mark.parametrize("stim", [True, False])
@pytest.mark.parametrize(
    ("kind", "events", "task", "paradigm"),
    [
        (
            "imagery",
            ["left_hand", "right_hand", "feet", "tongue"],
            "four-class",
            paradigms.MotorImagery(n_classes=4),
        ),
        (
            "imagery",
            ["left_hand", "right_hand", "feet"],
            "three-class",
            paradigms.MotorImagery(n_classes=3),
        ),
        ("imagery", ["right_hand", "feet"], "right-feet", paradigms.MotorImagery(n_classes=2)),
        ("imagery", ["hands", "feet"], "hands-feet", paradigms.MotorImagery(n_classes=2)),
        ("p300", ["Target", "NonTarget"], "p300", paradigms.P300()),
        ("ssvep", ["13", "17", "rest"], "ssvep", paradigms.SSVEP(n_classes=3)),
        ("cvep", ["1.0", "0.0"], "cvep-bits", paradigms.CVEP(n_classes=2)),
    ],
)
def test_every_paradigm_gives_moabbs_trials(tmp_path, kind, events, task, paradigm, stim):
    options = {
        "paradigm": kind,
        "event_list": events,
        "seed": 1,
        "stim": stim,
        "annotations": not stim,
    }
    options |= {"duration": 40, "n_events": 12}
    shards = neurofm.prepare(f"moabb:FakeDataset{options}", subjects="2,3", out=tmp_path / "s")
    assert_equals_moabb(shards, task, paradigm, FakeDataset(**options), [2, 3])


def test_the_window_is_moabbs_even_if_it_starts_late(tmp_path, monkeypatch):
    build = FakeDataset.__init__

    def like_2a(self, **options):
        build(
            self, **options, n_runs=1, duration=60, n_events=6, seed=0, stim=False, annotations=True
        )
        self.interval = [2, 6]

    monkeypatch.setattr(FakeDataset, "__init__", like_2a)
    options = {"event_list": ["left_hand", "right_hand"]}
    shards = neurofm.prepare(f"moabb:FakeDataset{options}", limit=1, out=tmp_path / "s")
    assert_equals_moabb(
        shards, "left-right", paradigms.LeftRightImagery(), FakeDataset(**options), [1]
    )


def test_cvep_trials_and_codes_come_from_moabbs_two_trigger_channels(tmp_path, monkeypatch):
    codes = np.random.default_rng(0).integers(2, size=(30, 3))  # (frame, code)
    onsets, labels = [100, 400, 700, 1000], [2, 0, 1, 2]

    build = FakeDataset.__init__

    def like_thielen(self):
        build(self, paradigm="cvep", sfreq=240)
        self.event_id, self.interval = {"1.0": 101, "0.0": 100}, [0, 0.3]

    def subject(self, _):
        raw = self._generate_raw(2, 20).drop_channels("stim")
        raw = add_stim_channel_trial(raw, onsets, labels)
        return {
            "0": {"0": add_stim_channel_epoch(raw, onsets, labels, codes, presentation_rate=60)}
        }

    monkeypatch.setattr(FakeDataset, "_get_single_subject_data", subject)
    monkeypatch.setattr(FakeDataset, "__init__", like_thielen)
    shards = neurofm.prepare("moabb:FakeDataset", limit=1, out=tmp_path / "s")
    (item,) = select([Store(shards)])
    np.testing.assert_array_equal(item.recording().codes, np.repeat(codes.T, 4, axis=1))
    trials, frames = (find_trials([item], load_task(name)) for name in ("cvep", "cvep-bits"))
    assert (trials.table["onset"].tolist(), trials.table["y"].tolist()) == (onsets, labels)
    assert (trials.classes, trials.window) == (("code_0", "code_1", "code_2"), (0, 0.5))
    assert frames.table["y"].tolist() == codes[:, labels].T.ravel().tolist()


def test_what_moabb_cannot_give_is_explained(tmp_path, monkeypatch):
    def offline(*_):
        raise ConnectionError("no route")

    monkeypatch.setattr(FakeDataset, "get_data", offline)
    for source, message in [
        ("moabb:BNCI2014001x", "Did you mean 'BNCI2014_001'"),
        ("moabb:FakeDataset{n_runs: [}", "Cannot make moabb:FakeDataset"),
        ("moabb:FakeDataset", r"MOABB cannot load it \(ConnectionError: no route\)"),
    ]:
        with pytest.raises(InputError, match=message):
            neurofm.prepare(source, out=tmp_path / "s")
    monkeypatch.setitem(sys.modules, "moabb.datasets.utils", None)
    with pytest.raises(InputError, match=r"pip install '\.\[moabb\]'"):
        neurofm.prepare("moabb:FakeDataset", out=tmp_path / "s")
