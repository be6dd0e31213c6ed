"""Writing files so that an interruption loses nothing, and leaves nothing that looks finished."""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from neurofm.errors import InputError

TEMPORARY = ".neurofm-"
"""Starts the name of every draft and lock, so that none can be taken for a user's file."""

LEASE_SECONDS = 60.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_SEAL = "<!-- Written by neurofm, which replaces it only while this matches: "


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
    except OSError as error:
        if error.errno in _NO_ROOM:  # the system names no file, or only the draft
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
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
    with ExitStack() as held:
        try:
            held.enter_context(locked(folder / f"{TEMPORARY}{command}.lock", wait=False))
        except Timeout:
            message = f"Another {command} is writing to {folder}. Wait for it to end."
            raise InputError(message) from None
        yield


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock, which no process keeps beyond its death. With no `wait`, it raises `Timeout`.

    `flock` answers at once, but on a shared file system other machines may not heed it. So a lease
    is held too: a file that its holder keeps touching, and that another machine takes over once it
    has watched it lie untouched for `LEASE_SECONDS`.
    """
    lease = SoftFileLease(
        path.with_suffix(".lease"),
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=LEASE_SECONDS / 6,
    )
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(path).acquire(timeout=-1 if wait else 0))
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
        held.callback(_remove_lock, path)
        with lease.acquire(timeout=-1 if wait else 1.3 * LEASE_SECONDS, poll_interval=0.25):
            yield


def _remove_lock(path: Path) -> None:
    with suppress(OSError):  # Windows cannot delete an open file
        path.unlink()


def holds(pattern: bytes, within: int = 2**16, *, at_end: bool = False) -> Callable[[Path], bool]:
    """A test for a file with this regular expression in its first bytes, or its last."""

    def matches(path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - within) if at_end else 0)
            return re.search(pattern, file.read(within), re.DOTALL) is not None

    return matches


def write_sealed(path: Path, text: str) -> None:
    """Write Markdown whose last line is a hash of the rest, which shows if a user edits it."""
    path.write_bytes(_sealed(text.encode() + b"\n"))


def is_sealed(path: Path) -> bool:
    content = path.read_bytes() if path.is_file() else b""
    return content == _sealed(content.rpartition(_SEAL.encode())[0])


def _sealed(content: bytes) -> bytes:
    return content + f"{_SEAL}{hashlib.sha256(content).hexdigest()[:16]} -->\n".encode()
