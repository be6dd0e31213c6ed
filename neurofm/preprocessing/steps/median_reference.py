"""The median over the channels as the reference."""

import numpy as np

from neurofm.preprocessing.steps import STEPS
from neurofm.signal import Array
from neurofm.signal.recording import RecordingInfo


@STEPS.register("median-reference")
class MedianReference:
    """A common reference that, unlike the average, one noisy electrode hardly moves."""

    def __call__(self, signal: Array, info: RecordingInfo) -> Array:
        return signal - np.median(signal, axis=0)
