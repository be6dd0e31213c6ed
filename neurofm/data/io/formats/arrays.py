"""Arrays in a MATLAB or a NumPy file: runs as BNCI lays them out, one matrix, or cut trials."""

import re
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from einops import rearrange

from neurofm.data.io.formats.clock import in_seconds
from neurofm.data.io.formats.contents import Contents, FileOptions, array_reader
from neurofm.data.io.formats.naming import signals_among
from neurofm.data.io.formats.triggers import events_in_rows, steps
from neurofm.data.io.limits import check_fits_in_memory, first_bytes, refusing
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.recording import UNLABELLED, Event, Origin

_RATE = re.compile("fs|srate|sfreq|fsample|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_NAMES = ("ch_names", "channels", "chnames")
_OF_TRIALS = {"X", "y", "fs", "V", "ch_names"}
_KNOWN = {*_OF_TRIALS, *_NAMES, "trial", "Y", "classes"}
_COMPRESSED = 15  # the type of a packed variable
_NAME_THEM = "say which is which as `arrays` in a manifest, such as X=eeg y=labels fs=rate"
Run = Mapping[str, Any]


def read_arrays(path: Path, origin: Origin, options: FileOptions) -> Contents:
    is_numpy = path.suffix.lower() == ".npz"
    variables = _numpy_arrays(path, options) if is_numpy else _matlab_variables(path)
    named: Run = {ours: _field(variables, theirs) for ours, theirs in options.arrays.items()}
    variables = {k: v for k, v in variables.items() if k not in options.arrays.values()} | {**named}
    is_cut = np.ndim(variables.get("X", 0)) == 3 if named else is_numpy
    runs: list[Run] = [variables] if is_cut else _runs(variables, is_named="X" in named)
    holders = [named] if "fs" in named else [variables, *runs]
    stated = (v for h in holders for k, v in h.items() if _RATE.fullmatch(k) and _is_numbers(v))
    rates = np.unique([np.ravel(each)[0] for each in stated]).astype(float).tolist()
    if len(rates) > 1:
        raise InputError(f"it gives different rates: {joined(sorted(rates))} Hz")
    listed: Any = next((runs[0][k] for k in _NAMES if k in runs[0]), [])
    own = [*map(_name, np.ravel(listed))] if is_numpy else _texts(listed)
    read = _cut_trials if is_cut else _continuous
    contents = read(runs, own or options.channels, min(rates, default=options.sfreq or 0), options)
    if not rates and not options.sfreq:
        raise InputError("it has no number `fs`; add one, or give its `sfreq` in a manifest")
    picks = signals_among(contents.labels, origin) if options.channels and not own else None
    others = {k: v for k, v in runs[0].items() if k not in _KNOWN and v is not runs[0]["X"]}
    unused = joined(name for name, value in others.items() if _may_be_events(value))
    notes = [f"left out its variables {unused}; if they are events, {_NAME_THEM}"] if unused else []
    return replace(contents, picks=picks, notes=[*contents.notes, *notes])


def _cut_trials(
    runs: list[Run], names: Sequence[str] | None, sfreq: float, options: FileOptions
) -> Contents:
    """`X` is (trial, channel, time), and `V` a c-VEP's codes. With no `y` they are unlabelled."""
    X, codes = runs[0]["X"], runs[0].get("V")
    y = np.ravel(runs[0].get("y", np.full(X.shape[:1], UNLABELLED)))
    if X.ndim == 3 and len(X) != len(y) == X.shape[2] and options.arrays:
        X = np.moveaxis(X, 2, 0)  # MATLAB's users put the trials last
    if X.ndim != 3 or not _is_numbers(X) or len(X) != len(y):
        raise InputError(
            f"its X must be numbers as (trial, channel, time), with a y for each trial, but X is "
            f"{X.dtype} {X.shape} and y is {y.shape}"
        )
    if codes is not None and not _is_matrix(codes.astype(int) if codes.dtype == bool else codes):
        raise InputError(f"its V must be numbers as (code, time), but is {np.shape(codes)}")
    n_trials, n_channels, n_times = X.shape
    if not names and n_channels > n_times:
        raise InputError(f"its X of {X.shape} has more channels than samples; put time last")
    if names and len(names) != n_channels:
        raise InputError(f"its X {X.shape} has {n_channels} channels, but {len(names)} are named")
    starts = range(0, n_trials * n_times, n_times)
    return Contents(
        labels=names or [f"ch{number + 1}" for number in range(n_channels)],
        sfreq=sfreq,
        n_samples=n_trials * n_times,
        read=array_reader(rearrange(X, "n c t -> c (n t)"), options.scale or 1.0),
        events=[Event(at, n_times, _name(label)) for at, label in zip(starts, y, strict=True)],
        breaks=starts,
        cut=True,
        codes=codes,
    )


def _continuous(
    runs: list[Run], names: Sequence[str] | None, sfreq: float, options: FileOptions
) -> Contents:
    """The runs, end to end. Each has time along the longer axis of its `X`."""
    if not (names := names or options.rename):
        raise InputError(f"it needs its `channels`{'' if sfreq else ' and `sfreq`'} in a manifest")
    signals = [run["X"].T if len(run["X"]) > run["X"].shape[1] else run["X"] for run in runs]
    if wrong := [len(each) for each in signals if len(each) != len(names)]:
        raise InputError(f"it has {wrong[0]} channels, but {len(names)} are named")
    samples, starts = np.hstack(signals), np.cumsum([0, *(x.shape[1] for x in signals)]).tolist()
    events, notes = events_in_rows(samples, names, options.trigger_mask)
    for run, start, signal in zip(runs, starts, signals, strict=False):
        events += [Event(start + at, 0, name) for at, name in _events(run, signal.shape[1])]
    for name, row in zip(names, samples, strict=True):
        if sfreq and name.lower() in ("time", "timestamp"):
            in_seconds(row, sfreq)  # it refuses a clock that disagrees
    read = array_reader(samples, options.scale or 1.0)
    return Contents(names, sfreq, starts[-1], read, events=events, breaks=starts, notes=notes)


def _numpy_arrays(path: Path, options: FileOptions) -> dict[str, Any]:
    with refusing("it is no valid .npz file"), path.open("rb") as file:
        archive, named = np.lib.npyio.NpzFile(file, allow_pickle=False), {*options.arrays.values()}
        may_have_labels = not named and archive.keys() - _OF_TRIALS  # under another name
        needed = {options.arrays.get("X", "X"), *named, *(["y"] if may_have_labels else [])}
        if not needed <= archive.keys():
            lack = f"it needs the arrays {' and '.join(sorted(needed))}, but has {joined(archive)}"
            raise InputError(f"{lack}; {_NAME_THEM}")
        usual = {*_NAMES, *filter(_RATE.fullmatch, archive)} if named else set()
        wanted = archive.keys() & {*needed, *_OF_TRIALS, *usual}
        members = (each for each in ZipFile(file).filelist if each.filename[:-4] in wanted)
        check_fits_in_memory(sum(each.file_size for each in members))
        try:
            return {name: np.asarray(archive[name]) if name in wanted else {} for name in archive}
        except MemoryError:
            raise InputError("an array holds less than its header claims; save it again") from None


def check_matlab_size(path: Path) -> None:
    """Refuse a file whose variables, unpacked, would not fit in memory."""
    total, header = 0, first_bytes(path, 128)
    if header.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(path) as file:
            names: list[str] = []
            file.visit(names.append)
            total = sum(getattr(file[name], "nbytes", 0) for name in names)
    elif header[126:] in (b"IM", b"MI"):
        order = "<" if header[126:] == b"IM" else ">"
        with path.open("rb") as file:
            file.seek(128)
            while len(tag := file.read(8)) == 8:
                kind, size = struct.unpack(f"{order}II", tag)
                end = file.tell() + size
                if kind == _COMPRESSED:
                    inner = zlib.decompressobj().decompress(file.read(min(size, 1024)), 8)
                    size = struct.unpack(f"{order}II", inner)[1]
                total += size
                file.seek(end)
    check_fits_in_memory(2 * max(total, path.stat().st_size))


def _matlab_variables(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    with refusing("it is no valid .mat file"):
        check_matlab_size(path)
        return {name: each for name, each in read_mat(path).items() if not name.startswith("__")}


def _field(variables: dict[str, Any], name: str) -> Any:
    """A variable, or a field of one, as in `EEG.data`."""
    held: Any = variables
    for part in name.split("."):
        if not isinstance(held, Mapping) or part not in held:
            raise InputError(f"it has no variable {name}, but {joined(variables)}; {_NAME_THEM}")
        held = held[part]
    with refusing(f"its variable {name} is no array"):  # as with trials of unequal lengths
        return np.asarray(held)


def locked_events(path: Path) -> list[str]:
    """For each of an EEGLAB file's trials, the name of its event at time 0."""
    variables = _matlab_variables(path)
    trials, names = variables.get("EEG", variables)["epoch"], []
    for types, latencies in zip(trials["eventtype"], trials["eventlatency"], strict=True):
        distances = np.abs(np.ravel(latencies))
        names.append("/".join(map(str, np.ravel(types)[distances == distances.min()])))
    return names


def _runs(variables: dict[str, Any], *, is_named: bool) -> list[Run]:
    """Each has its samples as `X`."""
    if is_named and np.ndim(variables["X"]) in (1, 2) and _is_numbers(variables["X"]):
        return [variables | {"X": np.atleast_2d(variables["X"])}]
    held = variables.get("data", variables)
    if isinstance(held, Mapping) and isinstance(held.get("X"), list):  # an array of structs
        held = [{key: each[n] for key, each in held.items()} for n in range(len(held["X"]))]
    runs = held if isinstance(held, list) else [held]
    if runs and all(isinstance(run, Mapping) and _is_matrix(run.get("X")) for run in runs):
        return runs
    arrays = [each for each in variables.values() if _is_numbers(each) and np.ndim(each) > 1]
    if len(arrays) == 1 and not is_named and _is_matrix(arrays[0]):
        return [{**variables, "X": arrays[0]}]
    raise InputError(
        "it must hold one matrix of samples, or BNCI's X, fs, trial and y, but has "
        f"{joined(variables) or 'nothing'}; {_NAME_THEM}"
    )


def _events(run: Run, n_samples: int) -> Iterator[tuple[int, str]]:
    """`trial` counts samples from 1. `y` has a class for each trial, or for each sample."""
    y: Any = run.get("y", run.get("Y"))
    onsets, labels = (np.ravel(v if _is_numbers(v) else []) for v in (run.get("trial", []), y))
    classes = dict(enumerate(_texts(run.get("classes", [])), start=1))
    if texts := _texts([] if y is None else y):
        labels, classes = np.arange(len(texts)), dict(enumerate(texts))
    elif len(labels) == len(onsets) and 0 in labels:
        classes = dict(enumerate(classes.values())) if labels.max() < len(classes) else classes
    if len(labels) == n_samples:
        found: Any = steps(np.nan_to_num(labels))
    elif len(labels) in (0, len(onsets)) and np.isfinite(onsets).all():
        codes = labels.tolist() or [np.nan] * len(onsets)
        found = zip((onsets.astype(int) - 1).tolist(), codes, strict=True)
    else:
        raise InputError(f"it has {len(labels)} labels in y, for {len(onsets)} onsets in trial")
    for at, code in found:
        yield at, classes.get(code) or (f"{code:g}" if np.isfinite(code) else UNLABELLED)


def _may_be_events(value: Any) -> bool:
    is_series = _is_numbers(value) and np.size(value) > 1 and np.any(value)
    return isinstance(value, Mapping) or bool(is_series)


def _is_numbers(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size
    return bool(is_array) or isinstance(value, int | float)


def _is_matrix(value: Any) -> bool:
    return _is_numbers(value) and np.ndim(value) == 2


def _texts(value: Array | list[Any] | str) -> list[str]:
    listed = [value] if isinstance(value, str) else value if np.iterable(value) else []
    return [each.strip() for each in listed if isinstance(each, str)]


def _name(label: np.generic) -> str:
    value = np.asarray(label).item()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
