"""The TUH EEG corpus (TUEG) and its normal/abnormal subset (TUAB), in any release's layout.

The layouts differ in their folders but agree on the file's name: `aaaaaxyz_s002_t000.edf`.
"""

import re
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.edf import read_edf_header
from neurofm.data.io.formats.files import file_entry, read_file
from neurofm.data.io.sources.listing import Listing, sex_of
from neurofm.data.recording import Origin, Recording

CORPUS = "tuh"  # a patient's id means the same person in every TUH corpus

_NAME = re.compile(r"([a-z]{8}|\d{8})_s(\d{3})_t(\d{3})\.edf")
_MONTAGE = re.compile(r"0\d_tcp_(ar|le)(_a)?")
_REFERENCES = {"ar": "average", "le": "linked ears"}
_AGE = re.compile(r"Age:\s*(\d+(?:\.\d+)?)", re.IGNORECASE)


def entries(listing: Listing) -> list[Entry]:
    return [_entry(file, listing) for file in listing.files if _NAME.fullmatch(file.name.lower())]


def _entry(file: Path, listing: Listing) -> Entry:
    subject, session, token = file.stem.lower().split("_")
    folders = [part.lower() for part in file.parent.parts]
    split, label = _split_and_label(folders)
    montage = next(filter(None, map(_MONTAGE.fullmatch, reversed(folders))), None)
    origin = Origin(
        path=listing.relative(file),
        corpus=CORPUS,
        dataset="tuab" if label else "tueg",
        subject=subject,
        session=session[1:],
        run=token[1:],
        label=label,
        split=split,
        mains=60,
        meta={"montage": montage[0]} if montage else {},
    )
    options = FileOptions(reference=_REFERENCES[montage[1]] if montage else None)
    return replace(file_entry(file, origin, options), open=partial(_open, file, options))


def _split_and_label(folders: list[str]) -> tuple[str | None, str | None]:
    """Whole folder names count: "abnormal" contains "normal", and is in the root's name too."""
    for split, label in reversed(list(pairwise(folders))):
        if split in ("train", "eval") and label in ("normal", "abnormal"):
            return split, label
    return None, None


def _open(file: Path, options: FileOptions, origin: Origin) -> list[Recording]:
    (recording,) = read_file(file, options, origin)
    meta = {**origin.meta, **patient_facts(read_edf_header(file).patient)}
    return [replace(recording, info=recording.info.replace(meta=meta))]


def patient_facts(field: str) -> dict[str, str | float | None]:
    """Sex and age from `aaaaaxyz F 01-JAN-0000 aaaaaxyz Age:41`. TUH writes 999 for 90 and over."""
    age = float(match[1]) if (match := _AGE.search(field)) else None
    sex = sex_of("".join(field.split()[1:2]))
    if age == 999:
        return {"sex": sex, "age": 90, "age_note": "90 or over"}
    return {"sex": sex, "age": age}
