"""A model as a user names it: settings, and perhaps weights to start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from neurofm.checkpoints.checkpoint import Checkpoint, is_checkpoint, load_checkpoint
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
from neurofm.errors import InputError, warn_once
from neurofm.models.metadata import ModelMetadata, SeenData
from neurofm.models.settings import ModelConfig, NetworkConfig, config_class
from neurofm.preprocessing.input_spec import InputSpec, ModelInput, resolve_input
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import RecordingInfo
from neurofm.signal.tasks import Task

_LARGEST_BATCH = 2**24
_FIXED_FOR_PRETRAINING = {
    "fixed": ["channels", "sfreq"],
    "any": ["sfreq"],
    "own": ["sfreq"],
    "single": [],
}


@dataclass(frozen=True)
class ModelSpec:
    """A model's settings, and the checkpoint whose weights it starts from, if any.

    Attributes:
        twin_of: For a network that trains from scratch, the trained one whose input it shares.
    """

    config: ModelConfig
    checkpoint: Checkpoint | None = None
    twin_of: Checkpoint | None = None

    @property
    def heads(self) -> tuple[InputSpec, ...]:
        """The input of each trained head that decides what it sees."""
        trained = self.checkpoint or self.twin_of
        return trained.metadata.heads if trained else ()

    @property
    def model_input(self) -> ModelInput:
        return self.config.as_network().model_input(self.heads)

    @property
    def seen(self) -> SeenData:
        seen = self.checkpoint.metadata.seen if self.checkpoint else SeenData()
        return seen.replace(unnamed=True) if self.config.published_weights else seen

    @property
    def sources(self) -> list[str]:
        """Where its weights are read from."""
        return [self.checkpoint.source] if self.checkpoint else []

    def spec(self) -> dict[str, Any]:
        """Every setting, in the form that `load_spec` takes."""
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
        needs = _FIXED_FOR_PRETRAINING[config.network.montage_kind]
        if recipe.eog or not all(getattr(recipe, name) for name in needs):
            fixed = " and ".join(f"`{name}`" for name in needs) or "nothing"
            raise InputError(f"{config.name}'s recipe must fix {fixed}, with no EOG.")
        return config

    def with_config(self, **changes: Any) -> "ModelSpec":
        return replace(self, config=self.config.replace(**changes))

    def metadata(self, task: Task, infos: Sequence[RecordingInfo], closed: bool) -> ModelMetadata:
        """The classifier for a task's trials, with its input decided."""
        config = self.config
        if config.KIND == "classical" and self.checkpoint:
            raise InputError(
                f"{self.checkpoint.source} is a fitted classical model, which cannot be trained "
                f"further. Give its preset, {config.name}, to fit a new one."
            )
        if config.KIND == "network" and config.as_network().network.FITS_IN_ONE_PASS:
            self._check_decoder()
        wanted = ModelInput(config, self.heads, is_zero_shot=config.is_zero_shot)
        spec, known = resolve_input(wanted, task, infos, closed), wanted.head_for(task)
        if known and config.is_zero_shot and config.montage_kind != "single":
            spec = spec.replace(**known.montage._asdict())  # any saved alignment is that cap's
        return ModelMetadata.of_classifier(config, spec)

    def _check_decoder(self) -> None:
        """A network gives decoders, and a decoder decodes. Neither can do the other's job."""
        source = self.checkpoint.source if self.checkpoint else self.config.name
        is_decoder = bool(self.checkpoint and self.checkpoint.metadata.is_fitted)
        if is_decoder and not self.config.is_zero_shot:
            raise InputError(
                f"{source} is a fitted decoder, which cannot be trained further. To fit a new one, "
                f"give the network that it came from, {self.config.name}. To score it as it is, "
                "use --strategy zero-shot."
            )
        if self.config.is_zero_shot and not is_decoder:
            raise InputError(f"{source} has no decoder for zero-shot. Run finetune on it first.")


def load_spec(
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
        _check_schedules(model.config.as_network(), where)
    if checkpoint:
        _check_weights_fit(model.config, checkpoint)
        if not trust_code and not isinstance(source, Checkpoint):
            heads = [head.model_dump(mode="json") for head in checkpoint.metadata.heads]
            refuse_code(import_paths([values, *heads]) - import_paths(given), checkpoint.source)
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
    if config.is_zero_shot and checkpoint and checkpoint.metadata.is_fitted:
        saved = checkpoint.metadata.model.as_network().finetuning
        schedule = schedule.replace(saved_strategy=saved.strategy, pooling=saved.pooling)
    elif config.is_zero_shot:  # the heads of labelled pretraining take the mean token
        schedule = schedule.replace(saved_strategy="encoder", pooling="mean")
    elif schedule.head and schedule.head_steps is not schedule.head:
        warn_once(f"{config.name}: finetuning.head is used only by the strategy frozen.")
    return config.replace(finetuning=schedule)


def _check_schedules(config: NetworkConfig, where: str) -> None:
    from neurofm.objectives.choosing import check_name  # a classical model needs no torch

    check_name(config.pretraining.objective, where)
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
    lost_gpt = checkpoint.metadata.is_fitted and not trained.finetuning.head_strategy.with_gpt
    if lost_gpt and config.finetuning.training_strategy.with_gpt:
        raise InputError(
            f"{checkpoint.source} was fine-tuned without its GPT. Start from the pretrained model."
        )
    differences = [
        f"network.{key}: {value}, not {getattr(config.network, key)}"
        for key, value in trained.network
        if key not in config.network.ADJUSTABLE and value != getattr(config.network, key)
    ]
    if difference := recipe_difference(trained, config.recipe):
        differences.append(f"recipe.{difference}")
    if differences:
        raise InputError(
            f"{checkpoint.source} was trained with {'; '.join(differences)}. "
            "Keep its settings, or train a new model."
        )


def recipe_difference(trained: NetworkConfig, recipe: Recipe) -> str:
    """How a recipe differs from the one that a network was trained with, where that matters."""
    free = {key: value for key, value in trained.recipe if trained.may_change_recipe(key)}
    return trained.recipe.difference(recipe.replace(**free))


def saved_checkpoint(spec: str | Path, trust_code: bool) -> Checkpoint:
    """A trained model, whose settings name no code unless that is trusted."""
    if not is_checkpoint(spec) or not (found := load_spec(spec, trust_code=trust_code).checkpoint):
        raise InputError(
            f"{spec} is no trained model. Give a folder that finetune or pretrain wrote."
        )
    return found
