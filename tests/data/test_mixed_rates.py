"""EDF and BDF files whose channels have different rates."""

import sys
from contextlib import ExitStack
from unittest import mock

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import neurofm
from neurofm.data.io.sources import find_entries
from neurofm.errors import InputError
from neurofm.inference.inputs import open_recordings
from tests.support import noise, recording, store_of, whole

SECONDS = 600
KINDS = {"edf": (edfio.Edf, edfio.EdfSignal), "bdf": (edfio.Bdf, edfio.BdfSignal)}


def wave(time):
    return 40 * np.sin(2 * np.pi * 7.3 * time) + 30 * np.sin(2 * np.pi * 0.37 * time)


def write(path, rates, record=1):
    file, signal = KINDS[path.suffix[1:]]
    signals = [
        signal(wave(np.arange(SECONDS * rate) / rate), rate, label=label, physical_dimension="uV")
        for label, rate in zip(("C3", "Cz", "C4", "EOG"), rates, strict=True)
    ]
    file(signals, data_record_duration=record).write(path)
    return path


@pytest.fixture(autouse=True, scope="module")
def _small_blocks():
    """Ten minutes then take as many blocks as a night does."""
    modules = [each for name, each in sys.modules.items() if name.startswith("neurofm.")]
    with ExitStack() as patches:
        for module in (each for each in modules if hasattr(each, "BLOCK_VALUES")):
            patches.enter_context(mock.patch.object(module, "BLOCK_VALUES", 4 * 20_011))
        yield


@pytest.fixture(
    scope="module",
    params=[("edf", (128, 128, 128, 256), 2), ("bdf", (100, 250, 200, 50), 1)],
    ids=["edf", "bdf"],
)
def mixed(request, tmp_path_factory):
    kind, rates, record = request.param
    path = write(tmp_path_factory.mktemp("mixed") / f"a.{kind}", rates, record)
    (entry,) = find_entries(path)
    (opened,) = entry.open(entry.origin)
    return path, opened, opened.read(0, opened.info.n_samples)


def error_in_microvolts(samples, sfreq):
    return np.abs(samples - wave(np.arange(samples.shape[1]) / sfreq))[:, 2000:-2000].max()


@settings(max_examples=40)
@given(start=st.integers(0, 149_999), length=st.integers(1, 50_000))
def test_any_range_equals_the_same_range_of_the_whole(mixed, start, length):
    _, opened, everything = mixed
    stop = min(start + length, opened.info.n_samples)
    np.testing.assert_array_equal(opened.read(start, stop), everything[:, start:stop])


def test_no_way_in_shifts_the_signal(mixed, tmp_path):
    path, opened, _ = mixed
    shards = neurofm.prepare(path, out=tmp_path)
    for source in (shards, path, mne.io.read_raw(path, verbose="error")):  # as predict and embed do
        (found,) = open_recordings(source)
        assert error_in_microvolts(whole(found), opened.info.sfreq) < 0.1
    assert neurofm.inspect(shards, verify=True)["may_be_shifted"] == []


def test_what_mne_would_shift_is_refused(mixed):
    raw = mne.io.read_raw(mixed[0], verbose="error")
    with pytest.raises(InputError, match="preload=True"):
        next(open_recordings(raw.copy().crop(1.3, 100)))
    epochs = mne.make_fixed_length_epochs(raw, 1.3, verbose="error")
    with pytest.raises(InputError, match="preload=True"):
        neurofm.Classifier("mdm").fit(epochs, np.arange(len(epochs.events)) % 2)


def test_verify_flags_what_the_first_release_may_have_shifted(tmp_path, cli):
    note = "its channels mix 128, 256 Hz, so the slower ones were upsampled"
    lengths = {"long.edf": 2**23, "short.edf": 1000}
    store_of(
        tmp_path, *(recording(noise(3, n), path=path, notes=[note]) for path, n in lengths.items())
    )
    assert neurofm.inspect(tmp_path, verify=True)["may_be_shifted"] == ["long.edf"]
    assert "may be shifted in time" in cli("inspect", tmp_path, "--verify")


def test_mnes_warnings_about_a_file_become_its_notes(tmp_path):
    signals = [edfio.EdfSignal(noise(1, 1000)[0].astype(float), 100, label="C3")]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(50, None, "late")]).write(
        tmp_path / "a.edf"
    )
    (found,) = neurofm.inspect(neurofm.prepare(tmp_path / "a.edf", out=tmp_path / "s"))[
        "recordings"
    ]
    assert any("Omitted 1 annotation" in note for note in found["notes"])
