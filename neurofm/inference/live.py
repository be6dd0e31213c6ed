"""Decoding a signal as it arrives. The output does not depend on how it is cut into chunks."""

import logging
import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from neurofm.data.scan import PLAUSIBLE_MICROVOLTS
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Estimator
from neurofm.inference.coverage import why_not_covered
from neurofm.inference.watch import Watch
from neurofm.inference.windows import hop
from neurofm.signal import Array
from neurofm.signal.quality import NO_EEG_IN_WORDS, WindowQuality
from neurofm.signal.recording import RecordingInfo

log = logging.getLogger(__name__)


class Decision(NamedTuple):
    """What a window gave.

    Attributes:
        place: The sample of its chunk that completed it.
        chances: The classes' probabilities; or None, and then `reason` says why.
        quality: The share of its channels and seconds that are sound.
    """

    place: int
    chances: Array | None
    quality: float
    reason: str


class LiveDecoder:
    """A decoder of a live signal. After its calibration it gives what `predict --causal` does.

    When a channel goes bad or recovers, it goes over its last seconds again with the new channels.

    Args:
        estimator: One whose recipe is causal.
        calibrate: The seconds of signal that a decoder which aligns sessions adapts to first.
        keep_faults: Take every channel and every window as it is.
    """

    def __init__(
        self, estimator: Estimator, step: float, calibrate: float, *, keep_faults: bool = False
    ) -> None:
        trial_info = estimator.info
        self.estimator, self._hop = estimator, hop(step, trial_info.sfreq)
        needed = (int(calibrate * trial_info.sfreq + 1e-6) - trial_info.n_times) // self._hop + 1
        calibrates = bool(calibrate and estimator.input.alignment.adapts)
        self._seconds = trial_info.n_times / trial_info.sfreq
        if calibrates and needed < 2:
            raise InputError(
                f"--calibrate must cover two windows of {self._seconds:.3g} s, or be 0."
            )
        self._needed, self._is_calibrating = needed * calibrates, calibrates
        self._calibration: list[Array] = []
        self._faulty = set[int]()  # places among those windows
        self._memory, self._keep_faults = max(self._seconds, calibrate * calibrates), keep_faults

    def connect(self, info: RecordingInfo) -> None:
        """Start on a source with these channels and this rate. A calibration is kept."""
        lenient = self.estimator.input.task.kind.labels_intervals
        self._watch = Watch(info, self._memory, judges=not self._keep_faults, lenient=lenient)
        self._plan(info)
        if self._uncovered:
            raise InputError(f"Cannot decode {info.path}: {self._uncovered}.")
        self._reason, self._unit_checked = "", False
        self.restart()

    def restart(self) -> None:
        """After a gap. No filter or window reaches across one."""
        self._watch.restart()
        self._ends: dict[int, int] = {}  # of the calibration's windows since then, by their places
        self._next_end = self.estimator.info.n_times
        self._refilter()

    def is_finite(self, chunk: Array) -> Array:
        """For each sample of (channel, time), whether the channels that the model needs are."""
        return np.all(np.isfinite(chunk[self._preprocessor.rows]), axis=0)

    def push(self, chunk: Array) -> Iterator[Decision]:
        """Decide on each window that microvolts (channel, time) complete, once calibrated."""
        done = 0
        while done < chunk.shape[1]:
            lacking = self._raw_extent(self._next_end)[1] - self._watch.n_samples
            piece = chunk[:, done : done + max(1, lacking)]
            done += piece.shape[1]
            self._watch.add(piece)
            self._keep(self._filter(piece))
            while self._next_end <= self._n_out:
                end, self._next_end = self._next_end, self._next_end + self._hop
                yield from self._decide(end, done - 1)

    def _decide(self, end: int, place: int) -> Iterator[Decision]:
        if (info := self._watch.look()) is not None:
            self._start_again(info, end)
        quality, reason = self._quality_of(end)
        if reason and reason.partition(":")[0] != self._reason.partition(":")[0]:
            log.warning("No answer is given, for %s.", reason)
        self._reason = reason
        if not reason and not self._unit_checked:
            self._check_unit(self._filtered(end))
        if self._is_calibrating and not reason.startswith(NO_EEG_IN_WORDS):
            self._calibrate(end)
        elif reason:
            yield Decision(place, None, quality, reason)
        else:
            trial = self.estimator.on_cap(self._window(end)[None], self._montage)
            scores = self.estimator.decide(trial).scores[0]
            chances = scores if self.estimator.info.regression else softmax(scores)
            yield Decision(place, chances, quality, "")

    def _plan(self, info: RecordingInfo) -> None:
        self._preprocessor = self.estimator.input.for_new(info).preprocessor(info)
        for note in self._preprocessor.notes:
            log.warning("%s: %s.", info.path, note)
        self._montage = self._preprocessor.montage
        self._used = [info.channels[n] for n in self._preprocessor.rows if n < len(info.channels)]
        self._uncovered = "" if self._keep_faults else why_not_covered(self.estimator.input, info)

    def _start_again(self, info: RecordingInfo, end: int) -> None:
        """Go over the remembered signal with other bad channels, up to the window at `end`."""
        log.warning("Found bad, and not read: %s.", joined(info.found_bad) or "none")
        before = self._montage, self._preprocessor.rows
        self._plan(info)
        self._refilter()
        if self._needed and before != (self._montage, self._preprocessor.rows):
            first = self._n_out - self._recent.shape[1] + self.estimator.info.n_times
            ends = range(end - self._hop, first - 1, -self._hop)[: self._needed]
            self._calibration, self._faulty, self._ends = [], set(), {}
            self._is_calibrating = True
            for earlier in reversed(ends):
                self._calibrate(earlier)

    def _refilter(self) -> None:
        """Start the filters on the remembered signal."""
        ratio = self._preprocessor.ratio
        start, signal = self._watch.remembered(multiple=ratio.denominator)
        self._filter, self._n_out = self._preprocessor.live(), int(start * ratio)
        n_rows = len(self._montage.channels) * self.estimator.info.n_bands
        self._recent = np.empty((n_rows, 0), np.float32)
        if signal.size:
            self._keep(self._filter(signal))

    def _keep(self, new: Array) -> None:
        """Add to the filtered signal. Only a window's length of what came before is needed."""
        n_kept = self.estimator.info.n_times + math.ceil(self._preprocessor.ratio)
        self._recent = np.hstack([self._recent[:, -n_kept:], new])
        self._n_out += new.shape[1]

    def _filtered(self, end: int) -> Array:
        stop = self._recent.shape[1] - (self._n_out - end)
        return self._recent[:, stop - self.estimator.info.n_times : stop]

    def _window(self, end: int) -> Array:
        return self._preprocessor.finish(self._filtered(end).copy())

    def _raw_extent(self, end: int) -> tuple[int, int]:
        """The source's samples [start, stop) of the window that ends at a filtered sample."""
        ratio = self._preprocessor.ratio
        return int((end - self.estimator.info.n_times) / ratio), int((end - 1) / ratio) + 1

    def _quality_of(self, end: int) -> WindowQuality:
        tolerant = self.estimator.input.task.is_tiled
        found = self._watch.of_window(self._raw_extent(end), self._used, tolerant=tolerant)
        return found._replace(reason=found.reason or self._uncovered)

    def _check_unit(self, window: Array) -> None:
        self._unit_checked, (low, high) = True, PLAUSIBLE_MICROVOLTS
        if not low <= (spread := np.median(window.std(axis=1))) <= high:
            log.warning("An amplitude of %.1g microvolts is implausible. Check --unit.", spread)

    def _calibrate(self, end: int) -> None:
        self._ends[len(self._calibration)] = end
        self._calibration.append(self._window(end))
        # A fault in a window's last second may show only once that second is over.
        extents = np.array([self._raw_extent(each) for each in self._ends.values()])
        self._faulty.update(compress(self._ends, self._watch.have_faults(extents)))
        if len(self._calibration) == self._needed:
            left_out = sorted(self._faulty) if 2 * len(self._faulty) <= self._needed else []
            windows = np.delete(np.stack(self._calibration), left_out, axis=0)
            self.estimator.adapt(self.estimator.on_cap(windows, self._montage))
            self._calibration, self._is_calibrating = [], False
            log.info("Calibrated.")
