"""A model as a user names it: settings, and perhaps weights to start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurofm.checkpoints.checkpoint import Checkpoint, is_checkpoint, load_checkpoint
from neurofm.checkpoints.config import ModelConfig, NetworkConfig, config_class
from neurofm.checkpoints.metadata import ModelMetadata, SeenData, TaskMetadata
from neurofm.config.imports import with_import_paths
from neurofm.config.settings import (
    Spec,
    describe,
    import_paths,
    merge,
    name_of,
    nest,
    presets,
    refuse_code,
    resolve,
)
from neurofm.data.recording import RecordingInfo
from neurofm.data.tasks import Task
from neurofm.errors import InputError, joined, warn_once
from neurofm.signal.recipe import Band, Recipe
from neurofm.signal.trial_info import LOWEST_STIMULUS, frequency

_N_HARMONIC_BANDS, _HIGHEST = 5, 90
_LARGEST_BATCH = 2**24


@dataclass(frozen=True)
class ModelSpec:
    """A model's settings, and the checkpoint whose weights it starts from, if any."""

    config: ModelConfig
    checkpoint: Checkpoint | None = None

    @property
    def seen(self) -> SeenData:
        seen = self.checkpoint.metadata.seen if self.checkpoint else SeenData()
        return seen.replace(unnamed=True) if self.config.published_weights else seen

    @property
    def sources(self) -> list[str]:
        """Where its weights are read from."""
        return [self.checkpoint.source] if self.checkpoint else []

    def spec(self) -> dict[str, Any]:
        """Every setting, in the form that `load_model` takes."""
        start = {"checkpoint": self.checkpoint.source} if self.checkpoint else {}
        return {**start, **self.config.model_dump(mode="json")}

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this model, wherever its checkpoint lies."""
        start = self.checkpoint and self.checkpoint.digest
        return {"model": self.config.model_dump(mode="json", exclude={"name"}), "init": start}

    def pretrainable(self) -> NetworkConfig:
        """Its settings, once it is sure that they can be pretrained."""
        config, recipe = self.config.as_network("pretraining"), self.config.recipe
        if not config.network.has_backbone:
            config.network.backbone(0, 0)  # which says so
        recipe.check_practical(f"model {config.name}")
        needs = {"fixed": ["channels", "sfreq"], "any": ["sfreq"], "single": []}[
            config.network.takes
        ]
        if recipe.eog or not all(getattr(recipe, name) for name in needs):
            fixed = " and ".join(f"`{name}`" for name in needs) or "nothing"
            raise InputError(f"{config.name}'s recipe must fix {fixed}, with no EOG.")
        return config

    def with_config(self, **changes: Any) -> "ModelSpec":
        return ModelSpec(self.config.replace(**changes), self.checkpoint)

    def metadata(self, task: Task, infos: Sequence[RecordingInfo], closed: bool) -> ModelMetadata:
        """The model for a task's trials, with all that its recipe leaves open filled in."""
        from neurofm.data.cutting import (
            check_positions,
            commonest_montage,
            complete_recipe,
            estimated_channels,
            within_task_band,
        )
        from neurofm.data.trials import extent

        config = self.config
        if config.KIND == "classical" and self.checkpoint:
            raise InputError(
                f"{self.checkpoint.source} is a fitted classical model, which cannot be trained "
                f"further. Give its preset, {config.name}, to fit a new one."
            )
        kinds = {task.paradigm, *["recording"] * task.is_tiled}
        if (suited := config.suited_paradigms) and kinds.isdisjoint(suited):
            raise InputError(
                f"{config.name} is for {' or '.join(suited)} tasks, not for {task.paradigm}."
            )
        recipe = complete_recipe(config.recipe, infos, one_montage=not config.takes_positions)
        if config.bands == "within":
            recipe = within_task_band(recipe, task.replace(band=self._band_for(task)), infos)
        elif config.bands and not recipe.band and not recipe.bank:
            recipe = _with_bands(recipe, config.bands, task)
        recipe = within_task_band(recipe, task, infos)
        recipe.check_practical(f"model {config.name}")
        channels, positions = commonest_montage(infos, recipe)
        if config.takes_positions:
            check_positions(infos, recipe)
        if config.is_zero_shot and self.checkpoint and self.checkpoint.metadata.positions:
            # Its saved alignment is that of the cap which it was trained on.
            channels, positions = (
                self.checkpoint.metadata.channels,
                self.checkpoint.metadata.positions,
            )
        _, n_times = extent(task.window or (0, 0), closed, recipe.sfreq or 0)
        return ModelMetadata(
            model=config.replace(recipe=recipe),
            channels=channels,
            positions=positions,
            estimated=estimated_channels(recipe, infos),
            sfreq=recipe.sfreq or 0,
            head=TaskMetadata(task=task, n_times=n_times),
        )

    def _band_for(self, task: Task) -> Band:
        """The task's band. A saved head that is used as it is needs the one that it learned in."""
        if self.config.is_zero_shot and self.checkpoint:
            saved = self.checkpoint.metadata
            if (number := saved.head_for(task.classes or ())) is not None:
                return saved.heads[number].pass_band
        return task.pass_band


