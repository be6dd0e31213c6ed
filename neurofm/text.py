"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path

from neurofm.errors import InputError


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252, with any line ending."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return decoded(content, path)


def stand_in(content: bytes) -> str | None:
    """What a file is, and what to do, if its first bytes show that it is not the data itself."""
    if content.startswith(b"version https://git-lfs"):
        return "a Git LFS pointer, not the file itself; fetch that with `git lfs pull`"
    if content.startswith(b"/annex/objects/"):
        return "a git-annex pointer, not the file itself; fetch that with `datalad get`"
    return "a zip archive; unpack it" if content.startswith(b"PK\x03\x04") else None


def decoded(content: bytes, path: Path) -> str:
    """As `read_text`, for a file's bytes."""
    if what := stand_in(content):
        raise InputError(f"{path} is {what}.")
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")


def _encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in content[:2]:
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8-sig", "cp1252"]
