"""Rebuilding one damaged shard from its source.

Equal input gives equal bytes, so a rebuilt shard is kept only if it has the index's checksum. The
index never changes, and runs that use the store go on as if nothing had happened.
"""

import hashlib
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.store.build import SCRATCH, STORE, entry_key, same_tail, scanned, without_faults
from neurofm.data.store.reader import Store
from neurofm.data.store.writer import Segment, write_segments
from neurofm.errors import InputError
from neurofm.files import atomic, exclusive, file_digest
from neurofm.parallel import one_blas_thread, progress
from neurofm.preprocessing.cleaning import preprocess

_SEGMENTS = """
SELECT recording, start FROM arrays JOIN shards ON id = shard
WHERE shards.name = ? AND arrays.name = 'signal' ORDER BY offset
"""


def repair_store(folder: Path, entries: Sequence[Entry]) -> list[str]:
    """Check every shard, rebuild those that are missing or damaged, and give their names."""
    store, rebuilt = Store(folder), []
    with exclusive(folder, "prepare"):
        for name, size, sha256 in progress(store.shards(), desc="Verifying"):
            path = folder / name
            if path.exists() and path.stat().st_size != size:
                STORE.refuse_foreign(folder, [name])
            if rebuild_shard(store, name, sha256, entries):
                rebuilt.append(name)
    return rebuilt


def rebuild_shard(store: Store, shard: str, sha256: str, entries: Sequence[Entry]) -> bool:
    """Write a shard anew from the entries that its store was made of. False if it is sound."""
    path = Path(store.name, shard)
    if path.exists() and file_digest(path) == sha256:
        return False
    digest = hashlib.sha256()
    with atomic(path) as draft, draft.open("wb") as file:
        for content in _contents(store, shard, entries):
            file.write(content)
            digest.update(content)
        if digest.hexdigest() != sha256:
            raise InputError(
                f"Cannot repair {path}: its source no longer gives the same samples. Restore the "
                "shard from a copy, or prepare a new store."
            )
    return True


def _contents(store: Store, shard: str, entries: Sequence[Entry]) -> Iterator[bytes]:
    for number, rows in groupby(list(store.query(_SEGMENTS, (shard,))), key=lambda row: row[0]):
        starts = {start for _, start in rows}
        with tempfile.TemporaryDirectory("", SCRATCH, store.name) as scratch:
            for segment in _segments(store, number, entries, Path(scratch)):
                if segment.arrays[0].start in starts:
                    yield segment.file.read_bytes()
    yield bytes(2 * tarfile.BLOCKSIZE)


def _segments(store: Store, number: int, entries: Sequence[Entry], scratch: Path) -> list[Segment]:
    """One recording's samples from the source, with its description from the index."""
    info = store.stored_info(number)
    alike = [each for each in entries if same_tail(each.origin.path, info.path)]
    if not alike:
        raise InputError(f"Repairing {store.name} needs {info.path}, which is not in this source.")
    entry = max(alike, key=lambda e: (e.origin.path == info.path, e.origin.dataset == info.dataset))
    siblings = [
        n for n in store.numbers_of(info.path) if store.stored_info(n).dataset == info.dataset
    ]
    place = siblings.index(number)  # an entry may give several recordings
    with one_blas_thread():
        for recording in islice(entry.open(entry.origin), place, place + 1):
            raw = replace(scanned(recording), quality=store.applied_quality(number))
            again = replace(preprocess(without_faults(raw), store.recipe), info=info)
            key = f"{entry_key(info)}_{place:03d}"
            return write_segments(again, key, store.recipe, store.dtype, scratch)
    return []
