"""What a model sees of a task's trials. It is decided here, once, for every way of using it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr

from neurofm.config.settings import Settings, Spec, presets, resolve
from neurofm.errors import InputError, joined
from neurofm.preprocessing.alignment import Alignment, load_alignment
from neurofm.preprocessing.channels import (
    check_positions,
    commonest_montage,
    complete_recipe,
    estimated_channels,
    trial_channels,
)
from neurofm.signal.electrodes import Montage, Position
from neurofm.signal.paradigms import FLICKERING, ParadigmName
from neurofm.signal.recipe import Band, Recipe, load_recipe
from neurofm.signal.recording import RecordingInfo
from neurofm.signal.tasks import Task, extent, load_task
from neurofm.signal.trial_info import FOLD_SEED, LOWEST_STIMULUS, TrialInfo, frequency

if TYPE_CHECKING:
    from neurofm.preprocessing.preprocessor import Preprocessor

log = logging.getLogger(__name__)

MontageKind = Literal["fixed", "any", "single", "own"]
_N_HARMONIC_BANDS, _HIGHEST_HARMONIC = 5, 90  # the second in Hz


def _resolved(recipe: Any) -> Any:
    return resolve("recipe", recipe) if isinstance(recipe, str | dict) else recipe


class InputSettings(Settings):
    """What a model asks of its input, before a task and its recordings are known.

    Attributes:
        name: What results call the model.
        recipe: Its preprocessing.
        alignment: What it takes from each session.
        bands: Where a recipe with no band takes its own from. `task` is the task's band.
            `frequencies` is 1 Hz around each SSVEP stimulus, and `harmonics` a band from each
            multiple of the lowest. `paradigm` is `frequencies` for SSVEP, and otherwise `task`.
            `within` narrows the recipe's band to the task's.
        paradigms: Those that the model is for. By default, any.
    """

    name: str
    recipe: Annotated[Recipe, BeforeValidator(_resolved)] = Recipe()
    bands: Literal["task", "frequencies", "harmonics", "paradigm", "within"] | None = None
    paradigms: tuple[ParadigmName, ...] = ()
    alignment: Alignment = Alignment()

    @property
    def montage_kind(self) -> MontageKind | None:
        """Whether it needs fixed channels, any cap, or one channel at a time. None for no model."""
        return None

    @property
    def takes_positions(self) -> bool:
        """Whether it takes each recording's own channels, rather than one montage."""
        return self.montage_kind == "any"

    @property
    def suited_paradigms(self) -> tuple[str, ...]:
        """The paradigms that it is made for. None means any."""
        return FLICKERING if self.bands in ("frequencies", "harmonics") else self.paradigms


class InputSpec(Settings):
    """The trials that one head of a model takes. Its outputs follow the order of `task.classes`.

    Attributes:
        task: The task, with its classes and its window.
        recipe: The preprocessing, with its band, its rate and any fixed channels filled in.
        alignment: What is taken from each session.
        channels: A trial's rows, in each band. For a network that takes any cap, the commonest.
        positions: Where each of those sat in the training data.
        estimated: The channels that some training recording did not measure.
        n_times: The samples in a trial.
        cleaning: The weights of the recipe's fitted steps, over all of the training sessions.
        cleaning_by_session: Those of each session that they were fitted to. They are not saved.
        takes_whole_caps: A recording that lacks some of the recipe's channels gives all of its own.
            That is for a trained network that takes any cap, and is not saved.
    """

    task: Task
    recipe: Recipe
    alignment: Alignment
    channels: tuple[str, ...]
    positions: tuple[Position | None, ...]
    estimated: tuple[str, ...] = ()
    n_times: int
    cleaning: tuple[tuple[float, ...], ...] | None = None
    cleaning_by_session: dict[str, Any] = Field(default_factory=dict, exclude=True)
    takes_whole_caps: bool = Field(False, exclude=True)

    @property
    def sfreq(self) -> float:
        return self.recipe.sfreq or 0

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.task.classes or ())

    @property
    def montage(self) -> Montage:
        return Montage(self.channels, self.positions)

    def causal(self) -> Self:
        """With its recipe's causal form, in which no sample depends on a later one."""
        return self.replace(recipe=self.recipe.replace(filter="causal"))

    def trial_info(self, seed: int = 0, fold_seed: int = FOLD_SEED) -> TrialInfo:
        shape = self.channels, self.sfreq, self.n_times, self.classes
        bands = len(self.recipe.bands), self.recipe.band
        seeds, start = (seed, fold_seed), (self.task.window or (0,))[0]
        return TrialInfo(*shape, self.task.paradigm, *bands, *seeds, self.positions, start)

    def recipe_for(self, recording: RecordingInfo) -> Recipe:
        return _for_other_caps(self.recipe, [recording]) if self.takes_whole_caps else self.recipe

    def preprocessor(self, recording: RecordingInfo) -> "Preprocessor":
        """What makes these trials from a recording."""
        from neurofm.preprocessing.preprocessor import Preprocessor  # it needs SciPy and MNE

        cleaning = self.cleaning_by_session.get(session_of(recording), self.cleaning)
        preprocessor = Preprocessor.for_trials(
            self.recipe_for(recording),
            recording,
            None if cleaning is None else np.array(cleaning),
            self._baseline_samples(),
        )
        if not self.recipe.keeps_montage and len(preprocessor.info.channels) != len(self.channels):
            raise InputError(f"{recording.path} has another number of EOG channels than the rest.")
        return preprocessor

    def _baseline_samples(self) -> slice | None:
        if not self.task.baseline:
            return None
        start, _ = extent(self.task.window or (0, 0), True, self.sfreq)
        first, length = extent(self.task.baseline, True, self.sfreq)
        return slice(first - start, first - start + length)

    def for_new(self, recording: RecordingInfo) -> Self:
        """A trained model's input, once it is sure that it can take a recording's cap."""
        spec = self.replace(takes_whole_caps=self.recipe.keeps_montage)
        if spec.takes_whole_caps:
            check_positions([recording], spec.recipe_for(recording))
        return spec

    def difference(self, other: "InputSpec") -> str:
        """How two data sets' trials differ, apart from their caps. Empty if they do not."""
        if self.classes != other.classes:
            return f"the classes {joined(self.classes)}, not {joined(other.classes)}"
        if self.task.window != other.task.window:
            return f"the window {self.task.window}, not {other.task.window}"
        if self.alignment != other.alignment:
            return f"the alignment {self.alignment}, not {other.alignment}"
        return self.recipe.difference(other.recipe.replace(channels=self.recipe.channels))


