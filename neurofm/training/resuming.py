"""Going on with a run: finding its data and weights as they were, and what may change."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from neurofm.checkpoints.checkpoint import STATE, Checkpoint
from neurofm.checkpoints.spec import ModelSpec, load_spec
from neurofm.config.settings import Spec
from neurofm.errors import InputError
from neurofm.migrate import changed_by_upgrading, is_of_version_1, kept_faults, rewind_uncounted
from neurofm.run_file import CONFIG, is_run_config, read_run_config

if TYPE_CHECKING:
    from neurofm.data.selection import StoredRecording
    from neurofm.data.store.reader import Store

log = logging.getLogger(__name__)


class Change(NamedTuple):
    """A setting that was changed in the middle of a run: a row of changes.csv."""

    step: int
    setting: str
    before: str
    after: str


def starting_model(
    spec: Spec, overrides: Mapping[str, Any], resumed: Path | None, trust_code: bool
) -> ModelSpec:
    """The model that a run starts from.

    Resumed by its own config.yaml, a run takes what it needs of its starting weights from its
    resume state. Those weights may since have been moved, or have trained on.
    """
    source = isinstance(spec, Mapping) and "checkpoint" not in overrides and spec.get("checkpoint")
    source = source if isinstance(source, str) else None
    if resumed and source and (resumed / STATE).exists() and is_run_config(resumed / CONFIG):
        from neurofm.checkpoints.resume_state import model_in, read_state

        state = read_state(resumed / STATE)
        began = read_run_config(resumed / CONFIG)["model"].get("checkpoint")
        if not is_of_version_1(state["neurofm"]) and source == began and isinstance(spec, Mapping):
            metadata, arrays = model_in(state, resumed / STATE)
            digest = json.loads(state["neurofm"]["identity"])["init"]
            own = Checkpoint(str(source), resumed / STATE, metadata, expected=digest, loaded=arrays)
            settings = {key: value for key, value in spec.items() if key != "checkpoint"}
            return ModelSpec(load_spec(settings, overrides).config, own)
    return load_spec(spec, overrides, trust_code=trust_code)


def rewind_stores(
    resumed: Path | None,
    stores: "Sequence[Store]",
    choose: "Callable[[], Sequence[StoredRecording]]",
) -> None:
    """Hide what was added to the stores since a run began. `choose` gives its recordings."""
    from neurofm.checkpoints.resume_state import read_state
    from neurofm.data.selection import content_digest

    if not resumed or not (resumed / STATE).exists():
        return
    stamp, now = read_state(resumed / STATE)["neurofm"], [store.n_shards for store in stores]
    for store, n_shards in zip(stores, stamp.get("shards", ()), strict=False):
        store.keep_first(min(n_shards, store.n_shards))
    if is_of_version_1(stamp):
        items, digest = choose(), json.loads(stamp["identity"])["data"]

        def is_as_it_was() -> bool:
            visible = [item for item in items if item.number <= item.store.last_recording]
            return content_digest(visible) == digest

        rewind_uncounted(stores, is_as_it_was)
    for store in (store for store, n in zip(stores, now, strict=True) if store.n_shards < n):
        log.warning("%s has grown. The run goes on with the recordings it began with.", store.name)


def began_keeping_faults(folder: Path) -> bool:
    """Whether a folder has a resume state, of a run that takes its recordings as they are."""
    from neurofm.checkpoints.resume_state import read_state

    return (folder / STATE).exists() and kept_faults(read_state(folder / STATE)["neurofm"])


def allowed_changes(
    folder: Path, step: int, stamp: Mapping[str, Any], identity: Mapping[str, Any]
) -> list[Change]:
    """A resumed run may be longer, have a lower rate, or leave recordings out. Refuse the rest."""
    before = {"leave_out": [], **json.loads(stamp["identity"])}
    now = {"leave_out": [], **json.loads(json.dumps(identity))}
    name = "finetuning" if "task" in now else "pretraining"
    old, new = before["model"].get(name, {}), now["model"].get(name, {})
    allowed = {"leave_out", *changed_by_upgrading(stamp, now)}
    if longer := _is_longer(old, new, step):
        allowed |= {f"model.{name}.steps", f"model.{name}.epochs"}
    if new.get("lr", 0) < old.get("lr", 0):
        allowed.add(f"model.{name}.lr")
    differences = list(_differences(before, now))
    if refused := [_in_words(*each) for each in differences if each[0] not in allowed]:
        raise InputError(
            f"The run in {folder} began with {'; '.join(refused)}. Resume it with no other flag "
            "than --out and --resume, or choose another --out."
        )
    if differences and stamp["done"] and not longer:
        raise InputError(
            f"The run in {folder} is finished, and began with {_in_words(*differences[0])}. To "
            "train it further, also give it more --steps."
        )
    return [Change(step, k.removeprefix("model."), str(a), str(b)) for k, a, b in differences]


def _is_longer(old: Mapping[str, Any], new: Mapping[str, Any], step: int) -> bool:
    """A run ends at its `steps` or its `epochs`, whichever comes first."""
    if old.get("epochs") and not new.get("epochs"):
        return bool(new["steps"] > step)
    lengths = [(old.get(key) or 0, new.get(key) or 0) for key in ("steps", "epochs")]
    same_kind = bool(old.get("epochs")) == bool(new.get("epochs"))
    return same_kind and all(a <= b for a, b in lengths) and any(a < b for a, b in lengths)


def _differences(before: Any, now: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Only the keys that `before` has, so that a later release may add settings."""
    if isinstance(before, dict) and isinstance(now, dict) and not key.endswith("options"):
        for name, value in before.items():
            yield from _differences(value, now.get(name), f"{key}.{name}".lstrip("."))
    elif _are_parallel_lists(before, now):
        if any(any(_differences(old, new, key)) for old, new in zip(before, now, strict=True)):
            yield key, before, now
    elif before != now:
        yield key, before, now


def _are_parallel_lists(before: Any, now: Any) -> bool:
    return isinstance(before, list) and isinstance(now, list) and len(before) == len(now)


def _in_words(key: str, before: Any, now: Any) -> str:
    hashed = {"data": "other data", "init": "other starting weights"}
    return hashed.get(key, f"{key}: {before}, not {now}")
