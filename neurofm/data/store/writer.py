"""Appends recordings to a store, so that a kill at any moment loses only the open shard.

A draft of the index is committed after each finished shard, and becomes the index at the end.
Resuming and adding to a finished store are so the same thing: go on from what the draft holds.
"""

import hashlib
import json
import shutil
import sqlite3
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from neurofm.data.recording import Origin, RecordingInfo
from neurofm.data.store.index import (
    DRAFT,
    INDEX,
    SCHEMA,
    VERSION,
    connect,
    read_header,
    text_checksum,
)
from neurofm.data.store.segments import Segment
from neurofm.errors import InputError
from neurofm.files import atomic, publish, remove
from neurofm.signal.recipe import Recipe

Packed = tuple[RecordingInfo, list[Segment]]


class _OpenShard:
    def __init__(self, number: int, scratch: Path) -> None:
        self.number, self.name = number, f"shard-{number:06d}.tar"
        self.draft = scratch / f"{self.name}.partial"
        self.size, self.digest = 0, hashlib.sha256()

    def append(self, content: bytes) -> None:
        with self.draft.open("ab") as file:
            file.write(content)
        self.digest.update(content)
        self.size += len(content)


class StoreWriter:
    """Use through `open_writer`."""

    def __init__(self, folder: Path, index: sqlite3.Connection, scratch: Path, limit: int) -> None:
        self._folder, self._index, self._scratch, self._limit = folder, index, scratch, limit
        self._shard = _OpenShard(self.count("shards"), scratch)

    def count(self, table: str) -> int:
        return self._index.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    def stored_inputs(self) -> list[tuple[str, str, str, str]]:
        """The dataset, path, subject and stamp of each entry that the store holds."""
        query = "SELECT dataset, path, subject, stamp FROM inputs WHERE skipped IS NULL"
        return self._index.execute(query).fetchall()

    def shards(self) -> list[tuple[str, int]]:
        """Each finished shard's name and size."""
        return self._index.execute("SELECT name, bytes FROM shards").fetchall()

    def copies(self) -> list[str]:
        """For each signal that is stored more than once, its paths."""
        query = """SELECT group_concat(json_extract(info, '$.path'), ' = ') FROM recordings
                   GROUP BY fingerprint HAVING count(*) > 1"""
        return [paths for (paths,) in self._index.execute(query)]

    def skip(self, origin: Origin, reason: str) -> None:
        """Record why an entry is not stored."""
        self._note_input(origin, None, reason)

    def add(self, origin: Origin, stamp: str, recordings: Sequence[Packed]) -> None:
        """Append an entry's recordings."""
        first_shard = self._shard.number
        for info, segments in recordings:
            spans = json.dumps(info.spans)
            keys = (info.corpus, info.dataset, info.subject, info.split, info.fingerprint, spans)
            text = info.model_dump_json()
            number = self._insert("recordings", None, *keys, text, text_checksum(text))
            for segment in segments:
                self._append(number, segment)
        self._note_input(origin, stamp, None)
        # A commit must fall between entries, even if a long one has just begun a new shard.
        if self._shard.size >= self._limit or self._shard.number > first_shard:
            self.commit()

    def commit(self) -> None:
        """Make all that was added survive a kill."""
        self._finish_shard()
        self._index.commit()

    def _append(self, recording: int | None, segment: Segment) -> None:
        if self._shard.size >= self._limit:
            self._finish_shard()
        shard = self._shard
        for *shape, offset, checksums in segment.arrays:
            self._insert("arrays", recording, *shape, shard.number, shard.size + offset, checksums)
        with segment.file.open("rb") as file:
            while content := file.read(2**22):
                shard.append(content)
        segment.file.unlink()

    def _finish_shard(self) -> None:
        if (shard := self._shard).size:
            shard.append(bytes(2 * tarfile.BLOCKSIZE))
            publish(shard.draft, self._folder / shard.name)
            self._insert("shards", shard.number, shard.name, shard.size, shard.digest.hexdigest())
            self._shard = _OpenShard(shard.number + 1, self._scratch)

    def _note_input(self, origin: Origin, stamp: str | None, reason: str | None) -> None:
        self._insert("inputs", origin.dataset, origin.path, origin.subject, stamp, reason)

    def _insert(self, table: str, *values: object) -> int | None:
        slots = ", ".join("?" * len(values))
        return self._index.execute(f"REPLACE INTO {table} VALUES ({slots})", values).lastrowid


@contextmanager
def open_writer(
    folder: Path, scratch: Path, recipe: Recipe, dtype: str, shard_bytes: int
) -> Iterator[StoreWriter]:
    """Start, resume or extend the store in `folder`. It gets its index if the block ends well."""
    draft, index = folder / DRAFT, folder / INDEX
    try:
        _start_draft(draft, index, recipe, dtype)
        with closing(connect(draft, write=True)) as connection:
            writer = StoreWriter(folder, connection, scratch, shard_bytes)
            shards_before = _count_shards(index)
            try:
                yield writer
                writer.commit()
                if connection.total_changes or writer.count("shards") > shards_before:
                    with atomic(index) as fresh:  # it keeps no trace of past interruptions
                        connection.execute("VACUUM INTO ?", (str(fresh),))
            except BaseException:
                connection.rollback()
                if writer.count("shards") == shards_before:  # there is nothing to resume from
                    remove(draft)
                raise
    except sqlite3.OperationalError as error:
        raise InputError(f"Cannot write {draft}: {error}. Free some space, and rerun.") from None
    remove(draft)


def _start_draft(draft: Path, index: Path, recipe: Recipe, dtype: str) -> None:
    for existing in (path for path in (draft, index) if path.exists()):
        with closing(connect(existing, write=existing == draft)) as connection:
            _check_settings(existing.parent, *read_header(connection, existing), recipe, dtype)
    if draft.exists():
        return
    remove(draft.with_name(f"{DRAFT}-journal"))
    with atomic(draft) as new:
        if index.exists():
            shutil.copyfile(index, new)
            return
        with closing(connect(new, write=True)) as connection, connection:
            connection.executescript(f"PRAGMA journal_mode = OFF; {SCHEMA}")
            header = (VERSION, recipe.model_dump_json(), dtype)
            connection.execute("INSERT INTO store VALUES (?, ?, ?)", header)


def _check_settings(
    folder: Path, stored: str, stored_dtype: str, recipe: Recipe, dtype: str
) -> None:
    difference = Recipe.model_validate_json(stored).difference(recipe)
    if difference or stored_dtype != dtype:
        raise InputError(
            f"{folder} holds shards made with another recipe "
            f"({difference or f'dtype: {stored_dtype}, not {dtype}'}). "
            "Choose another --out, or pass --overwrite."
        )


def _count_shards(index: Path) -> int:
    if not index.exists():
        return 0
    with closing(connect(index)) as connection:
        return connection.execute("SELECT count(*) FROM shards").fetchone()[0]
