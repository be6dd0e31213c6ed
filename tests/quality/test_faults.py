"""What is measured, and what is and is not a fault."""

import json
from dataclasses import fields

import numpy as np
import pytest
from scipy.signal import periodogram

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.quality import decoded, encoded
from neurofm.data.store.reader import Store
from neurofm.preprocessing.quality.measures import Meter
from neurofm.preprocessing.quality.survey import QualitySurvey, measure
from neurofm.signal.quality import FIRST_FAULT, SUMMARY, State
from tests import faults
from tests.quality.conftest import FIVE
from tests.support import noise, recording, store_of, whole


def assert_same(one, other):
    for name in (each.name for each in fields(one) if each.name != "summary"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)
    np.testing.assert_allclose(one.summary, other.summary, rtol=1e-3)


def test_the_measures_are_those_of_a_plain_spectrum(rest):
    signal = rest.signal()[:, : 20 * 500] + 5000
    faults.mains(signal, 3, 500, None, 80)
    meter = Meter(rest.info)
    starts = meter.starts([(0, signal.shape[1])])
    found = meter.measures(meter.ticks(signal, starts, 0 * starts))
    ticks = signal.reshape(len(signal), 20, 500).astype(float)
    taper, line = np.hanning(502)[1:-1], np.vander(np.arange(500), 2)
    weighted = np.sqrt(taper)[:, None]
    trend = ticks @ (line @ np.linalg.pinv(weighted * line) * weighted.T).T
    _, power = periodogram(ticks - trend, 500, taper, detrend=False)
    np.testing.assert_allclose(found.size, np.sqrt(power[..., 2:31].sum(2)), rtol=0.02)
    np.testing.assert_allclose(found.fast, np.sqrt(power[..., 8:31].sum(2)), rtol=0.02)
    np.testing.assert_allclose(found.range, np.ptp(ticks, axis=2), atol=0.01)
    np.testing.assert_allclose(found.mains[3], 80 / np.sqrt(2), rtol=0.02)


@pytest.mark.parametrize("size", [37, 160, 4001])
def test_how_the_blocks_are_cut_changes_nothing(imagery, size):
    spans = [(0, 3000), (3000, 3050), (3333, 20_000)]
    source = imagery.with_fault("pops", spans=spans)
    survey = QualitySurvey(source.info)
    for start in range(0, 20_000, size):
        survey.add(start, source.read(start, start + size))
    assert_same(survey.quality(()), measure(source))
    assert_same(decoded(*encoded(measure(source))), measure(source))


def test_the_five_faults_are_found_and_named_and_the_signal_is_unchanged(five, imagery):
    found = {each["path"]: each for each in neurofm.inspect(five)["recordings"]}
    assert (found["clean"]["faults"], found["clean"]["bads"]) == ({}, [])
    assert (found["loose"]["faults"], found["loose"]["bads"]) == ({"C3": "noisy"}, ["C3"])
    assert (found["pops"]["faults"], found["pops"]["bads"]) == ({"Pz": "pops"}, [])
    for kind in ("white", "mains", "same"):
        assert list(found[kind]["faults"].values()) == [FIVE[kind]] * 64
        assert found[kind]["unusable"] == ("" if kind == "mains" else FIVE[kind])
    for item in select([Store(five)]):
        expected = whole(imagery.with_fault(item.subject))
        np.testing.assert_array_equal(whole(item.recording()), expected)


@pytest.mark.parametrize(
    ("plant", "size", "name", "is_bad"),
    [
        (faults.hiss, 30, "noisy", True),
        (faults.hiss, 3, "hissing", False),
        (faults.loose, 20, "noisy", True),
        (faults.loose, 1, "unlike neighbours", False),
        (faults.fade, 0.01, "flat", True),
        (faults.mains, 2000, "mains", True),
        (faults.mains, 50, "mains", False),
        (faults.pops, 20_000, "pops", True),
        (faults.pops, 600, "crackling", False),
        (faults.clip, 0.3, "clipped", True),
        (faults.bridge, 1, "bridged", True),
    ],
)
def test_only_a_gross_fault_rules_a_channel_out(rest, plant, size, name, is_bad):
    signal = rest.signal()
    plant(signal, rest.row("C4"), rest.sfreq, np.random.default_rng(0), size)
    verdict = measure(rest.of(signal)).verdict
    assert verdict.faults["C4"] == name
    assert ("C4" in verdict.bads) == is_bad
    assert len(verdict.faults) == 1 + (plant is faults.bridge)


def bump(time, at, width):
    return np.exp(-0.5 * ((time - at) / width) ** 2)


def spike_and_wave(time):
    phase = time % (1 / 3)
    return bump(phase, 0.04, 0.012) - 0.7 * bump(phase, 0.19, 0.06)


