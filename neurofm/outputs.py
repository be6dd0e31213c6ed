"""What a command may replace: only the files that neurofm wrote.

A file is known by its name and by a signature in its content. So a folder needs no record of its
own, and is still recognised after it was copied, or written by an earlier release.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from neurofm.errors import InputError
from neurofm.files import TEMPORARY, exclusive, locked, remove

Signature = Callable[[Path], bool]
"""Tells whether neurofm wrote a file."""

Layout = Mapping[str, Signature]
"""The files in a folder, by glob patterns of their relative paths."""


def holds(pattern: bytes, within: int = 2**16, *, at_end: bool = False) -> Signature:
    """The signature of a file with this regular expression in its first bytes, or its last."""

    def matches(path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - within) if at_end else 0)
            return re.search(pattern, file.read(within), re.DOTALL) is not None

    return matches


def under(folder: str, layout: Layout) -> dict[str, Signature]:
    """A layout, inside a subfolder."""
    return {f"{folder}/{name}": signature for name, signature in layout.items()}


def refuse_foreign(folder: Path, layout: Layout) -> None:
    """Refuse to go on if a user's own file has one of the layout's names, or lies under one."""
    for name in _top_names(layout):
        for path in (path for top in sorted(folder.glob(name)) for path in _files(top)):
            relative = path.relative_to(folder).as_posix()
            signatures = (each for key, each in layout.items() if fnmatchcase(relative, key))
            ours = any(signature(path) for signature in signatures)
            if not ours and TEMPORARY not in relative:
                raise _foreign(folder, relative)


def remove_outputs(folder: Path, layout: Layout) -> None:
    """Delete the layout's files, last name first, once it is sure that all are neurofm's."""
    refuse_foreign(folder, layout)
    for name in reversed(_top_names(layout)):
        for path in list(folder.glob(name)):
            remove(path)


def remove_folder(folder: Path, layout: Layout) -> None:
    """Delete a folder that holds nothing but the layout's files."""
    remove_outputs(folder.parent, under(re.sub(r"([*?[])", r"[\1]", folder.name), layout))


class OutputFile:
    """The one file that a command will write. A name that is taken is refused at once.

    Args:
        formats: A signature for each ending that the file may have.
    """

    def __init__(self, name: str | Path, formats: Layout, *, overwrite: bool) -> None:
        self.path, self._formats, self._overwrite = Path(name), formats, overwrite
        self._check()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Hold the name while the file is written. Another command may have taken it meanwhile."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with locked(self.path.with_name(f"{TEMPORARY}{self.path.name}.lock")):
            self._check()
            yield self.path

    def _check(self) -> None:
        path, ending = self.path, self.path.suffix.lower()
        if ending not in self._formats or path.is_dir():
            raise InputError(f"{path} must name a file that ends in {' or '.join(self._formats)}.")
        if path.exists() and not self._overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        if path.exists() and path.stat().st_size and not self._formats[ending](path):
            raise _foreign(path.parent, path.name)


@dataclass(frozen=True)
class Outputs:
    """What a command writes in its folder. It never touches anything else there.

    Attributes:
        layout: Its files, with the one that marks the work as finished last.
        state: The file that an interrupted command can resume from.
        rivals: Names that show the folder to be another command's.
    """

    command: str
    layout: Layout
    state: str | None = None
    rivals: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The files and folders that lie directly in the command's folder."""
        return _top_names(self.layout)

    @property
    def with_marker(self) -> Layout:
        """The layout of a folder in which the command may have been interrupted."""
        inside = {".keep": holds(rb"\A\Z"), **self.layout}  # git keeps no empty folder
        return {**under(self.marker(Path()).name, inside), **self.layout}

    def marker(self, folder: Path) -> Path:
        """It stands until the command ends, and holds the outputs that are being overwritten."""
        return folder / f"{self.command}.unfinished"

    def check(self, folder: Path, *, overwrite: bool, inputs: Iterable[str | Path] = ()) -> None:
        """Refuse a folder that holds a user's files, the command's `inputs`, or finished work."""
        marker = self.marker(folder)
        for name in self.rivals:
            if (folder / name).exists() and name != marker.name:
                raise InputError(f"{folder} holds another command's {name}. Choose another --out.")
        places = [(folder / name).resolve() for name in (marker.name, *self.names)]
        for each in inputs:
            if any(Path(each).resolve().is_relative_to(place) for place in places):
                raise InputError(
                    f"{self.command} would replace its own input, {each}. Choose another --out."
                )
        refuse_foreign(folder, self.with_marker)
        place = marker if marker.exists() else folder
        if not overwrite and (taken := [name for name in self.names if (place / name).exists()]):
            raise InputError(
                f"{place} already holds {taken[-1]}. Choose another --out, or pass --overwrite."
            )

    @contextmanager
    def claim(self, folder: Path, *, overwrite: bool, resume: bool = False) -> Iterator[None]:
        """Hold the folder while the command writes. What an interrupted one left is cleared.

        If the command fails with nothing to resume from, the folder is put back as it was.
        """
        with exclusive(folder, self.command):
            self.check(folder, overwrite=overwrite or resume)
            marker = self.marker(folder)
            if marker.exists() and not resume:
                remove_outputs(folder, self.layout)
            marker.mkdir(exist_ok=True)
            if not resume:
                _move(reversed(self.names), folder, marker)
            try:
                yield
            except (Exception, KeyboardInterrupt):
                if not (self.state and (folder / self.state).exists()):
                    self.put_back(folder)
                raise
            remove(marker)

    def put_back(self, folder: Path) -> None:
        """Undo an unfinished command. It needs no free space, as it only removes and renames."""
        marker = self.marker(folder)
        remove_outputs(folder, self.layout)
        _move(self.names, marker, folder)
        remove(marker)


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).exists():
            (source / name).rename(target / name)


def _top_names(layout: Layout) -> list[str]:
    return list(dict.fromkeys(name.partition("/")[0] for name in layout))


def _files(path: Path) -> Iterator[Path]:
    """The files at or under a path. A link counts as a file, and is not followed."""
    if path.is_dir() and not path.is_symlink():
        for child in sorted(path.iterdir()):
            yield from _files(child)
    else:
        yield path


def _foreign(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder} already holds {name}, which is not this command's output. Move or delete "
        f"{folder / name}, or choose another --out."
    )
