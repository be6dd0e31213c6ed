"""Three corpora of scored sleep: Sleep-EDF, HMC and ISRUC.

Their stages become annotations, with HMC's names such as `Sleep stage N2`, or Sleep-EDF's own.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import Contents, FileOptions, Mark
from neurofm.data.io.formats.events import annotations_in
from neurofm.data.io.formats.files import annotated_entry
from neurofm.data.io.formats.hypnogram import EPOCH_SECONDS, STAGES, listed_stages
from neurofm.data.io.formats.naming import as_pairs
from neurofm.data.io.sources.listing import Listing
from neurofm.data.io.tables import read_table
from neurofm.errors import InputError
from neurofm.signal.electrodes import canonical

_SLEEP_EDF = re.compile(r"(S[CT]\d{3})(\d)\w\w-PSG\.EDF")
_HMC = re.compile(r"SN(\d{3})\.EDF")
_HMC_FILES, _HMC_ABSENT = 151, (14, 64, 135)
_ISRUC_PAIRS = [("F3", "M2"), ("C3", "M2"), ("O1", "M2"), ("F4", "M1"), ("C4", "M1"), ("O2", "M1")]
_ISRUC_GROUP = re.compile(r"(?i)(?:group|isruc)[-_ ]?s?(iii|ii|[23])(?![a-z0-9])")
_GROUPS = {"ii": 2, "iii": 3, "2": 2, "3": 3}
_EYES = FileOptions(types=dict.fromkeys(("E1-M2", "E2-M1", "E2-M2", "E1", "E2"), "eog"))
_WAKE, _KEPT_WAKE = "Sleep stage W", 1800


def entries(listing: Listing) -> list[Entry]:
    return [*_sleep_edf(listing), *_hmc(listing), *_isruc(listing)]


def _sleep_edf(listing: Listing) -> Iterator[Entry]:
    """A hypnogram shares its recording's first six characters."""
    for file in listing.files:
        if match := _SLEEP_EDF.fullmatch(file.name.upper()):
            origin = listing.origin(file, "sleep-edf", match[1], session=match[2], mains=50)
            wanted = file.with_name(f"{file.name[:6]}??-Hypnogram.edf")
            hypnogram = next(iter(sorted(file.parent.glob(wanted.name))), wanted)
            yield annotated_entry(file, origin, FileOptions(), hypnogram, _hypnogram)


def _hypnogram(path: Path) -> Iterator[Mark]:
    """Wake that is over 30 minutes before or after the night's sleep gets a name of its own."""
    runs = [(at, at + duration, name) for at, duration, name in annotations_in(path)]
    asleep = [run for run in runs if re.fullmatch("Sleep stage [1-4R]", run[2])] or runs
    night = asleep[0][0] - _KEPT_WAKE, asleep[-1][1] + _KEPT_WAKE
    for start, end, name in runs:
        first, last = np.clip(night, start, end).tolist() if name == _WAKE else (start, end)
        parts = (start, first, "Daytime wake"), (first, last, name), (last, end, "Daytime wake")
        yield from ((a, b - a, text) for a, b, text in parts if a < b)


def _hmc(listing: Listing) -> Iterator[Entry]:
    """The published split is by place among the sorted files: 100, 25 and 26."""
    files = [file for file in listing.files if _HMC.fullmatch(file.name.upper())]
    files.sort(key=lambda file: file.name)
    scorings = [file.with_name(f"{file.stem}_sleepscoring.txt") for file in files]
    if not any(each.is_file() for each in scorings):
        return
    for place, (file, scoring) in enumerate(zip(files, scorings, strict=True), start=1):
        if len(files) != _HMC_FILES:  # a part of the corpus keeps the places of the whole
            place = (number := int(file.stem[2:])) - sum(each < number for each in _HMC_ABSENT)
        split = "train" if place <= 100 else "validation" if place <= 125 else "test"
        origin = listing.origin(file, "hmc", file.stem.upper(), split=split, mains=50)
        entry = annotated_entry(file, origin, _EYES, scoring, _scoring)
        # This repeats the text file, and is no recording.
        yield replace(entry, files=(*entry.files, scoring.with_suffix(".edf")))


def _scoring(path: Path) -> Iterator[Mark]:
    for row in read_table(path, required=("recording_onset", "duration", "annotation")):
        if (onset := row.number("recording_onset")) is None:
            raise InputError(f"{row.where} has no onset")
        yield onset, row.number("duration") or 0, " ".join(row.text("annotation").split())


def _isruc(listing: Listing) -> Iterator[Entry]:
    """`N/N.rec` is an EDF file. The stages are the first scorer's. Only group 1 has a split."""
    for file in listing.files:
        if file.stem.isdecimal() and file.name.lower() == f"{file.parent.name}.rec":
            number, group = int(file.stem), _ISRUC_GROUP.search(_nearest_name(file))
            split = "train" if number <= 80 else "validation" if number <= 90 else "test"
            corpus = f"isruc-{_GROUPS[group[1].lower()]}" if group else "isruc"
            origin = listing.origin(file, corpus, file.stem, mains=50)
            origin = origin.replace(split=None if group else split)
            stages = file.with_name(f"{file.stem}_1.txt")
            yield annotated_entry(file, origin, _EYES, stages, _stages, _against_mastoids)


def _nearest_name(file: Path) -> str:
    """The name of the innermost folder that is more than a number."""
    return next((each.name for each in file.resolve().parents if not each.name.isdecimal()), "")


def _stages(path: Path) -> Iterator[Mark]:
    at = 0
    if not (stages := listed_stages(path)) or not {*stages} <= STAGES.keys():
        raise InputError(f"{path.name} must have one of ISRUC's stages on each line: 0 to 3, or 5")
    for stage, run in groupby(stages):
        yield at, (duration := EPOCH_SECONDS * len(list(run))), f"Sleep stage {STAGES[stage]}"
        at += duration


def _against_mastoids(contents: Contents) -> Contents:
    """ISRUC calls the mastoids A or M, and one of its files has a common reference."""
    labels = [re.sub(r"\bA([12])$", r"M\1", canonical(label)) for label in contents.labels]
    return as_pairs(replace(contents, labels=labels), _ISRUC_PAIRS)
