"""Files that are read whole, and may be compressed."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from neurofm.data.io.formats.contents import check_fits_in_memory
from neurofm.errors import InputError

OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)


def unpacked(path: Path) -> IO[bytes]:
    suffix = path.suffix.lower()
    return OPENERS.get(".gz" if suffix == ".xdfz" else suffix, open)(path, "rb")


def check_unpacked_size(path: Path, copies: int) -> None:
    """Refuse a file of which so many copies would not fit. No more than 4 MiB is held to know."""
    size = path.stat().st_size
    if path.suffix.lower() in (*OPENERS, ".xdfz"):
        try:
            with unpacked(path) as file:
                size = 0
                while block := file.read(2**22):
                    check_fits_in_memory(copies * (size := size + len(block)))
        except _DAMAGE as error:
            raise InputError(f"it cannot be unpacked ({error}); copy it again") from None
    check_fits_in_memory(copies * size)


def first_bytes(path: Path, count: int) -> bytes:
    """Nothing, if it cannot be read."""
    try:
        with unpacked(path) as file:
            return file.read(count)
    except _DAMAGE:
        return b""
