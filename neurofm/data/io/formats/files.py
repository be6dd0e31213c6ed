"""A file in any readable format, as an entry of a source."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from neurofm.data.io.entry import Entry, unusable
from neurofm.data.io.formats.arrays import read_arrays
from neurofm.data.io.formats.contents import Contents, FileOptions, Mark, assemble
from neurofm.data.io.formats.edf import read_edf
from neurofm.data.io.formats.events import read_events
from neurofm.data.io.formats.naming import with_new_names
from neurofm.data.io.formats.native import FORMATS, named_parts, read_native
from neurofm.data.io.formats.signal_table import read_signal_table
from neurofm.data.io.formats.triggers import NO_TRIGGERS
from neurofm.data.io.formats.xdf import read_xdf
from neurofm.data.io.limits import OPENERS, first_bytes
from neurofm.errors import InputError
from neurofm.signal.recording import Origin, Recording
from neurofm.text import stand_in

TABLES = tuple(end + packing for end in (".csv", ".tsv", ".txt") for packing in ("", *OPENERS))
READERS: dict[str, Callable[[Path, Origin, FileOptions], Contents]] = {
    **dict.fromkeys((".edf", ".bdf", ".rec"), read_edf),
    **dict.fromkeys((*FORMATS, ".fif.gz"), read_native),
    **dict.fromkeys((".xdf", ".xdfz", ".xdf.gz"), read_xdf),
    **dict.fromkeys(TABLES, read_signal_table),
    **dict.fromkeys((".npz", ".mat"), read_arrays),
}


def ending(path: Path) -> str:
    """In lower case, and with the one before it if the file is compressed."""
    packed = path.suffix.lower() in OPENERS
    return (Path(path.stem).suffix * packed + path.suffix).lower()


def parts_of(path: Path) -> list[Path]:
    """The other files that belong to a recording. Not all need exist."""
    if path.is_dir():
        return sorted(each for each in path.rglob("*") if each.is_file())
    endings = FORMATS[ending(path)].parts if ending(path) in FORMATS else ()
    beside = [path.with_suffix(spell(each)) for each in endings for spell in (str, str.upper)]
    return list(dict.fromkeys([*beside, *named_parts(path)]))


def file_entry(path: Path, origin: Origin, options: FileOptions) -> Entry:
    # A store knows these two formats' files by just their usual parts.
    usual = FORMATS[ending(path)].parts if ending(path) in (".vhdr", ".set") else ()
    parts = [path.with_suffix(each) for each in usual] or parts_of(path)
    files = (path, *parts, *([options.events] if options.events else []))
    settings = options.model_dump_json(exclude_defaults=True)
    return Entry(origin, partial(read_file, path, options), files, settings)


def annotated_entry(
    path: Path,
    origin: Origin,
    options: FileOptions,
    beside: Path,
    marks: Callable[[Path], Iterable[Mark]],
    tidied: Callable[[Contents], Contents] = replace,
) -> Entry:
    """A recording whose annotations are in a file `beside` it, which `marks` reads."""
    if not beside.is_file():
        return unusable(origin, f"its annotations, {beside.name}, are missing; copy them again")
    entry = file_entry(path, origin, options)
    read = partial(read_file, path, options, marks=partial(marks, beside), tidied=tidied)
    return replace(entry, open=read, files=(*entry.files, beside))


def read_file(
    path: Path,
    options: FileOptions,
    origin: Origin,
    marks: Callable[[], Iterable[Mark]] = list,
    tidied: Callable[[Contents], Contents] = replace,
) -> list[Recording]:
    """The file's recording. An error's message is a reason that follows the file's name."""
    contents = tidied(read_contents(path, options, origin))
    events = contents.events_at(marks())
    if backwards := [each.onset / contents.sfreq for each in events if each.duration < 0]:
        raise InputError(f"its annotation at {backwards[0]:g} s ends before it starts")
    return [assemble(replace(contents, events=[*contents.events, *events]), origin, options)]


def read_contents(path: Path, options: FileOptions, origin: Origin) -> Contents:
    check_is_recording(path)
    try:
        contents = READERS[ending(path)](path, origin, options)
        events, notes = read_events(options.events, contents) if options.events else ([], [])
    except OSError as error:
        raise InputError(f"it cannot be opened: {error.strerror or error}") from None
    if options.trigger_mask and contents.cut:
        raise InputError(NO_TRIGGERS)
    contents = contents if contents.is_renamed else with_new_names(contents, options)
    return replace(contents, events=[*contents.events, *events], notes=[*contents.notes, *notes])


def check_is_recording(path: Path) -> None:
    """Say what a file is, if it is none that a reader takes."""
    if not path.is_file() and not (path.is_dir() and ending(path) == ".mff"):
        raise InputError("it is a link to nothing" if path.is_symlink() else "no such file exists")
    for file in (path, *parts_of(path)):
        what = stand_in(first_bytes(file, 64))
        if what and not (ending(file) == ".npz" and "zip" in what):
            raise InputError(f"{'it' if file == path else file.name} is {what}")
    for main in (main for main, kind in FORMATS.items() if ending(path) in kind.parts):
        if (header := path.with_suffix(main)).exists():
            raise InputError(f"it is a part of {header.name}; give that file")
    if ending(path) not in READERS:
        if path.suffix.lower() in (*OPENERS, ".tar", ".tgz", ".7z", ".rar"):
            raise InputError("it is compressed, or an archive; unpack it")
        raise InputError(
            f"neurofm reads no {ending(path) or 'such'} files; convert it, as with MNE, to a "
            "format in docs/data.md"
        )
