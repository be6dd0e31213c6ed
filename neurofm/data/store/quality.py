"""A recording's quality as the index holds it: its verdict as text, and the rest compressed."""

import json
import zlib

import numpy as np

from neurofm.signal.quality import SUMMARY, Quality, Verdict


def encoded(quality: Quality | None) -> tuple[str, bytes]:
    """A recording with nothing to measure has an empty verdict, and no details."""
    if quality is None:
        return "{}", b""
    header = {
        "channels": quality.channels,
        "sfreq": quality.sfreq,
        "length": quality.length,
        "is_read": quality.is_read.tolist(),
    }
    parts = [
        json.dumps(header).encode() + b"\n",
        quality.summary.astype("<f4").tobytes(),
        np.diff(quality.starts, prepend=0).astype("<i8").tobytes(),  # steps compress well
        quality.states.tobytes(),
    ]
    return quality.verdict.model_dump_json(exclude_defaults=True), zlib.compress(b"".join(parts))


def decoded(verdict: str, details: bytes) -> Quality | None:
    if not details:
        return None
    line, _, arrays = zlib.decompress(details).partition(b"\n")
    header = json.loads(line)
    n_channels = len(header["channels"])
    summary = np.frombuffer(arrays, "<f4", n_channels * len(SUMMARY))
    n_ticks = (len(arrays) - summary.nbytes) // (8 + n_channels)
    steps = np.frombuffer(arrays, "<i8", n_ticks, summary.nbytes)
    states = np.frombuffer(arrays, np.uint8, offset=summary.nbytes + steps.nbytes)
    return Quality(
        channels=tuple(header["channels"]),
        sfreq=header["sfreq"],
        starts=np.cumsum(steps),
        length=header["length"],
        states=states.reshape(n_channels, n_ticks),
        summary=summary.reshape(n_channels, -1),
        is_read=np.array(header["is_read"]),
        verdict=Verdict.model_validate_json(verdict),
    )
