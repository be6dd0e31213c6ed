import mne
import numpy as np
import pytest
from scipy.signal import detrend
from scipy.stats import zscore

import neurofm
from neurofm.data.scan import scan
from neurofm.errors import InputError
from neurofm.preprocessing.cleaning import preprocess
from neurofm.signal.electrodes import standard_positions
from neurofm.signal.recipe import Recipe, load_recipe
from tests.support import noise, recording, store_of, whole

NEUROGPT = load_recipe("neurogpt")


def error(ours, theirs):
    return np.sqrt(np.mean((ours - theirs) ** 2) / np.mean(theirs**2))


@pytest.mark.parametrize(("sfreq", "high"), [(160, None), (250, 100), (256, 100), (500, 100)])
def test_the_neurogpt_recipe_equals_its_steps_in_mne(sfreq, high):
    samples = noise(22, 60 * sfreq).astype(float)
    if high is None:  # as an amplifier does; MNE cuts sharply at the Nyquist rate, and we fade
        samples = mne.filter.filter_data(
            samples, sfreq, None, 70, h_trans_bandwidth=8, verbose="error"
        )
    samples = samples.astype(np.float32) + np.linspace(500, 900, 60 * sfreq, dtype=np.float32)
    samples[3] += 30 * np.sin(2 * np.pi * 60 * np.arange(60 * sfreq) / sfreq)
    ours = preprocess(recording(samples, sfreq, channels=NEUROGPT.channels, mains=60), NEUROGPT)

    with mne.use_log_level("error"):
        raw = mne.io.RawArray(samples, mne.create_info(list(NEUROGPT.channels), sfreq, "eeg"))
        raw.set_eeg_reference().notch_filter(60).filter(0.5, high).resample(250)
    assert error(whole(ours), zscore(detrend(raw.get_data()), axis=1)) < 2e-3
    assert ours.info.sfreq == 250
    assert any("dropped the 100 Hz band edge" in note for note in ours.info.notes) == (high is None)


def test_the_butterworth_filter_equals_mnes():
    samples = noise(3, 4000)
    ours = whole(preprocess(recording(samples, 160), Recipe(band=(8, 32), filter="iir")))
    theirs = mne.filter.filter_data(
        samples.astype(float), 160, 8, 32, method="iir", verbose="error"
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(
            band=(0.5, 40), notch=True, sfreq=250, reference="average", detrend=True, zscore=True
        ),
        Recipe(band=(1, 30), sfreq=70, zscore=True),
        Recipe(band=(8, 32), filter="iir", notch=True),
        load_recipe("bfm"),
    ],
)
def test_blocks_give_what_one_pass_gives(recipe, monkeypatch):
    source = recording(noise(4, 40_000), 160, mains=50)
    at_once = whole(preprocess(source, recipe))
    monkeypatch.setattr("neurofm.signal.recording.BLOCK_VALUES", 4 * 7001)
    assert error(whole(preprocess(source, recipe)), at_once) < 2e-4


@pytest.mark.parametrize("name", ["fir", "iir", "causal"])
def test_no_filter_crosses_the_edge_of_a_span(name):
    recipe, samples = Recipe(band=(1, 20), filter=name, sfreq=50), noise(2, 2000)
    changed = samples.copy()
    changed[:, :1000] *= -3
    before, after = (
        whole(preprocess(recording(each, spans=[(0, 1000), (1000, 2000)]), recipe))
        for each in (samples, changed)
    )
    np.testing.assert_array_equal(before[:, 500:], after[:, 500:])


def test_the_bfm_recipe_is_causal_and_does_not_ring_on_an_offset():
    samples = noise(2, 2000) + 10_000
    changed = samples.copy()
    changed[:, 1000:] = 0
    before, after = (
        whole(preprocess(recording(x), load_recipe("bfm"))) for x in (samples, changed)
    )
    np.testing.assert_array_equal(before[:, :1000], after[:, :1000])
    assert np.abs(before).max() < 100


def test_upsampling_keeps_the_samples_and_downsampling_does_not_alias():
    white = np.random.default_rng(0).normal(size=(1, 5000)).astype(np.float32)
    doubled = whole(preprocess(recording(white), Recipe(sfreq=200)))
    np.testing.assert_allclose(doubled[:, ::2], white, atol=1e-4)
    fast = np.sin(2 * np.pi * 25.2 * np.arange(5000) / 100)[None].astype(np.float32)
    assert np.abs(whole(preprocess(recording(fast), Recipe(sfreq=50)))[:, 500:-500]).max() < 0.01


def test_events_keep_their_time_at_the_new_rate():
    samples = np.zeros((1, 1600), np.float32)
    samples[0, 800] = 1
    result = preprocess(recording(samples, 160, events=[(800, 160, "cue")]), Recipe(sfreq=250))
    assert result.info.events == ((1250, 250, "cue"),)
    assert whole(result).argmax() == 1250


