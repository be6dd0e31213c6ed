"""Decoding a signal as it arrives. The output does not depend on how it is cut into chunks."""

import logging
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from neurofm.data.scan import PLAUSIBLE_MICROVOLTS
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Estimator
from neurofm.inference.windows import hop
from neurofm.signal import Array
from neurofm.signal.recording import RecordingInfo

log = logging.getLogger(__name__)

_FLAT_SECONDS = 1


class LiveDecoder:
    """A decoder of a live signal. After its calibration it gives what `predict --causal` does.

    Args:
        estimator: One whose recipe is causal.
        calibrate: The seconds of signal that a decoder which aligns sessions adapts to first.
    """

    def __init__(self, estimator: Estimator, step: float, calibrate: float) -> None:
        trial_info = estimator.info
        self.estimator, self._hop = estimator, hop(step, trial_info.sfreq)
        needed = (int(calibrate * trial_info.sfreq + 1e-6) - trial_info.n_times) // self._hop + 1
        self._needed = needed if calibrate and estimator.input.alignment.adapts else None
        if self._needed is not None and self._needed < 2:
            raise InputError(
                "--calibrate must cover two windows of "
                f"{trial_info.n_times / trial_info.sfreq:.3g} s, or be 0."
            )
        self._calibration: list[Array] = []

    def connect(self, info: RecordingInfo) -> None:
        """Start on a source with these channels and this rate. A calibration is kept."""
        self._preprocessor = self.estimator.input.for_new(info).preprocessor(info)
        for note in self._preprocessor.notes:
            log.warning("%s: %s.", info.path, note)
        self._montage, self._sfreq = self._preprocessor.montage, info.sfreq
        self._eeg = [row for row in self._preprocessor.rows if row < len(info.channels)]
        self._names = np.array(info.channels)[self._eeg]
        self._flat: list[str] = []
        self._unit_checked = False
        self.restart()

    def restart(self) -> None:
        """After a gap. No filter or window reaches across one."""
        self._filter = self._preprocessor.live()
        n_rows = len(self._montage.channels) * self.estimator.info.n_bands
        self._recent = np.empty((n_rows, 0), np.float32)
        self._n_in, self._n_out, self._next_end = 0, 0, self.estimator.info.n_times
        self._last, self._changed = np.zeros((2, len(self._names), 1))

    def is_finite(self, chunk: Array) -> Array:
        """For each sample of (channel, time), whether the channels in use are."""
        return np.all(np.isfinite(chunk[self._preprocessor.rows]), axis=0)

    def push(self, chunk: Array) -> Iterator[tuple[int, Array]]:
        """For each window that microvolts (channel, time) complete: the place in `chunk` of the
        sample that did so, and the classes' probabilities. One that ends in dead signal has none.
        """
        still = self._still_seconds(chunk[self._eeg])
        n_times = self.estimator.info.n_times
        new = self._filter(chunk)
        signal, before = np.hstack([self._recent, new]), self._n_in
        self._recent = signal[:, -n_times:]
        self._n_in, self._n_out = before + chunk.shape[1], self._n_out + new.shape[1]
        while self._next_end <= self._n_out:
            end, self._next_end = self._next_end, self._next_end + self._hop
            stop = signal.shape[1] - (self._n_out - end)
            window = self._preprocessor.finish(signal[:, stop - n_times : stop])
            place = int((end - 1) / self._preprocessor.ratio) - before
            if self._is_dead(still[:, place] >= _FLAT_SECONDS):
                continue
            if not self._unit_checked:
                self._check_unit(signal[:, stop - n_times : stop])
            if self._needed:
                self._calibrate(window.copy())
            else:
                trial = self.estimator.on_cap(window[None], self._montage)
                scores = self.estimator.decide(trial).scores[0]
                yield place, scores if self.estimator.info.regression else softmax(scores)

    def _still_seconds(self, chunk: Array) -> Array:
        """At each sample of (channel, time), how long that channel has kept its value."""
        places = self._n_in + np.arange(chunk.shape[1])
        moves = np.where(np.diff(chunk, prepend=self._last) != 0, places, self._changed)
        changed = np.maximum.accumulate(moves, axis=1)
        self._last, self._changed = chunk[:, -1:], changed[:, -1:]
        return (places - changed) / self._sfreq

    def _is_dead(self, flat: Array) -> bool:
        if (names := self._names[flat].tolist()) != self._flat:
            self._flat = names
            if flat.all():
                log.warning("Every channel is flat. Nothing is published until the signal is back.")
            elif names:
                log.warning("Flat: %s. Mend that, or start again with --bads.", joined(names))
        return bool(flat.all())

    def _check_unit(self, window: Array) -> None:
        self._unit_checked, (low, high) = True, PLAUSIBLE_MICROVOLTS
        if not low <= (spread := np.median(window.std(axis=1))) <= high:
            log.warning("An amplitude of %.1g microvolts is implausible. Check --unit.", spread)

    def _calibrate(self, window: Array) -> None:
        self._calibration.append(window)
        if len(self._calibration) == self._needed:
            windows = np.stack(self._calibration)
            self.estimator.adapt(self.estimator.on_cap(windows, self._montage))
            self._calibration, self._needed = [], None
            log.info("Calibrated.")
