"""A model as a user names it: settings, and perhaps weights to start from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurofm.data.cutting import complete_recipe
from neurofm.data.trials import Trials
from neurofm.decoders.checkpoint import Checkpoint, Seen, load_checkpoint
from neurofm.decoders.config import ClassicalConfig, ModelConfig, NetworkConfig, config_class
from neurofm.errors import InputError
from neurofm.settings import Spec, describe, merge, name_of, nest, presets, resolve
from neurofm.signal.recipe import Recipe


@dataclass(frozen=True)
class Model:
    config: ModelConfig
    checkpoint: Checkpoint | None = None

    @property
    def seen(self) -> Seen:
        return self.checkpoint.card.seen if self.checkpoint else Seen()

    def spec(self) -> dict[str, Any]:
        """Every setting, in the form that `load_model` takes."""
        start = {"checkpoint": str(self.checkpoint.folder.resolve())} if self.checkpoint else {}
        return {**start, **self.config.model_dump(mode="json")}

    def recipe_for(self, trials: Trials) -> Recipe:
        """The recipe, with all that it leaves to the task and the data filled in."""
        recipe = self.config.recipe
        if isinstance(self.config, ClassicalConfig) and recipe.band is None:
            recipe = recipe.replace(band=trials.task.pass_band)
        return complete_recipe(recipe, trials)


def load_model(spec: Spec, overrides: Mapping[str, Any] | None = None) -> Model:
    """A model from a preset's name, a YAML file, a mapping, or a model or run folder."""
    where = describe("model", spec)
    if not isinstance(spec, Mapping) and spec not in presets("model") and Path(spec).is_dir():
        spec = {"checkpoint": spec}
    values = merge(resolve("model", spec), nest(overrides or {}))
    checkpoint, defaults = None, {"name": name_of("model", spec)}
    if folder := values.pop("checkpoint", None):
        checkpoint = load_checkpoint(Path(folder))
        defaults = checkpoint.card.model.model_dump(mode="json")
    values = merge(defaults, values)
    model = Model(config_class(values).build(values, where), checkpoint)
    if checkpoint:
        _check_weights_fit(model.config, checkpoint)
    return model


def _check_weights_fit(config: ModelConfig, checkpoint: Checkpoint) -> None:
    trained = checkpoint.card.model
    if isinstance(config, ClassicalConfig) and isinstance(trained, ClassicalConfig):
        return  # it is fitted anew
    if not isinstance(config, NetworkConfig) or not isinstance(trained, NetworkConfig):
        raise InputError(f"{checkpoint.folder} holds another kind of model than {config.name}.")
    differences = [
        f"network.{key}: {value}, not {getattr(config.network, key)}"
        for key, value in trained.network
        if key not in config.network.ADJUSTABLE and value != getattr(config.network, key)
    ]
    if difference := trained.recipe.difference(config.recipe):
        differences.append(f"recipe.{difference}")
    if differences:
        raise InputError(
            f"{checkpoint.folder} was trained with {'; '.join(differences)}. "
            "Keep its settings, or train a new model."
        )
