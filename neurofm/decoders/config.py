"""What a model's preset or YAML file holds."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from neurofm.baselines.pipelines import PipelineConfig
from neurofm.errors import suggestion
from neurofm.models.custom import IMPORT_PATH, Options
from neurofm.models.neurogpt.config import Share, Strategy
from neurofm.models.registry import OBJECTIVES, Architecture
from neurofm.settings import Settings, merge, resolve
from neurofm.signal.recipe import Recipe


def _resolve_recipe(spec: Any) -> Any:
    return resolve("recipe", spec) if isinstance(spec, str | Mapping) else spec


RecipeSpec = Annotated[Recipe, BeforeValidator(_resolve_recipe)]


class Schedule(Settings):
    """AdamW, with a linear warm-up and then a linear decay to zero.

    Attributes:
        batch_size: Samples in a step, over all devices.
        weight_decay: For matrices and kernels. Biases and norms have none.
        warmup: The share of the steps that the warm-up takes.
        clip: The largest norm of the gradient.
        freeze_batch_norm: Keep batch norm's statistics as they are.
        val_every: Steps between validations.
    """

    steps: PositiveInt
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 1e-4
    weight_decay: NonNegativeFloat = 0.1
    warmup: float = Field(0.01, ge=0, le=1)
    clip: PositiveFloat | None = 1.0
    freeze_batch_norm: bool = False
    val_every: PositiveInt = 500


class Pretraining(Schedule):
    """Adds the objective, and what a run's health is measured on.

    Attributes:
        objective: `next-token`, `next-token-ema`, or an import path, which gets the `options`.
        val_share: The share of the subjects that are held out, if there are at least three.
        val_windows: How many of their windows are measured.
    """

    objective: str = "next-token"
    options: Options
    val_share: Share = 0.05
    val_windows: int = Field(128, ge=2)

    @field_validator("objective")
    @classmethod
    def _known_objective(cls, name: str) -> str:
        if name not in OBJECTIVES and not re.match(IMPORT_PATH, name):
            raise ValueError(f"'{name}' is no `module:Class`. {suggestion(name, OBJECTIVES)}")
        return name


class Finetuning(Schedule):
    """Adds the strategy, and what helps on little or unbalanced data.

    Attributes:
        backbone_lr_factor: The backbone's learning rate, as a share of the head's.
        class_weights: Weight each class by the inverse of its count.
        patience: Stop after this many validations with no lower loss, and keep the best weights.
        val_share: The share of the training subjects that `patience` holds out.
    """

    strategy: Strategy = "encoder"
    backbone_lr_factor: PositiveFloat = 1.0
    class_weights: bool = False
    patience: PositiveInt | None = None
    val_share: Share = 0.2


class NetworkConfig(Settings):
    name: str
    network: Architecture
    recipe: RecipeSpec
    pretraining: Pretraining
    finetuning: Finetuning

    @model_validator(mode="before")
    @classmethod
    def _papers_steps(cls, values: Any) -> Any:
        defaults = {"pretraining": {"steps": 80_000}, "finetuning": {"steps": 10_000}}
        return merge(defaults, values) if isinstance(values, Mapping) else values


class ClassicalConfig(Settings):
    """A recipe with no band takes the task's."""

    name: str
    pipeline: PipelineConfig
    recipe: RecipeSpec = Recipe(filter="iir")


ModelConfig = NetworkConfig | ClassicalConfig


def config_class(values: Mapping[str, Any]) -> type[ModelConfig]:
    return ClassicalConfig if "pipeline" in values else NetworkConfig
