"""A large task's trials, filtered once and kept in the cache.

A file holds one recording's trials under one recipe, each as float32 and then its checksum. It is
named by a hash of all that decides them, so folds, seeds, models and later commands share it.
"""

import gc
import hashlib
import logging
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakSet

import numpy as np
import xxhash
from filelock import Timeout

from neurofm.config.imports import source_digest
from neurofm.config.settings import import_paths
from neurofm.data.selection import StoredRecording
from neurofm.data.store.locations import Cache
from neurofm.data.trials import Trials
from neurofm.errors import warn_once
from neurofm.files import TEMPORARY, atomic, draft_of, locked
from neurofm.parallel import one_blas_thread, parallel_map, worthwhile_workers
from neurofm.preprocessing.channels import trial_channels
from neurofm.preprocessing.input_spec import InputSpec, session_of
from neurofm.signal import Array

log = logging.getLogger(__name__)

_FOLDER, _SUFFIX = "trials", ".trials"
_OURS = re.compile(rf"({re.escape(TEMPORARY)})?([0-9a-f]{{32}}\{_SUFFIX})(\.partial)?")
_CHECKSUM_BYTES = 8
_LEFT_FREE = 2**31  # bytes of the disk, for a run's own files
_METHODS = ("neurofm.preprocessing", "neurofm.signal")  # a file is stale once their code changes
_SLOW = (
    "They are filtered at every read, which is slow. Raise --trainer.cache_gb, or name a larger "
    "disk in NEUROFM_CACHE."
)
_in_use: "WeakSet[TrialFile]" = WeakSet()


@dataclass(frozen=True, eq=False)
class TrialFile:
    """One recording's trials, and what it takes to make them.

    Attributes:
        starts: Each trial's first raw sample.
        lenient: Whether the recording's channels are screened as for a task of intervals.
        shape: A trial's rows and samples.
    """

    path: Path
    item: StoredRecording
    spec: InputSpec
    starts: Array
    lenient: bool
    shape: tuple[int, int]

    @property
    def trial_bytes(self) -> int:
        return 4 * math.prod(self.shape) + _CHECKSUM_BYTES

    @property
    def n_bytes(self) -> int:
        return len(self.starts) * self.trial_bytes

    def read(self, number: int) -> Array | None:
        """A trial, or None if the file has been evicted. A damaged one is made again."""
        if (trial := self._checked(number)) is None and self.path.exists():
            log.warning("The cached %s is damaged, and is made again.", self.path)
            with suppress(OSError):
                self.path.unlink()
            self.write()
            return self._checked(number)
        if trial is None:
            warn_once(
                f"Some of the task's trials have been removed from {self.path.parent}. {_SLOW}"
            )
        return trial

    def _checked(self, number: int) -> Array | None:
        content = np.empty(self.trial_bytes, np.uint8)
        try:
            with self.path.open("rb", buffering=0) as file:
                file.seek(number * self.trial_bytes)
                n_read = file.readinto(content.data)
        except OSError:
            return None
        values, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if n_read == len(content) and xxhash.xxh3_64_digest(values.data) == checksum.tobytes():
            return values.view(np.float32).reshape(self.shape)
        return None

    def write(self) -> None:
        """Make the file, unless another process has. With no room for it, there is none."""
        with suppress(OSError), locked(_lock_of(self.path)), one_blas_thread():
            if self.path.exists():
                return
            recording = self.item.recording().screened(lenient=self.lenient)
            preprocessor = self.spec.preprocessor(recording.info)
            with atomic(self.path) as draft, draft.open("wb") as file:
                for trial in preprocessor.trials(recording, self.starts, self.spec.n_times):
                    values = np.ascontiguousarray(trial, np.float32).tobytes()
                    file.write(values + xxhash.xxh3_64_digest(values))


