"""What a command may replace: only the files that neurofm wrote.

An output folder lists its own files, in `LIST`, each with a stamp of its content. So a file of the
same name that a user has put there is not taken for one of them.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from neurofm.errors import InputError
from neurofm.files import TEMPORARY, exclusive, holds, locked, remove, write_text
from neurofm.migrate import is_unlisted_output

LIST = f"{TEMPORARY}files.json"
_BEING_WRITTEN = "*"  # in place of a stamp. Only a command that was killed leaves it
_STAMPED_BYTES = 2**20  # from each end of a file
# Users edit the first, and the others must be replaceable when damaged. Their start stamps them.
_MAY_CHANGE = ("config.yaml", "shard-*.tar", "index.*")
_START_BYTES = 16

Lists = dict[str, dict[str, str]]
"""For each command that wrote in a folder, the stamp of each file, by its relative path."""


def under(folder: str, patterns: Iterable[str]) -> tuple[str, ...]:
    """Patterns of files, inside a subfolder."""
    return tuple(f"{folder}/{pattern}" for pattern in patterns)


@dataclass(frozen=True)
class Outputs:
    """What a command writes in its folder. It never touches anything else there.

    Attributes:
        files: Glob patterns of its files, with the one that marks the work as finished last.
        state: The file that an interrupted command can resume from.
        rivals: Names that show the folder to be another command's.
        unlisted: Patterns of more files, whose names alone show that no user wrote them.
    """

    command: str
    files: Sequence[str]
    state: str | None = None
    rivals: tuple[str, ...] = ()
    unlisted: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The files and folders that lie directly in the command's folder."""
        return list(dict.fromkeys(each.partition("/")[0] for each in (*self.unlisted, *self.files)))

    @property
    def with_marker(self) -> tuple[str, ...]:
        """The files of a folder in which the command may have been interrupted."""
        return (*under(self.marker(Path()).name, self.files), *self.files)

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
        self.refuse_foreign(marker)
        self.refuse_foreign(folder)
        place = marker if marker.exists() else folder
        if not overwrite and (taken := [name for name in self.names if (place / name).exists()]):
            raise InputError(
                f"{place} already holds {taken[-1]}. Choose another --out, or pass --overwrite."
            )

    def refuse_foreign(self, folder: Path, names: Sequence[str] = ()) -> None:
        """Refuse to go on if a user's own file has one of these names, or lies under one."""
        lists_in = cache(_read_lists)
        is_old = self.command not in lists_in(folder)
        everything = ["*"] if folder.name == self.marker(folder).name else self.names
        for path in _files_under(folder, names or everything):
            name = path.relative_to(folder).as_posix()
            if TEMPORARY in name or path.name == ".keep" or _matches(name, self.unlisted):
                continue  # git keeps no empty folder without a `.keep`
            is_known = _is_listed(path, folder, lists_in) or (is_old and is_unlisted_output(path))
            if not (is_known and _matches(name, self.files)):
                raise _foreign(folder, name)

    def remove(self, folder: Path) -> None:
        """Delete its files, last name first, once it is sure that all are neurofm's."""
        self.refuse_foreign(folder)
        for name in reversed(self.names):
            for path in list(folder.glob(name)):
                remove(path)

    @contextmanager
    def listing(self, folder: Path) -> Iterator[None]:
        """List the files that are written meanwhile. No user's file may be in their way."""
        self._write_list(folder, dict.fromkeys(self.files, _BEING_WRITTEN))
        try:
            yield
        finally:
            with suppress(OSError):  # on a full disk, the list stays as it is
                self.list_files(folder)

    @contextmanager
    def claim(self, folder: Path, *, overwrite: bool, resume: bool = False) -> Iterator[None]:
        """Hold the folder while the command writes. What an interrupted one left is cleared.

        If the command fails with nothing to resume from, the folder is put back as it was.
        """
        with exclusive(folder, self.command):
            self.check(folder, overwrite=overwrite or resume)
            marker = self.marker(folder)
            if marker.exists() and not resume:
                self.remove(folder)
            with self.listing(folder):
                marker.mkdir(exist_ok=True)
                if not resume:
                    self._write_list(marker, dict.fromkeys(self.files, _BEING_WRITTEN))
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
        self.remove(folder)
        _move(self.names, marker, folder)
        remove(marker)
        with suppress(OSError):
            self.list_files(folder)

    def list_files(self, folder: Path) -> None:
        paths = {p.relative_to(folder).as_posix(): p for p in _files_under(folder, self.names)}
        own = {name: _stamp(path) for name, path in paths.items() if _matches(name, self.files)}
        self._write_list(folder, own)

    def _write_list(self, folder: Path, stamps: dict[str, str]) -> None:
        lists = _read_lists(folder) | {self.command: stamps}
        if kept := {command: each for command, each in lists.items() if each}:
            write_text(folder / LIST, json.dumps(kept, indent=1) + "\n")
        else:
            remove(folder / LIST)


