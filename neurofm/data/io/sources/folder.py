"""Any other file or folder of recordings. Subjects and sessions are read off the paths."""

import logging
import re
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import READERS, ending, file_entry, parts_of
from neurofm.data.io.formats.grid import has_rows_of_numbers
from neurofm.data.io.limits import first_bytes
from neurofm.data.io.sources import manifest
from neurofm.data.io.sources.listing import Listing
from neurofm.errors import InputError, joined
from neurofm.signal.recording import GUESSED
from neurofm.text import stand_in

log = logging.getLogger(__name__)

_SUBJECT = re.compile(r"(?<![a-z])sub(?:-(?=[a-z])|(?:j|ject)?[-_ ]?(?=\d))([a-z\d]+)", re.I)
_SESSION = re.compile(r"(?<![a-z])ses(?:s|sion)?[-_ ]?(\d+)", re.IGNORECASE)
_EVENT_ENDINGS = [
    separator + name
    for separator in "-_."
    for name in ("eve.fif", "events.tsv", "events.csv", "Hypnogram.edf", "annot.fif")
] + [".eve", ".edf.xml", "-profusion.xml", "_intervalMarker.csv"]
_EVENTS = re.compile(f"({'|'.join(map(re.escape, _EVENT_ENDINGS))})$", re.IGNORECASE)
_SIDECAR = re.compile(
    r"[-_](ave|cov|fwd|inv|ica|trans)\.fif$|^participants\.tsv$"
    r"|_(channels|electrodes|scans|sessions)\.tsv$",
    re.IGNORECASE,
)
_DOCUMENTS = re.compile(
    r"\.(md|rst|pdf|docx?|odt|rtf|html?|tex|bib|json|xml|ya?ml|toml|ini|cfg|log|py|ipynb|m|r|sh|bat"
    r"|png|jpe?g|gif|svg|tiff?|bmp|wav|mp[34]|avi|mov|xlsx?|ods|pptx?|db|lnk|url|md5|sha\d*|event"
    r"|elc|elp|sfp|locs?|ced|bvef)$|^(readme|licen[cs]e|changes|authors|citation|records|sha\d+sums)",
    re.IGNORECASE,
)


def entries(listing: Listing) -> list[Entry]:
    for file in listing.files:
        if file.name.lower() in manifest.NAMES:
            raise InputError(f"{file} describes some of these files. Prepare its folder instead.")
    found = [_entry(file, listing) for file in recordings(listing)]
    paired = {file for entry in found for file in entry.files}
    strays = [f.name for f in listing.files if _EVENTS.search(f.name) and f not in paired]
    if strays and found:
        log.warning("No recording goes with %s. Name `events` in a manifest.", joined(strays, 3))
    readable = [entry for entry in found if ending(entry.files[0]) in READERS]
    subjects = dict.fromkeys(entry.origin.subject for entry in readable)
    if len(readable) > 1:
        log.warning(
            "No manifest, so the %d subjects come from the paths: %s. If that is wrong, so are "
            "cross-subject scores; list the files in a manifest.csv, with path and subject.",
            len(subjects),
            joined(subjects, most=6),
        )
    return found


def recordings(listing: Listing) -> list[Path]:
    """The files that may be recordings, read or not. A file that was named is always taken."""
    if listing.is_one_file:
        return listing.files
    possible = [file for file in listing.files if not why_no_recording(file)]
    parts = {part for file in possible for part in parts_of(file)}
    return [file for file in possible if file not in parts]


def why_no_recording(file: Path) -> str | None:
    """What a file is, if its name or its start shows it to be no recording."""
    if _EVENTS.search(file.name):
        return "it holds events that go with no recording"
    if _continues(file):
        return "it continues another FIF file"
    if _SIDECAR.search(file.name) or (_DOCUMENTS.search(file.name) and ending(file) not in READERS):
        return "it is no recording, by its name"
    if ending(file).startswith(".txt") and not has_rows_of_numbers(file):
        return None if stand_in(first_bytes(file, 64)) else "it is text, with no table of numbers"
    return None


def _continues(file: Path) -> bool:
    """MNE splits a large FIF into `a_raw.fif`, `a_raw-1.fif` and so on, and reads them as one."""
    match = re.fullmatch(r"(.*(?:raw|eeg|meg))-\d+\.fif", file.name)
    return match is not None and file.with_name(f"{match[1]}.fif").exists()


def _entry(file: Path, listing: Listing) -> Entry:
    path = listing.relative(file)
    subject = _SUBJECT.search(path) or _SUBJECT.fullmatch(listing.root.name)
    session, tail = _SESSION.search(path), -len(ending(file)) or None
    unnamed = path.partition("/")[0] if "/" in path else path[:tail]
    name, meta = (subject[1], {}) if subject else (unnamed, {GUESSED: "path"})
    number = session[1] if session else "1"
    origin = listing.origin(file, listing.root.name, name, session=number, meta=meta)
    stem = file.name[:tail]
    stems = (stem, re.sub(r"[-_](raw|eeg|PSG)$", "", stem))
    beside = (file.with_name(each + end) for each in stems for end in _EVENT_ENDINGS)
    return file_entry(file, origin, FileOptions(events=next(filter(Path.is_file, beside), None)))
