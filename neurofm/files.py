"""Writing outputs so that an interruption loses nothing and leaves nothing that looks finished."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from neurofm.errors import InputError


def remove(path: Path) -> None:
    """Delete a file or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    """Give a finished file or folder its name, once its bytes are on the disk."""
    for file in draft.iterdir() if draft.is_dir() else [draft]:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    draft.replace(path)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name, for a file or a folder, that becomes `path` on success."""
    draft = path.with_name(f".{path.name}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    remove(draft)
    try:
        yield draft
        publish(draft, path)
    finally:
        remove(draft)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file whole or not at all."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def check_output(name: str | Path, suffixes: Sequence[str], *, overwrite: bool) -> Path:
    """The file that a command is about to write, once it is sure that it may."""
    path = Path(name)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{path} must name a file that ends in {' or '.join(suffixes)}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    return path


@contextmanager
def exclusive(folder: Path, command: str) -> Iterator[None]:
    """Create `folder`, and keep a second `command` from writing to it meanwhile."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / f".{command}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another {command} is writing to {folder}. Wait for it to end.") from None
    try:
        yield
    finally:
        Path(lock.lock_file).unlink(missing_ok=True)
        lock.release()


@dataclass(frozen=True)
class Outputs:
    """What a command writes in its folder. It never touches anything else there.

    Attributes:
        names: Files and folders, with the one that marks the work as finished last.
        state: The one that an interrupted command can resume from.
        foreign: Names that show the folder to be another command's.
    """

    command: str
    names: tuple[str, ...]
    state: str | None = None
    foreign: tuple[str, ...] = ()

    def marker(self, folder: Path) -> Path:
        """It stands until the command ends, and holds the outputs that are being overwritten."""
        return folder / f"{self.command}.unfinished"

    def check(self, folder: Path, *, overwrite: bool) -> None:
        """Refuse a folder that holds finished work, unless it is ours to overwrite."""
        marker = self.marker(folder)
        for name in self.foreign:
            if (folder / name).exists() and name != marker.name:
                raise InputError(f"{folder} holds another command's {name}. Choose another --out.")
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
            if not resume:
                self._clear(folder, into=None if marker.exists() else marker)
            marker.mkdir(exist_ok=True)
            try:
                yield
            except (InputError, KeyboardInterrupt):
                if not (self.state and (folder / self.state).exists()):
                    self._clear(folder, into=None)
                    for name in (name for name in self.names if (marker / name).exists()):
                        (marker / name).rename(folder / name)
                    remove(marker)
                raise
            remove(marker)

    def _clear(self, folder: Path, into: Path | None) -> None:
        for path in (folder / name for name in reversed(self.names)):
            if into and path.exists():
                into.mkdir(exist_ok=True)
                path.rename(into / path.name)
            else:
                remove(path)
