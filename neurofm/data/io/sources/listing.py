"""The files under a source, found once for all the layouts that may claim them."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from neurofm.errors import InputError
from neurofm.signal.recording import Origin

_HIDDEN = (".", "lost+found", "System Volume Information", "$RECYCLE.BIN")


class Listing:
    """The files of a source. `path` is what was named, and `root` that folder or its own."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        self.path = Path(os.path.normpath(path.absolute()))
        self.is_one_file = not path.is_dir() or _is_egi_recording(path.name)
        self.root = self.path.parent if self.is_one_file else self.path

    @cached_property
    def files(self) -> list[Path]:
        """In order of their names. Links are followed, and hidden files are passed over."""
        if self.is_one_file:
            return [self.path]
        found, visited = [], set()
        for folder, folders, names in os.walk(self.root, onerror=_refuse, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:
                folders.clear()
                continue
            visited.add(real)
            names += filter(_is_egi_recording, folders)
            folders[:] = sorted(n for n in folders if not n.startswith(_HIDDEN) and n not in names)
            found += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
        return found

    def named(self, name: str) -> Path | None:
        """The file of this name, in any case, directly in the folder."""
        inside = self.path.iterdir() if self.path.is_dir() else ()
        return next((path for path in sorted(inside) if path.name.lower() == name), None)

    def origin(self, file: Path, corpus: str, subject: str, **facts: Any) -> Origin:
        """Of one of a corpus's files. Its data set has the corpus's name, unless one is given."""
        names = {"corpus": corpus, "dataset": corpus, "subject": subject}
        return Origin.model_validate({"path": self.relative(file), **names, **facts})

    def relative(self, file: Path) -> str:
        """As text that can be stored: a name need not be valid UTF-8."""
        return os.fsencode(file.relative_to(self.root).as_posix()).decode(errors="backslashreplace")


def _is_egi_recording(folder: str) -> bool:
    """EGI's recordings are folders, which count as one file."""
    return folder.lower().endswith(".mff")


def sex_of(text: str | None) -> str | None:
    """`F` or `M`, from the ways in which corpora write them."""
    return {"f": "F", "female": "F", "m": "M", "male": "M"}.get((text or "").lower())


def _refuse(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")