def _read_lists(folder: Path) -> Lists:
    try:
        lists = json.loads((folder / LIST).read_bytes())
        return {command: dict(stamps) for command, stamps in lists.items()}
    except (OSError, ValueError, TypeError, AttributeError):  # it has none, or a damaged one
        return {}


def _is_listed(path: Path, folder: Path, lists_in: Callable[[Path], Lists]) -> bool:
    """Whether `folder`, or one between it and the file, lists the file as it is now."""
    for parent in path.parents[: len(path.relative_to(folder).parts)]:
        name = path.relative_to(parent).as_posix()
        for stamps in lists_in(parent).values():
            if name in stamps and stamps[name] == _stamp(path):
                return True
            if _BEING_WRITTEN in stamps.values() and _matches(name, stamps):
                return True
    return False


def _stamp(path: Path) -> str:
    """A hash of a file's size and its two ends. Reading all of a large one would take long."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        if _matches(path.name, _MAY_CHANGE):
            content = file.read(_START_BYTES)
        else:
            size, content = path.stat().st_size, file.read(_STAMPED_BYTES)
            file.seek(max(len(content), size - _STAMPED_BYTES))
            content += file.read() + str(size).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).exists():
            (source / name).rename(target / name)


def _files_under(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """The files at or under some names. A link counts as a file, and is not followed."""
    for path in (path for name in names for path in sorted(folder.glob(name))):
        if path.is_dir() and not path.is_symlink():
            yield from _files_under(path, ["*"])
        else:
            yield path


def _foreign(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder} already holds {name}, which is not this command's output. Move or delete "
        f"{folder / name}, or choose another --out."
    )


# A single file lies in a user's folder, which gets no list. So it is known by how it starts.
_PAGE = holds(rb"\A<!doctype html>.*<title>neurofm report</title>")
PICTURES = {  # the first release signed none. Those are known by their resolution or their width
    ".png": holds(rb"Software\0neurofm|Software\0Matplotlib.*pHYs\0\0\x13\xfe"),
    ".pdf": holds(rb"/Creator \(neurofm|/MediaBox \[ 0 0 (936|612 288) .*Matplotlib", 2**26),
    ".svg": holds(rb'<dc:title>neurofm|width="(936pt|612pt" height="288pt)".*Matplotlib'),
}
REPORTS = {
    ".html": _PAGE,
    ".md": holds(rb"\A<!-- Written by neurofm|\A## [^\n]*, target data: \w+: scores\n"),
    ".tex": holds(rb"\A% Written by neurofm|\A\\begin\{table\}\n\\caption.*data: \w+: scores\."),
}
EXPLANATIONS = PICTURES | {".html": _PAGE, ".csv": holds(rb"\Akind,name,start,stop,cost,")}
PREDICTIONS = {".csv": holds(rb'\Aonset,(label,)?prediction(,"?p_|,quality,reason|,path\n|\n)')}
EMBEDDINGS = {
    ".csv": holds(rb"\Apath,subject,session,onset,label,e0\b"),
    ".npz": holds(rb"embeddings\.npy.*path\.npy.*onset\.npy", at_end=True),
}
GRAPHS = {
    ".onnx": holds(rb'\A(?=.*recipe.{2,3}\{"channels": )(?=.*unit.{2}"uV")', 2**20, at_end=True)
}


class OutputFile:
    """The one file that a command will write. A name that is taken is refused at once.

    Args:
        formats: A signature for each ending that the file may have.
    """

    def __init__(
        self, name: str | Path, formats: Mapping[str, Callable[[Path], bool]], *, overwrite: bool
    ) -> None:
        self.path, self._formats, self._overwrite = Path(name), formats, overwrite
        self._check()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Hold the name while the file is written. Another command may have taken it meanwhile."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with locked(self.path.with_name(f"{TEMPORARY}{self.path.name}.lock")):
            self._check()
            yield self.path
            self._restamp()

    def _restamp(self) -> None:
        """A file that replaces one of an output folder's, as a new report does, is its own too."""
        path = self.path
        lists = _read_lists(path.parent)
        if listing := [stamps for stamps in lists.values() if path.name in stamps]:
            listing[0][path.name] = _stamp(path)
            write_text(path.parent / LIST, json.dumps(lists, indent=1) + "\n")

    def _check(self) -> None:
        path, ending = self.path, self.path.suffix.lower()
        if ending not in self._formats or path.is_dir():
            raise InputError(f"{path} must name a file that ends in {' or '.join(self._formats)}.")
        if path.exists() and not self._overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
        if path.exists() and path.stat().st_size and not self._formats[ending](path):
            raise _foreign(path.parent, path.name)
