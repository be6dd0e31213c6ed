"""The errors that a user can act on."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file or setting, the cause and the fix."""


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
