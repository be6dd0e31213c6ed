"""The interface between a source and the store."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

import xxhash

from neurofm.data.recording import Origin, Recording
from neurofm.errors import InputError

_STAMP_BYTES = 8192


@dataclass(frozen=True)
class Entry:
    """One unit of a source, usually a file. It is cheap to list and can be sent to a worker.

    Attributes:
        open: Reads the entry's recordings, given its origin, or raises `InputError`.
        files: The files that it reads.
        settings: Whatever else decides what `open` gives.
        alias: The source's own id for the subject, where ours differs. `--subjects` takes either.
    """

    origin: Origin
    open: Callable[[Origin], Iterable[Recording]]
    files: tuple[Path, ...] = ()
    settings: str = ""
    alias: str | None = None

    def stamp(self) -> str:
        """A cheap hash that tells whether the entry has changed since it was stored."""
        origin = self.origin
        digest = xxhash.xxh3_64(
            repr(
                (origin.subject, origin.session, origin.label, origin.split, origin.mains)
            ).encode()
        )
        digest.update(self.settings.encode())
        for path in self.files:
            digest.update(_ends(path))
        return digest.hexdigest()


def unusable(origin: Origin, reason: str) -> Entry:
    """An entry that will be skipped."""
    return Entry(origin, partial(_refuse, reason))


def _refuse(reason: str, _: Origin) -> NoReturn:
    raise InputError(reason)


def _ends(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            head, size = file.read(_STAMP_BYTES), file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _STAMP_BYTES))
            return head + file.read() + str(size).encode()
    except OSError:
        return b"unreadable"
