"""Opening a file that may be compressed, damaged or too large."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from neurofm.errors import InputError

OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
MOST_CHANNELS = 4096
HIGHEST_RATE = 50_000  # Hz
MOST_VALUES = 2**38  # 1 TiB as float32; 24 hours of 256 channels at 2,048 Hz are a sixth of that
MOST_LOADED_BYTES = 2**33  # for formats that cannot be read a part at a time


@contextmanager
def refusing(reason: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file, which may be of any type, into a reason."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"{reason} ({cause}); copy or save it again") from error


def unpacked(path: Path) -> IO[bytes]:
    suffix = path.suffix.lower()
    return OPENERS.get(".gz" if suffix == ".xdfz" else suffix, open)(path, "rb")


def first_bytes(path: Path, count: int) -> bytes:
    """Nothing, if it cannot be read."""
    with suppress(InputError), refusing(""), unpacked(path) as file:
        return file.read(count)
    return b""


def check_unpacked_size(path: Path, copies: int) -> None:
    """Refuse a file of which so many copies would not fit. No more than 4 MiB is held to know."""
    check_fits_in_memory(copies * path.stat().st_size)
    if path.suffix.lower() in (*OPENERS, ".xdfz"):
        with refusing("it cannot be unpacked"), unpacked(path) as file:
            while file.read(2**22):
                check_fits_in_memory(copies * file.tell())


def check_fits_in_memory(n_bytes: int) -> None:
    if n_bytes > MOST_LOADED_BYTES:
        raise InputError(
            f"reading it whole would take more than the limit of {MOST_LOADED_BYTES // 2**30} GiB; "
            "split it, or save it as EDF or FIF"
        )


def check_size(n_channels: int, sfreq: float, n_samples: int) -> None:
    """Refuse what is past the stated limits, before any of it is read."""
    if not n_samples or not n_channels:
        raise InputError("it holds no samples")
    if n_channels > MOST_CHANNELS:
        raise InputError(f"it has {n_channels} channels, and the limit is {MOST_CHANNELS}")
    if not 0 < sfreq <= HIGHEST_RATE:
        raise InputError(f"its rate is {sfreq:g} Hz, not within the limit of {HIGHEST_RATE} Hz")
    if n_channels * n_samples > MOST_VALUES:
        raise InputError(f"it has more than the limit of {MOST_VALUES:,} values; split it")
