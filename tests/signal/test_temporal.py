"""The filters along time, against their plain forms."""

import mne
import numpy as np
import pytest
from scipy.signal import butter, iirnotch, sosfiltfilt, tf2sos

from neurofm.signal.recipe import Recipe
from neurofm.signal.temporal import temporal_filter


@pytest.mark.parametrize("n_times", [2, 100, 5000])
@pytest.mark.parametrize(
    ("band", "sfreq", "notch"),
    [
        ((0.5, 45), 160, True),
        ((8, 32), 160, False),
        ((0.1, 75), 250, True),
        ((12.5, 13.5), 256, False),
        ((0.5, None), 2048, False),
        ((None, 12), 100, False),
        ((0.1, 30), 1000, False),
        ((0.05, 40), 5000, True),
        ((12.5, 13.5), 5000, False),
    ],
)
def test_the_recursive_filter_is_scipys_with_mnes_padding(band, sfreq, notch, n_times):
    kind = "bandpass" if all(band) else "highpass" if band[0] else "lowpass"
    sections = butter(4, band if all(band) else band[0] or band[1], kind, fs=sfreq, output="sos")
    sections = np.vstack([tf2sos(*iirnotch(50, 30, sfreq)), sections]) if notch else sections
    plan = temporal_filter(Recipe(band=band, notch=notch, filter="iir"), sfreq, 50)
    assert plan.ringing == mne.filter.estimate_ringing_samples(sections)

    signal = np.random.default_rng(0).normal(300, 20, (3, n_times)).astype(np.float32)
    expected = sosfiltfilt(sections, signal.astype(float), padlen=min(plan.ringing, n_times - 1))
    found = plan(lambda first, last: signal[:, first:last], n_times, 0, n_times)
    np.testing.assert_allclose(found, expected, atol=1e-4)
