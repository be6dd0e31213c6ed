"""Entries to a store: workers read and preprocess them, and one writer appends them in order.

The shards so depend on the entries alone, never on the number of workers or on interruptions.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

import xxhash

from neurofm.data.io.entry import Entry
from neurofm.data.scan import scan
from neurofm.data.store.index import DRAFT, INDEX
from neurofm.data.store.locations import Folder
from neurofm.data.store.writer import Packed, StoreWriter, open_writer, write_segments
from neurofm.errors import DamagedError, FetchError, InputError
from neurofm.files import TEMPORARY, exclusive, remove
from neurofm.outputs import Outputs
from neurofm.parallel import one_blas_thread, parallel_map
from neurofm.preprocessing.cleaning import preprocess
from neurofm.signal.quality import Tally
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import CUT_SHORT, Origin, Recording

SHARD_MB = 256
SCRATCH, _REPLACEMENT = f"{TEMPORARY}scratch-", f"{TEMPORARY}replacement"
STORE = Outputs("prepare", ("shard-*.tar", f"{DRAFT}-journal", DRAFT, INDEX))


@dataclass(frozen=True)
class Packing:
    """How entries become shards."""

    recipe: Recipe
    dtype: str = "float32"
    shard_mb: float = SHARD_MB
    workers: int = 1
    strict: bool = False
    keep_faults: bool = False


@dataclass
class BuildSummary:
    """What one call added."""

    added: int = 0
    already_stored: int = 0
    skipped: dict[str, str] = field(default_factory=dict)  # path to reason
    copies: list[str] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)  # to the number of recordings
    quality: Tally = field(default_factory=Tally)


def build_store(
    entries: Sequence[Entry],
    folder: Path,
    packing: Packing,
    others: Mapping[str, str] | None = None,
    *,
    overwrite: bool = False,
) -> BuildSummary:
    """Add to the store in `folder` the entries that it lacks, or replace it by one of `entries`.

    Args:
        others: The source's files that are no recordings, each with the reason, to list.
    """
    if not entries:
        raise InputError("The source holds no recording.")
    extend = partial(_extend, entries, packing=packing, others=others or {})
    with exclusive(folder, STORE.command):
        STORE.refuse_foreign(folder)
        if not overwrite and not _is_started(folder) and any(folder.glob("shard-*.tar")):
            raise InputError(
                f"{folder} holds shards but no index. Pass --overwrite, or change --out."
            )
        with STORE.listing(folder):
            if overwrite and (folder / INDEX).exists():
                return _replace(extend, folder)
            if overwrite:
                STORE.remove(folder)
            return extend(folder)


def _replace(extend: Callable[[Path], BuildSummary], folder: Path) -> BuildSummary:
    """The old store stays whole until the new one is."""
    new = folder / _REPLACEMENT
    remove(new)
    new.mkdir()
    try:
        outcome = extend(new)
    except BaseException:
        remove(new)
        raise
    STORE.remove(folder)
    for path in [*new.glob("shard-*.tar"), new / INDEX]:
        path.rename(folder / path.name)
    remove(new)
    return outcome


def _is_started(folder: Path) -> bool:
    return (folder / INDEX).exists() or (folder / DRAFT).exists()


def _extend(
    entries: Sequence[Entry], folder: Path, packing: Packing, others: Mapping[str, str]
) -> BuildSummary:
    for stale in folder.glob(f"{SCRATCH}*"):
        remove(stale)
    limit = int(packing.shard_mb * 2**20)
    with (
        tempfile.TemporaryDirectory("", SCRATCH, folder, ignore_cleanup_errors=True) as scratch,
        open_writer(folder, Path(scratch), packing.recipe, packing.dtype, limit) as writer,
    ):
        for name, size in writer.shards():
            Folder(folder).check(name, size)
        new = _not_yet_stored(entries, writer)
        outcome = BuildSummary(already_stored=len(entries) - len(new))
        pack = partial(_pack, packing=packing, scratch=Path(scratch))
        results = parallel_map(pack, new, packing.workers, "Sharding")
        for entry, result in zip(new, results, strict=True):
            if isinstance(result, str):
                if packing.strict:
                    raise InputError(f"Cannot use {entry.origin.path}: {result}.")
                writer.skip(entry.origin, result)
                outcome.skipped[entry.origin.path] = result
            else:
                writer.add(entry.origin, *result)
                outcome.added += len(result[1])
                outcome.notes.update(note for each in result[1] for note in each.info.notes)
                for each in result[1]:
                    outcome.quality.add(each.quality)
        writer.pass_over(entries[0].origin.dataset, others)
        outcome.copies = writer.copies() if outcome.added else []
        if not outcome.added and not outcome.already_stored:
            path, reason = next(iter(outcome.skipped.items()))
            rest = f" The other {len(new) - 1} cannot be used either." if len(new) > 1 else ""
            raise InputError(f"Cannot use {path}: {reason}.{rest}")
    return outcome


def _not_yet_stored(entries: Sequence[Entry], writer: StoreWriter) -> list[Entry]:
    """A corpus's file is recognised even if the source was then a folder above or below."""
    stored = defaultdict(list)
    for dataset, path, stamp in writer.stored_inputs():
        stored[dataset, PurePosixPath(path).name].append((path, stamp))
    new = []
    for entry in entries:
        mine = entry.origin.path
        namesakes = stored.get((entry.origin.dataset, PurePosixPath(mine).name), [])
        same = {path: stamp for path, stamp in namesakes if same_tail(path, mine)}
        if same and entry.stamp() in same.values():
            continue
        if mine in same:
            raise InputError(
                f"{mine}, or what the source says of it, has changed since it was stored. Pass "
                "--overwrite to make the store anew, or --name to add it as another data set."
            )
        new.append(entry)
    return new


