"""Choosing recordings."""

import hashlib
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from neurofm.data.people import people_of
from neurofm.data.store.locations import is_url
from neurofm.data.store.reader import Store
from neurofm.errors import InputError, joined, suggestion
from neurofm.signal import Array
from neurofm.signal.quality import Quality
from neurofm.signal.recording import Origin, Recording, RecordingInfo

log = logging.getLogger(__name__)

Locations = str | Path | Sequence[str | Path]

_TEST = re.compile(
    r"(test(ing)?|eval(uation)?|h[eo]ld[-_ ]?out)([-_ ]?set|[-_ ]?\d+)?", re.IGNORECASE
)
_VALIDATION = re.compile(
    r"(val|valid|validation|dev|development)([-_ ]?set|[-_ ]?\d+)?", re.IGNORECASE
)
T = TypeVar("T")


class StoredRecording(NamedTuple):
    """A stored recording, with what it takes to choose it."""

    store: Store
    number: int
    corpus: str
    dataset: str
    subject: str
    split: str | None
    fingerprint: str
    person: str | None = None  # as a manifest names them

    @property
    def identity(self) -> tuple[str | None, ...]:
        """All but where it lies, and so the same in a store that was derived from its own."""
        return self.corpus, self.dataset, self.subject, self.split, self.fingerprint, self.person

    def info(self) -> RecordingInfo:
        return self.store.info(self.number)

    def recording(self) -> Recording:
        return self.store.recording(self.number)

    def quality(self) -> Quality | None:
        return self.store.quality(self.number)

    def marks(self) -> Array:
        return self.store.marks(self.number)

    def digest(self) -> str:
        """A hash of its description and samples. Unlike the fingerprint, it minds their order."""
        query = "SELECT checksums FROM arrays WHERE recording = ? ORDER BY name, start"
        sums = b"".join(each for (each,) in self.store.query(query, (self.number,)))
        return hashlib.sha256(self.info().model_dump_json().encode() + sums).hexdigest()


def select(
    stores: Sequence[Store], subjects: Sequence[str] | None = None, split: str | None = None
) -> list[StoredRecording]:
    """The stored recordings of these subjects and this split. None means all."""
    folders = [store.name if is_url(store.name) else Path(store.name).resolve() for store in stores]
    if not folders or len(set(folders)) < len(folders):
        raise InputError(f"--data must name each folder once, but names: {joined(folders)}.")
    query = """SELECT id, corpus, dataset, subject, split, fingerprint,
                      json_extract(info, '$.meta.person')
               FROM recordings WHERE id <= ? ORDER BY id"""
    items = [
        StoredRecording(store, *row)
        for store in stores
        for row in store.query(query, (store.last_recording,))
    ]
    return choose(items, lambda item: item, subjects, split)


def choose(
    things: list[T],
    who: Callable[[T], StoredRecording | Origin],
    subjects: Sequence[str] | None,
    split: str | None,
) -> list[T]:
    """Filter by split and subject, and refuse one that nothing has."""
    if split is not None:
        check_known("split", [split], (who(thing).split for thing in things))
        things = [thing for thing in things if who(thing).split == split]
    if subjects is not None:
        check_known("subject", subjects, (who(thing).subject for thing in things))
        wanted = set(subjects)
        things = [thing for thing in things if who(thing).subject in wanted]
    return things


def check_known(kind: str, names: Iterable[str], known: Iterable[str | None]) -> None:
    options = {name for name in known if name is not None}
    for name in names:
        if name not in options:
            hint = suggestion(name, options) if options else f"It has no {kind} at all."
            raise InputError(f"The data has no {kind} '{name}'. {hint}")


def for_training(
    stores: Sequence[Store], subjects: Sequence[str] | None, split: str | None
) -> list[StoredRecording]:
    """As `select`, but a test split is left out unless `split` names it."""
    items = select(stores, subjects, split)
    kept = [item for item in items if split or not is_test(item.split)]
    if not kept:
        raise InputError(
            f"All of the data is in the {items[0].split} split. To train on it, pass --split."
        )
    if len(kept) < len(items):
        log.info("Leaving out the %d recordings of the test split.", len(items) - len(kept))
    if not split:
        warn_of_unknown_splits(item.split for item in kept)
    return kept


