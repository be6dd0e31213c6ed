"""The files under a source, found once for all the layouts that may claim them."""

import os
from functools import cached_property
from pathlib import Path

from neurofm.errors import InputError

_HIDDEN = (".", "lost+found", "System Volume Information", "$RECYCLE.BIN")


class Listing:
    """The files of a source. `path` is what was named, and `root` that folder or its own."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        self.path = Path(os.path.normpath(path.absolute()))
        self.root = self.path if path.is_dir() else self.path.parent

    @cached_property
    def files(self) -> list[Path]:
        """In order of their names. Links are followed, and hidden files are passed over."""
        if self.path.is_file():
            return [self.path]
        found, visited = [], set()
        for folder, folders, names in os.walk(self.root, onerror=_refuse, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:
                folders.clear()
                continue
            visited.add(real)
            folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
            found += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
        return found

    def named(self, name: str) -> Path | None:
        """The file of this name, in any case, directly in the folder."""
        inside = self.path.iterdir() if self.path.is_dir() else ()
        return next((path for path in sorted(inside) if path.name.lower() == name), None)

    def relative(self, file: Path) -> str:
        """As text that can be stored: a name need not be valid UTF-8."""
        return os.fsencode(file.relative_to(self.root).as_posix()).decode(errors="backslashreplace")


def sex_of(text: str | None) -> str | None:
    """`F` or `M`, from the ways in which corpora write them."""
    return {"f": "F", "female": "F", "m": "M", "male": "M"}.get((text or "").lower())


def _refuse(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")
