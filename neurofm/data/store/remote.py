"""A store behind a URL that fsspec reads.

Training announces the windows that it will soon need, and only their bytes are fetched, many at a
time. All other work fetches a shard whole when it first needs it, into a bounded cache.
"""

import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property, partial
from io import BufferedReader
from pathlib import Path
from typing import Any, TypeVar

from filelock import Timeout

from neurofm.data.store.index import INDEX, damaged
from neurofm.data.store.locations import Cache, Shard
from neurofm.errors import FetchError, InputError
from neurofm.files import TEMPORARY, draft_of, file_digest, locked, publish

T = TypeVar("T")

_N_CONNECTIONS = 64  # of each process, for windows
_N_PIECES, _PIECE_BYTES = 4, 2**24  # of a whole file: at a time, and in each
_MOST_ANNOUNCED = 16384
_PAUSES = (0, 0.1, 0.5, 2, 5, 15, 30)  # seconds before each new try
_REFUSALS = (400, 401, 403, 404)


class Remote:
    """The files of a remote store. A query in its URL, as a signature is, goes to each of them."""

    def __init__(self, url: str, cache: Cache) -> None:
        address, _, self._query = url.partition("?") if url.startswith("http") else (url, "", "")
        self.name, self.cache = address.rstrip("/"), cache
        if "x-amz-signature=" in self._query.lower():
            raise InputError(
                f"{self.name} is a presigned S3 link, which opens one file, and a store has many. "
                "Give its s3:// URL, with credentials."
            )
        self._local, self._file_systems = cache.folder / "remote", dict[int, tuple[Any, str]]()
        self._local.mkdir(parents=True, exist_ok=True)
        self._last = ("", 0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_file_systems": {}}

    def index(self) -> Path:
        """A copy, which is fetched anew if the server says that the index has changed."""
        facts = self._retry(INDEX, lambda files, path: files.info(path))
        dates = {
            k: v for k, v in facts.items() if "modified" in k.lower() or k in ("ETag", "mtime")
        }
        known = json.dumps([self.name, facts.get("size"), dates], default=str, sort_keys=True)
        copy = self._local / f"{hashlib.sha256(known.encode()).hexdigest()[:32]}.sqlite"
        with locked(copy.with_suffix(".lock")):
            if not (dates and copy.exists()):
                self._download(INDEX, facts.get("size"), draft_of(copy))
                publish(draft_of(copy), copy)
        return copy

    def check(self, shard: str, size: int) -> None:
        """It is checked when it is fetched."""

    def prefetch(self, shard: Shard, offset: int, length: int) -> None:
        """Start to fetch some bytes of a shard, unless it is cached."""
        waiting, key = _announced(os.getpid()), (shard[2], offset, length)
        if key == self._last:  # it is wanted again, so the next read must not drop it
            self._last = ("", 0, 0)
        if key in waiting or self._copy(shard[2]).exists() or not self._serves_ranges:
            return
        if len(waiting) >= _MOST_ANNOUNCED:  # the oldest was never asked for
            waiting.pop(next(iter(waiting))).cancel()
        request = partial(_read, offset, offset + length)
        waiting[key] = _connections(os.getpid()).submit(self._retry, shard[0], request)

    def read_into(self, content: memoryview, shard: Shard, offset: int) -> bool:
        """Fill `content` from a shard. False if that ends too soon."""
        waiting, key = _announced(os.getpid()), (shard[2], offset, len(content))
        if key != self._last:  # two windows in a row may lie in the same blocks
            waiting.pop(self._last, None)
        self._last = key
        if key in waiting and len(arrived := waiting[key].result()) == len(content):
            content[:] = arrived
            return True
        with self.open(*shard) as file:
            file.seek(offset)
            return file.readinto(content) == len(content)

    def open(self, shard: str, size: int, sha256: str) -> BufferedReader:
        """The cached copy. An open file outlives its eviction by another process."""
        copy = self._copy(sha256)
        while True:
            with suppress(FileNotFoundError):
                os.utime(copy)
                return copy.open("rb")
            self._fetch(shard, size, sha256)

    def keep(self, shards: Sequence[Shard]) -> None:
        """Fetch these shards whole, in the background. Meanwhile, windows still come alone."""

        def fetch_all() -> None:
            for shard in shards:
                with suppress(InputError, OSError):  # the read that needs it will say so
                    self._fetch(*shard)

        threading.Thread(target=fetch_all, daemon=True).start()

    def forget(self, sha256: str) -> bool:
        """Drop the copy of a shard, so that it is fetched again."""
        self._copy(sha256).unlink(missing_ok=True)
        _announced(os.getpid()).pop(self._last, None)
        return True

    @cached_property
    def _serves_ranges(self) -> bool:
        return len(self._retry(INDEX, partial(_read, 1, 2))) == 1

    def _copy(self, sha256: str) -> Path:
        return self._local / f"{Path(sha256).name}.tar"

    def _fetch(self, shard: str, size: int, sha256: str) -> None:
        """Several processes fetch several shards at once, but never the same."""
        draft = draft_of(copy := self._copy(sha256))
        with locked(draft.with_suffix(".lock")):
            if copy.exists():
                return
            try:
                self._reserve(draft, size)
                if not any(self._download(shard, size, draft) == sha256 for _ in range(3)):
                    raise damaged(f"{self.name}/{shard}", "its checksum has changed")
                publish(draft, copy)
            finally:
                draft.unlink(missing_ok=True)

    def _reserve(self, draft: Path, size: int) -> None:
        """Give a draft its whole size, so that others count it, and evict what must go for that."""
        with locked(self._local / "room.lock"):
            draft.write_bytes(b"")
            for other in set(self._local.glob(f"{TEMPORARY}*.tar.partial")) - {draft}:
                with suppress(Timeout), locked(other.with_suffix(".lock"), wait=False):
                    other.unlink(missing_ok=True)  # whoever was fetching it has died
            files = sorted(_ages_and_sizes(self._local))
            used = size + sum(n_bytes for _, n_bytes, _ in files)
            for _, n_bytes, path in files:
                if used > self.cache.limit and path.suffix == ".tar":
                    used -= n_bytes
                    path.unlink(missing_ok=True)
            os.truncate(draft, size)

    def _download(self, name: str, size: int | None, target: Path) -> str:
        """Fetch a file in pieces, so that a dropped connection costs one, and give its SHA-256."""
        in_pieces = size and size > _PIECE_BYTES and self._serves_ranges
        starts = range(0, size or 0, _PIECE_BYTES) if in_pieces else [0]

        def fetch(start: int) -> None:
            stop = min(start + _PIECE_BYTES, size) if size and in_pieces else None
            piece = self._retry(name, partial(_read, start, stop))
            with target.open("r+b") as file:
                file.seek(start)
                file.write(piece)

        with target.open("wb") as file:
            file.truncate(size or 0)
        with ThreadPoolExecutor(_N_PIECES) as pool:
            list(pool.map(fetch, starts))
        return file_digest(target)

    def _file_system(self) -> tuple[Any, str]:
        """One for all of a process's threads, so that they share its connections."""
        import fsspec

        if (pid := os.getpid()) not in self._file_systems:
            options: dict[str, Any] = {"encoded": True} if self._query else {}  # not quoted anew
            if self.name.startswith("s3"):
                theirs = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
                options = {"config_kwargs": {"max_pool_connections": _N_CONNECTIONS, **theirs}}
            try:
                self._file_systems[pid] = fsspec.url_to_fs(self.name, **options)
            except (ImportError, ValueError) as error:
                needs = " It needs neurofm's extra `s3`." if self.name.startswith("s3") else ""
                raise InputError(f"Cannot read {self.name}: {error}.{needs}") from None
        return self._file_systems[pid]

    def _retry(self, name: str, request: Callable[[Any, str], T]) -> T:
        files, folder = self._file_system()
        path = f"{folder}/{name}" + (f"?{self._query}" if self._query else "")
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                return request(files, path)
            except Exception as error:  # each protocol has errors of its own
                cause, fix = _diagnosis(error)
                if fix:
                    break
        said = str(cause).partition(", url=")[0].partition("?")[0]  # a signature is a secret
        raise FetchError(
            f"Cannot fetch {self.name}/{name} ({type(cause).__name__}: {said}). "
            f"{fix or 'Check the URL and the network.'}"
        )


def _diagnosis(error: Exception) -> tuple[BaseException, str | None]:
    """What went wrong, and what to do if no new try can help."""
    cause = error.__cause__ or error  # fsspec calls any failed HTTP request not found
    if isinstance(error, PermissionError) or "Credentials" in type(cause).__name__:
        return error, "Check your credentials. For a public S3 bucket, set FSSPEC_S3_ANON=true."
    by_s3 = isinstance(error, FileNotFoundError) and type(cause).__module__.startswith("botocore")
    if by_s3 or isinstance(cause, FileNotFoundError) or getattr(cause, "status", 0) in _REFUSALS:
        return cause, "Check the URL, and any signature in it."
    return cause, None


def _ages_and_sizes(folder: Path) -> Iterator[tuple[int, int, Path]]:
    """Of the copies and their drafts, any of which may vanish meanwhile."""
    digest = "[0-9a-f]" * 64
    for path in (*folder.glob(f"{TEMPORARY}{digest}.tar.partial"), *folder.glob(f"{digest}.tar")):
        with suppress(FileNotFoundError):
            yield (facts := path.stat()).st_mtime_ns, facts.st_size, path


def _read(start: int, stop: int | None, files: Any, path: str) -> bytes:
    return files.cat_file(path, start=start, end=stop) if stop else files.cat_file(path)


# Threads and their results do not cross a fork, so each process has its own.
@cache
def _connections(pid: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_N_CONNECTIONS)


@cache
def _announced(pid: int) -> dict[tuple[str, int, int], Future[bytes]]:
    return {}
