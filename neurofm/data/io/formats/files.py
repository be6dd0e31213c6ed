"""A file in any readable format, as an entry of a source."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from neurofm.data.io.entry import Entry, unusable
from neurofm.data.io.formats.contents import Contents, FileOptions, assemble
from neurofm.data.io.formats.edf import read_edf
from neurofm.data.io.formats.events import read_events
from neurofm.data.io.formats.matlab import read_matlab
from neurofm.data.io.formats.native import read_native
from neurofm.data.io.formats.npz import read_npz
from neurofm.data.io.formats.signal_table import read_signal_table
from neurofm.data.recording import Event, Origin, Recording
from neurofm.errors import InputError, joined

READERS: dict[str, Callable[[Path, Origin, FileOptions], Contents]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".rec": read_edf,
    **dict.fromkeys((".gdf", ".vhdr", ".set", ".fif", ".fif.gz"), read_native),
    ".csv": read_signal_table,
    ".tsv": read_signal_table,
    ".npz": read_npz,
    ".mat": read_matlab,
}
Mark = tuple[float, float, str]
"""An annotation's start and end, in seconds, and its name."""

_COMPANIONS = {".vhdr": (".eeg", ".vmrk"), ".set": (".fdt",)}


def ending(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def file_entry(path: Path, origin: Origin, options: FileOptions) -> Entry:
    companions = [path.with_suffix(each) for each in _COMPANIONS.get(ending(path), ())]
    files = (path, *companions, *([options.events] if options.events else []))
    settings = options.model_dump_json(exclude_defaults=True)
    return Entry(origin, partial(read_file, path, options), files, settings)


def annotated_entry(
    path: Path,
    origin: Origin,
    options: FileOptions,
    beside: Path,
    marks: Callable[[Path], Iterable[Mark]],
    tidied: Callable[[Contents], Contents] | None = None,
) -> Entry:
    """A recording whose annotations are in a file `beside` it, which `marks` reads."""
    if not beside.is_file():
        return unusable(origin, f"its annotations, {beside.name}, are missing; copy them again")
    entry = file_entry(path, origin, options)
    read = partial(_read_annotated, path, options, partial(marks, beside), tidied)
    return replace(entry, open=read, files=(*entry.files, beside))


def _read_annotated(
    path: Path,
    options: FileOptions,
    marks: Callable[[], Iterable[Mark]],
    tidied: Callable[[Contents], Contents] | None,
    origin: Origin,
) -> list[Recording]:
    contents = read_contents(path, options, origin)
    contents, rate = tidied(contents) if tidied else contents, contents.sfreq
    to_sample = contents.to_sample or (lambda seconds: round(seconds * rate))
    events = [Event(to_sample(at), round((end - at) * rate), name) for at, end, name in marks()]
    if backwards := [each for each in events if each.duration < 0]:
        raise InputError(f"its annotation at {backwards[0].onset / rate:g} s ends before it starts")
    return [assemble(replace(contents, events=[*contents.events, *events]), origin, options)]


def read_file(path: Path, options: FileOptions, origin: Origin) -> list[Recording]:
    """The file's recording. An error's message is a reason that follows the file's name."""
    return [assemble(read_contents(path, options, origin), origin, options)]


def read_contents(path: Path, options: FileOptions, origin: Origin) -> Contents:
    if not path.is_file():
        raise InputError("it is a link to nothing" if path.is_symlink() else "no such file exists")
    if (reader := READERS.get(ending(path))) is None:
        for main in (main for main, others in _COMPANIONS.items() if ending(path) in others):
            raise InputError(f"it is a part of {path.with_suffix(main).name}; give that file")
        raise InputError(f"its ending is none of {joined(READERS)}; convert it, as with MNE")
    try:
        contents = reader(path, origin, options)
        events = read_events(options.events, contents) if options.events else []
    except OSError as error:
        raise InputError(f"it cannot be opened: {error.strerror or error}") from None
    return replace(contents, events=[*contents.events, *events])
