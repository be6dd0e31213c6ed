"""Any other file or folder of recordings. Subjects and sessions are read off the paths."""

import logging
import re
from pathlib import Path

from neurofm.data.entry import Entry
from neurofm.data.formats.files import READERS, ending, file_entry
from neurofm.data.formats.options import FileOptions
from neurofm.data.recording import Origin
from neurofm.data.sources.listing import Listing
from neurofm.errors import joined

log = logging.getLogger(__name__)

_SUBJECT = re.compile(r"(?<![a-z])sub(?:j|ject)?[-_ ]?(\d+)", re.IGNORECASE)
_SESSION = re.compile(r"(?<![a-z])ses(?:s|sion)?[-_ ]?(\d+)", re.IGNORECASE)
_SIDECAR = re.compile(
    r"[-_](eve|ave|cov|fwd|inv|ica|trans)\.fif$|^participants\.tsv$"
    r"|[-_.](events|channels|electrodes|scans|sessions)\.[ct]sv$",
    re.IGNORECASE,
)


def entries(listing: Listing) -> list[Entry]:
    found = [_entry(file, listing) for file in recordings(listing)]
    subjects = dict.fromkeys(entry.origin.subject for entry in found)
    if len(found) > 1:
        log.warning(
            "No manifest, so the %d subjects come from the paths: %s. If that is wrong, so are "
            "cross-subject scores; list the files in a manifest.csv, with path and subject.",
            *(len(subjects), joined(subjects, most=6)),
        )
    return found


def recordings(listing: Listing) -> list[Path]:
    """The files that can be recordings. A file that was named is always taken for one."""
    if listing.path.is_file():
        return listing.files
    return [
        file
        for file in listing.files
        if ending(file) in READERS and not _SIDECAR.search(file.name) and not _continues(file)
    ]


def _continues(file: Path) -> bool:
    """MNE splits a large FIF into `a_raw.fif`, `a_raw-1.fif` and so on, and reads them as one."""
    match = re.fullmatch(r"(.*(?:raw|eeg|meg))-\d+\.fif", file.name)
    return match is not None and file.with_name(f"{match[1]}.fif").exists()


def _entry(file: Path, listing: Listing) -> Entry:
    path = listing.relative(file)
    subject, session = _SUBJECT.search(path), _SESSION.search(path)
    stem = file.name[: -len(ending(file)) or None]
    origin = Origin(
        path=path,
        corpus=listing.root.name,
        dataset=listing.root.name,
        subject=subject[1] if subject else path.partition("/")[0] if "/" in path else stem,
        session=session[1] if session else "1",
    )
    stem = re.sub(r"[-_](raw|eeg)$", "", stem)
    beside = (file.with_name(stem + tail) for tail in ("-eve.fif", "_events.tsv", "_events.csv"))
    return file_entry(file, origin, FileOptions(events=next(filter(Path.is_file, beside), None)))
