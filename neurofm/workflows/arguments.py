"""Argument types that the workflows share. One item may stand for a list of one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveInt

from neurofm.errors import InputError, suggestion
from neurofm.settings import Spec


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | Path | Mapping) else value


def split_commas(value: Any) -> Any:
    if not isinstance(items := _as_list(value), Sequence):
        return items
    parts = [item.split(",") if isinstance(item, str) else [item] for item in items]
    flat = [part.strip() if isinstance(part, str) else part for each in parts for part in each]
    return [part for part in flat if part != ""]


Folders = Annotated[Sequence[str | Path] | Path, BeforeValidator(_as_list)]
Names = Annotated[Sequence[str], Field(min_length=1), BeforeValidator(split_commas)]
Specs = Annotated[Sequence[Spec], Field(min_length=1), BeforeValidator(split_commas)]
Counts = Annotated[Sequence[PositiveInt], BeforeValidator(split_commas)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Overrides = Mapping[str, Any] | None


def locations(folders: Sequence[str | Path] | Path) -> list[str]:
    return [str(folder) for folder in _as_list(folders)]


def absolute(folders: Sequence[str | Path] | Path) -> list[str]:
    """Locations as a `config.yaml` holds them, so that it works from any folder."""
    return [each if "://" in each else str(Path(each).resolve()) for each in locations(folders)]


def given(**shorthands: Any) -> dict[str, Any]:
    """The shorthands that were used. A double underscore stands for a key's dot."""
    return {key.replace("__", "."): value for key, value in shorthands.items() if value is not None}


def choices(flag: str, chosen: Sequence[str], known: Sequence[str]) -> list[str]:
    """A list of names, each of which must be known. A default is one name, not yet a list."""
    for name in (names := list(split_commas(chosen))):
        if name not in known:
            raise InputError(f"Unknown {flag} '{name}'. {suggestion(name, known)}")
    return names
