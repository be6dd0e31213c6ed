"""Where a store's files lie: in a folder, or behind a URL with a bounded cache on this machine."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from neurofm.data.store.index import DRAFT, INDEX, damaged
from neurofm.errors import FetchError, InputError
from neurofm.files import atomic

T = TypeVar("T")

_PIECE_BYTES = 2**24
_PAUSES = (0, 0.1, 0.5, 2, 5, 15, 30)  # seconds before each new try
_REFUSALS = (401, 403, 404)


def default_cache() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("NEUROFM_CACHE") or home / "neurofm")


@dataclass(frozen=True)
class Cache:
    """A folder for copies of remote shards. Past `limit` bytes, the least recently used go."""

    folder: Path = field(default_factory=default_cache)
    limit: float = 50 * 2**30


def is_url(location: object) -> bool:
    return "://" in str(location)


class Folder:
    def __init__(self, path: str | Path) -> None:
        self.path, self.name = Path(path), str(path)

    def index(self) -> Path:
        if (self.path / INDEX).is_file():
            return self.path / INDEX
        if not self.path.exists():
            problem = "does not exist. Give the folder that `neurofm prepare` wrote"
        elif (self.path / DRAFT).exists():
            problem = "is unfinished. Run the same `neurofm prepare` again to finish it"
        else:
            problem = (
                f"holds no shards ({INDEX} is missing). "
                "Make them with `neurofm prepare SOURCE --out DIR`, and give that folder"
            )
        raise InputError(f"{self.name} {problem}.")

    def check(self, shard: str, size: int) -> None:
        if not (self.path / shard).exists():
            raise damaged(self.path / shard, "it is missing")
        if (found := (self.path / shard).stat().st_size) != size:
            raise damaged(self.path / shard, f"it has {found} bytes, not {size}")

    def open(self, shard: str, size: int, sha256: str) -> BufferedReader:
        try:
            return open(f"{self.path}/{shard}", "rb")  # noqa: PTH123, as it runs for each window
        except FileNotFoundError:
            raise damaged(self.path / shard, "it is missing") from None

    def forget(self, sha256: str) -> bool:
        """Nothing is cached, so there is nothing to fetch again."""
        return False


class Remote:
    """Any URL that fsspec reads. A shard is fetched whole, and checked, when it is first needed."""

    def __init__(self, url: str, cache: Cache) -> None:
        self.name, self.cache = url.rstrip("/"), cache
        self._local = cache.folder / "remote"
        self._local.mkdir(parents=True, exist_ok=True)

    def index(self) -> Path:
        """A copy, which is fetched anew if the server says that the index has changed."""
        facts = self._retry(INDEX, lambda files, path: files.info(path))
        known = json.dumps([self.name, facts], default=str, sort_keys=True)
        dated = any("modified" in key.lower() or key in ("ETag", "mtime") for key in facts)
        copy = self._local / f"{hashlib.sha256(known.encode()).hexdigest()[:32]}.sqlite"
        with FileLock(copy.with_suffix(".lock")):
            if not (dated and copy.exists()):
                with atomic(copy) as draft:
                    self._download(INDEX, facts.get("size"), draft)
        return copy

    def check(self, shard: str, size: int) -> None:
        """It is checked when it is fetched."""

    def open(self, shard: str, size: int, sha256: str) -> BufferedReader:
        copy = self._local / f"{Path(sha256).name}.tar"
        try:
            os.utime(copy)
            return copy.open("rb")  # an open file outlives its eviction by another process
        except FileNotFoundError:
            pass
        with FileLock(self._local / "fetch.lock"):  # one at a time, so that the bound holds
            if not copy.exists():
                self._make_room(size)
                with atomic(copy) as draft:
                    if not any(self._download(shard, size, draft) == sha256 for _ in range(3)):
                        raise damaged(f"{self.name}/{shard}", "its checksum has changed")
            return copy.open("rb")

    def forget(self, sha256: str) -> bool:
        """Drop the copy of a shard, so that it is fetched again."""
        (self._local / f"{Path(sha256).name}.tar").unlink(missing_ok=True)
        return True

    def _make_room(self, size: int) -> None:
        for stale in self._local.glob(".*.tar.partial"):
            stale.unlink()
        copies = sorted(
            self._local.glob("[0-9a-f]" * 64 + ".tar"), key=lambda path: path.stat().st_mtime_ns
        )
        used = sum(path.stat().st_size for path in copies)
        while copies and used + size > self.cache.limit:
            used -= copies[0].stat().st_size
            copies.pop(0).unlink()

    def _download(self, name: str, size: int | None, target: Path) -> str:
        """Fetch a file in pieces, so that a dropped connection costs one, and give its SHA-256."""
        with target.open("w+b") as file:
            while size is None or file.tell() < size:
                start, stop = file.tell(), size and min(file.tell() + _PIECE_BYTES, size)
                piece = self._retry(name, partial(_read, start, stop))
                if start and len(piece) > _PIECE_BYTES:  # the server ignores ranges
                    file.seek(0)
                file.write(piece)
                if size is None or not piece:
                    break
            file.seek(0)
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _retry(self, name: str, request: Callable[[Any, str], T]) -> T:
        from fsspec.core import url_to_fs

        try:
            files, path = url_to_fs(f"{self.name}/{name}")
        except (ImportError, ValueError) as error:  # such as s3:// without s3fs
            raise InputError(f"Cannot read {self.name}: {error}") from None
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                return request(files, path)
            except Exception as error:  # each protocol has errors of its own
                cause = error.__cause__ or error  # fsspec calls a failed HTTP request not found
                if isinstance(cause, FileNotFoundError) or getattr(cause, "status", 0) in _REFUSALS:
                    break
        raise FetchError(
            f"Cannot fetch {self.name}/{name} ({type(cause).__name__}: {cause}). "
            "Check the URL and the network."
        )


def _read(start: int, stop: int | None, files: Any, path: str) -> bytes:
    return files.cat_file(path, start=start, end=stop) if stop else files.cat_file(path)
