"""A task: which events are which class, and the window to cut at each."""

import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, PositiveFloat, model_validator

from neurofm.config.settings import LONGEST_SECONDS, Settings, Spec, describe, name_of, resolve
from neurofm.errors import InputError
from neurofm.signal.paradigms import PARADIGMS, Paradigm, ParadigmName
from neurofm.signal.recipe import Band, Recipe

UNNAMED = "task"
"""The name of a task that was given as a mapping with none."""
_CODE = re.compile(  # a class's name that says nothing of its task
    r"(class|label|event|stim(ulus)?|marker|code|cond(ition)?)?[\W_]*[a-z]?[\W\d_]*"
    r"|true|false|yes|no|pos(itive)?|neg(ative)?",
    re.IGNORECASE,
)


def _as_list(names: Any) -> Any:
    return [names] if isinstance(names, str | int) else names


def _split(values: Any) -> Any:
    return [each.strip() for each in values.split(",")] if isinstance(values, str) else values


EventNames = Annotated[tuple[str, ...], BeforeValidator(_as_list), Field(min_length=1)]


class Task(Settings):
    """What to classify, or in a regression what to measure.

    Attributes:
        name: What results call it.
        paradigm: The kind of experiment, which decides the usual window and band.
        classes: The event names of each class, or in a `recording` task the labels. With two
            classes, the last is the positive one. By default, each name is a class.
        default: In an `intervals` task, the class of unmarked time. Windows then tile the whole
            recording, and one that overlaps another class's annotation has that class.
        target: In a `recording` task, the column of metadata that holds the label.
        regression: The label is a number to predict. The task then has one class, its `target`.
        window: Seconds from the event. By default, the data set's own.
        band: The pass band that every model is limited to. By default, classical pipelines take the
            paradigm's, and other models their recipe's.
        baseline: Seconds from the event, within the window, whose mean is taken from each channel.
        reject: No fit uses a trial that passes this many microvolts from peak to peak, in the
            task's band. `auto` takes a limit from each session's training trials.
        only: The values that a recording's `session`, `run` or metadata must have, as in
            `{task: oddball}`.
        frame_rate: The c-VEP stimulus's frames per second.
        frame_window: Seconds from each c-VEP frame.
    """

    model_config = ConfigDict(validate_default=True)

    name: str
    paradigm: ParadigmName
    classes: dict[str, EventNames] | None = Field(None, min_length=1)
    default: str | None = None
    target: str | None = None
    regression: bool = False
    window: tuple[float, float] | None = None
    band: Band | None = None
    baseline: tuple[float, float] | None = None
    reject: PositiveFloat | Literal["auto"] | None = None
    only: dict[str, Annotated[EventNames, BeforeValidator(_split)]] | None = None
    frame_rate: PositiveFloat = 60
    frame_window: tuple[float, float] = (0, 0.25)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("window", "baseline", "frame_window"):
            if (window := getattr(self, key)) and window[0] >= window[1]:
                raise ValueError(f"{key} must end after it starts, but is {list(window)}.")
        if self.classes and len({*self.classes, self.default} - {None}) < 2 - self.regression:
            raise ValueError("classes should have at least 2 items.")
        if self.default and not self.kind.labels_intervals:
            raise ValueError(f"default is for intervals tasks, not for {self.paradigm}.")
        if (self.target or self.regression) and not self.kind.labels_recordings:
            raise ValueError(f"target and regression are for recording tasks, not {self.paradigm}.")
        if self.regression and list(self.classes or ()) not in ([], [self.target or "label"]):
            raise ValueError("a regression takes no classes. Name its `target`.")
        names = [name for each in (self.classes or {}).values() for name in set(map(tidy, each))]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"the event '{repeated[0]}' is in two classes.")
        return self

    @property
    def kind(self) -> Paradigm:
        """Its paradigm's row of the table."""
        return PARADIGMS[self.paradigm]

    @property
    def base_name(self) -> str:
        """Its name, without the changes that `load_task` shows in it."""
        return self.name.partition(" (")[0]

    @property
    def frame_settings(self) -> list[str]:
        """The keys about c-VEP frames that are not at their defaults."""
        keys = ("frame_rate", "frame_window")
        return [key for key in keys if getattr(self, key) != Task.model_fields[key].default]

    @property
    def is_tiled(self) -> bool:
        """Whether its trials are windows that follow one another, rather than events."""
        return self.kind.labels_recordings or self.kind.labels_intervals

    @property
    def pass_band(self) -> Band:
        return self.band or self.kind.band

    def check_baseline(self) -> None:
        """Refuse a baseline that lies outside the window, once that is filled in."""
        start, end = self.window or (0, 0)
        if self.baseline and not (start <= self.baseline[0] and self.baseline[1] <= end):
            wider = [min(start, self.baseline[0]), max(end, self.baseline[1])]
            raise InputError(
                f"Task {self.name}'s baseline of {list(self.baseline)} s must lie within its "
                f"window. Set --task.window to {wider}."
            )

    def covers(self, other: "Task") -> bool:
        """Whether a head for this task also answers the `other`.

        It must have all of the other's classes. Names such as 0 and 1 mean something else in each
        task, so those count only where the tasks have the same name too.
        """
        classes = set(other.classes or ())
        if not classes <= set(self.classes or ()):
            return False
        are_frequencies = self.kind.has_frequencies and other.kind.has_frequencies
        if are_frequencies or not all(map(_CODE.fullmatch, classes)):
            return True
        if self.base_name == UNNAMED and self.classes != other.classes:
            return False
        same_name = self.base_name == other.base_name
        return same_name and (self.paradigm, self.target) == (other.paradigm, other.target)


