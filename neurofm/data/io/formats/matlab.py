"""A MATLAB file: runs as BNCI lays them out, or one array with time along its longer axis."""

import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurofm.data.io.formats.clock import in_seconds
from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    check_fits_in_memory,
)
from neurofm.data.io.formats.naming import signals_among
from neurofm.data.io.formats.npz import NAME_ARRAYS, cut_trials
from neurofm.data.io.formats.packed import first_bytes
from neurofm.data.io.formats.triggers import events_in_rows, steps
from neurofm.errors import InputError, joined, summary
from neurofm.signal import Array
from neurofm.signal.recording import UNLABELLED, Event, Origin

_RATE = re.compile("fs|srate|sfreq|fsample|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_NAMES = ("channels", "chnames", "ch_names")
_COMPRESSED = 15  # the type of a packed variable
Run = Mapping[str, Any]


def read_matlab(path: Path, origin: Origin, options: FileOptions) -> Contents:
    variables = _variables(path)
    if options.arrays:
        variables = {ours: _field(variables, theirs) for ours, theirs in options.arrays.items()}
    if np.ndim(X := variables.get("X")) == 3 and options.arrays:
        if np.size(variables.get("y")) == np.shape(X)[2] != len(X):  # MATLAB puts trials last
            variables["X"] = np.moveaxis(X, 2, 0)
        return cut_trials({k: np.asarray(v) for k, v in variables.items()}, origin, options)
    runs = _runs(variables)
    own = _texts(next((runs[0][k] for k in _NAMES if k in runs[0]), []))
    rates = {
        float(np.ravel(value)[0])
        for holder in (variables, *runs)
        for name, value in holder.items()
        if _RATE.fullmatch(name) and _is_numbers(value)
    }
    names = own or options.channels or options.rename
    if len(rates) > 1:
        raise InputError(f"it gives different rates: {joined(sorted(rates))} Hz")
    if not names or not (sfreq := min(rates, default=options.sfreq)):
        needs = ["`sfreq`"] * (not rates and not options.sfreq) + ["`channels`"] * (not names)
        raise InputError(f"this .mat file needs its {' and its '.join(needs)}, in a manifest")
    signals = [run["X"].T if len(run["X"]) > run["X"].shape[1] else run["X"] for run in runs]
    if wrong := [len(each) for each in signals if len(each) != len(names)]:
        raise InputError(f"it has {wrong[0]} channels, but {len(names)} are named")
    starts = np.cumsum([0, *(each.shape[1] for each in signals)]).tolist()
    samples = np.hstack(signals)
    pulses, notes = events_in_rows(samples, names, options.trigger_mask)
    for row in (row for row, name in enumerate(names) if name.lower() in ("time", "timestamp")):
        in_seconds(samples[row], sfreq)
    known = ("X", "trial", "y", "Y", "classes", *_NAMES)
    others = {k: v for k, v in runs[0].items() if k not in known and v is not runs[0]["X"]}
    if unused := [name for name, value in others.items() if _may_be_events(value)]:
        notes.append(f"left out its variables {joined(unused)}; name any events' as `arrays`")
    return Contents(
        labels=names,
        sfreq=sfreq,
        n_samples=starts[-1],
        read=array_reader(samples, options.scale or 1.0),
        events=[
            Event(start + at, 0, name)
            for run, start, signal in zip(runs, starts, signals, strict=False)
            for at, name in _events(run, signal.shape[1])
        ]
        + pulses,
        is_masked=True,
        notes=notes,
        breaks=starts,
        picks=signals_among(names, origin) if names is options.channels else None,
    )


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


def _variables(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    try:
        check_matlab_size(path)
        return {name: each for name, each in read_mat(path).items() if not name.startswith("__")}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy's reader has many
        raise InputError(f"it is no valid .mat file ({summary(error)}); save it again") from None


def _field(variables: dict[str, Any], name: str) -> Any:
    """A variable, or a field of one, as in `EEG.data`."""
    held: Any = variables
    for part in name.split("."):
        if not isinstance(held, Mapping) or part not in held:
            others = held if isinstance(held, Mapping) else variables
            raise InputError(f"it has no variable {name}, but {joined(others)}; correct `arrays`")
        held = held[part]
    return held


def locked_events(path: Path) -> list[str]:
    """For each of an EEGLAB file's trials, the name of its event at time 0."""
    variables = _variables(path)
    trials, names = variables.get("EEG", variables)["epoch"], []
    for types, latencies in zip(trials["eventtype"], trials["eventlatency"], strict=True):
        distances = np.abs(np.ravel(latencies))
        names.append("/".join(map(str, np.ravel(types)[distances == distances.min()])))
    return names


def _runs(variables: dict[str, Any]) -> list[Run]:
    """Each has its samples as `X`."""
    held = variables.get("data", variables)
    if isinstance(held, Mapping) and isinstance(held.get("X"), list):  # an array of structs
        held = [{key: each[n] for key, each in held.items()} for n in range(len(held["X"]))]
    runs = held if isinstance(held, list) else [held]
    if runs and all(isinstance(run, Mapping) and _is_matrix(run.get("X")) for run in runs):
        return runs
    arrays = [each for each in variables.values() if _is_numbers(each) and np.ndim(each) > 1]
    if len(arrays) == 1 and _is_matrix(arrays[0]):
        return [{**variables, "X": arrays[0]}]
    raise InputError(
        "it must hold one matrix of samples, or BNCI's X, fs, trial and y, but has "
        f"{joined(variables) or 'nothing'}; {NAME_ARRAYS}"
    )


def _events(run: Run, n_samples: int) -> Iterator[tuple[int, str]]:
    """`trial` counts samples from 1. `y` has a class for each trial, or for each sample."""
    y: Any = run.get("y", run.get("Y"))
    onsets, labels = (
        np.ravel(each if _is_numbers(each) else []) for each in (run.get("trial", []), y)
    )
    classes = dict(enumerate(_texts(run.get("classes", [])), start=1))
    if texts := _texts(y if isinstance(y, list) else []):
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
