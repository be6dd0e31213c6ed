"""The interface between a source and the store."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

import xxhash

from neurofm.errors import InputError
from neurofm.signal.recording import GUESSED, Origin, Recording

_STAMP_BYTES = 8192
_TEXT = (".csv", ".tsv", ".txt", ".eve", ".vmrk", ".vhdr", ".json", ".csv_bi")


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
        stated = {name: value for name, value in self.origin.meta.items() if name != GUESSED}
        origin = self.origin.replace(meta=stated)
        facts = origin.model_dump_json(exclude={"path", "dataset"}, exclude_defaults=True)
        digest = xxhash.xxh3_64(f"{facts}{self.settings}".encode())
        for path in self.files:
            digest.update(_sample(path))
        return digest.hexdigest()


def unusable(origin: Origin, reason: str) -> Entry:
    """An entry that will be skipped."""
    return Entry(origin, partial(_refuse, reason))


def _refuse(reason: str, _: Origin) -> NoReturn:
    raise InputError(reason)


def _sample(path: Path) -> bytes:
    """Text, which people edit, is hashed whole; any other file by its size and a few stretches."""
    try:
        with path.open("rb") as file:
            if path.suffix.lower() in _TEXT:
                return hashlib.file_digest(file, "sha256").digest()
            size, parts = file.seek(0, os.SEEK_END), []
            for share in (0, 0.25, 0.5, 0.75, 1):
                file.seek(int(share * max(0, size - _STAMP_BYTES)))
                parts.append(file.read(_STAMP_BYTES))
            return b"".join(parts) + str(size).encode()
    except OSError:
        return b"unreadable"
