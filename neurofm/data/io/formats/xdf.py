"""An XDF file of Lab Streaming Layer: its EEG stream, with its marker streams as events."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from neurofm.data.io.formats.clock import in_seconds, pauses, sample_at
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    check_size,
    microvolts_in,
)
from neurofm.data.io.formats.packed import check_unpacked_size, unpacked
from neurofm.data.recording import Event, Origin
from neurofm.errors import InputError, joined, summary

Stream = dict[str, Any]


def read_xdf(path: Path, origin: Origin, options: FileOptions) -> Contents:
    streams, notes = _load(path)
    eeg = _eeg_stream(streams, options)
    samples, stamps, sfreq = eeg["time_series"].T, eeg["time_stamps"], _rate(eeg)
    check_size(len(samples), sfreq, len(stamps))
    try:
        seconds = in_seconds(stamps, sfreq, are_seconds=True)
    except InputError:
        rate = 1 / np.diff(stamps).mean()
        raise InputError(f"its EEG stream claims {sfreq:g} Hz, and came at {rate:.4g} Hz") from None
    seconds = np.arange(len(stamps)) / sfreq if seconds is None else seconds
    if len(seconds) < 2:
        raise InputError("its EEG stream has a single sample")
    at_time = sample_at(seconds, sfreq, since_first=False)
    markers = [each for each in streams if each is not eeg and _is_markers(each)]
    if others := [_text(s["info"], "name") for s in streams if s is not eeg and not _is_markers(s)]:
        notes.append(f"left out its streams {joined(others)}")
    scales = [options.scale or microvolts_in(unit) or 1.0 for unit in _of_channels(eeg, "unit")]
    return Contents(
        labels=_labels(eeg),
        sfreq=sfreq,
        n_samples=len(stamps),
        read=array_reader(samples, np.array(scales)),
        types=[None if t.lower() in ("", "eeg") else t.lower() for t in _of_channels(eeg, "type")],
        events=[
            Event(at_time(stamp - stamps[0]), 0, name)
            for stream in markers
            for stamp, values in zip(stream["time_stamps"], stream["time_series"], strict=True)
            if (name := _marker_name(values))
        ],
        breaks=pauses(seconds, sfreq),
        to_sample=sample_at(seconds, sfreq),
        notes=notes,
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
    signals = [each for each in streams if not _is_markers(each) and len(each["time_stamps"])]
    found = [s for s in signals if _text(s["info"], "type").lower() in ("eeg", "exg")] or signals
    if len(found) > 1 and options.channels:
        found = [each for each in found if {*options.channels} <= {*_labels(each)}] or found
    if len(found) != 1:
        names = joined(_text(each["info"], "name") for each in found)
        raise InputError(
            f"it has several streams of EEG ({names}); list the `channels` of one in a manifest"
            if found
            else "it has no stream of samples at a regular rate"
        )
    return found[0]


def _is_markers(stream: Stream) -> bool:
    return not _rate(stream) or _text(stream["info"], "channel_format") == "string"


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