def session_of(recording: RecordingInfo) -> str:
    return repr((recording.dataset, recording.subject, recording.session))


def resolve_input(
    model: "ModelInput", task: Task, infos: Sequence[RecordingInfo], closed: bool
) -> InputSpec:
    """The input of a model, for a task's trials in some recordings.

    Args:
        task: With its classes and window filled in.
        closed: Whether the window includes its end.
    """
    settings, known = model.settings, model.head_for(task)
    suited = settings.suited_paradigms
    if suited and task.paradigm not in suited and not (task.is_tiled and "recording" in suited):
        raise InputError(
            f"{settings.name} is for {' or '.join(suited)} tasks, not for {task.paradigm}."
        )
    if (task.band or settings.bands == "within") and any(i.modality == "fmri" for i in infos):
        raise InputError(f"Task {task.name} has a band, and fMRI is never filtered. Remove it.")
    if known and known.task.window == task.window:
        task = task.replace(baseline=task.baseline or known.task.baseline)
    task.check_baseline()
    recipe = settings.recipe
    whole_caps = bool(
        known and settings.takes_positions and recipe.channels == known.recipe.channels
    )
    recipe = complete_recipe(
        recipe, infos, one_montage=settings.montage_kind in ("fixed", "single", "own")
    )
    recipe = with_band(settings.replace(recipe=recipe), task, known)
    recipe.check_practical(f"model {settings.name}" if settings.name else "recipe")
    usual = _for_other_caps(recipe, infos) if whole_caps else recipe
    if settings.takes_positions:
        check_positions(infos, usual)
    channels, positions = commonest_montage(infos, usual)
    _, n_times = extent(task.window or (0, 0), closed, recipe.sfreq or 0)
    if known and (known.task.window, known.sfreq) == (task.window, recipe.sfreq):
        n_times = known.n_times  # trials that came cut lack the window's last sample
    return InputSpec(
        task=task,
        recipe=recipe,
        alignment=settings.alignment,
        channels=channels,
        positions=positions,
        estimated=estimated_channels(recipe, infos),
        n_times=n_times,
        takes_whole_caps=whole_caps,
    )


def with_band(settings: InputSettings, task: Task, known: InputSpec | None = None) -> Recipe:
    """A model's recipe, in the band or the bands that it takes a task in."""
    recipe = settings.recipe
    if settings.bands == "within":
        learned = known and known.recipe.band
        recipe = _limited(recipe, task.band or learned or task.pass_band, task)
    elif settings.bands and not recipe.band and not recipe.bank:
        if settings.bands == "task" or not task.kind.has_frequencies:
            recipe = recipe.replace(band=task.pass_band)
        else:
            recipe = recipe.replace(bank=_flicker_bank(settings, task))
    return _limited(recipe, task.band, task) if task.band else recipe


def _limited(recipe: Recipe, band: Band, task: Task) -> Recipe:
    if (limited := recipe.limited_to(band)) is None:
        raise InputError(
            f"The model's bands, {joined(map(list, recipe.bands))}, lie outside task {task.name}'s "
            f"band of {list(band)}. Change one of them."
        )
    if dropped := len(recipe.bands) - len(limited.bands):
        log.warning("Task %s's band leaves out %d of the model's bands.", task.name, dropped)
    return limited


