"""Writing outputs so that an interruption loses nothing and leaves nothing that looks finished."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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


def check_free(folder: Path, command: str, outputs: Sequence[str], overwrite: bool) -> None:
    """Refuse a folder that holds any of `outputs`, unless an interrupted `command` left them."""
    taken = [name for name in outputs if (folder / name).exists()]
    if taken and not overwrite and not _marker(folder, command).exists():
        raise InputError(
            f"{folder} already holds {taken[-1]}. Choose another --out, or pass --overwrite."
        )


@contextmanager
def claim(
    folder: Path, command: str, outputs: Sequence[str], *, overwrite: bool, resume: bool = False
) -> Iterator[None]:
    """Hold `folder` for a command that writes the files and folders named in `outputs`.

    A marker stands until the command ends well. Outputs that are being overwritten wait in the
    marker, which is a folder, until then. What an interrupted command left is cleared, unless it
    is to be resumed. Other files are never touched.
    """
    with exclusive(folder, command):
        check_free(folder, command, outputs, overwrite)
        marker = _marker(folder, command)
        interrupted = marker.exists()
        marker.mkdir(exist_ok=True)
        for path in (folder / name for name in reversed(outputs)):
            if not interrupted and path.exists():
                path.rename(marker / path.name)
            elif not resume:
                remove(path)
        yield
        remove(marker)


def _marker(folder: Path, command: str) -> Path:
    return folder / f"{command}.unfinished"
