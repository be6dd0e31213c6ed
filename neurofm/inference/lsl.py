"""A live decoder between two Lab Streaming Layer streams."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from neurofm.config.imports import optional
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    assemble,
    choose_channels,
    microvolts_in,
)
from neurofm.errors import InputError
from neurofm.inference.live import LiveDecoder
from neurofm.signal import Array
from neurofm.signal.recording import Origin, RecordingInfo

log = logging.getLogger(__name__)

_GAP, _MOST_LAG, _SILENCE, _QUIET = 0.25, 1.0, 2.0, 5.0  # seconds


@dataclass(frozen=True)
class Source:
    """A stream's name, and what a user says of it beyond what it says itself."""

    name: str
    channels: Sequence[str] | None = None
    unit: str | None = None
    mains: float | None = None
    timeout: float = 60
    bads: Sequence[str] = ()


class Relay:
    """A loop that reads one stream, and publishes each window's probabilities and quality."""

    def __init__(self, live: LiveDecoder, source: Source, name: str) -> None:
        self.lsl, self.live, self.source = optional("mne_lsl.lsl", "live", "stream"), live, source
        classes = live.estimator.info.classes
        self._quality = self._open(f"{name}-quality", "Quality", ("quality", "reason"), "string")
        # It is opened last, since on a machine with no multicast the last is found soonest.
        self._outlet = self._open(name, "Probabilities", classes, "float32")
        self._seconds, self._said = 0.0, dict[str, float]()
        self.n_published = 0

    def run(self, seconds: float | None) -> None:
        """Until that much signal has passed, or the source has been gone for its timeout."""
        while seconds is None or self._seconds < seconds:
            try:
                self._follow(self._connect(), seconds or np.inf)
            except RuntimeError as error:
                if "lost" not in str(error).lower():
                    raise
            if seconds is None or self._seconds < seconds:
                log.warning("Lost %s. Waiting for it to come back.", self.source.name)

    def _open(self, name: str, kind: str, channels: Sequence[str], dtype: str) -> Any:
        described = self.lsl.StreamInfo(name, kind, len(channels), 0, dtype, f"neurofm-{name}")
        described.set_channel_names(list(channels))
        return self.lsl.StreamOutlet(described)

    def _find(self) -> list[Any]:
        return [each for each in self.lsl.resolve_streams(0.5) if each.name == self.source.name]

    def _connect(self) -> Any:
        source, deadline = self.source, time.monotonic() + self.source.timeout
        while not (found := self._find()):
            if time.monotonic() > deadline:
                raise InputError(
                    f"No stream named {source.name} came within {source.timeout:g} s. Start it, or "
                    "raise --timeout."
                )
        if len(found) > 1:
            raise InputError(
                f"{len(found)} streams are named {source.name}. Stop or rename the others."
            )
        self._uid = found[0].uid
        inlet = self.lsl.StreamInlet(found[0], recover=False, processing_flags=["clocksync"])
        inlet.time_correction(source.timeout)  # the first one takes a while
        inlet.open_stream(source.timeout)
        info, self._rows, self._scales = _describe(inlet.get_sinfo(source.timeout), source)
        self.live.connect(info)
        log.info("Decoding %s: %d channels at %g Hz.", source.name, len(info.channels), info.sfreq)
        return inlet

    def _follow(self, inlet: Any, seconds: float) -> None:
        last, heard = np.nan, time.monotonic()
        while self._seconds < seconds:
            sample, stamp = inlet.pull_sample(0.2)  # a chunk would wait until it was full
            if stamp is None:
                if (silence := time.monotonic() - heard) > self.source.timeout:
                    raise InputError(f"{self.source.name} has sent nothing for {silence:.0f} s.")
                if silence > _SILENCE:
                    self._warn("%s has sent nothing for %.0f s.", self.source.name, silence)
                    # A source that crashed says no goodbye, but its successor has another id.
                    if any(each.uid != self._uid for each in self._find()):
                        return
                continue
            first = sample.copy()  # the inlet writes over its buffers
            rest, later = inlet.pull_chunk(0.0, 256)
            samples = np.vstack([first, rest.reshape(-1, len(first))])
            stamps = np.append(stamp, later)
            self._decode(
                (samples[:, self._rows] * self._scales).T.astype(np.float32),
                stamps,
                last,
                inlet.sfreq,
            )
            last, heard = stamps[-1], time.monotonic()
            self._seconds += len(stamps) / inlet.sfreq
            if (lag := inlet.samples_available / inlet.sfreq) > _MOST_LAG:
                self._warn("Decoding is %.1f s behind the signal. Raise --step.", lag)

    def _decode(self, chunk: Array, stamps: Array, last: float, sfreq: float) -> None:
        finite = self.live.is_finite(chunk)
        jumps = np.diff(stamps, prepend=last) > _GAP + 1 / sfreq
        edges = np.flatnonzero(jumps | np.diff(finite, prepend=finite[0]))
        for start, stop in pairwise(sorted({0, *edges.tolist(), len(stamps)})):
            if jumps[start] or not finite[start]:
                self._warn("%s has a gap. Decoding starts again after it.", self.source.name)
                self.live.restart()
            if not finite[start]:
                continue
            for place, chances, quality, reason in self.live.push(chunk[:, start:stop]):
                stamp = float(stamps[start + place])
                if chances is not None:
                    self._outlet.push_sample(chances.astype(np.float32), stamp)
                    self.n_published += 1
                self._quality.push_sample([f"{quality:.3f}", reason], stamp)

    def _warn(self, message: str, *values: object) -> None:
        """Each kind of warning at most once in a few seconds."""
        if time.monotonic() - self._said.get(message, -np.inf) > _QUIET:
            self._said[message] = time.monotonic()
            log.warning(message, *values)


def _describe(stream: Any, source: Source) -> tuple[RecordingInfo, list[int], Array]:
    """The stream as a recording; which of its columns that has; and their microvolts per unit."""
    labels = list(source.channels or stream.get_channel_names() or ())
    if not stream.sfreq or stream.dtype == "string":
        raise InputError(
            f"{source.name} is no signal with a regular rate. Give the EEG stream's name."
        )
    if len(labels) != stream.n_channels or None in labels:
        raise InputError(
            f"{source.name} has {stream.n_channels} channels. Name each, in order, with --channels."
        )
    origin = Origin(
        path=source.name, corpus="live", dataset="live", subject="1", mains=source.mains
    )
    try:
        chosen = choose_channels(labels, None, origin, FileOptions())
        rows = [*chosen.eeg, *chosen.eog]
        # Each row's own number, as its only sample, shows that two of one name are not copies.
        contents = Contents(labels, stream.sfreq, 1, lambda wanted, *_: np.array(wanted)[:, None])
        info = assemble(contents, origin, FileOptions(bads=tuple(source.bads))).info
    except InputError as error:
        raise InputError(f"Cannot use {source.name}: {error}.") from None
    units = (
        [source.unit] * len(labels)
        if source.unit
        else stream.get_channel_units() or [None] * len(labels)
    )
    return info, rows, np.array([_microvolts(units[row], source) for row in rows])


def _microvolts(unit: str | None, source: Source) -> float:
    """LSL's convention is microvolts. mne-lsl gives a power of ten of volts."""
    if unit and unit.lstrip("-").isdecimal():
        return 10.0 ** (int(unit) + 6)
    if (scale := microvolts_in(unit or "uV")) is None:
        raise InputError(
            f"{source.name} is in '{unit}', which is no voltage. Give --unit as V, mV or uV."
        )
    return scale
