"""EDF, BDF and GDF files whose channels have different rates.

MNE upsamples the slower channels over whatever range it is asked for. That shifts them in time
unless the range holds whole records, and makes each sample depend on the range. So such a file is
always read in the same tiles of whole records, each with a margin that is thrown away.
"""

from functools import lru_cache

import mne
import numpy as np

from neurofm.data.recording import BLOCK_VALUES, RecordingInfo
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe

_MARGIN = 2048  # samples of the slowest channel


def has_mixed_rates(raw: mne.io.BaseRaw) -> bool:
    """Whether a Raw that is not loaded yet has channels that MNE would upsample."""
    return not raw.preload and any(
        "max_samp" in each and (each["n_samps"][each["sel"]] != each["max_samp"]).any()
        for each in raw._raw_extras
    )


def mixed_rates_note(rates: set[float]) -> str:
    return (
        f"its channels mix {joined(f'{r:g}' for r in sorted(rates))} Hz; the slower are upsampled"
    )


def may_be_shifted(info: RecordingInfo, recipe: Recipe) -> bool:
    """Whether an earlier reader, which worded its note otherwise, may have read this in blocks.

    A recipe hides the file's own size, so under one any recording of five minutes counts.
    """
    n_values = info.n_samples * (len(info.channels) + len(info.eog) + len(info.ignored))
    long = n_values > BLOCK_VALUES if recipe.is_raw else info.n_samples > 300 * info.sfreq
    noted = any(note.endswith("the slower ones were upsampled") for note in info.notes)
    return long and noted


class Tiles:
    """Reads a Raw of mixed rates, so that any range equals the same range of the whole."""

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
