"""An XDF file of Lab Streaming Layer: its EEG stream, with its marker streams as events."""

import logging
import re
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from neurofm.data.io.formats.clock import Clock, in_seconds, usual_rate
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    check_size,
    microvolts_in,
)
from neurofm.data.io.formats.packed import check_unpacked_size, unpacked
from neurofm.data.io.formats.triggers import events_in_rows
from neurofm.errors import InputError, joined, summary
from neurofm.signal.recording import Event, Origin

Stream = dict[str, Any]
_EEG, _UNTYPED = ("eeg", "exg"), ("", "signal", "data", "raw", "unknown")


def read_xdf(path: Path, origin: Origin, options: FileOptions) -> Contents:
    streams, notes = _load(path)
    eeg = _eeg_stream(streams, options)
    samples, stamps = eeg["time_series"].T, eeg["time_stamps"]
    if len(stamps) < 2:
        raise InputError("its EEG stream has a single sample")
    # A stream may not keep the rate that it claims. The manifest's counts if the clock is nearer.
    measured = usual_rate(stamps)
    sfreq = min(filter(None, (_rate(eeg), options.sfreq)), key=lambda rate: abs(rate - measured))
    check_size(len(samples), sfreq, len(stamps))
    try:
        seconds = in_seconds(stamps, sfreq, are_seconds=True)
    except InputError:
        raise InputError(
            f"its EEG stream should have {sfreq:g} Hz, and came at {measured:.4g} Hz; if no "
            "samples were lost, give that as its `sfreq` in a manifest"
        ) from None
    clock = Clock(np.arange(len(stamps)) / sfreq if seconds is None else seconds, sfreq)
    markers = [each for each in streams if each is not eeg and _is_markers(each)]
    if others := [_text(s["info"], "name") for s in streams if s is not eeg and not _is_markers(s)]:
        notes.append(f"left out its streams {joined(others)}")
    marks = (mark for stream in markers for mark in _marks(stream))
    events = [Event(clock.at_reading(stamp - stamps[0]), 0, name) for stamp, name in marks]
    types = [each.lower() for each in _of_channels(eeg, "type")]
    pulses, said = events_in_rows(samples, _labels(eeg), options.trigger_mask)
    scales = [options.scale or microvolts_in(unit) or 1.0 for unit in _of_channels(eeg, "unit")]
    return Contents(
        labels=_labels(eeg),
        sfreq=sfreq,
        n_samples=len(stamps),
        read=array_reader(samples, np.array(scales)),
        types=[None if each in (*_EEG, *_UNTYPED) else each for each in types],
        events=[*pulses, *events],
        breaks=clock.breaks,
        to_sample=clock.after_start,
        is_masked=True,
        notes=[*notes, *said],
    )


def _load(path: Path) -> tuple[list[Stream], list[str]]:
    """pyxdf passes over a damaged chunk, and only logs it."""
    import pyxdf

    check_unpacked_size(path, copies=4)
    log, caught = logging.getLogger("pyxdf"), BufferingHandler(2**20)
    log.addHandler(caught)
    propagated, log.propagate = log.propagate, False
    try:
        with unpacked(path) as file:
            # Its own smoothing of the times would hide every gap of under a second.
            streams, _ = pyxdf.load_xdf(file, dejitter_timestamps=False)
    except Exception as error:
        raise InputError(f"it is no valid XDF file ({summary(error)}); copy it again") from None
    finally:
        log.removeHandler(caught)
        log.propagate = propagated
    damaged = any(each.levelno >= logging.ERROR for each in caught.buffer)
    return streams, ["a part of it is damaged or cut off, and is left out"] * damaged


def _eeg_stream(streams: list[Stream], options: FileOptions) -> Stream:
    kinds = _EEG if any(_kind(each) in _EEG for each in streams) else _UNTYPED
    signals = (
        s for s in streams if _kind(s) in kinds and len(s["time_stamps"]) and not _is_text(s)
    )
    regular = [each for each in signals if _rate(each)]
    if not regular:
        raise InputError("it has no stream of the type EEG with samples at a regular rate")
    names = {str(n): _text(each["info"], "name") for n, each in enumerate(regular, start=1)}
    found = [s for s in regular if {*(options.channels or ())} <= {*_labels(s)}] or regular
    if options.xdf_stream:
        found = [
            regular[int(n) - 1] for n, name in names.items() if options.xdf_stream in (n, name)
        ]
    if len(found) != 1:
        listed = joined(f"{number}: {name}" for number, name in names.items())
        raise InputError(
            f"it has {'several' if found else 'other'} streams of EEG ({listed}); give "
            "the name or the number of one as `xdf_stream` in a manifest, with a row for each"
        )
    return found[0]


def _kind(stream: Stream) -> str:
    return _text(stream["info"], "type").lower()


def _is_text(stream: Stream) -> bool:
    return _text(stream["info"], "channel_format") == "string"


def _is_markers(stream: Stream) -> bool:
    """By its type, or since it holds text or whole numbers at no regular rate."""
    if _is_text(stream) or re.match("marker|event|trigger|stim", _kind(stream)):
        return True
    return not _rate(stream) and _kind(stream) != "eeg" and not (stream["time_series"] % 1).any()


def _marks(stream: Stream) -> Iterator[tuple[float, str]]:
    """A stream with a regular rate holds each marker for a while, and has 0 between them."""
    before = ""
    for stamp, values in zip(stream["time_stamps"], stream["time_series"], strict=True):
        name = _marker_name(values)
        if name and (not _rate(stream) or (name != before and name.strip("0/"))):
            yield stamp, name
        before = name


def _marker_name(values: Any) -> str:
    texts = (v.strip() if isinstance(v, str) else f"{v:.12g}" for v in values)
    return "/".join(filter(None, texts))


def _rate(stream: Stream) -> float:
    return float(_text(stream["info"], "nominal_srate") or 0)


def _labels(stream: Stream) -> list[str]:
    return [label or f"ch{n}" for n, label in enumerate(_of_channels(stream, "label"), start=1)]


def _of_channels(stream: Stream, key: str) -> list[str]:
    """What the stream's description says of each channel, if it describes them all."""
    channels = _first(_first(stream["info"], "desc"), "channels")
    described, count = (
        channels.get("channel", []) if channels else [],
        stream["time_series"].shape[1],
    )
    return [_text(each, key) for each in described] if len(described) == count else [""] * count


def _first(node: Any, key: str) -> Any:
    """pyxdf gives each XML element as a dict of lists."""
    return (node.get(key) or [None])[0] if isinstance(node, dict) else None


def _text(node: Any, key: str) -> str:
    return str(_first(node, key) or "").strip()
