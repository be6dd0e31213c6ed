"""The TUH EEG corpus (TUEG) and its labelled subsets TUAB, TUSZ and TUEV, in any release's layout.

The layouts differ in their folders, but apart from TUEV's they agree on the file's name:
`aaaaaxyz_s002_t000.edf`.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions, Mark
from neurofm.data.io.formats.edf import read_edf_header
from neurofm.data.io.formats.files import annotated_entry, file_entry
from neurofm.data.io.sources.listing import Listing, sex_of
from neurofm.data.io.tables import cells_of, read_table, to_number
from neurofm.data.order import key
from neurofm.errors import InputError
from neurofm.signal.recording import LARGEST_VALUE, Origin, Recording
from neurofm.text import read_text

CORPUS = "tuh"  # a patient's id means the same person in every TUH corpus

_NAME = re.compile(r"([a-z]{8}|\d{8})_s(\d{3})_t(\d{3})\.edf")
_TUEV = re.compile(r"^(train/([a-z]{8}|\d{8})/\2_\d+|eval/(\d+)/[a-z]{4}_\3_\w*)\.edf$")
_TUEV_CLASSES = dict(enumerate(("spsw", "gped", "pled", "eyem", "artf", "bckg"), start=1))
_MONTAGE = re.compile(r"0\d_tcp_(ar|le)(_a)?")
_REFERENCES = {"ar": "average", "le": "linked ears"}
_AGE = re.compile(r"Age:\s*(\d+(?:\.\d+)?)", re.IGNORECASE)


def entries(listing: Listing) -> list[Entry]:
    files = [file for file in listing.files if file.suffix.lower() == ".edf"]
    named = [file for file in files if _NAME.fullmatch(file.name.lower())]
    is_tusz = any(file.with_suffix(".csv_bi").is_file() for file in named)
    found = [_entry(file, listing, is_tusz) for file in named]
    in_tuev = [file for file in files if _TUEV.search("/".join(file.parts[-3:]).lower())]
    if any(file.with_suffix(".rec").is_file() for file in in_tuev):
        found += [_tuev_entry(file, listing) for file in in_tuev]
    return found


def _entry(file: Path, listing: Listing, is_tusz: bool) -> Entry:
    subject, session, token = file.stem.lower().split("_")
    folders = [part.lower() for part in file.parent.parts]
    split, label = _split_and_label(folders)
    montage = next(filter(None, map(_MONTAGE.fullmatch, reversed(folders))), None)
    origin = listing.origin(file, CORPUS, subject, session=session[1:], run=token[1:], mains=60)
    dataset, meta = "tuab" if label else "tueg", {"montage": montage[0]} if montage else {}
    origin = origin.replace(dataset=dataset, label=label, split=split, meta=meta)
    options = FileOptions(reference=_REFERENCES[montage[1]] if montage else None)
    entry = file_entry(file, origin, options)
    if is_tusz and not label:
        split = next((each for each in reversed(folders) if each in ("train", "dev", "eval")), None)
        origin = origin.replace(dataset="tusz", split=split)
        entry = annotated_entry(file, origin, options, file.with_suffix(".csv_bi"), _seizures)
    return replace(entry, open=partial(_with_patient, file, entry.open))


def _tuev_entry(file: Path, listing: Listing) -> Entry:
    """An eval folder's number is no patient's id. A fifth of train's patients are to validate."""
    split, folder = file.parts[-3].lower(), file.parts[-2].lower()
    corpus, subject = (CORPUS, folder) if split == "train" else ("tuev-eval", f"eval-{folder}")
    split = "validation" if split == "train" and key("tuev", folder) % 5 == 0 else split
    facts = {"dataset": "tuev", "run": file.stem, "split": split}
    origin = listing.origin(file, corpus, subject, mains=60, **facts)
    entry = annotated_entry(file, origin, FileOptions(), file.with_suffix(".rec"), _tuev_events)
    return replace(entry, open=partial(_with_patient, file, entry.open))


def _seizures(path: Path) -> Iterator[Mark]:
    for row in read_table(path, required=("start_time", "stop_time", "label")):
        start, stop = row.number("start_time"), row.number("stop_time")
        if start is None or stop is None:
            raise InputError(f"{row.where} lacks its start_time or its stop_time")
        yield start, stop - start, row.text("label").lower()


def _tuev_events(path: Path) -> Iterator[Mark]:
    """A row is a channel, a start, a stop and a class. The channels of one event count once."""
    lines = [line for line in read_text(path).split("\n") if re.search(r"^[^#]*\w", line)]
    for line in lines or ["nothing"]:
        cells = [to_number(cell) for cell in cells_of(line) if cell]
        row = [each for each in cells if each is not None and abs(each) < LARGEST_VALUE]
        if not len(row) == len(cells) == 4 or row[3] not in _TUEV_CLASSES:
            raise InputError(
                f"{path.name} must have rows of a channel, a start, a stop and a class from 1 to "
                f"6, but has {line[:40]}"
            )
        yield row[1], row[2] - row[1], _TUEV_CLASSES[int(row[3])]


def _split_and_label(folders: list[str]) -> tuple[str | None, str | None]:
    """Whole folder names count: "abnormal" contains "normal", and is in the root's name too."""
    for split, label in reversed(list(pairwise(folders))):
        if split in ("train", "eval") and label in ("normal", "abnormal"):
            return split, label
    return None, None


def _with_patient(
    file: Path, read: Callable[[Origin], Iterable[Recording]], origin: Origin
) -> list[Recording]:
    (recording,) = read(origin)
    meta = {**origin.meta, **patient_facts(read_edf_header(file).patient)}
    return [replace(recording, info=recording.info.replace(meta=meta))]


def patient_facts(field: str) -> dict[str, str | float | None]:
    """Sex and age from `aaaaaxyz F 01-JAN-0000 aaaaaxyz Age:41`. TUH writes 999 for 90 and over."""
    age = float(match[1]) if (match := _AGE.search(field)) else None
    sex = sex_of("".join(field.split()[1:2]))
    if age == 999:
        return {"sex": sex, "age": 90, "age_note": "90 or over"}
    return {"sex": sex, "age": age}
