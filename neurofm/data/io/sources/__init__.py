"""Sources: the layouts in which recordings come.

A source is a module with one function, `entries`. It gives an `Entry` for each recording, in a
fixed order and without reading any signal, or nothing if the layout is not its own.
"""

from pathlib import Path
from typing import NamedTuple

from neurofm.data.io.entry import Entry, unusable
from neurofm.data.io.formats.files import READERS, TABLES, ending, parts_of
from neurofm.data.io.sources import (
    bids,
    chbmit,
    folder,
    manifest,
    moabb,
    nmt,
    physionet,
    sleep,
    tuh,
)
from neurofm.data.io.sources.listing import Listing
from neurofm.errors import InputError, joined

_CORPORA = (bids, tuh, nmt, physionet, chbmit, sleep)
_MOST_LEVELS = 4  # of folders above a file, that a manifest or a BIDS root is looked for in


class Survey(NamedTuple):
    """All that a source holds.

    Attributes:
        others: Each file that is in no entry, by its path, with the reason.
    """

    entries: list[Entry]
    others: dict[str, str]


def find_entries(source: str | Path) -> list[Entry]:
    """The entries of the first source that recognises `source`."""
    return survey(source).entries


def survey(source: str | Path) -> Survey:
    if str(source).startswith(moabb.PREFIX):
        return Survey(moabb.entries(str(source)), {})
    files = Listing(Path(source))
    if entries := manifest.entries(files) or _as_described(files.path):
        return Survey(entries, _others(files, entries, "the manifest does not list it"))
    for corpus in _CORPORA:
        if entries := corpus.entries(files):
            entries += _strays(files, entries)
            reason = f"it is none of {entries[0].origin.dataset}'s own recordings"
            return Survey(entries, _others(files, entries, reason))
    if entries := folder.entries(files):
        return Survey(entries, _others(files, entries, "it is a part of no recording"))
    raise InputError(f"{source} holds no recording. The known endings are {joined(READERS, 40)}.")


def _others(files: Listing, entries: list[Entry], reason: str) -> dict[str, str]:
    if files.is_one_file:
        return {}
    taken = {file for entry in entries for file in entry.files}
    taken |= {part for entry in entries if entry.files for part in parts_of(entry.files[0])}
    taken.update(filter(None, map(files.named, manifest.NAMES)))
    paths = {entry.origin.path for entry in entries}
    return {
        path: folder.why_no_recording(file) or reason
        for file in files.files
        if file not in taken and (path := files.relative(file)) not in paths
    }


def _as_described(file: Path) -> list[Entry]:
    """A file is read as the manifest or the BIDS tree that it lies in describes it, if one does."""
    if not file.is_file():
        return []
    for place in list(file.parents)[:_MOST_LEVELS]:
        if any((place / name).is_file() for name in (*manifest.NAMES, "dataset_description.json")):
            listed = (each for each in find_entries(place) if each.files)
            if own := [each for each in listed if each.files[0].resolve() == file.resolve()]:
                return own
    return []


def _strays(files: Listing, entries: list[Entry]) -> list[Entry]:
    """Recordings that lie among a corpus's and do not fit its layout are reported, not lost."""
    taken, origin = {file for entry in entries for file in entry.files}, entries[0].origin
    paths = {entry.origin.path for entry in entries}
    reason = f"it is not named as {origin.dataset}'s files around it are; prepare it apart"
    return [
        unusable(origin.replace(path=files.relative(file)), reason)
        for file in folder.recordings(files)
        if ending(file) in READERS.keys() - {*TABLES, ".mat", ".rec"}
        and file not in taken
        and files.relative(file) not in paths
        and not {"derivatives", "sourcedata", "code", "meg", "ieeg"}
        & set(file.relative_to(files.root).parts)
    ]