def test_flat_and_empty_channels_are_filled_and_a_gap_is_left_out():
    samples = noise(19, 6000)
    samples[2], samples[5], samples[7, 3000:3100] = 4.0, np.nan, np.inf
    scanned = scan(recording(samples, mains=50))
    assert (scanned.info.bads, scanned.info.spans) == (("F7", "F4"), ((0, 3000), (3100, 6000)))
    assert "NaN or infinite for 1 s" in scanned.info.notes[-1]
    result = preprocess(scanned, NEUROGPT)
    assert result.info.spans == ((0, 7500), (7750, 15_000))
    kept = np.delete(whole(result), np.s_[7500:7750], axis=1)
    np.testing.assert_allclose(kept.std(axis=1), 1, atol=1e-4)
    assert not whole(result)[:, 7500:7750].any()


def test_an_unknown_mains_frequency_is_notched_at_both_and_said():
    hum = np.sin(2 * np.pi * np.array([[50], [60], [30]]) * np.arange(10_000) / 250).astype("f4")
    result = preprocess(recording(hum, 250), Recipe(notch=True))
    np.testing.assert_allclose(whole(result)[:, 3000:7000].std(axis=1), [0, 0, 0.707], atol=0.01)
    assert "both 50 and 60 Hz" in result.info.notes[0]


@pytest.mark.parametrize(("scale", "doubted"), [(1, False), (1e-6, True), (1e3, True)])
def test_an_implausible_unit_is_reported(scale, doubted):
    notes = scan(recording(noise(3, 500) * np.float32(scale))).info.notes
    assert any("implausible" in note for note in notes) == doubted


def test_a_recording_with_no_signal_is_refused():
    with pytest.raises(InputError, match="holds no signal"):
        scan(recording(np.zeros((3, 500), np.float32)))


def test_the_fingerprint_follows_the_samples_alone(monkeypatch):
    samples = noise(3, 500)
    original = scan(recording(samples)).info.fingerprint
    assert scan(recording(samples + 1)).info.fingerprint != original
    monkeypatch.setattr("neurofm.signal.recording.BLOCK_VALUES", 300)
    assert scan(recording(samples[::-1], subject="other")).info.fingerprint == original


def test_eog_is_apart_until_asked_for():
    source = recording(noise(4, 500), eog=["VEOG"])
    assert preprocess(source, Recipe(reference="average")).info.channels == ("Fp1", "Fp2", "F7")
    asked = preprocess(source, Recipe(reference="average", eog=True))
    assert asked.info.channels[-1] == "VEOG"
    np.testing.assert_array_equal(whole(asked)[-1], whole(source)[-1])


def test_flat_stretches_and_odd_channels_are_reported():
    samples = noise(6, 6000)
    samples[:, 1000:2500], samples[1, 3000:], samples[4, 5000] = 0, 7, np.nan
    samples[2] *= 1e5
    info = scan(recording(samples)).info
    assert (info.bads, info.spans) == (("Fp2",), ((0, 1000), (2500, 5000), (5001, 6000)))
    assert "implausible amplitude in F7" in info.notes[-1]
    assert "1e-5 microvolts" in scan(recording(samples * np.float32(1e-6))).info.notes[-1]


def test_a_recipe_derives_bipolar_channels_scales_and_clips(tmp_path):
    samples = noise(19, 1000)
    store_of(tmp_path, recording(samples, events=[(100, 0, "a"), (500, 0, "b")]))
    recipe = {"channels": ["Fp1-F7", "C3-Cz", "O2"], "scale": 0.1, "clip": 1.5}
    task = {"paradigm": "motor-imagery", "classes": {"a": ["a"], "b": ["b"]}, "window": [0, 2]}
    trial = neurofm.TrialDataset(tmp_path, task, recipe=recipe)[0]
    pairs = np.array([samples[0] - samples[2], samples[8] - samples[9], samples[18]])
    expected = np.clip(0.1 * pairs[:, 100 : 100 + trial.length], -1.5, 1.5)
    assert 0 < (np.abs(expected) == 1.5).mean() < 0.5
    np.testing.assert_allclose(trial.signal, expected, atol=1e-5)
    places = standard_positions()
    np.testing.assert_allclose(
        trial.positions[1], np.add(places["C3"], places["Cz"]) / 2, atol=1e-6
    )
    window = neurofm.WindowDataset(tmp_path, 10, recipe=recipe)[0]
    np.testing.assert_allclose(window.signal, np.clip(0.1 * pairs, -1.5, 1.5), atol=1e-5)
    np.testing.assert_allclose(window.positions, trial.positions, atol=1e-6)
