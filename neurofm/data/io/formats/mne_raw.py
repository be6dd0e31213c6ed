"""The contents of anything that MNE reads, a block at a time."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache

import mne
import numpy as np
from einops import rearrange

from neurofm.data.io.formats.contents import Contents, array_reader, marked_breaks
from neurofm.data.io.formats.triggers import Found, channel_events
from neurofm.data.io.limits import check_fits_in_memory, check_size, refusing
from neurofm.errors import InputError, warn_once
from neurofm.signal import Array
from neurofm.signal.electrodes import Position
from neurofm.signal.recording import BLOCK_VALUES, Event

# MNE's warnings that say nothing of the samples or the events, or that neurofm checks itself.
_HARMLESS = re.compile(
    r"naming conventions|Channel names are not unique|different (high|low)pass|cutoff frequency"
    r"|measurement date|patient information|Number of records from the header|expanding outside"
    r"|'boundary' events|Fiducial point|No coordinate information|Online software filter"
    r"|Not setting positions? of|participants\.tsv|Did not find any|Unable to map the following"
    r"|No PNT file|No LOG file|meas date|containing channel definitions"
    r"|epoch has multiple events|The unit for channel|Data will be preloaded"
    r"|could not be parsed as a number|head radius",
    re.IGNORECASE,
)
_MARGIN = 2048  # samples of the slowest channel


@contextmanager
def mne_warnings() -> Iterator[list[str]]:
    """Keep MNE quiet. As the block ends, the list gets its warnings as a recording's notes."""
    notes: list[str] = []
    logger, drop = logging.getLogger("mne"), lambda _: False
    logger.addFilter(drop)
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            mne.use_log_level("warning"),
        ):
            yield notes
    finally:
        logger.removeFilter(drop)
    messages = (str(each.message) for each in caught if each.category is RuntimeWarning)
    texts = dict.fromkeys(" ".join(message.split()) for message in messages)
    notes += [f"MNE warns: {t[:200].rstrip('.')}" for t in texts if not _HARMLESS.search(t)]


@contextmanager
def reading() -> Iterator[list[str]]:
    """As `mne_warnings`, and turn whatever MNE raises on a bad file into a reason."""
    with refusing("MNE cannot read it"), mne_warnings() as notes:
        yield notes


def raw_contents(
    raw: mne.io.BaseRaw, scales: Array | None = None, mask: int | None = None, *, typed: bool
) -> Contents:
    """Describe `raw` without loading it.

    Args:
        scales: Microvolts per unit of each channel, as MNE gives it. By default, per volt.
        mask: The lines of its trigger channels that count.
        typed: Whether the format declares which channels are EEG. If not, MNE only assumes so.
    """
    check_size(len(raw.ch_names), raw.info["sfreq"], int(raw.n_times))
    gains = np.full(len(raw.ch_names), 1e6) if scales is None else scales
    source, date = Tiles(raw) if has_mixed_rates(raw) else raw, raw.info["meas_date"]

    def read(rows: list[int], start: int, stop: int) -> Array:
        with reading() as notes:
            values = source.get_data(rows, start, stop)
        for note in notes:
            warn_once(note)
        output = np.empty(values.shape, np.float32)
        return np.multiply(values, gains[rows, None], out=output, casting="same_kind")

    with reading():
        triggers, notes = _triggers(raw, source, mask)
        events = [*annotation_events(raw), *triggers]
    return Contents(
        labels=raw.ch_names,
        sfreq=float(raw.info["sfreq"]),
        n_samples=int(raw.n_times),
        read=read,
        types=[kind if typed or kind != "eeg" else None for kind in raw.get_channel_types()],
        events=events,
        breaks=marked_breaks(events),  # they hold even if other events replace these
        bads=raw.info["bads"],
        positions=file_positions(raw.info),
        first_sample=int(raw.first_samp),
        began=date and date.replace(tzinfo=None) + timedelta(seconds=raw.first_time),
        mains=raw.info["line_freq"] or None,
        notes=notes,
    )


def annotation_events(raw: mne.io.BaseRaw) -> list[Event]:
    found, sfreq = raw.annotations, raw.info["sfreq"]
    marks = zip(found.onset - raw.first_time, found.duration, found.description, strict=True)
    return [Event(round(at * sfreq), round(n * sfreq), str(name)) for at, n, name in marks]


