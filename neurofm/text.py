"""Text files, in the encodings that editors and spreadsheets save."""

from pathlib import Path

import chardet

from neurofm.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


def to_text(content: bytes) -> str:
    """UTF-8, UTF-16 or Windows-1252, with any line ending. Empty if the bytes are no text."""
    content = content.rstrip(b"\x1a")  # DOS marks the end of a file so
    ended = content + b"\n\n"  # or a last letter such as é would pass for a part of one in UTF-8
    found = chardet.detect(ended, include_encodings=_ENCODINGS, max_bytes=len(ended))
    text = content.decode(found["encoding"], "replace") if found["encoding"] else ""
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    try:
        return checked_text(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def checked_text(content: bytes, path: Path) -> str:
    if what := stand_in(content):
        raise InputError(f"{path} is {what}.")
    text = to_text(content)
    is_lossy = "\ufffd" in text and "\ufffd".encode() not in content
    if "\0" in text or is_lossy or (content and not text):
        raise InputError(f"{path} holds bytes that are no text. Save it as UTF-8 text.")
    return text


def stand_in(content: bytes) -> str | None:
    """What a file is, and what to do, if its first bytes show that it is not the data itself."""
    if content.startswith(b"version https://git-lfs"):
        return "a Git LFS pointer, not the file itself; fetch that with `git lfs pull`"
    if content.startswith(b"/annex/objects/"):
        return "a git-annex pointer, not the file itself; fetch that with `datalad get`"
    return "a zip archive; unpack it" if content.startswith(b"PK\x03\x04") else None
