"""The contents of anything that MNE reads."""

from collections.abc import Iterator
from contextlib import contextmanager

import mne
import numpy as np

from neurofm.data.formats.contents import Contents, check_size, marked_breaks
from neurofm.data.recording import BLOCK_VALUES, Event
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.positions import Position


@contextmanager
def reading() -> Iterator[None]:
    """Keep MNE quiet, and turn whatever it raises on a bad file into a reason."""
    try:
        with mne.use_log_level("error"):
            yield
    except InputError:
        raise
    except Exception as error:  # its readers raise every type there is
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"MNE cannot read it ({cause}); copy or export it again") from error


def raw_contents(raw: mne.io.BaseRaw, scales: Array | None = None, *, typed: bool) -> Contents:
    """Describe `raw` without loading it.

    Args:
        scales: Microvolts per unit of each channel, as MNE gives it. By default, per volt.
        typed: Whether the format declares which channels are EEG. If not, MNE only assumes so.
    """
    check_size(len(raw.ch_names), raw.info["sfreq"], int(raw.n_times))
    gains = np.full(len(raw.ch_names), 1e6) if scales is None else scales

    def read(rows: list[int], start: int, stop: int) -> Array:
        with reading():
            values = raw.get_data(picks=rows, start=start, stop=stop)
        output = np.empty(values.shape, np.float32)
        return np.multiply(values, gains[rows, None], out=output, casting="same_kind")

    with reading():
        events = [*annotation_events(raw), *_trigger_events(raw)]
    return Contents(
        labels=raw.ch_names,
        sfreq=float(raw.info["sfreq"]),
        n_samples=int(raw.n_times),
        read=read,
        types=[kind if typed or kind != "eeg" else None for kind in raw.get_channel_types()],
        events=events,
        breaks=marked_breaks(events),  # they hold even if other events replace these
        bads=raw.info["bads"],
        positions=_positions(raw),
        first_sample=int(raw.first_samp),
        mains=raw.info["line_freq"] or None,
    )


def annotation_events(raw: mne.io.BaseRaw) -> list[Event]:
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    return [
        Event(round((onset - raw.first_time) * sfreq), round(duration * sfreq), str(name))
        for onset, duration, name in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
    ]


def steps(codes: Array, before: float = 0) -> list[tuple[int, int]]:
    """The (sample, code) wherever a trigger channel changes to a code other than 0."""
    changes = np.flatnonzero((np.diff(codes, prepend=before) != 0) & (codes != 0))
    return list(zip(changes.tolist(), codes[changes].astype(int).tolist(), strict=True))


def _trigger_events(raw: mne.io.BaseRaw) -> Iterator[Event]:
    rows = [row for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]
    summed = [row for row in rows if raw.ch_names[row] in ("STI 014", "STI101")]
    block = BLOCK_VALUES // len(raw.ch_names)
    for row in (rows := summed[:1] or rows):
        last, prefix = 0, f"{raw.ch_names[row]}/" if len(rows) > 1 else ""
        for start in range(0, raw.n_times, block):
            codes = raw.get_data([row], start, min(start + block, raw.n_times))[0]
            codes = np.nan_to_num(codes).round().astype(np.int64)
            if raw.ch_names[row].lower() == "status":
                codes &= 0xFFFF  # BioSemi's upper bits report the hardware's state
            yield from (Event(start + at, 0, f"{prefix}{code}") for at, code in steps(codes, last))
            last = codes[-1]


def _positions(raw: mne.io.BaseRaw) -> dict[str, Position]:
    """The file's electrode positions, where they can be a head's, in metres."""
    places = {channel["ch_name"]: channel["loc"][:3] for channel in raw.info["chs"]}
    return {
        name: (float(at[0]), float(at[1]), float(at[2]))
        for name, at in places.items()
        if 0.03 < np.linalg.norm(at) < 0.25
    }
