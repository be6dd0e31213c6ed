"""Sources: the layouts in which recordings come.

A source is a module with one function, `entries(listing)`. It gives an `Entry` for each recording,
in a fixed order and without reading any signal, or nothing if the layout is not its own.
"""

from pathlib import Path

from neurofm.data.entry import Entry
from neurofm.data.sources import manifest, physionet
from neurofm.data.sources.listing import Listing
from neurofm.errors import InputError

SOURCES = (manifest, physionet)


def find_entries(source: str | Path) -> list[Entry]:
    """The entries of the first source that recognises a file or folder."""
    listing = Listing(Path(source))
    for module in SOURCES:
        if entries := module.entries(listing):
            return entries
    raise InputError(
        f"{source} holds no recording in a known layout. List its files in a manifest.csv, "
        "with the columns path and subject."
    )
