"""A model as a user names it: settings, and perhaps weights to start from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from neurofm.data.cutting import complete_recipe
from neurofm.data.trials import Trials
from neurofm.decoders.checkpoint import Checkpoint, Seen, is_checkpoint, load_checkpoint
from neurofm.decoders.config import ClassicalConfig, ModelConfig, NetworkConfig, config_class
from neurofm.errors import InputError
from neurofm.settings import (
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


@dataclass(frozen=True)
class Model:
    config: ModelConfig
    checkpoint: Checkpoint | None = None

    @property
    def seen(self) -> Seen:
        return self.checkpoint.card.seen if self.checkpoint else Seen()

    def spec(self) -> dict[str, Any]:
        """Every setting, in the form that `load_model` takes."""
        start = {"checkpoint": self.checkpoint.source} if self.checkpoint else {}
        return {**start, **self.config.model_dump(mode="json")}

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this model, wherever its checkpoint lies."""
        start = self.checkpoint and self.checkpoint.digest()
        return {"model": self.config.model_dump(mode="json", exclude={"name"}), "init": start}

    def pretrainable(self) -> NetworkConfig:
        config, recipe = self.config, self.config.recipe
        if not isinstance(config, NetworkConfig):
            raise InputError(f"{config.name} has no pretraining. Use finetune or benchmark.")
        if not recipe.channels or not recipe.sfreq or recipe.eog:
            raise InputError(
                f"{config.name}'s recipe must fix `channels` and `sfreq`, with no EOG."
            )
        return config

    def for_trials(self, trials: Trials) -> "Model":
        """The model, with all that its recipe leaves to the task and the data filled in."""
        recipe = self.config.recipe
        if isinstance(self.config, ClassicalConfig) and self.checkpoint:
            raise InputError(
                f"{self.checkpoint.source} is a fitted classical model, which cannot be trained "
                f"further. Give its preset, {self.config.pipeline.type}, to fit a new one."
            )
        if isinstance(self.config, ClassicalConfig) and recipe.band is None:
            recipe = recipe.replace(band=trials.task.pass_band)
        return Model(self.config.replace(recipe=complete_recipe(recipe, trials)), self.checkpoint)


def load_model(
    spec: Spec, overrides: Mapping[str, Any] | None = None, *, trust_code: bool = False
) -> Model:
    """A model from a preset's name, a YAML file, a mapping, or a checkpoint."""
    where = describe("model", spec)
    if not isinstance(spec, Mapping) and spec not in presets("model") and is_checkpoint(spec):
        spec = {"checkpoint": spec}
    values = given = merge(resolve("model", spec), nest(overrides or {}))
    checkpoint, defaults = None, {"name": name_of("model", spec)}
    if source := values.pop("checkpoint", None):
        checkpoint = load_checkpoint(source)
        defaults = checkpoint.card.model.model_dump(mode="json")
    values = merge(defaults, values)
    model = Model(config_class(values).build(values, where), checkpoint)
    if checkpoint:
        _check_weights_fit(model.config, checkpoint)
        if not trust_code:
            refuse_code(import_paths(values) - import_paths(given), checkpoint.source)
    return model


def _check_weights_fit(config: ModelConfig, checkpoint: Checkpoint) -> None:
    trained = checkpoint.card.model
    if isinstance(config, ClassicalConfig) and isinstance(trained, ClassicalConfig):
        return
    if not isinstance(config, NetworkConfig) or not isinstance(trained, NetworkConfig):
        raise InputError(f"{checkpoint.source} holds another kind of model than {config.name}.")
    if trained.network.type != config.network.type:
        raise InputError(
            f"{checkpoint.source} holds a {trained.network.type}, not a {config.network.type}."
        )
    tuned_by = trained.finetuning.strategy if checkpoint.card.head else "encoder-gpt"
    if config.finetuning.strategy == "encoder-gpt" != tuned_by:
        raise InputError(
            f"{checkpoint.source} was fine-tuned without its GPT. Start from the pretrained model."
        )
    differences = [
        f"network.{key}: {value}, not {getattr(config.network, key)}"
        for key, value in trained.network
        if key not in config.network.ADJUSTABLE and value != getattr(config.network, key)
    ]
    if difference := trained.recipe.difference(config.recipe):
        differences.append(f"recipe.{difference}")
    if differences:
        raise InputError(
            f"{checkpoint.source} was trained with {'; '.join(differences)}. "
            "Keep its settings, or train a new model."
        )