def extent(window: tuple[float, float], closed: bool, sfreq: float) -> tuple[int, int]:
    """A window's first sample, counted from its onset, and its length. `closed` adds its end."""
    first, last = (round(edge * sfreq) for edge in window)
    return first, last - first + closed


def tidy(name: str) -> str:
    """A name with runs of spaces made one, as in `Stimulus/S  1`, and in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def load_task(spec: Spec | Task) -> Task:
    """A task from a preset's name, a YAML file or a mapping.

    A mapping's changes to its `base` show in the name, so that no report takes it for that task.
    """
    if isinstance(spec, Task):
        return spec
    values = {"name": name_of("task", spec), **resolve("task", spec)}
    if isinstance(spec, Mapping) and "base" in spec and "name" not in spec and len(spec) > 1:
        changes = {key: spec[key] for key in sorted(spec) if key != "base"}
        text = json.dumps(changes, default=str, ensure_ascii=False)[1:-1].replace('"', "")
        values["name"] = f"{values['name']} ({text})"
    task = Task.build(values, where := describe("task", spec))
    _check_applicable(task, where)
    return task


def _check_applicable(task: Task, where: str) -> None:
    """Refuse what no trial can have. A saved model's task is exempt, so that it opens."""
    Recipe.build({"band": task.band}, where).check_practical(where)
    for key, window in (("window", task.window or (0, 1)), ("frame_window", task.frame_window)):
        if max(map(abs, window)) > LONGEST_SECONDS:
            raise InputError(f"{where}: {key} must lie within a week of its event.")
    if not 1 <= task.frame_rate <= 10_000:
        raise InputError(f"{where}: frame_rate must be from 1 to 10,000 frames a second.")
    if task.default and (task.window or (0,))[0]:
        raise InputError(f"{where}: with a default class, the window must start at 0.")
    if task.kind.labels_recordings and (task.window or (0,))[0] < 0:
        raise InputError(f"{where}: a recording task's window cannot start before the recording.")
    if not task.kind.has_codes and (changed := task.frame_settings):
        raise InputError(f"{where}: {changed[0]} is for cvep tasks, not for {task.paradigm}.")