def _triggers(raw: mne.io.BaseRaw, source: "mne.io.BaseRaw | Tiles", mask: int | None) -> Found:
    rows = [row for row, kind in enumerate(raw.get_channel_types()) if kind == "stim"]
    rows = [row for row in rows if raw.ch_names[row] in ("STI 014", "STI101")][:1] or rows
    size = BLOCK_VALUES // len(raw.ch_names)

    def blocks(row: int) -> Iterator[Array]:
        for start in range(0, raw.n_times, size):
            yield source.get_data([row], start, min(start + size, raw.n_times))[0]

    return channel_events([(raw.ch_names[row], blocks(row)) for row in rows], mask)


def epochs_contents(epochs: mne.BaseEpochs, scale: float = 1e6, *, typed: bool) -> Contents:
    """Cut trials, end to end. Each has its event at time 0, or at its start if it lacks that."""
    n_times, sfreq = len(epochs.times), float(epochs.info["sfreq"])
    check_size(len(epochs.ch_names), sfreq, len(epochs.events) * n_times)
    check_fits_in_memory(16 * len(epochs.ch_names) * len(epochs.events) * n_times)
    with reading() as notes:
        samples = rearrange(epochs.get_data(), "n c t -> c (n t)")
    starts, names = range(0, samples.shape[1], n_times), {v: k for k, v in epochs.event_id.items()}
    if not 0 <= (zero := round(-epochs.tmin * sfreq)) < n_times:
        zero = 0
        notes.append(f"its trials start at {epochs.tmin:g} s, from which a task's window counts")
    trials = zip(starts, (names.get(code, str(code)) for code in epochs.events[:, 2]), strict=True)
    return Contents(
        labels=epochs.ch_names,
        sfreq=sfreq,
        n_samples=samples.shape[1],
        read=array_reader(samples, scale),
        types=[kind if typed or kind != "eeg" else None for kind in epochs.get_channel_types()],
        events=[Event(start + zero, n_times - zero, name) for start, name in trials],
        breaks=starts,
        bads=epochs.info["bads"],
        positions=file_positions(epochs.info),
        mains=epochs.info["line_freq"] or None,
        cut=True,
        notes=notes,
    )


def file_positions(info: mne.Info) -> dict[str, Position]:
    """The file's electrode positions, where they can be a head's, in metres."""
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return {
        name: (float(at[0]), float(at[1]), float(at[2]))
        for name, at in places.items()
        if 0.03 < np.linalg.norm(at) < 0.25
    }


def has_mixed_rates(raw: mne.io.BaseRaw) -> bool:
    """Whether a Raw that is not loaded yet has channels that MNE would upsample."""
    return not raw.preload and any(
        "max_samp" in each and (each["n_samps"][each["sel"]] != each["max_samp"]).any()
        for each in raw._raw_extras
    )


class Tiles:
    """Reads a Raw of mixed rates, so that any range equals the same range of the whole.

    MNE upsamples the slower channels over whatever range it is asked for, and shifts them in time
    unless that holds whole records. So the file is always read in the same tiles of whole records,
    each with a margin that is thrown away.
    """

    def __init__(self, raw: mne.io.BaseRaw) -> None:
        header = raw._raw_extras[0]
        if len(raw._raw_extras) > 1 or raw.n_times != header["nsamples"]:
            raise InputError(
                "A file of mixed rates is shifted in time if MNE crops or joins it before loading "
                "it. Read it with preload=True."
            )
        record, slowest = int(header["max_samp"]), int(header["n_samps"][header["sel"]].min())
        block = BLOCK_VALUES // len(raw.ch_names)
        self._raw, self._margin = raw, record * -(-_MARGIN // slowest)
        self._size = raw.n_times if raw.n_times <= 2 * block else record * -(-block // 2 // record)
        self._tile = lru_cache(maxsize=2)(self._read_tile)

    def get_data(self, picks: list[int], start: int, stop: int) -> Array:
        """As `Raw.get_data`."""
        parts = [
            self._tile(tuple(picks), first)[:, max(0, start - first) : stop - first]
            for first in range(start - start % self._size, stop, self._size)
        ]
        return np.hstack(parts) if parts else np.empty((len(picks), 0))

    def _read_tile(self, picks: tuple[int, ...], first: int) -> Array:
        low = max(0, first - self._margin)
        high = min(self._raw.n_times, first + self._size + self._margin)
        # MNE warns of artefacts at the edges, which lie in the margins.
        values = self._raw.get_data(list(picks), low, high, verbose="error")
        return values[:, first - low : first - low + self._size]
