"""Trials already cut, in an `.npz`: `X` (trial, channel, time), `y`, `fs`, and for c-VEP `V`.

With no `y` they are unlabelled, unless some other array may hold the labels.
"""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np
from einops import rearrange

from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    check_fits_in_memory,
)
from neurofm.data.io.formats.naming import signals_among
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recording import UNLABELLED, Event, Origin

_ARRAYS = ("X", "y", "fs", "V", "ch_names")


def read_npz(path: Path, origin: Origin, options: FileOptions) -> Contents:
    arrays = _load(path)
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


def _load(path: Path) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.filelist}
            if "X" not in members or ("y" not in members and members.keys() - _ARRAYS):
                raise InputError(f"it needs the arrays X and y, but has {joined(members)}")
            wanted = [name for name in _ARRAYS if name in members]
            return {name: _read_member(archive, members[name]) for name in wanted}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError) as error:
        raise InputError(f"it is no valid .npz file ({error}); save it again") from None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    """NumPy would allocate whatever the header claims, so the claim is checked first."""
    with archive.open(member) as file:
        formats = np.lib.format
        old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            file
        )
        if dtype.hasobject:
            raise InputError(f"its {member.filename} holds Python objects; save numbers or text")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise InputError(f"its {member.filename} holds less than its header claims")
        check_fits_in_memory(member.file_size)
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)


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
