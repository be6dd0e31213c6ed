"""One pass over a raw recording, to fingerprint it and find what is wrong with it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xxhash

from neurofm.data.recording import Recording, Span
from neurofm.errors import InputError, joined
from neurofm.signal import Array

_PLAUSIBLE_MICROVOLTS = (0.1, 5000.0)  # for the standard deviation of a typical channel


def scan(recording: Recording) -> Recording:
    """Add the fingerprint, flat and empty channels, NaN gaps and doubts about the unit."""
    info = recording.info
    names = np.array([*info.channels, *info.eog])
    hashes = [xxhash.xxh3_128() for _ in info.channels]
    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    holes: list[list[Span]] = [[] for _ in names]
    spreads = []
    for start, block in recording.blocks():
        for digest, row in zip(hashes, block, strict=False):
            digest.update(np.ascontiguousarray(row).data)
        for row in np.flatnonzero(~np.isfinite(block).all(axis=1)):
            holes[row] += _runs(~np.isfinite(block[row]), start)
        if any(holes):
            block = np.where(np.isfinite(block), block, np.nan)
        low = np.fmin(low, np.fmin.reduce(block, axis=1))
        high = np.fmax(high, np.fmax.reduce(block, axis=1))
        spreads += list(block[: len(hashes), :: 1 + block.shape[1] // 5000].std(1, dtype=float))

    empty = np.array([2 * _length(runs) > info.n_samples for runs in holes])
    flat = ~empty & (low == high)
    bads = tuple(names[flat | empty | np.isin(names, info.bads)].tolist())
    gaps = [
        gap for name, runs in zip(names, holes, strict=True) if name not in bads for gap in runs
    ]
    spans = _without(info.spans, gaps)
    if set(info.channels) <= set(bads) or not spans:
        raise InputError("it holds no signal: every channel is flat, NaN or marked bad")
    notes = [
        *([f"flat, so marked bad: {joined(names[flat])}"] if flat.any() else []),
        *([f"mostly NaN, so marked bad: {joined(names[empty])}"] if empty.any() else []),
        *([_gap_note(_length(info.spans) - _length(spans), info.sfreq)] if gaps else []),
        *(_unit_notes(spreads) if info.modality == "eeg" else []),
    ]
    fingerprint = xxhash.xxh3_128_hexdigest(b"".join(sorted(each.digest() for each in hashes)))
    found = {"bads": bads, "spans": spans, "fingerprint": fingerprint}
    return replace(recording, info=info.replace(**found, notes=(*info.notes, *notes)))


def _runs(mask: Array, offset: int) -> list[Span]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _length(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def _without(spans: Iterable[Span], gaps: list[Span]) -> tuple[Span, ...]:
    """What is left of `spans` when `gaps`, which may overlap, are cut out."""
    left, gaps = [], sorted(set(gaps))
    for start, stop in spans:
        for gap_start, gap_stop in gaps:
            if gap_start < stop and gap_stop > start:
                left.append((start, gap_start))
                start = gap_stop
        left.append((start, stop))
    return tuple((start, stop) for start, stop in left if start < stop)


def _gap_note(n_samples: int, sfreq: float) -> str:
    return f"NaN or infinite for {n_samples / sfreq:.3g} s, which no window or trial will use"


def _unit_notes(spreads: list[float]) -> list[str]:
    live = [spread for spread in spreads if spread > 0]
    typical = float(np.median(live)) if live else _PLAUSIBLE_MICROVOLTS[0]
    if _PLAUSIBLE_MICROVOLTS[0] <= typical <= _PLAUSIBLE_MICROVOLTS[1]:
        return []
    return [
        f"an amplitude of about 1e{round(np.log10(typical))} microvolts is implausible for EEG; "
        "if the unit is wrong, give the right `unit` in a manifest"
    ]
