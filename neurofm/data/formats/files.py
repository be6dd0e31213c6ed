"""A file in any readable format, as an entry of a source."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from neurofm.data.entry import Entry
from neurofm.data.formats.contents import Contents, assemble
from neurofm.data.formats.edf import read_edf
from neurofm.data.formats.options import FileOptions
from neurofm.data.recording import Origin, Recording
from neurofm.errors import InputError, listing

READERS: dict[str, Callable[[Path, Origin, FileOptions], Contents]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
}


def file_entry(path: Path, origin: Origin, options: FileOptions) -> Entry:
    files = (path, options.events) if options.events else (path,)
    settings = options.model_dump_json(exclude_defaults=True)
    return Entry(origin, partial(read_file, path, options), files, settings)


def read_file(path: Path, options: FileOptions, origin: Origin) -> list[Recording]:
    """The file's recording. An error's message is a reason that follows the file's name."""
    if not path.is_file():
        raise InputError("no such file exists")
    if (reader := READERS.get(path.suffix.lower())) is None:
        raise InputError(f"its ending is none of {listing(READERS)}")
    try:
        return [assemble(reader(path, origin, options), origin, options)]
    except OSError as error:
        raise InputError(f"it cannot be opened: {error.strerror or error}") from None
