"""A suite: several tasks for one benchmark, each with its own data and settings."""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurofm.config.settings import Spec, describe, locate, presets, resolve
from neurofm.errors import InputError, suggestion

if TYPE_CHECKING:  # these take seconds to import
    from neurofm.data.selection import StoredRecording
    from neurofm.evaluation.candidates import Candidate
    from neurofm.evaluation.plan import Design
    from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)


def suite_entries(
    spec: Spec, folders: Sequence[str], settings: Collection[str]
) -> list[dict[str, Any]]:
    """The entries under `tasks`, with their data found.

    Args:
        folders: Stores, or folders that hold them, in which an entry's `data` is looked for first.
            Next it is looked for beside the suite's file, and then from the working folder.
        settings: The keys that an entry may have.
    """
    values, where = resolve("suite", spec), describe("suite", spec)
    listed = values.pop("tasks", None)
    if values or not isinstance(listed, list) or not listed:
        raise InputError(f"{where} must hold only `tasks:`, with a list under it.")
    is_preset = isinstance(spec, str) and spec in presets("suite")
    beside = [] if is_preset or isinstance(spec, Mapping) else [locate("suite", spec).parent]
    entries = []
    for number, given in enumerate(listed, start=1):
        if not isinstance(given, Mapping) or not (given.get("data") and given.get("task")):
            raise InputError(f"{where}: entry {number} needs `data` and `task`.")
        entry = {str(key).replace("-", "_"): value for key, value in given.items()}
        for key in sorted(entry.keys() - settings):
            raise InputError(
                f"{where}: entry {number} has no key '{key}'. {suggestion(key, settings)}"
            )
        names = entry["data"] if isinstance(entry["data"], list) else [entry["data"]]
        entry["data"] = [_found(str(name), [*map(Path, folders), *beside]) for name in names]
        if isinstance(task := entry["task"], str) and task not in presets("task"):
            entry["task"] = _found(task, beside)
        if is_preset and not all(Path(each).exists() for each in entry["data"]):
            log.warning("Leaving out task %d of %s: --data has no folder %s.", number, spec, *names)
        else:
            entries.append(entry)
    if not entries:
        raise InputError(f"None of the shards of {where} is here. Give --data their folder.")
    return entries


def failed_rows(
    items: Sequence["StoredRecording"],
    task: "Task",
    candidates: Mapping[str, "Candidate"],
    design: "Design",
    error: InputError,
) -> list[dict[str, Any]]:
    """The results of a task whose data gives no trials or no folds. They are of no subject."""
    log.warning("No model can run on %s: %s", task.name, error)
    setting = {
        "dataset": "+".join(dict.fromkeys(item.dataset for item in items)),
        "task": task.name,
        "protocol": design.protocols[0],
        "target_data": design.target_data[0],
    }
    nobody = {"subject": "", "session": "", "seed": 0, "subject_seen": False}
    outcome = {"metric": "score", "score": math.nan, "error": " ".join(str(error).split())}
    return [
        setting | nobody | outcome | {"model": name, "kind": each.kind}
        for name, each in candidates.items()
    ]


def _found(name: str, folders: Sequence[Path]) -> str:
    places = [*(each / name for each in folders), *(each for each in folders if each.name == name)]
    return str(next((each for each in places if each.exists()), name))
