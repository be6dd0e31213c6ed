"""Writing files so that an interruption loses nothing, and leaves nothing that looks finished."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from neurofm.errors import InputError

TEMPORARY = ".neurofm-"
"""Starts the name of every draft and lock, so that none can be taken for a user's file."""


def remove(path: Path) -> None:
    """Delete a file or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def file_digest(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def draft_of(path: Path) -> Path:
    """The name that a file has while it is being written."""
    return path.with_name(f"{TEMPORARY}{path.name}.partial")


def publish(draft: Path, path: Path) -> None:
    """Give a finished file or folder its name, once its bytes are on the disk."""
    for file in draft.iterdir() if draft.is_dir() else [draft]:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    draft.replace(path)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name, for a file or a folder, that becomes `path` on success."""
    draft = draft_of(path)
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


@contextmanager
def exclusive(folder: Path, command: str) -> Iterator[None]:
    """Create `folder`, and keep a second `command` from writing to it meanwhile."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / f"{TEMPORARY}{command}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another {command} is writing to {folder}. Wait for it to end.") from None
    try:
        yield
    finally:
        Path(lock.lock_file).unlink(missing_ok=True)
        lock.release()
