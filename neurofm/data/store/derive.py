"""Stores with a recipe applied, made from raw ones and cached."""

import hashlib
import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from filelock import FileLock

from neurofm.data.entry import Entry
from neurofm.data.recording import Origin, Recording
from neurofm.data.selection import Item, select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.index import INDEX
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal.recipe import Recipe

log = logging.getLogger(__name__)

_REVISION = 1  # raise it when a recipe's output changes, so that no stale cache is used


def with_recipe(items: Sequence[Item], recipe: Recipe, cache: Path, workers: int) -> list[Item]:
    """The same recordings, from stores that have this recipe applied."""
    stores = list(dict.fromkeys(item.store for item in items))
    for store in stores:
        if store.recipe != recipe and not store.recipe.is_raw:
            raise InputError(
                f"{store.name} was made with another recipe than the model's "
                f"({store.recipe.difference(recipe)}). Prepare the source again with --recipe raw."
            )
        store.check_sizes()
    found = []
    for store in stores:
        chosen = {item[2:] for item in items if item.store is store}  # all but where it lies
        ready = store if store.recipe == recipe else _derive(store, recipe, cache, workers)
        found += [item for item in select([ready]) if item[2:] in chosen]
    return found


def _derive(store: Store, recipe: Recipe, cache: Path, workers: int) -> Store:
    """The whole store is derived, so that one copy serves any choice of subjects."""
    key = f"{_REVISION}{store.digest()}{recipe.model_dump_json()}"
    folder = cache / hashlib.sha256(key.encode()).hexdigest()[:16]
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):  # one rank builds it while the others wait
        if not (folder / INDEX).exists():
            log.info("Applying the model's recipe to %s, cached in %s.", store.name, folder)
            outcome = build_store(_entries(store), folder, Packing(recipe, workers=workers))
            for note, count in outcome.notes.most_common():
                log.info("In %d of the recordings: %s.", count, note)
    derived = Store(folder)
    for skipped in derived.skipped():
        log.warning("Left out %(path)s: %(reason)s.", skipped)
    derived.check_sizes()
    return derived


def _entries(store: Store) -> list[Entry]:
    """An entry for each of the store's inputs, which may have given several recordings."""
    numbers: dict[tuple[str, str, str, str], list[int]] = {}
    query = "SELECT id, json_extract(info, '$.path'), corpus, dataset, subject FROM recordings"
    for number, path, corpus, dataset, subject in store.query(query):
        numbers.setdefault((path, corpus, dataset, subject), []).append(number)
    return [
        Entry(
            Origin(path=path, corpus=corpus, dataset=dataset, subject=subject),
            partial(_open, store, members),
        )
        for (path, corpus, dataset, subject), members in numbers.items()
    ]


def _open(store: Store, numbers: list[int], _: Origin) -> list[Recording]:
    return [store.recording(number) for number in numbers]
