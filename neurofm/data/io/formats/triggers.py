"""Events from a trigger channel, whose number is a set of lines that are high or low."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.recording import Event

EMOTIV = re.compile(r"(EEG\.)?Marker_?(ValueInt|Hardware)", re.IGNORECASE)
TRIGGER = re.compile(rf"status|(trig(ger)?|markers?|stim?|events?)[ _]?\d*|{EMOTIV.pattern}", re.I)
"""The names of trigger channels."""
NO_TRIGGERS = "it has no trigger channel; empty its `trigger_mask` in the manifest"
_RESTING_SHARE = 0.6
Found = tuple[list[Event], list[str]]  # events, and any notes


def steps(codes: Array) -> list[tuple[int, int]]:
    """The (sample, code) wherever a channel changes to a code other than 0."""
    changes = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
    return list(zip(changes.tolist(), codes[changes].astype(int).tolist(), strict=True))


def is_analogue(codes: Array) -> bool:
    """Whether it takes many values, and changes all the time."""
    n_changes = np.count_nonzero(np.diff(codes))
    n_values = len(np.unique(codes)) if n_changes > max(50, len(codes) / 5) else 0
    return bool(n_values > 8 or (n_values > 3 and n_changes > len(codes) / 2))


def as_codes(values: Array, mask: int | None) -> Array:
    """A trigger channel's numbers, with only the lines of `mask`."""
    return np.nan_to_num(values, posinf=0, neginf=0).round().astype(np.int64) & (mask or -1)


def channel_events(channels: Sequence[tuple[str, Iterable[Array]]], mask: int | None) -> Found:
    """The events of some trigger channels, each given as a name and its blocks of samples."""
    if mask and not channels:
        raise InputError(NO_TRIGGERS)
    events, notes = list[Event](), list[str]()
    n_ports = sum(not EMOTIV.fullmatch(name) for name, _ in channels)
    for name, blocks in channels:
        # BioSemi's upper bits report the hardware's state.
        lines = (0xFFFF if name.lower() == "status" else -1) & (mask or -1)
        found, said = trigger_events((as_codes(block, lines) for block in blocks), name)
        prefix = f"{name}/" if n_ports > 1 else ""
        events += [Event(at, 0, f"{prefix}{code}") for at, code in found]
        notes += said
    return events, notes


def events_in_rows(samples: Array, labels: Sequence[str], mask: int | None) -> Found:
    """As `channel_events`, for the trigger channels among (channel, time)."""
    rows = zip(labels, samples, strict=True)
    return channel_events([(name, [row]) for name, row in rows if TRIGGER.fullmatch(name)], mask)


def trigger_events(blocks: Iterable[Array], name: str) -> tuple[list[tuple[int, int]], list[str]]:
    """The (sample, code) wherever a line leaves its resting level, and what a user should know.

    So a line that is released while another stays high is no event, as in `mne.find_events`. Unlike
    there, a lower code that follows a higher one with no gap is an event if it raises a line.
    """
    onsets, values, n_samples = list[int](), list[int](), 0
    for codes in blocks:
        if is_analogue(codes):
            return [], [f"its channel {name} is an analogue input, and gives no events"]
        changes = np.flatnonzero(np.diff(codes, prepend=values[-1] if values else codes[0] + 1))
        onsets += (changes + n_samples).tolist()
        values += codes[changes].tolist()
        n_samples += len(codes)
    runs, lengths = np.array(values), np.diff([*onsets, n_samples])
    rest = _resting_level(runs, lengths)
    if rest and not runs[0]:  # the port was not set yet
        runs[0] = rest
    active = runs ^ rest
    raised = active & ~np.append(0, active[:-1]) != 0
    is_idle = rest and len(runs) > 1
    notes = [f"its channel {name} rests at {rest}, which is no event"] if is_idle else []
    if ((active != 0) & ~raised).any():
        notes.append(f"where its channel {name} only releases a line, it gives no event")
    return [(onsets[at], values[at]) for at in np.flatnonzero(raised) if values[at]], notes


def _resting_level(runs: Array, lengths: Array) -> int:
    """The code between pulses. Codes that are all held for long have none but 0."""
    kinds, kind_of = np.unique(runs, return_inverse=True)
    commonest = kinds[np.bincount(kind_of, lengths).argmax()]
    resting, pulses = lengths[runs == commonest], lengths[runs != commonest]
    are_pulses = not len(pulses) or np.median(pulses) < np.median(resting) / 4
    held_code = lengths[1:][runs[1:] == 0].sum() > 0.01 * lengths.sum()
    at_rest = resting.sum() > _RESTING_SHARE * lengths.sum() and are_pulses and not held_code
    # Lines above the usual eight that are always high are an unused port's.
    unused = int(np.bitwise_and.reduce(runs)) & ~0xFF
    return int(commonest) if at_rest else unused