def as_classifier(checkpoint: Checkpoint) -> ModelMetadata:
    """The metadata of a backbone that was pretrained with labels, under its first task's head."""
    from neurofm.data.cutting import within_task_band
    from neurofm.data.trials import extent

    saved, task = checkpoint.metadata, checkpoint.metadata.tasks[0]
    model = saved.model.as_network()
    config = _settled(
        model.replace(finetuning=model.finetuning.replace(strategy="zero-shot")), checkpoint, ""
    )
    recipe = config.recipe
    if config.bands and config.bands != "within" and not recipe.band and not recipe.bank:
        recipe = _with_bands(recipe, config.bands, task)
    band = task.pass_band if config.bands == "within" else task.band
    config = config.replace(recipe=within_task_band(recipe, task.replace(band=band), ()))
    _, n_times = extent(task.window or (0, 0), not task.is_tiled, saved.sfreq)
    return saved.replace(model=config, head=TaskMetadata(task=task, n_times=n_times))


def _with_bands(recipe: Recipe, kind: str, task: Task) -> Recipe:
    if kind == "task" or task.paradigm != "ssvep":
        return recipe.replace(band=task.pass_band)
    hertz = [each for name in task.classes or () if (each := frequency(name))]
    if not hertz or min(hertz) <= LOWEST_STIMULUS:
        raise InputError(
            f"The classes of task {task.name} must be named by their frequency in Hz, and are "
            f"{joined(task.classes or ())}. Give each its events, as in "
            "--task.classes '{rest: 1, 13: 2, 17: 3}'."
        )
    if kind != "harmonics":
        return recipe.replace(bank=tuple((each - 0.5, each + 0.5) for each in hertz))
    top = min(_HIGHEST, 0.45 * (recipe.sfreq or 0))
    lows = (number * min(hertz) - 2 for number in range(1, _N_HARMONIC_BANDS + 1))
    return recipe.replace(bank=tuple((low, top) for low in lows if low + 4 < top) or None)


def load_model(
    spec: Spec, overrides: Mapping[str, Any] | None = None, *, trust_code: bool = False
) -> ModelSpec:
    """A model from a preset's name, a YAML file, a mapping, or a checkpoint."""
    where = describe("model", spec)
    if not isinstance(spec, Mapping) and spec not in presets("model") and is_checkpoint(spec):
        spec = {"checkpoint": spec}
    values = given = with_import_paths(merge(resolve("model", spec), nest(overrides or {})))
    checkpoint, defaults = None, {"name": name_of("model", spec)}
    if source := values.pop("checkpoint", None):
        checkpoint = source if isinstance(source, Checkpoint) else load_checkpoint(source)
        defaults = checkpoint.metadata.model.model_dump(mode="json")
    values = merge(defaults, values)
    model = ModelSpec(
        _settled(config_class(values).build(values, where), checkpoint, where), checkpoint
    )
    if model.config.KIND == "network" and given:
        _check_batches(model.config.as_network(), where)
    if checkpoint:
        _check_weights_fit(model.config, checkpoint)
        if not trust_code and not isinstance(source, Checkpoint):
            refuse_code(import_paths(values) - import_paths(given), checkpoint.source)
    return model


