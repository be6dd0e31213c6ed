"""Trials already cut, in an `.npz`: `X` (trial, channel, time), `y`, `fs`, and for c-VEP `V`.

With no `y` they are unlabelled, unless some other array may hold the labels.
"""

from pathlib import Path

import numpy as np
from einops import rearrange
from numpy.lib.npyio import NpzFile

from neurofm.data.io.formats.contents import (
    ArrayName,
    Contents,
    FileOptions,
    array_reader,
    check_fits_in_memory,
)
from neurofm.data.io.formats.naming import signals_among
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recording import UNLABELLED, Event, Origin

_ARRAYS: tuple[ArrayName, ...] = ("X", "y", "fs", "V", "ch_names")
NAME_ARRAYS = "say which is which as `arrays` in a manifest, such as X=eeg y=labels fs=rate"


def read_npz(path: Path, origin: Origin, options: FileOptions) -> Contents:
    names = {name: options.arrays.get(name, name) for name in _ARRAYS}
    try:
        with NpzFile(path, allow_pickle=False) as archive:
            needed = {names["X"], *options.arrays.values()}
            if not options.arrays and archive.keys() - _ARRAYS:
                needed.add("y")
            if not needed <= archive.keys():
                raise InputError(
                    f"it needs the arrays {' and '.join(sorted(needed))}, but has {joined(archive)}; "
                    f"{NAME_ARRAYS}"
                )
            wanted = {ours: theirs for ours, theirs in names.items() if theirs in archive}
            sizes = {each.filename: each.file_size for each in archive.zip.filelist}
            check_fits_in_memory(sum(sizes.get(f"{name}.npy", 0) for name in wanted.values()))
            arrays = {ours: np.asarray(archive[theirs]) for ours, theirs in wanted.items()}
    except InputError:
        raise
    except Exception as error:  # NumPy, zipfile and zlib have many
        if "allow_pickle" in str(error):
            raise InputError("it holds Python objects; save numbers or text") from None
        raise InputError(f"its header or its body is damaged ({error}); save it again") from None
    return cut_trials(arrays, origin, options)


def cut_trials(arrays: dict[str, Array], origin: Origin, options: FileOptions) -> Contents:
    X = arrays["X"]
    y = arrays.setdefault("y", np.full(X.shape[:1], UNLABELLED)).reshape(-1)
    if X.ndim != 3 or X.dtype.kind not in "fiu" or len(X) != len(y) or not X.size:
        raise InputError(
            f"its X must be numbers as (trial, channel, time), with a y for each trial, but X is "
            f"{X.dtype} {X.shape} and y is {arrays['y'].shape}"
        )
    n_trials, n_channels, n_times = X.shape
    own = [_name(name) for name in arrays.get("ch_names", np.empty(0)).reshape(-1)]
    if not (own or options.channels) and n_channels > n_times:
        raise InputError(f"its X of {X.shape} has more channels than samples; put time last")
    labels = own or options.channels or [f"ch{number + 1}" for number in range(n_channels)]
    if len(labels) != n_channels:
        raise InputError(
            f"its X, as (trial, channel, time), has {n_channels} channels, but "
            f"{len(labels)} are named"
        )
    starts = range(0, n_trials * n_times, n_times)
    return Contents(
        labels=labels,
        sfreq=_rate(arrays, options),
        n_samples=n_trials * n_times,
        read=array_reader(rearrange(X, "n c t -> c (n t)"), options.scale or 1.0),
        events=[
            Event(start, n_times, _name(label)) for start, label in zip(starts, y, strict=True)
        ],
        breaks=starts,
        cut=True,
        codes=_codes(arrays),
        picks=signals_among(labels, origin) if labels is options.channels else None,
    )


def _rate(arrays: dict[str, Array], options: FileOptions) -> float:
    if "fs" in arrays and arrays["fs"].size == 1 and arrays["fs"].dtype.kind in "fiu":
        return float(arrays["fs"].item())
    if options.sfreq is None:
        raise InputError("it has no number `fs`; add one, or give its `sfreq` in a manifest")
    return options.sfreq


def _codes(arrays: dict[str, Array]) -> Array | None:
    codes = arrays.get("V")
    if codes is not None and (codes.ndim != 2 or codes.dtype.kind not in "fiub" or not codes.size):
        raise InputError(f"its V must be numbers as (code, time), but is {codes.shape}")
    return codes


def _name(label: np.generic) -> str:
    value = label.item()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
