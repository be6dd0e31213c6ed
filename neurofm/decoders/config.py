"""What a model's preset or YAML file holds."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from neurofm.baselines.pipelines import PipelineConfig
from neurofm.models.neurogpt.config import NeuroGPTConfig, Strategy
from neurofm.settings import Settings, resolve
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
    """

    steps: PositiveInt
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 1e-4
    weight_decay: NonNegativeFloat = 0.1
    warmup: float = Field(0.01, ge=0, le=1)
    clip: PositiveFloat | None = 1.0


class Finetuning(Schedule):
    strategy: Strategy = "encoder"


class NetworkConfig(Settings):
    name: str
    network: NeuroGPTConfig
    recipe: RecipeSpec
    pretraining: Schedule = Schedule(steps=80_000)
    finetuning: Finetuning = Finetuning(steps=10_000)


class ClassicalConfig(Settings):
    """A recipe with no band takes the task's."""

    name: str
    pipeline: PipelineConfig
    recipe: RecipeSpec = Recipe(filter="iir")


ModelConfig = NetworkConfig | ClassicalConfig


def config_class(values: Mapping[str, Any]) -> type[ModelConfig]:
    return ClassicalConfig if "pipeline" in values else NetworkConfig
