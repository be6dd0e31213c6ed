"""A task's trials in a set of recordings. They are found once, so every model gets the same."""

import logging
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from neurofm.data.io.tables import to_number
from neurofm.data.people import Person, people_of
from neurofm.data.recording import BREAK, CODE_PREFIX, RecordingInfo
from neurofm.data.selection import StoredRecording, check_known
from neurofm.data.tasks import Paradigm, Task, tidy
from neurofm.data.tiling import by_overlap, over_intervals, over_recording
from neurofm.errors import InputError, joined, suggestion
from neurofm.signal import Array

log = logging.getLogger(__name__)

_USUAL_WINDOWS: dict[Paradigm, tuple[float, float]] = {
    "motor-imagery": (0.0, 4.0),
    "p300": (0.0, 0.8),
    "ssvep": (0.0, 2.0),
    "cvep": (0.0, 2.0),
    "recording": (0.0, 10.0),
    "intervals": (0.0, 10.0),
}


@dataclass(frozen=True, eq=False)
class Trials:
    """Where the trials lie.

    Attributes:
        task: The task, with its classes and window filled in.
        table: A row per trial: `recording` (a position in `items`), `onset` (a sample of the raw
            signal), `y` (a position in `classes`), `dataset`, `subject`, `session`, `split`,
            `path`, `person` (one for all of someone's ids), `unit` and `turn`. No split may divide
            a unit: the windows of a labelled recording or interval, or a c-VEP trial's frames.
            `turn` orders the units in time, as far as that is known. A regression has `value` too.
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

    kinds = {str(info.meta["task"]) for info in infos if info.meta.get("task")}
    if len(kinds) > 1 and "task" not in (task.only or {}) and not task.is_tiled:
        log.warning(
            "Pooling trials of the tasks %s. Choose with --task.only.task.", joined(sorted(kinds))
        )

    _tell_of_durations(task, infos, labels)
    rows, lost = [], Counter[str]()
    for position, info in enumerate(infos):
        first, length = extent(window, closed, info.sfreq)
        if length < 2:
            raise InputError(f"The window {list(window)} of task {task.name} holds no samples.")
        rejected = [event for event in info.events if is_bad(event.name)]
        for onset, y in _candidates(task, info, labels, first, length, lost):
            start, stop = onset + first, onset + first + length
            if not _within_span(info, start, stop):
                lost["reach past the signal's edge or into a gap"] += 1
            elif any(bad.onset < stop and start < bad.onset + bad.duration for bad in rejected):
                lost["overlap a stretch marked BAD"] += 1
            else:
                rows.append((position, onset, y))
    table = pd.DataFrame(rows, columns=["recording", "onset", "y"])
    _check_counts(task, list(classes), window, table, lost)
    table = _with_turns(_with_origins(table, task, infos, [people[item] for item in items]))
    if task.regression:
        table["value"] = np.array([_value(task, info) for info in infos])[table["recording"]]
        if table["value"].nunique() < 2:
            raise InputError(f"Every recording has the same {task.target or 'label'}.")
    return Trials(task, list(items), infos, table, tuple(classes), window, closed)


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
    if not seconds or task.is_tiled or task.paradigm == "cvep":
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


def _with_turns(table: pd.DataFrame) -> pd.DataFrame:
    """A session that is stored sorted by class, as some of MOABB's are, has lost its order in time.

    Its classes then take turns, so that its first trials are the first of each class.
    """
    turn = table["unit"].to_numpy().copy()
    if table["unit"].is_unique:
        for rows in table.groupby(["dataset", "subject", "session"]).indices.values():
            y = table["y"].to_numpy()[rows]
            if _is_sorted(y):
                share = pd.Series(y).groupby(y).cumcount().to_numpy() / np.bincount(y)[y]
                turn[rows[np.argsort(share, kind="stable")]] = turn[rows]
    return table.assign(turn=turn)


def _is_sorted(y: Array) -> bool:
    """Whether each class is one run, which a random order would give less than once in 50."""
    counts = np.unique(y, return_counts=True)[1]
    if len(counts) < 2 or np.count_nonzero(np.diff(y)) >= len(counts):
        return False
    log_chance = gammaln(len(counts) + 1) + gammaln(counts + 1).sum() - gammaln(len(y) + 1)
    return bool(log_chance < np.log(0.02))


def _with_origins(
    table: pd.DataFrame, task: Task, infos: Sequence[RecordingInfo], people: Sequence[Person]
) -> pd.DataFrame:
    columns = ["dataset", "subject", "session", "split", "path"]
    facts = pd.DataFrame(
        [[getattr(info, name) for name in columns] for info in infos], None, columns
    )
    facts["person"] = ["/".join(person) for person in people]
    start = table["onset"].to_numpy() * (task.paradigm != "recording")
    for position, rows in table.groupby("recording").indices.items():
        events = infos[int(str(position))].events
        if codes := [at for at, _, name in events if name.startswith(CODE_PREFIX)]:
            start[rows] = np.searchsorted(sorted(codes), start[rows] + 1, side="right")
    if task.paradigm == "intervals":  # neighbouring windows of one class are much alike
        start = table["y"].diff().ne(0).cumsum().to_numpy()
    return table.join(facts, on="recording").assign(
        unit=table.groupby(["recording", start]).ngroup()
    )


def extent(window: tuple[float, float], closed: bool, sfreq: float) -> tuple[int, int]:
    """A window's first sample, counted from its onset, and its length. `closed` adds its end."""
    first, last = (round(edge * sfreq) for edge in window)
    return first, last - first + closed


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
    if task.paradigm == "recording":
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
    kind = "label" if task.paradigm == "recording" else "event"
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
        if absent:
            present = joined(event for event in events if event not in absent)
            log.info("Class '%s' is %s; the data has no %s.", name, present, " or ".join(absent))
    used = {tidy(event) for events in classes.values() for event in events}
    if alike := [name for name in found if name not in used and _loose(name) in map(_loose, used)]:
        log.warning("No class has %s, though one has nearly that name. Add it?", joined(alike))
    return classes