def same_tail(a: str, b: str) -> bool:
    """Whether one path is the other with more folders in front, or the same."""
    return f"/{a}".endswith(f"/{b}") or f"/{b}".endswith(f"/{a}")


def _pack(entry: Entry, packing: Packing, scratch: Path) -> tuple[str, list[Packed]] | str:
    """The entry's stamp and recordings, or the reason why it cannot be used."""
    origin, packed = entry.origin, []
    key = entry_key(origin)
    try:
        with one_blas_thread():
            for number, recording in enumerate(entry.open(origin)):
                if packing.strict and CUT_SHORT in recording.info.notes:
                    raise InputError("it is truncated in its last record; copy it again")
                raw = scanned(recording)
                is_applied = not (packing.recipe.is_raw or packing.keep_faults)
                ready = preprocess(without_faults(raw) if is_applied else raw, packing.recipe)
                segments = write_segments(
                    ready, f"{key}_{number:03d}", packing.recipe, packing.dtype, scratch
                )
                packed.append(Packed(ready.info, segments, raw.marks, raw.quality, is_applied))
    except (DamagedError, FetchError, OSError):  # the store, network or disk is at fault
        raise
    except Exception as error:  # one odd file among 70,000 must not end the run
        for path in scratch.glob(f"{key}_*"):
            path.unlink()
        known = isinstance(error, InputError)
        return str(error).rstrip(".") if known else f"reading it failed with {error!r}"
    return (entry.stamp(), packed) if packed else "it holds no recording"


def entry_key(origin: Origin) -> str:
    """Starts the names of an entry's members in the tars."""
    return xxhash.xxh3_128_hexdigest(f"{origin.dataset}\0{origin.path}".encode())[:20]


def scanned(recording: Recording) -> Recording:
    """A recording after the scan, unless it comes from another store."""
    recording = recording.cached()
    return recording if recording.info.fingerprint else scan(recording)


def without_faults(raw: Recording) -> Recording:
    """A raw recording as a recipe takes it. No bad channel or stretch reaches the rest of it.

    One that has no sound stretch stays whole. Nothing is drawn from it, but it can be looked at.
    """
    if raw.quality is None:
        return raw
    info = raw.screened().info
    spans = raw.quality.sound_spans(info.spans, info.sfreq) or info.spans
    return replace(raw, info=info.replace(spans=spans))
