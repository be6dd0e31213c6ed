"""Any MOABB data set, through MOABB's own loader: `moabb:BNCI2014_001`.

Arguments of its class follow the name as YAML: `moabb:PhysionetMI{executed: true}`.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
import yaml

from neurofm.config.imports import optional
from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions, assemble
from neurofm.data.io.formats.mne_raw import annotation_events, mne_warnings, raw_contents
from neurofm.data.io.formats.triggers import steps
from neurofm.data.io.sources import physionet
from neurofm.data.people import cohort
from neurofm.errors import InputError, suggestion
from neurofm.signal import Array
from neurofm.signal.recording import CODE_PREFIX, Event, Origin, Recording

PREFIX = "moabb:"

_FIRST_CODE = 200  # on the channel `stim_trial`, in MOABB's c-VEP data


def entries(source: str) -> list[Entry]:
    """An entry for each subject."""
    spec = source.removeprefix(PREFIX)
    dataset = _dataset(spec)
    name = type(dataset).__name__
    is_physionet = name == "PhysionetMI"  # the same people as in the files themselves
    acquisition = getattr(getattr(dataset, "METADATA", None), "acquisition", None)
    found = []
    for number in dataset.subject_list:
        origin = Origin(
            path=f"{PREFIX}{name}/{number}",
            corpus=physionet.CORPUS if is_physionet else name,
            dataset=name,
            subject=f"S{number:03d}" if is_physionet else str(number),
            mains=getattr(acquisition, "line_freq", None) or None,
            simulated=name.startswith("Fake"),
            trial_window=dataset.interval,
        )
        found.append(Entry(origin, partial(_open, spec, number), (), spec, alias=str(number)))
    return found


def _dataset(spec: str) -> Any:
    # Otherwise MOABB asks its mirror even for data that its local cache holds.
    if mne.get_config("MOABB_DOWNLOAD_PROVIDER") is None:
        os.environ["MOABB_DOWNLOAD_PROVIDER"] = "upstream"
    dataset_list = optional("moabb.datasets.utils", "moabb", PREFIX).dataset_list
    classes = {each.__name__: each for each in dataset_list}
    name = spec.partition("{")[0].strip()
    if name not in classes:
        raise InputError(f"MOABB has no data set '{name}'. {suggestion(name, classes)}")
    try:
        return classes[name](**yaml.safe_load(spec.strip().removeprefix(name) or "{}"))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"Cannot make {PREFIX}{spec}: {' '.join(str(error).split())}") from None


def _open(spec: str, number: int, origin: Origin) -> Iterator[Recording]:
    dataset = _dataset(spec)
    try:
        with mne_warnings() as notes:
            sessions = dataset.get_data([number])[number]
    except Exception as error:  # downloads and its many loaders fail in every way
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"MOABB cannot load it ({type(error).__name__}: {cause})") from error
    for session, runs in sessions.items():
        for run, raw in runs.items():
            own = origin.replace(corpus=cohort(origin.corpus), session=session, run=run)
            yield _recording(dataset, raw, notes, own)


def _recording(dataset: Any, raw: mne.io.BaseRaw, notes: list[str], origin: Origin) -> Recording:
    scales = np.full(len(raw.ch_names), float(dataset.unit_factor))
    events = _events(dataset, raw)
    trials, codes = _codes(raw, events) if "stim_trial" in raw.ch_names else ([], None)
    bad = [event for event in annotation_events(raw) if event.name.upper().startswith("BAD")]
    contents = raw_contents(raw, scales, typed=True)
    contents = replace(contents, events=events + trials + bad, codes=codes, notes=notes)
    return assemble(contents, origin, FileOptions())


def _events(dataset: Any, raw: mne.io.BaseRaw) -> list[Event]:
    """The events that MOABB's paradigms cut at. This finder alone takes several codes to a name."""
    from moabb.datasets.preprocessing import RawToEventsP300

    names = {int(n): name for name, codes in dataset.event_id.items() for n in np.ravel(codes)}
    finder = RawToEventsP300(dataset.event_id, dataset.interval, ignore_relabelling=True)
    rows = finder.transform(raw).tolist()
    return [Event(sample - raw.first_samp, 0, names[code]) for sample, _, code in rows]


def _codes(raw: mne.io.BaseRaw, frames: list[Event]) -> tuple[list[Event], Array | None]:
    """MOABB's c-VEP events are frames, named by their bit. This adds each trial, and its code.

    A code is read off the frames of its first trial, as a value per sample. That of a class which
    this run never shows is NaN.
    """
    trials = steps(raw.get_data("stim_trial")[0].round())
    ends = [*(onset for onset, _ in trials[1:]), raw.n_times]
    onsets, bits = np.array([(at, float(name)) for at, _, name in frames]).reshape(-1, 2).T
    shown: dict[int, Array] = {}
    for (start, code), stop in zip(trials, ends, strict=False):
        inside = (onsets >= start - 1) & (onsets < stop - 1)  # MOABB rounds frames' onsets
        if code not in shown and inside.sum() > 1:
            at = onsets[inside] - onsets[inside][0]
            length = round(at[-1] + at[-1] / (len(at) - 1))
            shown[code] = bits[inside][np.searchsorted(at, np.arange(length), side="right") - 1]
    if not shown:
        return [], None
    length = min(map(len, shown.values()))
    codes = np.full((max(code for _, code in trials) - _FIRST_CODE + 1, length), np.nan)
    for code, values in shown.items():
        codes[code - _FIRST_CODE] = values[:length]
    return [Event(at, length, f"{CODE_PREFIX}{code - _FIRST_CODE}") for at, code in trials], codes