def _loose(name: str) -> str:
    return re.sub(r"\.0$|[\W_]", "", name.casefold())


def _class_names(task: Task, found: list[str]) -> list[str]:
    """The names that are classes when a task lists none."""
    if task.paradigm == "recording":  # its labels are no events, and one may well be `bad`
        return found
    codes = [name for name in found if task.paradigm == "cvep" and name.startswith(CODE_PREFIX)]
    plain = [name for name in found if name.rpartition("/")[0] not in found]  # no `name/value`
    return codes or [name for name in plain if not (BREAK.fullmatch(name) or is_bad(name))]


def is_bad(name: str) -> bool:
    return name.upper().startswith("BAD")  # as in MNE


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _default_window(
    task: Task, infos: Sequence[RecordingInfo], names: Collection[str]
) -> tuple[float, float]:
    if task.paradigm == "cvep" and all(name.startswith(CODE_PREFIX) for name in names):
        shown = [n / info.sfreq for info in infos for _, n, name in info.events if name in names]
        if min(shown) > 0:  # the data set's own window is a frame's
            return 0.0, min(shown)
    own = {info.trial_window for info in infos}
    if len(own) == 1 and (window := own.pop()) and not task.is_tiled:
        return window
    window = _USUAL_WINDOWS[task.paradigm]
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
    if task.paradigm == "recording":
        y = labels[_names(task, info)[0]]
        return [(onset, y) for onset in over_recording(info, length, first)]
    if task.paradigm == "intervals":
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


def _within_span(info: RecordingInfo, start: int, stop: int) -> bool:
    number = bisect_right(info.spans, start, key=lambda span: span[0]) - 1
    return number >= 0 and stop <= info.spans[number][1]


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
