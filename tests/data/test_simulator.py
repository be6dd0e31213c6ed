import mne
import numpy as np
from scipy.signal import welch

from neurofm.data.io.simulator.imagery import simulate_imagery


def read(path):
    return mne.io.read_raw_edf(path, preload=True, verbose="error")


def test_a_seed_gives_the_same_files(tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        simulate_imagery(tmp_path / name, n_subjects=1, n_sessions=1, n_trials=2, seed=seed)
    a, b, c = ((tmp_path / name / "sim01_session1.edf").read_bytes() for name in "abc")
    assert a == b != c


def test_the_spectrum_has_a_slope_a_rhythm_and_mains(simulated_files):
    _, power = welch(
        read(simulated_files / "sim01_session1.edf").get_data(["O1"])[0], 200, nperseg=200
    )
    assert power[2] > 5 * power[35]
    assert power[8:13].max() > 2 * power[6]
    assert power[50] > power[47]


def test_imagery_weakens_mu_over_the_hemisphere_of_that_hand(simulated_files):
    contrast = []
    for path in sorted(simulated_files.glob("*.edf")):
        with mne.use_log_level("error"):
            epochs = mne.Epochs(read(path).filter(9, 14), tmin=1, tmax=3.5, baseline=None)
            left, right = (
                np.log(epochs[hand].get_data(["C3", "C4"]).var(axis=2)).mean(axis=0)
                for hand in ("left_hand", "right_hand")
            )
        contrast.append(left - right)
    at_c3, at_c4 = np.mean(contrast, axis=0)
    assert at_c3 > 0.3 > -0.3 > at_c4
