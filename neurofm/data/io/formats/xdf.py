"""An XDF file of Lab Streaming Layer: its EEG stream, with its marker streams as events."""

import logging
import re
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from neurofm.data.io.formats.clock import Clock, in_seconds, usual_rate
from neurofm.data.io.formats.contents import Contents, FileOptions, array_reader, microvolts_in
from neurofm.data.io.formats.triggers import events_in_rows
from neurofm.data.io.limits import check_size, check_unpacked_size, refusing, unpacked
from neurofm.errors import InputError, joined
from neurofm.signal.recording import Event, Origin

_EEG, _UNTYPED = ("eeg", "exg"), ("", "signal", "data", "raw", "unknown")


class _Stream:
    """One of pyxdf's streams. Its `values` are (time, channel)."""

    def __init__(self, stream: dict[str, Any]) -> None:
        self.info, self.values = stream["info"], stream["time_series"]
        self.stamps = stream["time_stamps"]
        self.name, self.kind = _text(self.info, "name"), _text(self.info, "type").lower()
        self.rate = float(_text(self.info, "nominal_srate") or 0)
        self.is_text = _text(self.info, "channel_format") == "string"

    def of_channels(self, key: str) -> list[str]:
        """What its description says of each channel, if it describes them all."""
        channels = (_first(_first(self.info, "desc"), "channels") or {}).get("channel", [])
        count = self.values.shape[1]
        return [_text(each, key) for each in channels] if len(channels) == count else [""] * count

    def labels(self) -> list[str]:
        return [label or f"ch{n}" for n, label in enumerate(self.of_channels("label"), start=1)]

    def is_markers(self) -> bool:
        """By its type, or since it holds text or whole numbers at no regular rate."""
        if self.is_text or re.match("marker|event|trigger|stim", self.kind):
            return True
        return not self.rate and self.kind != "eeg" and not (self.values % 1).any()

    def markers(self) -> Iterator[tuple[float, str]]:
        """A stream with a regular rate holds each marker for a while, and has 0 between them."""
        before = ""
        for stamp, values in zip(self.stamps, self.values, strict=True):
            texts = (each.strip() if self.is_text else f"{each:.12g}" for each in values)
            name = "/".join(filter(None, texts))
            if name and (not self.rate or (name != before and name.strip("0/"))):
                yield stamp, name
            before = name


def read_xdf(path: Path, origin: Origin, options: FileOptions) -> Contents:
    streams, notes = _load(path)
    streams.remove(eeg := _eeg_stream(streams, options))
    samples, stamps = eeg.values.T, eeg.stamps
    # A stream may not keep the rate that it claims. The manifest's counts if the clock is nearer.
    measured = usual_rate(stamps)
    sfreq = min(eeg.rate, options.sfreq or eeg.rate, key=lambda rate: abs(rate - measured))
    check_size(len(samples), sfreq, len(stamps))
    try:
        seconds = in_seconds(stamps, sfreq, are_seconds=True)
    except InputError:
        raise InputError(
            f"its EEG stream should have {sfreq:g} Hz, and came at {measured:.4g} Hz; if no "
            "samples were lost, give that as its `sfreq` in a manifest"
        ) from None
    clock = Clock(np.arange(len(stamps)) / sfreq if seconds is None else seconds, sfreq)
    if others := [each.name for each in streams if not each.is_markers()]:
        notes.append(f"left out its streams {joined(others)}")
    events, said = events_in_rows(samples, eeg.labels(), options.trigger_mask)
    markers = (each for stream in streams if stream.is_markers() for each in stream.markers())
    events += [Event(clock.at_reading(stamp - stamps[0]), 0, name) for stamp, name in markers]
    types = map(str.lower, eeg.of_channels("type"))
    scales = [options.scale or microvolts_in(unit) or 1.0 for unit in eeg.of_channels("unit")]
    return Contents(
        labels=eeg.labels(),
        sfreq=sfreq,
        n_samples=len(stamps),
        read=array_reader(samples, np.array(scales)),
        types=[None if kind in _EEG + _UNTYPED else kind for kind in types],
        events=events,
        breaks=clock.breaks,
        to_sample=clock.after_start,
        notes=[*notes, *said],
    )


def _load(path: Path) -> tuple[list[_Stream], list[str]]:
    """pyxdf passes over a damaged chunk, and only logs it."""
    import pyxdf

    check_unpacked_size(path, copies=4)
    log, caught = logging.getLogger("pyxdf"), BufferingHandler(2**20)
    quietly = patch.multiple(log, handlers=[caught], propagate=False)
    with refusing("it is no valid XDF file"), quietly, unpacked(path) as file:
        # Its own smoothing of the times would hide every gap of under a second.
        streams = list(map(_Stream, pyxdf.load_xdf(file, dejitter_timestamps=False)[0]))
    damaged = any(each.levelno >= logging.ERROR for each in caught.buffer)
    return streams, ["a part of it is damaged or cut off, and is left out"] * damaged


def _eeg_stream(streams: list[_Stream], options: FileOptions) -> _Stream:
    kinds = _EEG if any(each.kind in _EEG for each in streams) else _UNTYPED
    signals = (s for s in streams if s.kind in kinds and s.rate and not s.is_text)
    numbered = dict(enumerate((each for each in signals if len(each.stamps) > 1), start=1))
    if not (found := list(numbered.values())):
        raise InputError("it has no stream of the type EEG with samples at a regular rate")
    found = [each for each in found if {*(options.channels or ())} <= {*each.labels()}] or found
    if options.xdf_stream:
        found = [each for n, each in numbered.items() if options.xdf_stream in (str(n), each.name)]
    if len(found) != 1:
        listed = joined(f"{number}: {each.name}" for number, each in numbered.items())
        raise InputError(
            f"it has {'several' if found else 'other'} streams of EEG ({listed}); give the name or "
            "the number of one as `xdf_stream` in a manifest, which may have a row for each"
        )
    return found[0]


def _first(node: Any, key: str) -> Any:
    """pyxdf gives each XML element as a dict of lists."""
    return (node.get(key) or [None])[0] if isinstance(node, dict) else None


def _text(node: Any, key: str) -> str:
    return str(_first(node, key) or "").strip()
