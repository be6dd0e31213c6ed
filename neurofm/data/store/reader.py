"""Reads a store. A window is one contiguous read, checked against its blocks' checksums."""

import hashlib
import os
import shlex
import sqlite3
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurofm.data.marks import MARK, find_marks
from neurofm.data.store import index
from neurofm.data.store.index import BLOCK_BYTES, CHECKSUM_BYTES, INDEX
from neurofm.data.store.locations import Cache, Folder, Shard, is_url
from neurofm.data.store.quality import decoded, encoded
from neurofm.data.store.remote import Remote
from neurofm.errors import DamagedError, InputError, warn_once
from neurofm.files import atomic, locked
from neurofm.parallel import progress
from neurofm.preprocessing.quality.survey import measure
from neurofm.signal import Array
from neurofm.signal.quality import Quality, Verdict
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Recording, RecordingInfo

_PARTS = """
SELECT start, n_samples, n_columns, dtype, offset, checksums, shards.name, bytes, sha256
FROM arrays JOIN shards ON shards.id = shard
WHERE recording = :id AND arrays.name = :name AND start < :stop AND start + n_samples > :start
ORDER BY start
"""


class _Blocks(NamedTuple):
    """The whole blocks of a shard that hold some samples, which are the `wanted` bytes of them."""

    shard: Shard
    offset: int
    length: int
    checksums: bytes
    wanted: slice


class _QualityRow(NamedTuple):
    """A row of the index's table `quality`. The defaults say that nothing is known."""

    is_applied: bool = False
    verdict: str = "{}"
    details: bytes = b""


def _measured(recording: Recording) -> bytes:
    verdict, details = encoded(measure(recording))
    return verdict.encode() + b"\n" + details


def _blocks(start: int, stop: int, row: Any) -> _Blocks:
    """Those for what one segment, a row of `_PARTS`, holds of the samples [start, stop)."""
    origin, n_samples, n_columns, dtype, offset, checksums, shard, size, sha256 = row
    width = n_columns * np.dtype(dtype).itemsize
    begin, end = max(start - origin, 0) * width, min(stop - origin, n_samples) * width
    first, last = begin // BLOCK_BYTES, -(-end // BLOCK_BYTES)
    base = first * BLOCK_BYTES
    return _Blocks(
        (os.path.basename(shard), size, sha256),  # noqa: PTH119, as a Path costs a tenth of a read
        offset + base,
        min(last * BLOCK_BYTES, n_samples * width) - base,
        checksums[first * CHECKSUM_BYTES : last * CHECKSUM_BYTES],
        slice(begin - base, end - base),
    )


