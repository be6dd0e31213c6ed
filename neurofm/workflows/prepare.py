import logging
import shlex
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import PositiveFloat, PositiveInt

from neurofm.config.settings import Spec, checked, import_paths
from neurofm.errors import InputError, joined
from neurofm.workflows.arguments import Names

log = logging.getLogger(__name__)

_MOST_LINES = 20


@checked
def prepare(
    source: str | Path,
    *,
    out: str | Path,
    name: str | None = None,
    recipe: Spec = "raw",
    subjects: Names | None = None,
    split: str | None = None,
    limit: PositiveInt | None = None,
    dtype: Literal["float32", "float16"] = "float32",
    shard_mb: PositiveFloat = 256,
    workers: PositiveInt = 1,
    strict: bool = False,
    keep_faults: bool = False,
    repair: bool = False,
    overwrite: bool = False,
) -> Path:
    """Turn recordings into shards.

    Run again, it finishes an interrupted store, or adds the files that a finished one lacks.

    Args:
        source: A recording, a manifest, moabb:NAME, or a folder. TUH, NMT, BIDS, PhysioNet and
            a folder with a manifest.csv are recognised.
        out: The folder for the shards.
        name: The data set's name in results. By default, the source's own.
        recipe: Preprocessing to apply now: a preset or a YAML file. Data for tasks stays raw.
        subjects: Only these subjects.
        split: Only this split, such as train.
        limit: Only the first so many files, or subjects of a MOABB data set.
        dtype: The stored type. float16 halves the size, and needs a recipe that z-scores.
        shard_mb: The size at which a shard is closed.
        workers: Processes that read and preprocess files.
        strict: Stop at a file that cannot be used, rather than skip it.
        keep_faults: Let the recipe take bad channels and faulty stretches as they are.
        repair: Add nothing, but check every shard, and rebuild those that are missing or damaged.
        overwrite: Replace the store in the folder, rather than add to it.

    Returns:
        The folder of shards.

    Example:
        >>> shards = neurofm.prepare("path/to/study", out="shards/first", limit=2)
    """
    from neurofm.data.io.sources import survey
    from neurofm.data.selection import choose
    from neurofm.data.store.build import Packing, build_store
    from neurofm.data.store.reader import Store
    from neurofm.data.store.repair import repair_store
    from neurofm.signal.recipe import load_recipe

    packing = Packing(load_recipe(recipe), dtype, shard_mb, workers, strict, keep_faults)
    if dtype == "float16" and not packing.recipe.zscore:
        raise InputError("float16 cannot hold microvolts well. Use it with a recipe that z-scores.")
    everything, others = survey(source)
    entries = everything
    aliases = {entry.alias: entry.origin.subject for entry in entries}
    subjects = subjects and [aliases.get(subject, subject) for subject in subjects]
    entries = choose(entries, lambda entry: entry.origin, subjects, split)[:limit]
    if name:
        entries = [replace(each, origin=each.origin.replace(dataset=name)) for each in entries]
    if repair:
        if overwrite:
            raise InputError("--repair and --overwrite exclude each other. Pass one of them.")
        stored = Store(out).recipe
        if import_paths(stored.model_dump(mode="json")) and stored != packing.recipe:
            raise InputError(
                f"{out} was made with steps of its own. To run them, give its --recipe."
            )
        log.info("Repaired: %s.", joined(repair_store(Path(out), entries)) or "nothing is damaged")
        return Path(out)
    outcome = build_store(entries, Path(out), packing, others, overwrite=overwrite)

    _warn([f"Skipped {path}: {reason}." for path, reason in outcome.skipped.items()])
    _warn(_note_lines(outcome.notes))
    for reason in dict.fromkeys(others.values()):
        paths = [path for path, why in others.items() if why == reason]
        level = logging.WARNING if "manifest" in reason else logging.INFO
        log.log(level, "Passed over %s: %s.", joined(paths, 5), reason)
    if copies := outcome.copies:
        log.warning("%d signals are stored more than once, such as %.300s.", len(copies), copies[0])
    log.info(
        "Added %d recordings to %s. Skipped: %d. Already stored: %d. Other files: %d.%s",
        outcome.added,
        out,
        len(outcome.skipped),
        outcome.already_stored,
        len(others),
        f" Not chosen: {n_unchosen}." if (n_unchosen := len(everything) - len(entries)) else "",
    )
    if outcome.quality.n_recordings:
        look = shlex.join(["neurofm", "check", str(out), "--out", "quality"])
        log.info("Quality: %s. To see more: %s", outcome.quality.in_words(), look)
    return Path(out)


def _note_lines(notes: Counter[str]) -> list[str]:
    return [f"In {count} of the recordings: {note}." for note, count in notes.most_common()]


def _warn(lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        log.warning("%s", line)
    if len(lines) > _MOST_LINES:
        log.warning("And %d more: see `neurofm inspect --json`.", len(lines) - _MOST_LINES)