def for_testing(
    stores: Sequence[Store], subjects: Sequence[str] | None, split: str | None
) -> list[StoredRecording]:
    """As `select`, but a data set that has a test split gives only that, unless more is named."""
    items = select(stores, subjects, split)
    have = set() if split or subjects else {item.dataset for item in items if is_test(item.split)}
    return [item for item in items if is_test(item.split) or item.dataset not in have]


def containing(items: Sequence[StoredRecording], text: str) -> StoredRecording:
    """The first recording whose path holds `text`."""
    if (item := next((item for item in items if text in item.info().path), None)) is None:
        raise InputError(f"No recording's path holds '{text}'. `inspect --json` lists the paths.")
    return item


def is_test(split: object) -> bool:
    return bool(_TEST.fullmatch(str(split)))


def is_validation(split: object) -> bool:
    return bool(_VALIDATION.fullmatch(str(split)))


def warn_of_unknown_splits(trained_on: Iterable[object]) -> None:
    names = sorted({name for name in trained_on if isinstance(name, str)})
    if odd := [n for n in names if not (n.lower().startswith("train") or is_validation(n))]:
        log.warning(
            "Training on the split %s. To keep one out, name it test or validation.", joined(odd)
        )


def left_out(items: Sequence[StoredRecording], paths: Sequence[str]) -> list[StoredRecording]:
    """The recordings with these paths, which is how an error names a damaged one."""
    found = []
    for path in paths:
        places = {(store, n) for store in {i.store for i in items} for n in store.numbers_of(path)}
        if not (own := [item for item in items if (item.store, item.number) in places]):
            raise InputError(
                f"--leave-out names {path}, which is not among the recordings to train on. "
                "`inspect --json` lists their paths."
            )
        found += own
    if found:
        log.info("Leaving out %d recordings: %s.", len(found), joined(paths))
    return found


def without_test_subjects(
    items: list[StoredRecording], stores: Sequence[Store]
) -> list[StoredRecording]:
    """Leave out the people that `stores` hold for testing.

    They are those of a store's test split, or everyone in a store that has no such split.
    """
    held: list[StoredRecording] = []
    for store in stores:
        everyone = select([store])
        held += [item for item in everyone if is_test(item.split)] or everyone
    kept = without_people(items, held)
    if not kept:
        raise InputError("--exclude leaves no recording to train on.")
    if stores:
        log.info("--exclude leaves out %d of %d recordings.", len(items) - len(kept), len(items))
    return kept


def warn_of_test_subjects(items: list[StoredRecording], stores: Sequence[Store]) -> None:
    """One store may train on people whom another tests, as TUEG does on TUAB's."""
    for store in stores:
        held = [item for item in select([store]) if is_test(item.split)]
        others = [item for item in items if item.store is not store]
        if count := len(others) - len(without_people(others, held)):
            log.warning(
                "%d training recordings are of people in the test split of %s. To score the model "
                "on that split, also give it to --exclude.",
                count,
                store.name,
            )


def without_people(
    items: list[StoredRecording], others: Sequence[StoredRecording]
) -> list[StoredRecording]:
    """Leave out whoever is among `others`, by their id or by the content of any recording."""
    people = people_of([*items, *others])
    excluded = set(people[len(items) :])
    return [item for item, person in zip(items, people, strict=False) if person not in excluded]


def content_digest(items: Sequence[StoredRecording]) -> str:
    """A hash of the chosen recordings and how they are stored, wherever their stores lie."""
    stores = {store: store.digest() for store in {item.store for item in items}}
    names = (f"{stores[item.store]}/{item.number}" for item in items)
    return hashlib.sha256(" ".join(names).encode()).hexdigest()


def chosen_recordings(
    data: Locations | Sequence[StoredRecording],
    subjects: str | Sequence[str] | None,
    split: str | None,
    *,
    keep_faults: bool = False,
) -> list[StoredRecording]:
    """Those that a data set asks for. By default, all that are in no test or validation split."""
    given: list[Any] = [data] if isinstance(data, str | Path) else list(data)
    if given and isinstance(given[0], StoredRecording):  # they are chosen already
        return given
    stores = [Store(each, keep_faults=keep_faults) for each in given]
    if subjects is not None or split:
        named = [subjects] if isinstance(subjects, str) else subjects
        return select(stores, None if named is None else [str(each) for each in named], split)
    items = for_training(stores, None, None)
    kept = [item for item in items if not is_validation(item.split)] or items
    if len(kept) < len(items):
        log.info("Leaving out the %d recordings of the validation split.", len(items) - len(kept))
    return kept
