"""Any other file or folder of recordings. Subjects and sessions are read off the paths."""

import logging
import re
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import READERS, ending, file_entry
from neurofm.data.io.sources.listing import Listing
from neurofm.data.recording import Origin
from neurofm.errors import InputError, joined

log = logging.getLogger(__name__)

_SUBJECT = re.compile(
    r"(?<![a-z])sub(?:-(?=[a-z])|(?:j|ject)?[-_ ]?(?=\d))([a-z\d]+)", re.IGNORECASE
)
_SESSION = re.compile(r"(?<![a-z])ses(?:s|sion)?[-_ ]?(\d+)", re.IGNORECASE)
_EVENT_ENDINGS = [
    separator + ending for separator in "-_." for ending in ("eve.fif", "events.tsv", "events.csv")
] + [".eve"]
_EVENTS = re.compile(f"({'|'.join(map(re.escape, _EVENT_ENDINGS))})$", re.IGNORECASE)
_SIDECAR = re.compile(
    r"[-_](ave|cov|fwd|inv|ica|trans)\.fif$|^participants\.tsv$"
    r"|_(channels|electrodes|scans|sessions)\.tsv$",
    re.IGNORECASE,
)
# Other formats of EEG. They are listed, so that they are reported as skipped.
_UNREADABLE = (".cnt", ".xdf", ".xdfz", ".edf.gz", ".cdt", ".nxe", ".raw", ".trc", ".nwb")


def entries(listing: Listing) -> list[Entry]:
    for file in listing.files:
        if file.name.lower() in ("manifest.csv", "manifest.tsv"):
            raise InputError(
                f"{file} describes some of these files. Give {file.parent} as the source."
            )
    found = [_entry(file, listing) for file in recordings(listing)]
    paired = {file for entry in found for file in entry.files}
    strays = [
        file.name for file in listing.files if _EVENTS.search(file.name) and file not in paired
    ]
    if strays and found:
        log.warning("No recording goes with %s. Name `events` in a manifest.", joined(strays, 3))
    subjects = dict.fromkeys(entry.origin.subject for entry in found)
    if len(found) > 1:
        log.warning(
            "No manifest, so the %d subjects come from the paths: %s. If that is wrong, so are "
            "cross-subject scores; list the files in a manifest.csv, with path and subject.",
            len(subjects),
            joined(subjects, most=6),
        )
    return found


def recordings(listing: Listing) -> list[Path]:
    """The files that can be recordings. A file that was named is always taken for one."""
    if listing.path.is_file():
        return listing.files
    return [
        file
        for file in listing.files
        if (ending(file) in READERS or file.name.lower().endswith(_UNREADABLE))
        and not (_SIDECAR.search(file.name) or _EVENTS.search(file.name) or _continues(file))
    ]


def _continues(file: Path) -> bool:
    """MNE splits a large FIF into `a_raw.fif`, `a_raw-1.fif` and so on, and reads them as one."""
    match = re.fullmatch(r"(.*(?:raw|eeg|meg))-\d+\.fif", file.name)
    return match is not None and file.with_name(f"{match[1]}.fif").exists()


def _entry(file: Path, listing: Listing) -> Entry:
    path = listing.relative(file)
    subject = _SUBJECT.search(path) or _SUBJECT.fullmatch(listing.root.name)
    session, tail = _SESSION.search(path), -len(ending(file)) or None
    unnamed = path.partition("/")[0] if "/" in path else path[:tail]
    origin = Origin(
        path=path,
        corpus=listing.root.name,
        dataset=listing.root.name,
        subject=subject[1] if subject else unnamed,
        session=session[1] if session else "1",
    )
    stem = file.name[:tail]
    stems = (stem, re.sub(r"[-_](raw|eeg)$", "", stem))
    beside = (file.with_name(each + end) for each in stems for end in _EVENT_ENDINGS)
    return file_entry(file, origin, FileOptions(events=next(filter(Path.is_file, beside), None)))
