"""The quality of a live signal, judged from its last seconds by the rules for a recording."""

from collections.abc import Collection
from itertools import compress

import numpy as np

from neurofm.preprocessing.quality.survey import measure
from neurofm.signal import Array
from neurofm.signal.quality import NO_EEG_IN_WORDS, Quality, State, WindowQuality
from neurofm.signal.recording import Recording, RecordingInfo
from neurofm.signal.spans import Span

_JUDGED_SECONDS = 20
_SETTLING_SECONDS = 5  # for filters that start again
_RECOVERY_SECONDS = 30  # that a bad channel must be good for, before it is read again


class Watch:
    """Remembers a source's last samples, which are counted from its last gap.

    Args:
        seconds: How much signal a decoder may need again.
        judges: If not, it finds no fault.
        lenient: As in `Quality.lenient`.
    """

    def __init__(self, info: RecordingInfo, seconds: float, *, judges: bool, lenient: bool) -> None:
        self._lenient = lenient
        self._info, self._judges, self._tick = info, judges, round(info.sfreq)
        self._n_kept = round((max(seconds, _JUDGED_SECONDS) + _SETTLING_SECONDS) * info.sfreq)
        self._last_bad: dict[str, float] = {}  # for each bad channel, when it last seemed so
        self._clock = 0.0  # seconds of signal, which no gap resets
        self.restart()

    def restart(self) -> None:
        self._pieces = [np.empty((len(self._info.channels) + len(self._info.eog), 0), np.float32)]
        self.n_samples, self._origin = 0, 0
        self._quality: Quality | None = None

    def add(self, piece: Array) -> None:
        self._pieces.append(piece.copy())
        self.n_samples += piece.shape[1]
        self._clock += piece.shape[1] / self._info.sfreq

    def remembered(self, multiple: int, most: int | None = None) -> tuple[int, Array]:
        """The last samples (channel, time), and the number of the first, which is a `multiple`."""
        self._pieces = [signal := np.hstack(self._pieces)[:, -self._n_kept :]]
        n_given = min(signal.shape[1], most or self._n_kept)
        start = self.n_samples - n_given
        skipped = -start % multiple
        return start + skipped, signal[:, signal.shape[1] - n_given + skipped :]

    def look(self) -> RecordingInfo | None:
        """Judge the last seconds. If the bad channels have changed, describe the source anew."""
        self._origin, signal = self.remembered(self._tick, _JUDGED_SECONDS * self._tick)
        if not self._judges:
            return None
        n_samples = signal.shape[1]
        info = self._info.replace(n_samples=n_samples, spans=((0, n_samples),))
        if (quality := measure(Recording(info, lambda a, b: signal[:, a:b]))) is None:
            return None
        quality = quality.lenient() if self._lenient else quality
        before = set(self._last_bad)
        recent = {n: at for n, at in self._last_bad.items() if self._clock - at < _RECOVERY_SECONDS}
        have_gaps = compress(info.channels, (quality.states == State.GAP).any(axis=1))
        now = dict.fromkeys([*quality.verdict.bads, *have_gaps], self._clock)
        self._last_bad = recent | now if 2 * len(recent | now) <= len(info.channels) else now
        self._quality = quality.with_bads(self._last_bad)
        return (
            None if set(self._last_bad) == before else self._info.with_found_bad([*self._last_bad])
        )

    def of_window(self, extent: Span, used: Collection[str], *, tolerant: bool) -> WindowQuality:
        """As `Quality.of_windows`. One that ends in dead signal has no answer either."""
        if (quality := self._quality) is None:
            return WindowQuality(np.nan, "")
        (found,) = quality.of_windows(np.array([extent]) - self._origin, used, tolerant=tolerant)
        is_dead = (quality.states[quality.is_read, -1] == State.FLAT).all()
        return found._replace(reason=f"{NO_EEG_IN_WORDS}: flat") if is_dead else found

    def have_faults(self, extents: Array) -> Array:
        """For each stretch [start, stop), whether the seconds just judged show a fault in it."""
        if (quality := self._quality) is None:
            return np.zeros(len(extents), bool)
        return quality.touches(quality.faulty_ticks(), extents - self._origin)