def _flicker_bank(settings: InputSettings, task: Task) -> tuple[Band, ...] | None:
    hertz = [each for name in task.classes or () if (each := frequency(name))]
    if not hertz or min(hertz) <= LOWEST_STIMULUS:
        raise InputError(
            f"The classes of task {task.name} must be named by their frequency in Hz, and are "
            f"{joined(task.classes or ())}. Give each its events, as in "
            "--task.classes '{rest: 1, 13: 2, 17: 3}'."
        )
    if settings.bands != "harmonics":
        return tuple((each - 0.5, each + 0.5) for each in hertz)
    top = min(_HIGHEST_HARMONIC, 0.45 * (settings.recipe.sfreq or 0))
    lows = (number * min(hertz) - 2 for number in range(1, _N_HARMONIC_BANDS + 1))
    return tuple((low, top) for low in lows if low + 4 < top) or None


def _for_other_caps(recipe: Recipe, infos: Sequence[RecordingInfo]) -> Recipe:
    """The recipe with no channels, if none of the recordings has all of those."""
    if any(trial_channels(info, recipe) == recipe.channels for info in infos):
        return recipe
    return recipe.replace(channels=None)


def find_head(heads: Sequence[InputSpec], task: Task, *, asked_for: bool = False) -> int | None:
    """The place of the head that knows a task. One of the same name comes first.

    Args:
        asked_for: The user wants a saved head, so the only one with these classes' names will do.
    """
    found = [number for number, head in enumerate(heads) if head.task.covers(task)]
    if not found and asked_for:
        wanted = set(task.classes or ())
        found = [number for number, head in enumerate(heads) if wanted <= set(head.classes)]
        found = found if len(found) == 1 else []
    return min(found, key=lambda n: heads[n].task.base_name != task.base_name, default=None)


def named_task(heads: Sequence[InputSpec], spec: Spec | Task) -> Task:
    """The task of one of a model's heads, by its name; or else a preset, a file or a mapping."""
    return next((head.task for head in heads if spec == head.task.name), None) or load_task(spec)


def task_to_cut(heads: Sequence[InputSpec], spec: Spec | Task) -> Task:
    """As `named_task`, but a head that has learned a preset gives way to it.

    A preset may leave its classes and its window to the data.
    """
    task = named_task(heads, spec)
    if isinstance(spec, str) and spec in presets("task"):
        preset = load_task(spec)
        return preset if preset.classes in (None, task.classes) else task
    return task


def in_learned_window(
    task: Task, models: Iterable[Sequence[InputSpec]], infos: Iterable[RecordingInfo]
) -> Task:
    """A task that states no window, in the one that some models' heads have learned it in.

    It stays as it is if those heads disagree, or if the trials came cut too short for that.
    """
    known = [
        heads[n] for heads in models if task.classes and (n := find_head(heads, task)) is not None
    ]
    windows = {head.task.window for head in known}
    if task.window or len(windows) != 1:
        return task
    start, stop = window = windows.pop() or (0, 0)
    for info in (each for each in infos if each.cut):
        first, last = info.trial_window or (0, (info.spans[0][1] - info.spans[0][0]) / info.sfreq)
        if start < first or stop > last + 1 / info.sfreq:
            return task
    log.info("Task %s cuts %g to %g s, as the model has learned it.", task.name, *window)
    return task.replace(window=window)


class ModelInput(NamedTuple):
    """All that a data set needs to know of a model.

    Attributes:
        heads: The input of each of its trained heads.
        lengths: The samples in a pretraining window, and the fewest real ones that are of use.
        share: The first part of each recording that it pretrains on.
        aligns_windows: Its alignment is for unlabelled windows too, and not only for trials.
        is_zero_shot: It does not train, so it must use a head that it has.
    """

    settings: InputSettings
    heads: tuple[InputSpec, ...] = ()
    lengths: tuple[int, int] | None = None
    share: float = 1
    aligns_windows: bool = False
    is_zero_shot: bool = False

    def head_for(self, task: Task) -> InputSpec | None:
        number = find_head(self.heads, task, asked_for=self.is_zero_shot)
        return None if number is None else self.heads[number]


class ModelRecipe(Recipe):
    """A model's `recipe`. It remembers the model, so a data set that is given it needs no more."""

    _model_input: ModelInput = PrivateAttr()

    @classmethod
    def of(cls, model: ModelInput) -> "ModelRecipe":
        recipe = cls.model_construct(**dict(model.settings.recipe))
        recipe._model_input = model
        return recipe

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and dict(self) == dict(other)

    __hash__ = Recipe.__hash__


def wanted_input(
    model: Any, recipe: Spec | Recipe | None, alignment: Alignment | Mapping[str, Any] | None
) -> ModelInput:
    """What a data set is asked for: a model's input, under any `recipe` or `alignment` given."""
    if model is not None and not hasattr(model, "model_input"):
        raise InputError("`model` must come from load_model, load_backbone or create_model.")
    if model is not None:
        wanted = model.model_input
    elif isinstance(recipe, ModelRecipe):
        wanted = recipe._model_input
    else:
        wanted = ModelInput(InputSettings(name=""))
    settings = wanted.settings
    if recipe is not None:
        settings = settings.replace(recipe=load_recipe(recipe))
    if alignment is not None:
        settings = settings.replace(alignment=load_alignment(alignment))
    return wanted._replace(settings=settings)
