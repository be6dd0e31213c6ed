"""A model and its task under one choice of a search, and which keys each model can vary."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from neurofm.checkpoints.spec import ModelSpec, load_spec
from neurofm.config.settings import flat, merge, nest
from neurofm.config.space import Choice, Space
from neurofm.data.trials import Trials
from neurofm.errors import InputError, joined, suggestion
from neurofm.evaluation.candidates import Candidate
from neurofm.evaluation.experiment import Fit
from neurofm.evaluation.plan import models_for
from neurofm.models.metadata import ModelMetadata
from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)

_OF_THE_TASK = ("task.window", "task.band", "task.baseline")  # the others change what is scored
_NO_LIMITS: Choice = {"finetuning.steps": 10**6, "finetuning.epochs": None}
_WITH_NO_STEPS = ("strategy", "head", "pooling")  # all that a frozen network heeds of `finetuning`


class Variant(NamedTuple):
    """A model under one choice, with its trials. If it cannot be built, `error` says why."""

    candidate: Candidate
    trials: Trials
    metadata: ModelMetadata | None
    error: str = ""


class Variants:
    """A model's variants on one task's trials. Each is built once, for all the folds."""

    def __init__(self, fit: Fit, space: Space) -> None:
        self.space, self.name, self._fit = space, fit.name, fit
        self.usual = usual_values(fit.candidate.model)
        self.first_choices = next(space.rounds(self.usual, fit.fold_seed))
        self.seen = fit.experiment.seen_by(fit.candidate)
        self._built: dict[str, Variant] = {}

    def __getitem__(self, choice: Choice) -> Variant:
        if repr(choice) not in self._built:
            self._built[repr(choice)] = self._build(choice)
        return self._built[repr(choice)]

    def any_metadata(self) -> ModelMetadata | None:
        """That of the first choice that can be built."""
        return next(filter(None, (self[each].metadata for each in self.first_choices)), None)

    def _build(self, choice: Choice) -> Variant:
        name, candidate, experiment = self._fit.name, self._fit.candidate, self._fit.experiment
        try:
            candidate = candidate._replace(model=model_with(candidate.model, choice))
            trials = trials_with(experiment.trials, choice)
        except InputError as error:
            return Variant(candidate, experiment.trials, None, str(error))
        models, errors = models_for({name: candidate}, trials, experiment.codes)
        return Variant(candidate, trials, models.get(name), errors.get(name, ""))


def own_spaces(
    space: Space, models: Mapping[str, ModelSpec], pretrained_here: Collection[str] = ()
) -> dict[str, Space]:
    """For each model that can vary some of the keys, the space of those.

    Args:
        pretrained_here: Those that are pretrained in each fold.
    """
    keys: dict[str, list[str]] = {}
    for key in space.values:
        _check_key(key, pretrains=bool(pretrained_here))
        able = pretrained_here if key.partition(".")[0] == "pretraining" else models
        having = [name for name in able if _has_key(models[name], key)]
        if not having:
            known = [each for model in models.values() for each in flat(model.config.model_dump())]
            hint = "None of them would heed it." if key in known else suggestion(key, known)
            raise InputError(f"--search: no model can vary '{key}'. {hint}")
        fixed = [name for name in having if _is_fixed_by_weights(models[name], key)]
        if fixed == having:
            raise InputError(
                f"--search: {key} is fixed by the trained weights of {joined(fixed)}. To vary it, "
                "start from a preset."
            )
        if fixed:
            log.info("%s keep their %s, which trained weights have fixed.", joined(fixed), key)
        for name in having:
            if name not in fixed:
                keys.setdefault(name, []).append(key)
    return {name: space.of_keys(own) for name, own in keys.items()}


def usual_values(model: ModelSpec) -> Choice:
    """Each key's value in a model. Of a pipeline's own list, that is the first."""
    values = flat(model.config.model_dump())
    return {
        key: each[0] if each and isinstance(each, list) else each for key, each in values.items()
    }


def model_with(model: ModelSpec, choice: Choice) -> ModelSpec:
    """The model under a choice. Nothing else in its settings is left to overrule that."""
    changes = {key: value for key, value in choice.items() if key not in _OF_THE_TASK}
    settings = model.config.model_dump(mode="json")
    if changes.keys() & _NO_LIMITS.keys():  # training ends at whichever of the two comes first
        changes = _NO_LIMITS | changes
    if lists := settings.get("finetuning", {}).get("search"):
        left = {key: each for key, each in lists.items() if f"finetuning.{key}" not in changes}
        settings["finetuning"]["search"] = left or None
    varied = load_spec(settings | {"checkpoint": model.checkpoint}, changes)
    return replace(varied, twin_of=model.twin_of)


def trials_with(trials: Trials, choice: Choice) -> Trials:
    """The same trials, in a choice's window and band."""
    changes = nest({key: value for key, value in choice.items() if key in _OF_THE_TASK})
    if not changes:
        return trials
    task = Task.build(merge(trials.task.model_dump(), changes["task"]), "--search: task")
    window, (start, stop) = task.window or trials.window, trials.window
    if window != trials.window and (task.is_tiled or task.kind.has_codes):
        raise InputError(f"--search: another window would give task {task.name} other trials.")
    if window[0] < start or window[1] > stop:
        raise InputError(
            f"--search: the window {list(window)} does not lie within the task's, {[start, stop]}. "
            "Widen that with --task.window."
        )
    return replace(trials, task=task, window=window)


def _check_key(key: str, *, pretrains: bool) -> None:
    section = key.partition(".")[0]
    if section == "task" and key not in _OF_THE_TASK:
        raise InputError(f"--search: of a task's keys, only {joined(_OF_THE_TASK)} can vary.")
    if section == "pretraining" and not pretrains:
        raise InputError(f"--search: {key} changes nothing without benchmark's --pretrain.")
    if section in ("name", "trainer"):
        raise InputError(f"--search: {key} is no setting of the model's method.")


def _has_key(model: ModelSpec, key: str) -> bool:
    """Whether the model has a key, in a part that it uses. A user's own `options` may have any."""
    config = model.config
    section, *rest = key.split(".")
    if config.is_zero_shot:
        return False
    if key in _OF_THE_TASK:
        return True
    if section == "finetuning" and not config.schedule:
        has_own_head = config.KIND == "network" and config.as_network().finetuning.head_steps
        if not (has_own_head and rest and rest[0] in _WITH_NO_STEPS):
            return False
    level: Any = config.model_dump()
    for part in (section, *rest):
        if not isinstance(level, Mapping) or part not in level:
            return False
        if part in ("options", "head"):
            return True
        level = level[part]
    return True


def _is_fixed_by_weights(model: ModelSpec, key: str) -> bool:
    """Whether a checkpoint decides the key. A twin from scratch keeps it too, to stay a twin."""
    if not (model.checkpoint or model.twin_of):
        return False
    config = model.config.as_network()
    section, _, name = key.partition(".")
    if section == "network":
        return name not in config.network.ADJUSTABLE
    return section == "recipe" and not config.may_change_recipe(name)
