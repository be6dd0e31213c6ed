"""Appends recordings to a store, so that a kill at any moment loses only the open shard.

A recording is written as segments, each one a WebDataset sample. A draft of the index is committed
after each finished shard, and becomes the index at the end. Resuming and adding to a finished
store are so the same thing: go on from what the draft holds.
"""

import hashlib
import io
import json
import shutil
import sqlite3
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from neurofm.data.store.index import (
    DRAFT,
    INDEX,
    OPTIONAL_TABLES,
    SCHEMA,
    VERSION,
    checksums,
    connect,
    read_header,
    text_checksum,
)
from neurofm.data.store.quality import encoded
from neurofm.errors import InputError
from neurofm.files import atomic, publish, remove
from neurofm.signal import Array
from neurofm.signal.quality import Quality
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Origin, Recording, RecordingInfo

_SUFFIXES = {"signal": "npy", "eog": "eog.npy", "codes": "codes.npy"}


class StoredArray(NamedTuple):
    """Where a time-major array lies in its segment."""

    name: str
    start: int
    n_samples: int
    n_columns: int
    dtype: str
    offset: int
    checksums: bytes


@dataclass(frozen=True)
class Segment:
    """Tar members in a temporary file, ready to be appended to a shard."""

    file: Path
    arrays: list[StoredArray]


def write_segments(
    recording: Recording, key: str, recipe: Recipe, dtype: str, folder: Path
) -> list[Segment]:
    """Write each block of a recording to its own file in `folder`."""
    info, segments = recording.info, []
    for number, (start, block) in enumerate(recording.blocks()):
        block = _finite(block, start, info, dtype)
        arrays = {"signal": block[: len(info.channels)], "eog": block[len(info.channels) :]}
        if recording.codes is not None and start == 0:
            arrays["codes"] = recording.codes.astype(np.float32)
        name = f"{key}_{number:05d}"
        with (folder / name).open("wb") as file:
            _write_member(
                file, f"{name}.json", _describe(info, recipe, start, start + block.shape[1])
            )
            stored = [
                _write_array(file, name, kind, start, array)
                for kind, array in arrays.items()
                if len(array)
            ]
        segments.append(Segment(folder / name, stored))
    return segments


def _finite(block: Array, start: int, info: RecordingInfo, dtype: str) -> Array:
    """The block in its stored type. Within the spans, a bad channel's gaps become zeros."""
    with np.errstate(over="ignore"):
        block = block.astype(dtype, copy=False)
    if np.isfinite(block).all():
        return block
    inside = np.zeros(block.shape[1], bool)
    for first, stop in info.spans:
        inside[max(0, first - start) : max(0, stop - start)] = True
    holes = ~np.isfinite(block) & inside
    for name, row in zip((*info.channels, *info.eog), holes, strict=True):
        if row.any() and name not in info.bads:
            raise InputError(
                f"{name} is not finite as {dtype} at {(start + row.argmax()) / info.sfreq:g} s; "
                "look for a huge value in the file near that time"
            )
    return np.where(holes, block.dtype.type(0), block)


def _describe(info: RecordingInfo, recipe: Recipe, start: int, stop: int) -> bytes:
    """All that a reader with no index needs: the recording's info, with this segment's events."""
    events = tuple(event for event in info.events if start <= event.onset < stop)
    facts = {
        "format_version": VERSION,
        "start": start,
        "unit": "z" if recipe.zscore else "uV" if info.modality == "eeg" else "none",
        "recipe": recipe.model_dump(mode="json", exclude_defaults=True),
    }
    return json.dumps(facts | info.replace(events=events).model_dump(mode="json")).encode()


def _write_array(file: BinaryIO, key: str, name: str, start: int, array: Array) -> StoredArray:
    values = np.ascontiguousarray(array.T, dtype=array.dtype.newbyteorder("<"))
    header, content = io.BytesIO(), values.data.cast("B")
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    offset = file.tell() + tarfile.BLOCKSIZE + header.tell()
    _write_member(file, f"{key}.{_SUFFIXES[name]}", header.getvalue(), content)
    n_samples, n_columns = values.shape
    return StoredArray(
        name, start, n_samples, n_columns, values.dtype.str, offset, checksums(content)
    )


def _write_member(file: BinaryIO, name: str, *parts: bytes | memoryview) -> None:
    member = tarfile.TarInfo(name)  # no time and no owner, so equal input gives equal bytes
    member.size = sum(len(part) for part in parts)
    file.write(member.tobuf(tarfile.USTAR_FORMAT))
    file.writelines(parts)
    file.write(bytes(-member.size % tarfile.BLOCKSIZE))


class Packed(NamedTuple):
    """A recording that is ready to be appended. `is_applied`: its recipe has heeded its quality."""

    info: RecordingInfo
    segments: list[Segment]
    marks: Array | None
    quality: Quality | None
    is_applied: bool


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
    """Appends recordings to shards and to the index. `open_writer` makes one."""

    def __init__(self, folder: Path, index: sqlite3.Connection, scratch: Path, limit: int) -> None:
        self._folder, self._index, self._scratch, self._limit = folder, index, scratch, limit
        self._shard = _OpenShard(self.count("shards"), scratch)

    def count(self, table: str) -> int:
        return self._index.execute(f"SELECT count(*) FROM {table}").fetchone()[0]

    def stored_inputs(self) -> list[tuple[str, str, str]]:
        """The dataset, path and stamp of each entry that the store holds."""
        query = "SELECT dataset, path, stamp FROM inputs WHERE skipped IS NULL"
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

    def pass_over(self, dataset: str, others: Mapping[str, str]) -> None:
        """List the files that are no recordings. They have no subject."""
        rows = ((dataset, path, reason) for path, reason in others.items())
        self._index.executemany("INSERT OR IGNORE INTO inputs VALUES (?, ?, '', NULL, ?)", rows)

    def add(self, origin: Origin, stamp: str, recordings: Sequence[Packed]) -> None:
        """Append an entry's recordings."""
        first_shard = self._shard.number
        for info, segments, marks, quality, is_applied in recordings:
            spans = json.dumps(info.spans)
            keys = (info.corpus, info.dataset, info.subject, info.split, info.fingerprint, spans)
            text = info.model_dump_json()
            number = self._insert("recordings", None, *keys, text, text_checksum(text))
            if marks is not None:
                self._insert("marks", number, marks.tobytes())
            self._insert("quality", number, is_applied, *encoded(quality))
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
        for *shape, offset, sums in segment.arrays:
            self._insert("arrays", recording, *shape, shard.number, shard.size + offset, sums)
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
            for table in OPTIONAL_TABLES:
                connection.execute(table)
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
            header = (VERSION, recipe.model_dump_json(exclude_defaults=True), dtype)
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