def _settled(config: ModelConfig, checkpoint: Checkpoint | None, where: str) -> ModelConfig:
    """The settings, with what follows from the network's montage and from its checkpoint."""
    recipe = config.recipe
    if config.takes_positions:
        if recipe.eog:
            raise InputError(f"{where}: EOG has no position, so this network cannot take it.")
        config = config.replace(recipe=recipe.replace(fill="none") if recipe.channels else recipe)
    elif recipe.fill == "none":
        raise InputError(f"{where}: `fill: none` is for a network whose montage is `any`.")
    if config.KIND == "classical":
        return config
    schedule = config.as_network().finetuning
    if config.is_zero_shot and checkpoint and checkpoint.metadata.head:
        saved = checkpoint.metadata.model.as_network().finetuning
        schedule = schedule.replace(saved_strategy=saved.strategy, pooling=saved.pooling)
    elif config.is_zero_shot:  # the heads of labelled pretraining take the mean token
        schedule = schedule.replace(saved_strategy="encoder", pooling="mean")
    elif schedule.head and schedule.head_steps is not schedule.head:
        warn_once(f"{config.name}: finetuning.head is used only by the strategy frozen.")
    return config.replace(finetuning=schedule)


def _check_batches(config: NetworkConfig, where: str) -> None:
    for name, schedule in (("pretraining", config.pretraining), ("finetuning", config.finetuning)):
        if schedule.batch_size > _LARGEST_BATCH:
            raise InputError(
                f"{where}: {name}.batch_size is {schedule.batch_size:,}, and the limit is "
                f"{_LARGEST_BATCH:,}."
            )


def _check_weights_fit(wanted: ModelConfig, checkpoint: Checkpoint) -> None:
    if wanted.KIND != checkpoint.metadata.model.KIND:
        raise InputError(f"{checkpoint.source} holds another kind of model than {wanted.name}.")
    if wanted.KIND == "classical":
        return
    config, trained = wanted.as_network(), checkpoint.metadata.model.as_network()
    if trained.network.type != config.network.type:
        raise InputError(
            f"{checkpoint.source} holds a {trained.network.type}, not a {config.network.type}."
        )
    tuned_by = trained.finetuning.strategy if checkpoint.metadata.head else "encoder-gpt"
    if config.finetuning.strategy == "encoder-gpt" != tuned_by:
        raise InputError(
            f"{checkpoint.source} was fine-tuned without its GPT. Start from the pretrained model."
        )
    differences = [
        f"network.{key}: {value}, not {getattr(config.network, key)}"
        for key, value in trained.network
        if key not in config.network.ADJUSTABLE and value != getattr(config.network, key)
    ]
    recipe = config.recipe.replace(filter=trained.recipe.filter)  # it may take its causal form
    if config.takes_positions:
        recipe = recipe.replace(channels=trained.recipe.channels, fill=trained.recipe.fill)
    if config.network.takes != "single" and (difference := trained.recipe.difference(recipe)):
        differences.append(f"recipe.{difference}")
    if differences:
        raise InputError(
            f"{checkpoint.source} was trained with {'; '.join(differences)}. "
            "Keep its settings, or train a new model."
        )


def saved_checkpoint(spec: str | Path, trust_code: bool) -> Checkpoint:
    """A trained model, whose settings name no code unless that is trusted."""
    if not is_checkpoint(spec) or not (found := load_model(spec, trust_code=trust_code).checkpoint):
        raise InputError(
            f"{spec} is no trained model. Give a folder that finetune or pretrain wrote."
        )
    return found
