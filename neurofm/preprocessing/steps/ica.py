"""Takes out the independent components that follow the eyes."""

import warnings

import mne
import numpy as np

from neurofm.errors import InputError, joined
from neurofm.preprocessing.steps import STEPS
from neurofm.signal import Array
from neurofm.signal.recording import RecordingInfo

_METHODS = ("fastica", "infomax")
_ABOVE_THE_EYES = ("Fp1", "Fp2", "Fpz", "AF7", "AF8")
_EMPTY = 1e-4  # of the largest singular value. A reference or an estimate leaves such a direction


@STEPS.register("ica")
class Ica:
    """MNE's `ICA`. With no EOG, the electrodes above the eyes stand in for it.

    Args:
        n_components: At most so many.
        method: `fastica` or `infomax`.
        threshold: A component goes if it correlates with the eyes more than this.
    """

    def __init__(
        self, n_components: int = 20, method: str = "fastica", threshold: float = 0.7, seed: int = 0
    ) -> None:
        if method not in _METHODS:
            raise InputError(f"the step ica's method must be {' or '.join(_METHODS)}, not {method}")
        if not 0 < threshold < 1:
            raise InputError("the step ica's threshold is a correlation, between 0 and 1")
        self.n_components, self.method = n_components, method
        self.threshold, self.seed = threshold, seed

    def fit_weights(self, signal: Array, info: RecordingInfo) -> Array:
        n_eeg = len(info.channels)
        if not (eyes := [*info.eog] or [name for name in _ABOVE_THE_EYES if name in info.channels]):
            raise InputError(f"the step ica needs EOG, or one of {joined(_ABOVE_THE_EYES)}")
        rank = int(np.linalg.matrix_rank(signal[:n_eeg], rtol=_EMPTY))
        if min(rank, self.n_components) < 2:
            raise InputError("the step ica needs at least two channels, and two components")
        kinds = ["eeg"] * n_eeg + ["eog"] * len(info.eog)
        layout = mne.create_info([*info.channels, *info.eog], info.sfreq, kinds)
        with mne.use_log_level("error"), warnings.catch_warnings():
            # Components that are all nearly Gaussian never settle, and the eyes' is not one.
            warnings.filterwarnings("ignore", "FastICA did not converge")
            raw = mne.io.RawArray(1e-6 * signal, layout)
            count = min(rank, self.n_components)
            ica = mne.preprocessing.ICA(count, method=self.method, random_state=self.seed).fit(raw)
            ica.exclude, _ = ica.find_bads_eog(raw, eyes, self.threshold, measure="correlation")
            # What it makes of a unit on each channel, less what it makes of nothing, is its matrix.
            units = mne.io.RawArray(np.eye(len(signal), len(signal) + 1), layout)
            images = ica.apply(units).get_data()[:n_eeg]
        return images[:, :-1] - images[:, -1:]
