"""Sources: the layouts in which recordings come.

A source is a module with one function, `entries`. It gives an `Entry` for each recording, in a
fixed order and without reading any signal, or nothing if the layout is not its own.
"""

from pathlib import Path

from neurofm.data.io.entry import Entry, unusable
from neurofm.data.io.formats.files import READERS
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


def find_entries(source: str | Path) -> list[Entry]:
    """The entries of the first source that recognises `source`."""
    if str(source).startswith(moabb.PREFIX):
        return moabb.entries(str(source))
    files = Listing(Path(source))
    if entries := manifest.entries(files) or _as_described(files.path):
        return entries
    for corpus in _CORPORA:
        if entries := corpus.entries(files):
            return entries + _strays(files, entries)
    if entries := folder.entries(files):
        return entries
    raise InputError(f"{source} holds no recording. The known endings are {joined(READERS)}.")


def _as_described(file: Path) -> list[Entry]:
    """A file is read as the manifest or the BIDS tree that it lies in describes it, if one does."""
    for place in list(file.parents)[:_MOST_LEVELS] if file.is_file() else ():
        if any((place / name).is_file() for name in ("manifest.csv", "dataset_description.json")):
            listed = (each for each in find_entries(place) if each.files)
            if own := [each for each in listed if each.files[0].resolve() == file.resolve()]:
                return own
    return []


def _strays(files: Listing, entries: list[Entry]) -> list[Entry]:
    """Recordings that lie among a corpus's and do not fit its layout are reported, not lost."""
    taken, origin = {file for entry in entries for file in entry.files}, entries[0].origin
    paths = {entry.origin.path for entry in entries}
    reason = (
        f"it lies among {origin.dataset}'s files but is not named as they are; prepare it apart"
    )
    return [
        unusable(origin.replace(path=files.relative(file)), reason)
        for file in folder.recordings(files)
        if file.suffix.lower() not in (".csv", ".tsv", ".mat", ".rec")
        and file not in taken
        and files.relative(file) not in paths
        and not {"derivatives", "sourcedata", "code", "meg", "ieeg"}
        & set(file.relative_to(files.root).parts)
    ]