class Store:
    """A finished store. Opening one touches no shard, and it can be sent to other processes.

    Args:
        keep_faults: Give the recordings as if their quality had never been measured.
    """

    def __init__(
        self, location: str | Path, cache: Cache | None = None, *, keep_faults: bool = False
    ) -> None:
        self.cache, self.keep_faults = cache or Cache(), keep_faults
        self.files = Remote(str(location), self.cache) if is_url(location) else Folder(location)
        self.name, self._index = self.files.name, self.files.index()
        self._connections: dict[int, sqlite3.Connection] = {}
        recipe, self.dtype = index.read_header(self._connection(), self._index)
        self.recipe = Recipe.model_validate_json(recipe)
        self._tables = {name for (name,) in self.query("SELECT name FROM sqlite_master")}
        self.keep_first(next(self.query("SELECT count(*) FROM shards"))[0])

    def keep_first(self, n_shards: int) -> None:
        """See the store as it was with this many shards. Adding files only appends new ones."""
        query = "SELECT max(recording) FROM arrays WHERE shard < ?"
        self.n_shards, self.last_recording = n_shards, next(self.query(query, (n_shards,)))[0] or 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_connections": {}}

    def query(self, sql: str, parameters: Any = ()) -> Iterator[Any]:
        """Yield the rows of a query on the index."""
        try:
            yield from self._connection().execute(sql, parameters)
        except sqlite3.DatabaseError as error:
            raise index.damaged(f"{self.name}/{INDEX}", str(error)) from None

    def info(self, number: int) -> RecordingInfo:
        """A recording's description, with the channels that its quality rules out marked bad."""
        info, row = self.stored_info(number), self._quality_row(number)
        verdict = Verdict.model_validate_json(row.verdict)
        return info if row.is_applied else info.with_found_bad(verdict.bads)

    def stored_info(self, number: int) -> RecordingInfo:
        query = "SELECT info, checksum FROM recordings WHERE id = ?"
        ((text, checksum),) = self.query(query, (number,))
        if index.text_checksum(text) != checksum:
            raise index.damaged(f"{self.name}/{INDEX}", f"recording {number}'s entry has changed")
        return RecordingInfo.model_validate_json(text)

    def recording(self, number: int) -> Recording:
        return replace(self._recording(number, self.info(number)), quality=self.quality(number))

    def quality(self, number: int) -> Quality | None:
        """A recording's quality, if it is EEG. What an earlier release did not store is measured.

        That is left undone for a remote store with a recipe, which is meant to be read in part.
        """
        return self._decoded(number, self._quality_row(number))

    def holds_quality(self, number: int) -> bool:
        """Whether a recording's quality is in the index, so that it costs no read of the signal."""
        return self._stored_quality(number) is not None

    def applied_quality(self, number: int) -> Quality | None:
        """The quality that the store's recipe heeded, if it heeded any."""
        row = self._stored_quality(number)
        return self._decoded(number, row) if row and row.is_applied else None

    def marks(self, number: int) -> Array:
        """A recording's marks. Those that an earlier release did not store are found, and cached.

        That takes the raw signal, on this machine. Without it, there are none.
        """
        if "marks" in self._tables:
            for (stored,) in self.query("SELECT marks FROM marks WHERE recording = ?", (number,)):
                return np.frombuffer(stored, MARK)
        if self.recipe.is_raw and not isinstance(self.files, Remote):
            with suppress(DamagedError):  # damage is reported where the samples are needed
                found = self._cached("marks", number, lambda each: find_marks(each).tobytes())
                return np.frombuffer(found, MARK)
        return np.empty(0, MARK)

    def read(self, number: int, start: int, stop: int, name: str = "signal") -> Array:
        """Samples [start, stop) of one of a recording's arrays, as float32 (channel, time)."""
        start, stop = int(start), int(stop)  # SQLite would take NumPy's integers for bytes
        wanted = {"id": number, "name": name, "start": start, "stop": stop}
        parts = [
            self._read_or_restore(number, start, stop, row) for row in self.query(_PARTS, wanted)
        ]
        if start < 0 or sum(len(part) for part in parts) != stop - start:
            raise IndexError(f"Recording {number} of {self.name} has no samples {start}:{stop}.")
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values.astype(np.float32, copy=False).T

    def prefetch(self, number: int, start: int, stop: int) -> None:
        """Say that these samples will soon be read, so that a remote store can send for them."""
        if isinstance(self.files, Remote):
            wanted = {"id": number, "name": "signal", "start": int(start), "stop": int(stop)}
            for row in self.query(_PARTS, wanted):
                blocks = _blocks(int(start), int(stop), row)
                self.files.prefetch(blocks.shard, blocks.offset, blocks.length)

    def n_bytes(self) -> int:
        query = "SELECT total(bytes) FROM shards WHERE id < ?"
        return int(next(self.query(query, (self.n_shards,)))[0])

    def shards(self) -> list[Shard]:
        """Every shard in the index, in the order in which they were written."""
        rows = self.query("SELECT name, bytes, sha256 FROM shards ORDER BY id")
        return [(Path(name).name, size, sha256) for name, size, sha256 in rows]

    def shards_of(self, numbers: Collection[int] | None = None) -> list[Shard]:
        """The shards that hold these recordings, or all."""
        query = """SELECT DISTINCT recording, shards.name, bytes, sha256
                   FROM arrays JOIN shards ON id = shard"""
        rows = (row for row in self.query(query) if numbers is None or row[0] in numbers)
        return sorted({(Path(name).name, size, sha256) for _, name, size, sha256 in rows})

    def skipped(self, *, recordings: bool = True) -> list[dict[str, str]]:
        """The recordings that could not be used, or else the source's other files."""
        query = "SELECT path, skipped FROM inputs WHERE skipped IS NOT NULL AND (subject != '') = ?"
        rows = self.query(query, (recordings,))
        return [{"path": path, "reason": reason} for path, reason in rows]

    def digest(self) -> str:
        """A hash of the store's whole content."""
        query = "SELECT sha256 FROM shards WHERE id < ? ORDER BY id"
        sums = "".join(sha for (sha,) in self.query(query, (self.n_shards,)))
        return hashlib.sha256(sums.encode()).hexdigest()

    def check_sizes(self, numbers: Collection[int] | None = None) -> None:
        """Name a missing or truncated shard of these recordings now, not hours into a run."""
        for name, size, _ in self.shards_of(numbers):
            self.files.check(name, size)

    def numbers_of(self, path: str) -> list[int]:
        """The recordings that came from this file."""
        query = "SELECT id FROM recordings WHERE json_extract(info, '$.path') = ?"
        return [number for (number,) in self.query(query, (path,))]

    def restore(self, shard: str, sha256: str) -> bool:
        """Replace a damaged shard, if it is only a copy. False if it is the original."""
        return self.files.forget(sha256)

    def check_fits_cache(self) -> None:
        """For work that reads all over the store, and would fetch a shard for each window."""
        if isinstance(self.files, Remote) and (size := self.n_bytes()) > self.files.cache.limit:
            raise InputError(
                f"{self.name} holds {size / 2**30:.3g} GiB, more than the cache may, and a task "
                "reads it in random order. Copy it to a disk, or raise --trainer.cache_gb."
            )

    def verify(self) -> None:
        """Check every byte of every shard."""
        self.check_sizes()
        for name, size, expected in progress(self.shards(), desc="Verifying"):
            with self.files.open(name, size, expected) as file:
                if hashlib.file_digest(file, "sha256").hexdigest() != expected:
                    raise index.damaged(f"{self.name}/{name}", "its checksum has changed")

    def _recording(self, number: int, info: RecordingInfo) -> Recording:
        query = "SELECT n_samples FROM arrays WHERE recording = ? AND name = 'codes'"
        codes = [self.read(number, 0, n, "codes") for (n,) in self.query(query, (number,))]
        read = partial(self._read_with_eog if info.eog else self.read, number)
        return Recording(info, read, codes[0] if codes else None)

    def _stored_quality(self, number: int) -> _QualityRow | None:
        query = "SELECT is_applied, verdict, details FROM quality WHERE recording = ?"
        rows = self.query(query, (number,)) if "quality" in self._tables else ()
        return next((_QualityRow(*row) for row in rows), None)

    def _quality_row(self, number: int) -> _QualityRow:
        if self.keep_faults:
            return _QualityRow()
        if row := self._stored_quality(number):
            return row
        if self.recipe.is_raw or not isinstance(self.files, Remote):
            with suppress(DamagedError):  # damage is reported where the samples are needed
                verdict, _, details = self._cached("quality", number, _measured).partition(b"\n")
                return _QualityRow(False, verdict.decode(), details)
        return _QualityRow()

    def _decoded(self, number: int, row: _QualityRow) -> Quality | None:
        try:
            return decoded(row.verdict, row.details)
        except (zlib.error, ValueError):
            cause = f"recording {number}'s quality has changed"
            raise index.damaged(f"{self.name}/{INDEX}", cause) from None

    def _cached(self, kind: str, number: int, find: Callable[[Recording], bytes]) -> bytes:
        """What an earlier release did not store of a recording. It is worked out once."""
        query = """SELECT checksum, checksums FROM recordings JOIN arrays ON id = recording
                   WHERE id = ? ORDER BY name, start"""
        key = index.text_checksum(repr(list(self.query(query, (number,)))))
        if not (file := self.cache.folder / kind / key).exists():
            warn_once(f"{self.name} has no {kind} of its recordings, so it is read once for that.")
            file.parent.mkdir(parents=True, exist_ok=True)
            with locked(file.with_suffix(".lock")):  # one rank finds it while the others wait
                if not file.exists():
                    with atomic(file) as draft:
                        draft.write_bytes(find(self._recording(number, self.stored_info(number))))
        return file.read_bytes()

    def _read_with_eog(self, number: int, start: int, stop: int) -> Array:
        return np.vstack([self.read(number, start, stop, name) for name in ("signal", "eog")])

    def _read_or_restore(self, number: int, start: int, stop: int, row: Any) -> Array:
        try:
            return self._read_part(start, stop, row)
        except DamagedError as error:
            if self.restore(shard=Path(row[-3]).name, sha256=row[-1]):
                return self._read_part(start, stop, row)
            path = self.stored_info(number).path
            raise DamagedError(
                f"{error} To train without that recording, add --leave-out {shlex.quote(path)}."
            ) from None

    def _read_part(self, start: int, stop: int, row: Any) -> Array:
        """The (time, column) values that one segment holds of [start, stop)."""
        blocks, (n_columns, dtype) = _blocks(start, stop, row), row[2:4]
        content = np.empty(blocks.length, np.uint8)
        complete = self.files.read_into(content.data, blocks.shard, blocks.offset)
        if not complete or index.checksums(content.data) != blocks.checksums:
            raise index.damaged(
                f"{self.name}/{blocks.shard[0]}",
                "a checksum has changed" if complete else "it is truncated",
            )
        return content[blocks.wanted].view(dtype).reshape(-1, n_columns)

    def _connection(self) -> sqlite3.Connection:
        """SQLite connections must not cross a fork, so each process has its own."""
        if os.getpid() not in self._connections:
            self._connections[os.getpid()] = index.connect(self._index)
        return self._connections[os.getpid()]
