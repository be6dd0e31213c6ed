"""The errors and warnings that a user can act on."""

import logging
import os
import tempfile
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache


class InputError(ValueError):
    """Bad input. The message names the file or setting, the cause and the fix.

    Example:
        >>> try:
        ...     neurofm.inspect("no/such/folder")
        ... except neurofm.InputError as error:
        ...     message = str(error)
    """


class DamagedError(InputError):
    """A file that neurofm wrote no longer holds what was written."""


class FetchError(InputError):
    """A remote file did not arrive. Nothing need be wrong with it."""


def joined(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, and cut a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known name nearest to `name`, or else with all of them."""
    by_lower = {option.lower(): option for option in known}
    if close := get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {joined(sorted(by_lower.values()), most=100)}."


def check_version(path: object, found: object, newest: int) -> None:
    """Refuse a stored format that only a later release understands."""
    if not isinstance(found, int) or found > newest:
        raise InputError(
            f"{path} has format version {found}, and this neurofm reads up to {newest}. "
            "Upgrade neurofm."
        )


def summary(error: BaseException) -> str:
    """An error's type and message, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"


def with_traceback(error: BaseException) -> str:
    """An error's summary, and the name of a new temporary file with its whole traceback."""
    handle, path = tempfile.mkstemp(".txt", "neurofm-traceback-")
    with os.fdopen(handle, "w", encoding="utf-8") as file:
        traceback.print_exception(error, file=file)
    return f"{summary(error).rstrip('.')}. The traceback is in {path}"


def is_out_of_memory(error: BaseException) -> bool:
    """NumPy, PyTorch on a GPU and PyTorch on a CPU each report it in their own way."""
    texts = ("can't allocate memory", "not enough memory", "size calculation overflowed")
    named = type(error).__name__ == "OutOfMemoryError"
    return named or isinstance(error, MemoryError) or any(text in str(error) for text in texts)


@contextmanager
def relayed_warnings(source: str) -> Iterator[None]:
    """Log each of a library's warnings once, where every fold would otherwise repeat it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for each in caught:
        if not issubclass(each.category, DeprecationWarning | FutureWarning | ResourceWarning):
            warn_once(f"{source}: {' '.join(str(each.message).split())}")


@cache
def warn_once(message: str) -> None:
    logging.getLogger(__name__).warning("%s", message)
