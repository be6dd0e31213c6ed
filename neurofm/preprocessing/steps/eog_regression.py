"""Takes from each EEG channel what the EOG channels predict of it."""

import numpy as np

from neurofm.errors import InputError
from neurofm.preprocessing.steps import STEPS
from neurofm.signal import Array
from neurofm.signal.recording import RecordingInfo


@STEPS.register("eog-regression")
class EogRegression:
    """The least-squares fit of Gratton et al. 1983, as in MNE's `EOGRegression`."""

    def fit_weights(self, signal: Array, info: RecordingInfo) -> Array:
        if not info.eog:
            raise InputError("the step eog-regression needs good EOG channels in every recording")
        n_eeg, centred = len(info.channels), signal - signal.mean(axis=1, keepdims=True)
        slopes, *_ = np.linalg.lstsq(centred[n_eeg:].T, centred[:n_eeg].T)
        return np.hstack([np.eye(n_eeg), -slopes.T])
