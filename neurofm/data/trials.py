"""A task's trials in a set of recordings. They are found once, so every model gets the same."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from neurofm.data.io.tables import to_number
from neurofm.data.people import Person, people_of
from neurofm.data.selection import StoredRecording, check_known
from neurofm.data.tiling import by_overlap, over_intervals, over_recording
from neurofm.data.timeline import extents_of, find_blocks, is_sorted, on_timeline, whole_blocks
from neurofm.errors import InputError, joined, suggestion
from neurofm.signal import Array
from neurofm.signal.recording import BREAK, CODE_PREFIX, Recording, RecordingInfo
from neurofm.signal.tasks import Task, extent, tidy
from neurofm.signal.trial_info import overlapping

log = logging.getLogger(__name__)

SESSION = ["dataset", "subject", "session"]
"""The columns that name a session."""

# MOABB joins these data sets' trials, sorted by class, into what looks like one recording.
STORED_BY_CLASS = ("Cho2017", "Dong2023", "Liu2020BETA", "Nakanishi2015", "Wang2016")
_EPOCHS = (".fif", ".fif.gz", ".set")  # MNE and EEGLAB keep cut trials in their order in time


@dataclass(frozen=True, eq=False)
class Trials:
    """Where the trials lie.

    Attributes:
        task: The task, with its classes and window filled in.
        table: A row per trial: `recording` (a position in `items`), `onset` (a sample of the raw
            signal), `y` (a position in `classes`), `dataset`, `subject`, `session`, `split`,
            `path`, `person` (one for all of someone's ids), `unit` and `turn`. No split may divide
            a unit: the windows of a labelled recording or interval, or a c-VEP trial's frames.
            `turn` orders the units in time, as far as that is known. Trials share samples if
            their `start` and `stop` overlap, and a `block` is a run of units of one class; see
            timeline.py. A regression has `value` too.
        closed: Whether the window includes its end.
    """

    task: Task
    items: list[StoredRecording]
    infos: list[RecordingInfo]
    table: pd.DataFrame
    classes: tuple[str, ...]
    window: tuple[float, float]
    closed: bool

    @property
    def targets(self) -> Array:
        """What a model is to predict for each trial: its class's position, or its value."""
        return self.table["value" if self.task.regression else "y"].to_numpy()

    @cached_property
    def groups(self) -> Array:
        """For each trial, the number of the block or the unit that no fold may divide."""
        groups = self.table["unit"].to_numpy().copy()
        for session in self.sessions_in_blocks():
            groups[session.index] = whole_blocks(session)
        return groups

    def sessions_in_blocks(self) -> list[pd.DataFrame]:
        """The rows of each session that has a block of several units."""
        table = self.table
        later = (table["block"] != table["unit"]).groupby([table[name] for name in SESSION])
        return [rows for _, rows in table[later.transform("any")].groupby(SESSION)]

    def recording(self, position: int) -> Recording:
        """One of its recordings, with the channels that are bad for this task."""
        return self.items[position].recording().screened(lenient=self.task.kind.labels_intervals)

    def extent(self, sfreq: float) -> tuple[int, int]:
        """A trial's first sample, counted from its onset, and its length."""
        return extent(self.window, self.closed, sfreq)

    def in_order(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Some of the table, as it was recorded: by session, and then by turn."""
        sessions = session_order(rows["session"].unique().tolist())
        place = rows["session"].map({name: number for number, name in enumerate(sessions)})
        return rows.iloc[np.lexsort((rows["turn"].to_numpy(), place.to_numpy()))]


def is_numbered(sessions: Sequence[str]) -> bool:
    """Whether their names tell their order, as `2`, `day10` and MOABB's `0train` do."""
    stems = {re.split(r"\d", name)[0] for name in sessions}
    return len(stems) == 1


def session_order(sessions: list[str]) -> list[str]:
    """By their numbers. Names such as `pre` and `post` stay as they are stored."""
    return sorted(sessions, key=_natural) if is_numbered(sessions) else sessions


def task_for(task: Task, infos: Sequence[RecordingInfo]) -> tuple[Task, bool]:
    """The task with its classes and window filled in, and whether the window includes its end."""
    classes = _classes(task, infos)
    names = {tidy(name) for each in classes.values() for name in each}
    infos = [info for info in infos if task.default or names.intersection(_names(task, info))]
    window = task.window or _default_window(task, infos, names)
    closed = not task.is_tiled and not any(info.cut for info in infos)
    return task.replace(classes=classes, window=window), closed


def find_trials(
    items: Sequence[StoredRecording], task: Task, unread: Collection[StoredRecording] = ()
) -> Trials:
    """Locate the task's trials, from the index alone. The shards of `unread` may be damaged."""
    _check_raw([item for item in items if item not in unread])
    people = dict(zip(items, people_of(items), strict=True))  # any recording may link two ids
    items, infos = _only(task, items)
    _check_distinct(items, infos)
    task, closed = task_for(task, infos)
    classes, window = task.classes or {}, task.window or (0, 0)
    labels = {tidy(name): y for y, names in enumerate(classes.values()) for name in names}
    used = [n for n, info in enumerate(infos) if task.default or labels.keys() & _names(task, info)]
    if task.target and (lacking := sum(not _label(task, info) for info in infos)):
        log.warning("Left out %d recordings that have no %s.", lacking, task.target)
    items, infos = [items[n] for n in used], [infos[n] for n in used]

    if task.kind.labels_intervals:
        infos = [_lenient(*each) for each in zip(items, infos, strict=True)]

    kinds = {str(info.meta["task"]) for info in infos if info.meta.get("task")}
    if len(kinds) > 1 and "task" not in (task.only or {}) and not task.is_tiled:
        log.warning(
            "Pooling trials of the tasks %s. Choose with --task.only.task.", joined(sorted(kinds))
        )

    _tell_of_durations(task, infos, labels)
    parts, lost = [], Counter[str]()
    for position, info in enumerate(infos):
        first, length = extent(window, closed, info.sfreq)
        if length < 2:
            raise InputError(f"The window {list(window)} of task {task.name} holds no samples.")
        found = np.array(_candidates(task, info, labels, first, length, lost), int).reshape(-1, 2)
        extents = found[:, :1] + [first, first + length]
        inside = within_spans(info, extents)
        marked = inside & marked_bad(info, extents)
        lost += Counter(
            {
                "reach past the signal's edge or into a gap": int(np.sum(~inside)),
                "overlap a stretch marked BAD": int(np.sum(marked)),
            }
        )
        parts.append(np.c_[np.full(len(found), position), found, extents][inside & ~marked])
    columns = ["recording", "onset", "y", "start", "stop"]
    table = pd.DataFrame(np.concatenate([np.empty((0, 5), int), *parts]), columns=columns)
    _check_counts(task, list(classes), window, table, lost)
    table = _with_origins(table, task, infos, [people[item] for item in items])
    middles = extents_of(table).mean(axis=1)
    table[["start", "stop"]] += on_timeline(items, table["recording"].to_numpy(), middles)[:, None]
    if task.regression:
        table["value"] = np.array([_value(task, info) for info in infos])[table["recording"]]
        if table["value"].nunique() < 2:
            raise InputError(f"Every recording has the same {task.target or 'label'}.")
    return Trials(
        task, list(items), infos, _with_order(table, infos), tuple(classes), window, closed
    )


def _lenient(item: StoredRecording, info: RecordingInfo) -> RecordingInfo:
    return item.recording().screened(lenient=True).info if info.found_bad else info


def _only(
    task: Task, items: Sequence[StoredRecording]
) -> tuple[list[StoredRecording], list[RecordingInfo]]:
    infos = [item.info() for item in items]
    kept = selected_by(task, infos)
    return [items[n] for n in kept], [infos[n] for n in kept]


def selected_by(task: Task, infos: Sequence[RecordingInfo]) -> list[int]:
    """The positions of the recordings that the task's `only` keeps."""
    kept = list(range(len(infos)))
    for key, wanted in (task.only or {}).items():
        facts = ({**infos[n].meta, "session": infos[n].session, "run": infos[n].run} for n in kept)
        values = [None if each.get(key) is None else str(each[key]) for each in facts]
        check_known(key, wanted, values)
        kept = [n for n, value in zip(kept, values, strict=True) if value in wanted]
    return kept


def _tell_of_durations(task: Task, infos: Sequence[RecordingInfo], names: Collection[str]) -> None:
    """A trial is cut at an event's onset, however long the event lasts."""
    seconds = [
        duration / info.sfreq
        for info in infos
        for _, duration, name in info.events
        if duration > 1 and not info.cut and tidy(name) in names
    ]
    if not seconds or task.is_tiled or task.kind.has_codes:
        return
    (start, end), usual = task.window or (0, 0), float(np.median(seconds))
    if not np.allclose(seconds, end, rtol=0.1):
        log.log(
            logging.WARNING if usual >= 2 * max(end, end - start) else logging.INFO,
            "The events of task %s have durations, of %.3g s as a rule, which are not used. Each "
            "gives one trial, from %g to %g s. Change that with --task.window.",
            task.name,
            usual,
            start,
            end,
        )


def _with_order(table: pd.DataFrame, infos: Sequence[RecordingInfo]) -> pd.DataFrame:
    """The table, with each unit's `turn` and `block`.

    Trials that came as an array, sorted by class, have lost their order in time. Their classes then
    take turns, so that a session's first trials are the first of each class.
    """
    kinds = table.assign(y=pd.factorize(table["value"])[0]) if "value" in table else table
    units = kinds.groupby("unit").agg(
        **{name: (name, "first") for name in (*SESSION, "recording", "y", "start")},
        stop=("stop", "last"),
        n_labels=("y", "nunique"),
    )
    turn, block = np.arange(len(units)), np.arange(len(units))
    may_be_sorted = np.array([_may_be_sorted(info) for info in infos])
    sessions = units.groupby(SESSION).indices if units["n_labels"].max() == 1 else {}
    y, extents, positions = units["y"].to_numpy(), extents_of(units), units["recording"].to_numpy()
    for rows in sessions.values():
        if len(rows) == 1:
            continue
        if may_be_sorted[positions[rows]].any() and is_sorted(y[rows]):
            share = pd.Series(rows).groupby(y[rows]).cumcount() / np.bincount(y[rows])[y[rows]]
            turn[rows[np.argsort(share, kind="stable")]] = turn[rows]
        else:
            numbers = find_blocks(pd.factorize(y[rows])[0], extents[rows])
            block[rows] = rows[np.searchsorted(numbers, numbers)]  # its first unit
    return table.assign(turn=turn[table["unit"]], block=block[table["unit"]])


def _may_be_sorted(info: RecordingInfo) -> bool:
    is_array = info.cut and not info.path.lower().endswith(_EPOCHS)
    return is_array or info.corpus in STORED_BY_CLASS


def _with_origins(
    table: pd.DataFrame, task: Task, infos: Sequence[RecordingInfo], people: Sequence[Person]
) -> pd.DataFrame:
    columns = ["dataset", "subject", "session", "split", "path"]
    facts = pd.DataFrame(
        [[getattr(info, name) for name in columns] for info in infos], None, columns
    )
    facts["person"] = ["/".join(person) for person in people]
    start = np.where(task.kind.labels_recordings, 0, table["onset"])
    for position, rows in table.groupby("recording").indices.items():
        events = infos[int(str(position))].events
        if codes := [at for at, _, name in events if name.startswith(CODE_PREFIX)]:
            start[rows] = np.searchsorted(sorted(codes), start[rows] + 1, side="right")
    if task.kind.labels_intervals:  # neighbouring windows of one class are much alike
        start = table["y"].diff().ne(0).cumsum().to_numpy()
    return table.join(facts, on="recording").assign(
        unit=table.groupby(["recording", start]).ngroup()
    )


def _check_raw(items: Sequence[StoredRecording]) -> None:
    for store in {item.store for item in items}:
        if not store.recipe.is_raw:
            raise InputError(
                f"{store.name} already had a recipe applied, and for a task each model applies "
                "its own. Prepare the source again with --recipe raw."
            )
        store.check_sizes({item.number for item in items if item.store is store})


def _check_distinct(items: Sequence[StoredRecording], infos: Sequence[RecordingInfo]) -> None:
    """Two labs' folders may both be called `data`, and their subjects both `01`."""
    homes: dict[tuple[str, str, str], StoredRecording] = {}
    for item, info in zip(items, infos, strict=True):
        first = homes.setdefault((info.dataset, info.subject, info.session), item)
        if first.store is not item.store:
            raise InputError(
                f"{first.store.name} and {item.store.name} both hold subject {info.subject}, "
                f"session {info.session} of a data set named {info.dataset}. If those are two "
                "data sets, prepare each with its own --name; if one, prepare it into one folder."
            )


def _names(task: Task, info: RecordingInfo) -> list[str]:
    if task.kind.labels_recordings:
        label = _label(task, info)
        return [tidy(task.target or "label") if task.regression else label] if label else []
    return [tidy(event.name) for event in info.events]


def _label(task: Task, info: RecordingInfo) -> str:
    """A recording's label in a `recording` task, or nothing."""
    own = {name: getattr(info, name) for name in ("label", "subject", "session", "run", "dataset")}
    value = (own | info.meta).get("_".join((task.target or "label").lower().split()))
    value = info.meta.get(task.target or "", value)
    return (
        "" if value is None else tidy(f"{value:.15g}" if isinstance(value, float) else str(value))
    )


def _value(task: Task, info: RecordingInfo) -> float:
    if (value := to_number(label := _label(task, info))) is None or not np.isfinite(value):
        raise InputError(f"The {task.target or 'label'} of {info.path} is '{label}', not a number.")
    return value


def _classes(task: Task, infos: Sequence[RecordingInfo]) -> dict[str, tuple[str, ...]]:
    kind = "label" if task.kind.labels_recordings else "event"
    found = sorted({name for info in infos for name in _names(task, info)}, key=_natural)
    if (task.target or task.regression) and not found:
        known = {name for info in infos for name in info.meta}
        target = task.target or "label"
        raise InputError(f"No recording has a value for '{target}'. {suggestion(target, known)}")
    if task.regression:
        return {task.target or "label": (task.target or "label",)}
    has = f"Its {kind}s are {joined(found, 25)}" if found else f"It has no {kind}s"
    classes = task.classes or {name: (name,) for name in _class_names(task, found)}
    if task.default and task.default not in classes:
        classes = {task.default: (task.default,), **classes}
    if len(classes) < 2:
        raise InputError(f"Task {task.name} needs two classes, and the data has fewer. {has}.")
    for name, events in classes.items():
        absent = [event for event in events if tidy(event) not in found and name != task.default]
        if len(absent) == len(events):
            raise InputError(
                f"Class '{name}' of task {task.name} needs the {kind} {' or '.join(absent)}, which "
                f"is not in the data. {has}. Choose a task whose classes name those, or set "
                "--task.classes."
            )
        present = [event for event in events if event not in absent]
        if others := [event for event in absent if _loose(event) not in map(_loose, present)]:
            said = joined(present), " or ".join(others)
            log.info("Class '%s' is %s; the data has no %s.", name, *said)
    used = {tidy(event) for events in classes.values() for event in events}
    if alike := [name for name in found if name not in used and _loose(name) in map(_loose, used)]:
        log.warning("No class has %s, though one has nearly that name. Add it?", joined(alike))
    return classes


def _loose(name: str) -> str:
    return re.sub(r"\.0$|[\W_]", "", name.casefold())


def _class_names(task: Task, found: list[str]) -> list[str]:
    """The names that are classes when a task lists none."""
    if task.kind.labels_recordings:  # its labels are no events, and one may well be `bad`
        return found
    codes = [name for name in found if task.kind.has_codes and name.startswith(CODE_PREFIX)]
    plain = [name for name in found if name.rpartition("/")[0] not in found]  # no `name/value`
    return codes or [name for name in plain if not (BREAK.fullmatch(name) or is_bad(name))]


def is_bad(name: str) -> bool:
    return name.upper().startswith("BAD")  # as in MNE


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _default_window(
    task: Task, infos: Sequence[RecordingInfo], names: Collection[str]
) -> tuple[float, float]:
    if task.kind.has_codes and all(name.startswith(CODE_PREFIX) for name in names):
        shown = [n / info.sfreq for info in infos for _, n, name in info.events if name in names]
        if min(shown) > 0:  # the data set's own window is a frame's
            return 0.0, min(shown)
    own = {info.trial_window for info in infos}
    if len(own) == 1 and (window := own.pop()) and not task.is_tiled:
        return window
    window = task.kind.window
    log.info("Task %s cuts %g to %g s. Change that with --task.window.", task.name, *window)
    return window


def _candidates(
    task: Task,
    info: RecordingInfo,
    labels: dict[str, int],
    first: int,
    length: int,
    lost: Counter[str],
) -> list[tuple[int, int]]:
    """The onset and class of each trial that the recording should have."""
    if task.kind.labels_recordings:
        y = labels[_names(task, info)[0]]
        return [(onset, y) for onset in over_recording(info, length, first)]
    if task.kind.labels_intervals:
        marks = [(at, n, labels[tidy(name)]) for at, n, name in info.events if tidy(name) in labels]
        if task.default:
            return by_overlap(info, marks, length, list(task.classes or ()).index(task.default))
        return over_intervals(marks, first, length, lost)
    pairs = {(at, labels[tidy(name)]) for at, _, name in info.events if tidy(name) in labels}
    if len({onset for onset, _ in pairs}) < len(pairs):
        raise InputError(
            f"{info.path} has events of two classes of task {task.name} at the same moment. "
            "Choose classes whose events exclude each other."
        )
    return sorted(pairs)


def within_spans(info: RecordingInfo, extents: Array) -> Array:
    """Which stretches [start, stop), given as (n, 2), lie in the recording's continuous signal."""
    spans = np.array(info.spans)
    number = np.searchsorted(spans[:, 0], extents[:, 0], side="right") - 1
    return (number >= 0) & (extents[:, 1] <= spans[number, 1])


def marked_bad(info: RecordingInfo, extents: Array) -> Array:
    """Which stretches [start, stop), given as (n, 2), overlap an annotation named BAD."""
    bad = [(at, at + n) for at, n, name in info.events if is_bad(name)]
    return overlapping(extents, np.array(bad, int).reshape(-1, 2))


def _check_counts(
    task: Task,
    classes: list[str],
    window: tuple[float, float],
    table: pd.DataFrame,
    lost: Counter[str],
) -> None:
    causes = " and ".join(f"{count} {cause}" for cause, count in lost.items())
    if empty := [name for y, name in enumerate(classes) if y not in table["y"].to_numpy()]:
        raise InputError(
            f"No trial of class '{empty[0]}' is left: {causes}. The recordings may be too short "
            f"for task {task.name}'s window of {list(window)} s; set a shorter --task.window."
        )
    if lost:
        log.warning(
            "Left out %d of %d trials: %s.", lost.total(), lost.total() + len(table), causes
        )
