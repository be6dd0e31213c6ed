"""Stores with a recipe applied, made from raw ones and cached."""

import hashlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from neurofm.config.imports import source_digest
from neurofm.config.settings import import_paths
from neurofm.data.io.entry import Entry
from neurofm.data.selection import StoredRecording, select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.index import DRAFT, INDEX
from neurofm.data.store.reader import Store
from neurofm.data.store.repair import rebuild_shard
from neurofm.errors import DamagedError, InputError
from neurofm.files import locked
from neurofm.parallel import worthwhile_workers
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Origin, Recording
from neurofm.signal.spatial import is_estimation

log = logging.getLogger(__name__)

_REVISION = 4  # raise it when a recipe's output changes, so that no stale cache is used


class DerivedStore(Store):
    """A cached store with a recipe applied. A shard that is lost or damaged is made again."""

    def __init__(self, folder: Path, entries: Sequence[Entry], keep_faults: bool) -> None:
        super().__init__(folder, keep_faults=keep_faults)
        self._entries = entries

    def check_sizes(self, numbers: Collection[int] | None = None) -> None:
        for name, size, sha256 in self.shards():
            if not (path := Path(self.name, name)).exists() or path.stat().st_size != size:
                self.restore(name, sha256)

    def restore(self, shard: str, sha256: str) -> bool:
        with locked(Path(self.name).with_suffix(".lock")):
            if rebuild_shard(self, shard, sha256, self._entries):
                log.info("Rebuilt the cached %s/%s.", self.name, shard)
        return True


def with_recipe(
    items: Sequence[StoredRecording],
    recipe: Recipe,
    cache: Path,
    workers: int | None,
    left_out: Sequence[StoredRecording] = (),
) -> list[StoredRecording]:
    """The same recordings, from stores that have this recipe applied. `left_out` is never read."""
    stores = list(dict.fromkeys(item.store for item in items))
    for store in stores:
        if store.recipe != recipe and not store.recipe.is_raw:
            raise InputError(
                f"{store.name} was made with another recipe than the model's "
                f"({store.recipe.difference(recipe)}). Prepare the source again with --recipe raw."
            )
        store.check_sizes({item.number for item in items if item.store is store})
    found = []
    for store in stores:
        mine = sorted((item for item in items if item.store is store), key=lambda i: i.number)
        if store.recipe != recipe:
            unread = {item.number for item in left_out if item.store is store}
            ready = _derive(store, recipe, cache, workers, unread)
            chosen = {item.identity for item in mine}
            mine = [item for item in select([ready]) if item.identity in chosen]
        found += mine
    return found


def _derive(
    store: Store, recipe: Recipe, cache: Path, workers: int | None, unread: set[int]
) -> Store:
    """The whole store is derived, so that one copy serves any choice of subjects."""
    key = f"{_REVISION}{store.digest()}{recipe.model_dump_json()}{sorted(unread) or ''}"
    key += "with faults" * store.keep_faults
    key += "".join(map(source_digest, sorted(import_paths(recipe.model_dump(mode="json")))))
    if recipe.steps:  # one of the package's own may have been edited too
        key += source_digest("neurofm.preprocessing.steps", whole=False)
    folder, entries = cache / hashlib.sha256(key.encode()).hexdigest()[:16], _entries(store, unread)
    cache.mkdir(parents=True, exist_ok=True)
    with locked(folder.with_suffix(".lock")):  # one rank builds it while the others wait
        if not (folder / INDEX).exists():
            log.info("Applying the model's recipe to %s, cached in %s.", store.name, folder)
            packing = Packing(recipe, workers=workers or worthwhile_workers(store.n_bytes()))
            resumable = (folder / DRAFT).exists()  # a cleaned cache may hold shards and no index
            try:
                outcome = build_store(entries, folder, packing, overwrite=not resumable)
            except DamagedError as error:
                if not str(error).startswith(str(folder)):
                    raise
                outcome = build_store(entries, folder, packing, overwrite=True)  # a part is lost
            for note, count in outcome.notes.most_common():
                if not is_estimation(note):  # those are told at the start of each run
                    log.info("In %d of the recordings: %s.", count, note)
    derived = DerivedStore(folder, entries, store.keep_faults)
    for skipped in derived.skipped():
        log.warning("Left out %(path)s: %(reason)s.", skipped)
    derived.check_sizes()
    return derived


def _entries(store: Store, unread: set[int]) -> list[Entry]:
    """An entry for each of the store's inputs, which may have given several recordings."""
    numbers: dict[tuple[str, str, str, str], list[int]] = {}
    query = "SELECT id, json_extract(info, '$.path'), corpus, dataset, subject FROM recordings"
    for number, path, corpus, dataset, subject in store.query(query):
        if number <= store.last_recording and number not in unread:
            numbers.setdefault((path, corpus, dataset, subject), []).append(number)
    return [
        Entry(
            Origin(path=path, corpus=corpus, dataset=dataset, subject=subject),
            partial(_open, store, members),
        )
        for (path, corpus, dataset, subject), members in numbers.items()
    ]


def _open(store: Store, numbers: list[int], _: Origin) -> list[Recording]:
    return [replace(store.recording(number), marks=store.marks(number)) for number in numbers]