# Each is simulated: its channels, or all; its microvolts; and its course.
PHYSIOLOGY = {
    "blinks": (["Fp1", "Fp2"], 500, lambda t: bump(t % 2, 1, 0.08)),
    "absence": (None, 800, lambda t: spike_and_wave(t) * (abs(t - 60) < 20)),
    "long seizure": (None, 600, spike_and_wave),
    "focal seizure": (["T7"], 300, lambda t: np.sin(2 * np.pi * 6 * t) * (abs(t - 90) < 40)),
    "spikes": (["F7", "T7"], 300, lambda t: bump(t % 1.7, 1, 0.012)),
    "slow-wave sleep": (None, 200, lambda t: np.sin(2 * np.pi * 0.9 * t)),
}


@pytest.mark.parametrize("kind", PHYSIOLOGY)
def test_what_a_head_does_is_no_fault(rest, kind):
    names, size, course = PHYSIOLOGY[kind]
    signal = rest.signal()[:, : 170 * 500]
    rows = [rest.row(name) for name in names or rest.info.channels]
    field = np.linspace(1, 0.6, len(rows))[:, None]
    signal[rows] += size * field * course(np.arange(signal.shape[1]) / 500)
    found = measure(rest.of(signal))
    assert not found.verdict.faults
    assert (found.states < FIRST_FAULT).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (0.25, 0), (1000, 0), (1, 2e5)])
def test_a_wrong_unit_or_an_offset_is_no_fault(imagery, scale, offset):
    found = measure(imagery.of(imagery.signal()[:, :19_000] * scale + offset))
    assert not found.verdict.bads
    assert not found.faulty_ticks().any()


def test_untouched_recordings_have_few_channels_named(physionet, real_data, tmp_path):
    for shards in (physionet, neurofm.prepare(real_data / "eegmat", out=tmp_path)):
        found = neurofm.inspect(shards)["recordings"]
        n_named, n_all = (sum(len(each[key]) for each in found) for key in ("faults", "channels"))
        assert n_named < 0.02 * n_all


def test_white_noise_is_found_where_it_is_and_a_rhythm_in_it_is_a_signal(imagery):
    signal, rng = imagery.signal(), np.random.default_rng(0)
    signal[:, 3200:6400] = rng.normal(0, 30, (64, 3200))
    is_white = (measure(imagery.of(signal)).states == State.WHITE_NOISE).all(axis=0)
    assert {*range(21, 39)} <= {*np.flatnonzero(is_white)} <= {*range(20, 40)}
    signal = rng.normal(0, 10, (19, 6000))
    signal[0] += 10 * np.sin(2 * np.pi * 10 * np.arange(6000) / 100)
    assert not measure(recording(signal)).faulty_ticks().any()


def test_a_jump_between_ticks_is_a_pop_and_one_between_spans_is_not(imagery):
    signal = imagery.signal()[:, :8000]
    signal[:, 3200:] += 20_000
    assert np.flatnonzero(measure(imagery.of(signal)).faulty_ticks()).tolist() == [20]
    assert not measure(imagery.of(signal, spans=[(0, 3200), (3200, 8000)])).faulty_ticks().any()


def test_a_long_recording_is_judged_in_parts_and_gaps_are_no_fault(tmp_path):
    signal = noise(8, 150_000)
    signal[2, 90_000:] *= 50
    signal[:, 500:650] = np.nan
    (item,) = store_of(tmp_path, recording(signal))
    states = item.quality().states
    assert item.info().found_bad == item.info().channels[2:3]
    assert (states[2, :900] < FIRST_FAULT).all()
    assert (states[:, 5:7] == State.GAP).all()
    assert item.quality().summary[0, SUMMARY.index("slope")] > 5


def test_the_noisy_channel_check(real_data, tmp_path, cli):
    case = real_data.parent / "checks/noisy-channel"
    said = cli("prepare", case / "input", "--out", tmp_path)
    assert said.splitlines()[-1].startswith("Quality: ")
    assert "1 of 12 channels are bad" in said
    (found,) = neurofm.inspect(tmp_path)["recordings"]
    assert found["bads"] == json.loads((case / "expected.json").read_text())["bads"]


@pytest.mark.parametrize(("n_loose", "n_channels"), [(2, 3), (5, 8), (7, 8), (60, 64)])
def test_a_recording_with_most_electrodes_loose_is_unusable(imagery, n_loose, n_channels):
    signal = imagery.signal()[:n_channels]
    signal[:n_loose] += np.random.default_rng(0).normal(0, 1000, (n_loose, signal.shape[1]))
    verdict = measure(imagery.of(signal, channels=imagery.info.channels[:n_channels])).verdict
    assert (verdict.unusable, verdict.bads) == ("noisy", ())
    assert verdict.faults == dict.fromkeys(imagery.info.channels[:n_loose], "noisy")


def test_a_loose_reference_makes_a_recording_unusable(imagery):
    signal = imagery.signal() + np.random.default_rng(0).normal(0, 1000, imagery.info.n_samples)
    assert measure(imagery.of(signal)).verdict.unusable == "white noise"
