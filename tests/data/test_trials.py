import mne
import numpy as np
import pytest

from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.errors import InputError
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.signal.tasks import load_task
from tests.support import noise, plain_input, recording, store_of

AB = {"paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 1]}
EVENTS = [(100 + 200 * n, 0, "ab"[n % 2]) for n in range(8)]


def cut(items, task=AB, recipe=None):
    trials = find_trials(items, load_task(task))
    return trials, cut_trials(trials, plain_input(trials, recipe or Recipe()))


def test_real_trials_equal_mnes_epochs(real_data, physionet):
    items = [item for item in select([Store(physionet)], ["S001"]) if item.info().run == "4"]
    trials, X = cut(items, "left-right", Recipe(band=(8, 32), filter="iir"))
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_edf(real_data / "eegmmidb/S001/S001R04.edf", preload=True)
        events, _ = mne.events_from_annotations(raw.filter(8, 32, method="iir"), {"T1": 0, "T2": 1})
        epochs = mne.Epochs(raw, events, tmin=0, tmax=3, baseline=None).get_data(units="uV")
    assert X.shape == (15, 64, 481)
    np.testing.assert_allclose(X, epochs, atol=1e-3)
    assert trials.table["y"].tolist() == events[:, 2].tolist()


def test_every_shared_task_file_loads(real_data):
    tasks = {path.stem: load_task(path) for path in (real_data.parent / "tasks").glob("*.yaml")}
    assert tasks["kalunga-ssvep"].classes == {
        "rest": ("1",),
        "13": ("2",),
        "21": ("3",),
        "17": ("4",),
    }
    assert tasks["thielen-cvep"].classes is None


def test_the_window_includes_its_end_and_may_start_before_the_event(tmp_path):
    samples = noise(3, 2000)
    _, X = cut(store_of(tmp_path, recording(samples, events=EVENTS)), {**AB, "window": [-0.5, 1]})
    np.testing.assert_array_equal(X[2], samples[:, 450:601])


def test_runs_of_spaces_in_event_names_do_not_count(tmp_path):
    events = [(100, 0, "Stimulus/S  1"), (300, 0, "Stimulus/S 2")]
    task = {**AB, "classes": {"x": "Stimulus/S 1", "y": "Stimulus/S   2"}}
    trials, _ = cut(store_of(tmp_path, recording(noise(2, 500), events=events)), task)
    assert trials.table["y"].tolist() == [0, 1]


def test_accents_match_in_any_form_and_a_near_miss_is_reported(tmp_path, caplog):
    events = [(100, 0, "e\u0301"), (300, 0, "b"), (500, 0, "B.")]
    items = store_of(tmp_path, recording(noise(2, 700), events=events))
    assert cut(items, {**AB, "classes": {"x": "\u00e9", "y": "b"}})[0].table["y"].tolist() == [0, 1]
    assert "No class has B., though" in caplog.text


def test_lost_trials_are_counted(tmp_path, caplog):
    samples, events = noise(3, 1550), [*EVENTS, (720, 10, "BAD_blink")]
    samples[0, 350] = np.nan
    trials, X = cut(store_of(tmp_path, recording(samples, events=events)))
    assert trials.table["onset"].tolist() == [100, 500, 900, 1100, 1300]
    assert np.isfinite(X).all()
    assert (
        "Left out 3 of 8 trials: 2 reach past the signal's edge or into a gap and 1" in caplog.text
    )


def test_mixed_rates_and_channels_become_alike(tmp_path, caplog):
    def waves(sfreq, channels, **fields):
        hertz = np.array([[{"C3": 3, "C4": 5, "Cz": 7}[name]] for name in channels])
        samples = np.sin(2 * np.pi * hertz * np.arange(20 * sfreq) / sfreq).astype(np.float32)
        events = [(5 * sfreq, 0, "a"), (9 * sfreq, 0, "b")]
        return recording(samples, sfreq, channels=channels, events=events, **fields)

    items = store_of(tmp_path, waves(160, ["C3", "Cz", "C4"]), waves(128, ["C4", "C3"], path="b"))
    _, X = cut(items)
    assert X.shape == (4, 2, 161)
    np.testing.assert_allclose(X[2:], X[:2], atol=1e-3)
    assert "missing or bad in some recording, such as b: Cz" in caplog.text
    assert "Resampling to 160 Hz" in caplog.text


def test_a_networks_trial_depends_on_no_distant_part_of_the_recording(tmp_path):
    samples, events = noise(19, 9000), [(500, 0, "a"), (8000, 0, "b")]
    louder = samples.copy()
    louder[:, 4000:] *= 5
    before, after = (
        cut(store_of(tmp_path / name, recording(x, events=events)), AB, load_recipe("neurogpt"))[1]
        for name, x in (("before", samples), ("after", louder))
    )
    assert before.shape == (2, 22, 251)
    np.testing.assert_allclose(before.std(axis=2), 1, atol=1e-4)
    np.testing.assert_allclose(before[0], after[0], atol=1e-3)


def test_cut_trials_exclude_their_end_at_any_rate(tmp_path):
    samples, spans = noise(2, 404), [(n * 101, (n + 1) * 101) for n in range(4)]
    events = [(start, 101, str(10 - start % 2)) for start, _ in spans]
    items = store_of(tmp_path, recording(samples, events=events, spans=spans, cut=True))
    task = {"paradigm": "cvep", "window": [0, 1.01]}
    trials, X = cut(items, task)
    assert trials.classes == ("9", "10")
    np.testing.assert_array_equal(X[3], samples[:, 303:])
    assert cut(items, task, Recipe(sfreq=250))[1].shape == (4, 2, 252)


def test_a_recording_task_cuts_labelled_recordings_into_windows(tmp_path):
    recordings = [
        recording(noise(2, n), label=name, path=name) for name, n in (("a", 350), ("b", 200))
    ]
    trials, X = cut(store_of(tmp_path, *recordings), {**AB, "paradigm": "recording"})
    assert (trials.table["y"].tolist(), X.shape) == ([0, 0, 0, 1, 1], (5, 2, 100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"classes": {"a": "a", "c": "c"}},
            "needs the event c, which is not in the data. Its events are a, b",
        ),
        ({"window": [0, 60]}, "too short for task"),
        ({"window": [2, 1]}, "must end after it starts"),
        ({"classes": {"a": "a", "b": ["a", "b"]}}, "in two classes"),
        ({"paradigm": "recording"}, "It has no labels"),
    ],
)
def test_a_task_that_does_not_fit_says_why(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        cut(store_of(tmp_path, recording(noise(2, 2000), events=EVENTS)), {**AB, **changes})


def test_shards_with_a_recipe_are_refused_for_tasks(tmp_path):
    items = store_of(tmp_path, recording(noise(2, 2000), events=EVENTS), recipe=Recipe(zscore=True))
    with pytest.raises(InputError, match="--recipe raw"):
        cut(items)


def test_a_rate_that_is_nearly_a_round_one_does_not_shift_late_trials(tmp_path):
    samples, onsets = np.zeros((2, 900_000), np.float32), [1000, 890_000]
    for onset in onsets:
        samples[:, onset + 200 : onset + 301] = 100 * np.hanning(101)
    events = [(onset, 0, name) for onset, name in zip(onsets, "ab", strict=True)]
    items = store_of(tmp_path, recording(samples + noise(2, 900_000) / 1e3, 500.1, events=events))
    _, X = cut(items, recipe=Recipe(sfreq=250))
    assert X[:, 0].argmax(axis=1).tolist() == [125, 125]


@pytest.mark.parametrize(("n_good", "n_channels"), [(9, 19), (3, 17)])
def test_one_bad_recording_among_many_costs_the_others_no_channel(
    tmp_path, caplog, n_good, n_channels
):
    people = [
        recording(noise(19, 2000, n), events=EVENTS, path=f"{n}.edf", bads=("C3", "O1") * (not n))
        for n in range(n_good + 1)
    ]
    assert cut(store_of(tmp_path, *people))[1].shape[1] == n_channels
    assert ("such as 0.edf: C3, O1" in caplog.text) == (n_channels < 19)


def test_only_chooses_among_tasks_that_share_event_names(tmp_path, caplog):
    runs = [
        recording(noise(2, 2000, n), events=EVENTS, path=name, meta={"task": name})
        for n, name in enumerate(["imagined", "executed"])
    ]
    items = store_of(tmp_path, *runs)
    trials, _ = cut(items, {**AB, "only": {"task": "executed"}})
    assert [info.path for info in trials.infos] == ["executed"]
    assert "Pooling" not in caplog.text
    assert len(cut(items)[1]) == 16
    assert "Pooling trials of the tasks executed, imagined" in caplog.text
    with pytest.raises(InputError, match=r"no task 'imagine'\. Did you mean 'imagined'"):
        cut(items, {**AB, "only": {"task": "imagine"}})


def test_changes_to_a_preset_show_in_its_name():
    task = load_task({"base": "left-right", "only": {"run": "4,8"}})
    assert (task.name, task.only) == ("left-right (only: {run: 4,8})", {"run": ("4", "8")})
