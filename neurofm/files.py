"""Writing files so that an interruption loses nothing, and leaves nothing that looks finished."""

import errno
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from neurofm.errors import InputError

TEMPORARY = ".neurofm-"
"""Starts the name of every draft and lock, so that none can be taken for a user's file."""

LEASE_SECONDS = 60.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOUNTS = Path("/proc/mounts")
_SHARED = re.compile("nfs|lustre|gpfs|beegfs|ceph|cifs|smb|panfs|weka|gluster|dvs")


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
    seconds = 1.3 * LEASE_SECONDS if needs_lease(folder) else 0  # to outlast a dead job's
    with ExitStack() as held:
        try:
            held.enter_context(locked(folder / f"{TEMPORARY}{command}.lock", seconds))
        except Timeout:
            message = f"Another {command} is writing to {folder}. Wait for it to end."
            raise InputError(message) from None
        yield


@contextmanager
def locked(path: Path, seconds: float = -1) -> Iterator[None]:
    """Hold a lock, which no process keeps beyond its death. Past `seconds`, it raises `Timeout`.

    Where `flock` cannot be trusted, it is a lease: a file that its holder keeps touching, and that
    a process may take over once it has watched it lie untouched for `LEASE_SECONDS`.
    """
    if needs_lease(path.parent):
        lease = SoftFileLease(
            path.with_suffix(".lease"),
            lease_duration=LEASE_SECONDS,
            heartbeat_interval=LEASE_SECONDS / 6,
        )
        with lease.acquire(timeout=seconds, poll_interval=0.25):
            yield
        return
    with FileLock(path).acquire(timeout=seconds):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows cannot delete an open file
                path.unlink()


def needs_lease(folder: Path) -> bool:
    """Whether a folder's file system has no `flock`, or may have one that other machines ignore."""
    if sys.platform == "win32":
        return False
    import fcntl

    if _SHARED.search(file_system(folder)):
        return True
    with tempfile.TemporaryFile(prefix=TEMPORARY, dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
    return False


def file_system(folder: Path) -> str:
    """The kind of file system that a folder lies on, such as ext4 or lustre. Only Linux says."""
    lines = _MOUNTS.read_text(errors="replace").splitlines() if _MOUNTS.exists() else []
    kinds = {Path(line.split()[1].replace(r"\040", " ")): line.split()[2] for line in lines}
    places = (folder.resolve(), *folder.resolve().parents)
    return next((kinds[place] for place in places if place in kinds), "unknown")