def cached_trials(trials: Trials, spec: InputSpec, positions: Array) -> dict[int, TrialFile]:
    """The file of each of these recordings that the cache has room for, written if it is new."""
    own_code = sorted(import_paths(spec.recipe.model_dump(mode="json")))
    code = [source_digest(name, whole=name in own_code) for name in (*_METHODS, *own_code)]
    if not all(code):  # an edit to a step in a notebook could not be seen
        return {}
    onsets = trials.table.groupby("recording")["onset"]
    files = {n: _file(trials, spec, n, onsets.get_group(n).to_numpy(), code) for n in positions}
    _in_use.update(files.values())
    in_script = any(name.startswith("__main__") for name in own_code)  # no worker can import it
    for room in {each.item.store.cache for each in files.values()}:
        own = [each for each in files.values() if each.item.store.cache == room]
        _fill(own, room, in_this_process=in_script)
    return {position: each for position, each in files.items() if each.path.exists()}


def _file(
    trials: Trials, spec: InputSpec, position: int, onsets: Array, code: list[str]
) -> TrialFile:
    item, info = trials.items[position], trials.infos[position]
    recipe, lenient = spec.recipe_for(info), trials.task.kind.labels_intervals
    starts = onsets + trials.extent(info.sfreq)[0]
    cleaning = spec.cleaning_by_session.get(session_of(info), spec.cleaning)
    facts = (
        (code, item.digest(), item.store.keep_faults, lenient),
        (recipe.model_dump_json(), None if cleaning is None else np.asarray(cleaning).tobytes()),
        (starts.tolist(), spec.n_times, trials.window, spec.task.baseline),
    )
    name = hashlib.sha256(repr(facts).encode()).hexdigest()[:32] + _SUFFIX
    shape = len(trial_channels(info, recipe)) * len(recipe.bands), spec.n_times
    return TrialFile(item.store.cache.folder / _FOLDER / name, item, spec, starts, lenient, shape)


def _fill(files: Sequence[TrialFile], room: Cache, *, in_this_process: bool) -> None:
    """Write the files that are missing, as far as there is room.

    The least recently used trials make way, but none that this process still reads. One process
    fills the cache at a time, on all the CPUs, so that other ranks and jobs wait for it.
    """
    if not _missing(files):
        return
    folder = room.folder / _FOLDER
    with suppress(OSError):  # as on a disk that may only be read
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / f"{TEMPORARY}room.lock"):
            missing = _missing(files)
            sizes = np.cumsum([each.n_bytes for each in missing])
            free = _make_room(folder, sum(each.n_bytes for each in missing), room.limit)
            if fitting := missing[: np.searchsorted(sizes, free, side="right")]:
                log.info("Filtering the trials of %d recordings, into %s.", len(fitting), folder)
                workers = 1 if in_this_process else worthwhile_workers(sizes[len(fitting) - 1])
                list(parallel_map(TrialFile.write, fitting, int(workers), "Filtering trials"))
    if left := _missing(files):
        warn_once(
            f"The task's trials take {sum(each.n_bytes for each in files) / 2**30:.3g} GiB, and "
            f"{folder} has no room for those of {len(left)} of {len(files)} recordings. {_SLOW}"
        )


def _missing(files: Sequence[TrialFile]) -> list[TrialFile]:
    """The others are marked as just used."""
    for each in files:
        with suppress(OSError):
            os.utime(each.path)
    return [each for each in files if not each.path.exists()]


def _make_room(folder: Path, wanted: int, limit: float) -> float:
    """Evict files until `wanted` more bytes fit, or only those in use are left. Give the room."""
    files = sorted(_ages_and_sizes(folder))
    used = sum(size for _, size, _ in files)
    free = min(limit - used, shutil.disk_usage(folder).free - _LEFT_FREE)
    if free < wanted:
        gc.collect()  # a finished fit may still hold its trials
    in_use = {each.path for each in _in_use}
    for _, size, path in files:
        if free < wanted and path not in in_use:
            path.unlink(missing_ok=True)
            free += size
    return free


def _ages_and_sizes(folder: Path) -> Iterator[tuple[int, int, Path]]:
    """Of our own files, any of which may vanish meanwhile. A dead process's draft is removed."""
    for path in folder.iterdir():
        if not (named := _OURS.fullmatch(path.name)):
            continue
        with suppress(FileNotFoundError, Timeout):
            if path == draft_of(whole := folder / named[2]):
                with locked(_lock_of(whole), wait=False):
                    path.unlink()
            yield (facts := path.stat()).st_mtime_ns, facts.st_size, path


def _lock_of(path: Path) -> Path:
    return draft_of(path).with_suffix(".lock")
