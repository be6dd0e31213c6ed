"""The CHB-MIT seizure corpus: `chb01/chb01_03.edf`, with `chb01-summary.txt` beside it."""

import re
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import Contents, FileOptions, Mark
from neurofm.data.io.formats.files import annotated_entry
from neurofm.data.io.formats.naming import as_pairs
from neurofm.data.io.sources.listing import Listing
from neurofm.errors import InputError
from neurofm.text import read_text

CORPUS = "chbmit"

_NAME = re.compile(r"(chb\d\d)([a-z]?_\d+\+?)\.edf")
_SECONDS = r"\s*(\d+(?:\.\d+)?)(?![.,:]?\d)"  # and not the start of `2,996`
_SAME_PERSON = {"chb21": "chb01"}  # recorded again, 18 months later
# As in CBraMod's scripts, except that they also validate on chb21, whom they train on as chb01.
_SPLITS = {"chb22": "validation", "chb23": "test", "chb24": "test"}
_CHAINS = ("Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fp2 F8 T8 P8 O2", "Fz Cz Pz")
_USUAL_PAIRS = [pair for chain in _CHAINS for pair in pairwise(chain.split())]
_OPTIONS = FileOptions(types=dict.fromkeys(("01", "01-CS2"), "eeg"))  # chb12 spells O1 so


def entries(listing: Listing) -> list[Entry]:
    found = []
    for file in listing.files:
        if match := _NAME.fullmatch(file.name.lower()):
            subject = _SAME_PERSON.get(case := match[1], case)
            session, split = "1" if subject == case else "2", _SPLITS.get(subject, "train")
            facts = {"session": session, "run": match[2].lstrip("_"), "split": split}
            origin = listing.origin(file, CORPUS, subject, mains=60, **facts)
            summary = file.with_name(f"{case}-summary.txt")
            marks, tidy = partial(_seizures, file.name), partial(_tidied, file.name, summary)
            found.append(annotated_entry(file, origin, _OPTIONS, summary, marks, tidy))
    return found


def _block(name: str, summary: Path) -> str:
    """What the summary says of one file."""
    blocks = re.split(r"(?i)File\s+Name\s*:\s*", read_text(summary).lower())[1:]
    if not blocks:
        raise InputError(f"{summary.name} describes no file; copy it again")
    return next((each for each in blocks if each.startswith(name.lower())), "")


def _seizures(name: str, summary: Path) -> list[Mark]:
    block = _block(name, summary)
    if not block and not name.lower().startswith("chb24"):
        raise InputError(f"{summary.name} does not describe it, so its seizures are not known")
    starts, ends = (
        [float(each) for each in re.findall(rf"seizure[\s\d]*{edge}\s+time\s*:{_SECONDS}", block)]
        for edge in ("start", "end")
    )
    stated = re.findall(r"seizures\s+in\s+file\s*:\s*(\d+)", block)
    if len(starts) != len(ends) or (block and stated != [str(len(starts))]):
        raise InputError(
            f"{summary.name} does not give a start and an end for each of its seizures, "
            "in plain seconds"
        )
    return [(start, end - start, "seiz") for start, end in zip(starts, ends, strict=True)]


def _tidied(name: str, summary: Path, contents: Contents) -> Contents:
    """The recording as pairs. chb24's summary lists only the files that have a seizure."""
    notes = [] if _block(name, summary) else ["its summary omits it, so it has no seizure marked"]
    labels = [re.sub("^01", "O1", label) for label in contents.labels]
    return as_pairs(replace(contents, labels=labels, notes=[*contents.notes, *notes]), _USUAL_PAIRS)
