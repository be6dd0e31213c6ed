"""Three corpora of scored sleep: Sleep-EDF, HMC and ISRUC.

Their stages become annotations, with HMC's names such as `Sleep stage N2`, or Sleep-EDF's own.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import mne
import numpy as np

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import Contents, FileOptions
from neurofm.data.io.formats.files import Mark, annotated_entry
from neurofm.data.io.formats.mne_raw import reading
from neurofm.data.io.sources.listing import Listing
from neurofm.data.io.tables import numbers_in, read_table
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import canonical
from neurofm.signal.recording import Origin

_SLEEP_EDF = re.compile(r"(S[CT]\d{3})(\d)\w\w-PSG\.EDF")
_HMC = re.compile(r"SN(\d{3})\.EDF")
_HMC_FILES, _HMC_ABSENT = 151, (14, 64, 135)
_ISRUC_STAGES = {0: "W", 1: "N1", 2: "N2", 3: "N3", 5: "R"}
_ISRUC_CHANNELS = ("F3-M2", "C3-M2", "O1-M2", "F4-M1", "C4-M1", "O2-M1")
_ISRUC_GROUP = re.compile(r"(?i)(?:group|isruc)[-_ ]?s?(iii|ii|[23])(?![a-z0-9])")
_EYES = FileOptions(types=dict.fromkeys(("E1-M2", "E2-M1", "E2-M2", "E1", "E2"), "eog"))
_WAKE, _EPOCH, _KEPT_WAKE = "Sleep stage W", 30, 1800


def entries(listing: Listing) -> list[Entry]:
    return [*_sleep_edf(listing), *_hmc(listing), *_isruc(listing)]


def _origin(listing: Listing, file: Path, corpus: str, subject: str, **facts: str | None) -> Origin:
    names = {"corpus": corpus, "dataset": corpus, "subject": subject}
    return Origin.model_validate({"path": listing.relative(file), "mains": 50, **names, **facts})


def _sleep_edf(listing: Listing) -> Iterator[Entry]:
    """A hypnogram shares its recording's first six characters."""
    for file in listing.files:
        if match := _SLEEP_EDF.fullmatch(file.name.upper()):
            origin = _origin(listing, file, "sleep-edf", match[1], session=match[2])
            wanted = file.with_name(f"{file.name[:6]}??-Hypnogram.edf")
            hypnogram = next(iter(sorted(file.parent.glob(wanted.name))), wanted)
            yield annotated_entry(file, origin, FileOptions(), hypnogram, _hypnogram)


def _hypnogram(path: Path) -> Iterator[Mark]:
    """Wake that is over 30 minutes before or after the night's sleep gets a name of its own."""
    with reading():
        found = mne.read_annotations(path)
    runs = [
        (each["onset"], each["onset"] + each["duration"], each["description"]) for each in found
    ]
    asleep = [run for run in runs if re.fullmatch("Sleep stage [1-4R]", run[2])] or runs
    if not runs:
        raise InputError(f"{path.name} holds no annotation; copy it again")
    night = asleep[0][0] - _KEPT_WAKE, asleep[-1][1] + _KEPT_WAKE
    for start, end, name in runs:
        first, last = np.clip(night, start, end).tolist() if name == _WAKE else (start, end)
        parts = (start, first, "Daytime wake"), (first, last, name), (last, end, "Daytime wake")
        yield from (part for part in parts if part[0] < part[1])


def _hmc(listing: Listing) -> Iterator[Entry]:
    """The published split is by place among the sorted files: 100, 25 and 26."""
    files = sorted(
        (f for f in listing.files if _HMC.fullmatch(f.name.upper())), key=lambda f: f.name
    )
    scorings = [file.with_name(f"{file.stem}_sleepscoring.txt") for file in files]
    if not any(each.is_file() for each in scorings):
        return
    for place, (file, scoring) in enumerate(zip(files, scorings, strict=True), start=1):
        if len(files) != _HMC_FILES:  # a part of the corpus keeps the places of the whole
            place = (number := int(file.stem[2:])) - sum(each < number for each in _HMC_ABSENT)
        split = "train" if place <= 100 else "validation" if place <= 125 else "test"
        origin = _origin(listing, file, "hmc", file.stem.upper(), split=split)
        entry = annotated_entry(file, origin, _EYES, scoring, _scoring)
        # This repeats the text file, and is no recording.
        yield replace(entry, files=(*entry.files, scoring.with_suffix(".edf")))


def _scoring(path: Path) -> Iterator[Mark]:
    for row in read_table(path, required=("recording_onset", "duration", "annotation")):
        if (onset := row.number("recording_onset")) is None:
            raise InputError(f"{row.where} has no onset")
        yield onset, onset + (row.number("duration") or 0), " ".join(row.text("annotation").split())


def _isruc(listing: Listing) -> Iterator[Entry]:
    """`N/N.rec` is an EDF file. The stages are the first scorer's. Only group 1 has a split."""
    for file in listing.files:
        if (
            file.suffix.lower() == ".rec"
            and file.stem.isdecimal()
            and file.stem == file.parent.name
        ):
            number, group = int(file.stem), _ISRUC_GROUP.search(_nearest_name(file))
            split = "train" if number <= 80 else "validation" if number <= 90 else "test"
            corpus = (
                f"isruc-{group[1] if group[1].isdecimal() else len(group[1])}" if group else "isruc"
            )
            origin = _origin(listing, file, corpus, file.stem, split=None if group else split)
            stages = file.with_name(f"{file.stem}_1.txt")
            yield annotated_entry(file, origin, _EYES, stages, _stages, _against_mastoids)


def _nearest_name(file: Path) -> str:
    """The name of the innermost folder that is more than a number."""
    return next((each.name for each in file.resolve().parents if not each.name.isdecimal()), "")


def _stages(path: Path) -> Iterator[Mark]:
    at = 0
    for (number,), run in groupby(numbers_in(path, 1)):
        if number not in _ISRUC_STAGES:
            raise InputError(f"{path.name} has the stage {number:g}; ISRUC's are 0 to 3, and 5")
        end = at + _EPOCH * len(list(run))
        yield at, end, f"Sleep stage {_ISRUC_STAGES[int(number)]}"
        at = end


def _against_mastoids(contents: Contents) -> Contents:
    """ISRUC calls the mastoids A or M, and one of its files has a common reference."""
    labels = [re.sub(r"\bA([12])$", r"M\1", label) for label in contents.labels]
    rows = {canonical(label): row for row, label in enumerate(labels)}
    pairs = [name.split("-") for name in _ISRUC_CHANNELS if {*name.split("-")} <= rows.keys()]
    if not pairs:
        return replace(contents, labels=labels)
    others = [row for name, row in rows.items() if not any(name in pair for pair in pairs)]
    terms = [[rows[name] for name in pair] for pair in pairs] + [[row] for row in others]

    def read(wanted: list[int], start: int, stop: int) -> Array:
        parts = (contents.read(terms[row], start, stop) for row in wanted)
        return np.array([each[0] - each[1:].sum(axis=0) for each in parts])

    names = [*map("-".join, pairs), *(labels[row] for row in others)]
    notes = [*contents.notes, "its channels were derived against the opposite mastoid"]
    return replace(contents, labels=names, types=None, read=read, notes=notes)
