"""What a model's preset or YAML file holds."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from neurofm.baselines.pipeline import STEPS, Steps
from neurofm.config.imports import IMPORT_PATH
from neurofm.config.settings import Options, Settings, Share, merge, resolve
from neurofm.data.tasks import Paradigm
from neurofm.errors import InputError, suggestion
from neurofm.models.architecture import OBJECTIVES, AnyArchitecture, Strategy
from neurofm.signal.alignment import Alignment
from neurofm.signal.recipe import Recipe


def _resolve_recipe(spec: Any) -> Any:
    return resolve("recipe", spec) if isinstance(spec, str | Mapping) else spec


RecipeSpec = Annotated[Recipe, BeforeValidator(_resolve_recipe)]


class Schedule(Settings):
    """How an optimiser runs: AdamW, with a linear warm-up.

    Attributes:
        batch_size: Samples in a step, over all devices.
        weight_decay: For matrices and kernels. Biases and norms have none.
        warmup: The share of the steps that the warm-up takes.
        decay: The rate falls to zero in a line, or by a `step` to a tenth at 80% of the run.
        clip: The largest norm of the gradient.
        freeze_batch_norm: Keep batch norm's statistics as they are.
        val_every: Steps between validations.
    """

    steps: PositiveInt
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 1e-4
    weight_decay: NonNegativeFloat = 0.1
    warmup: float = Field(0.01, ge=0, le=1)
    decay: Literal["linear", "step"] | None = "linear"
    clip: PositiveFloat | None = 1.0
    freeze_batch_norm: bool = False
    val_every: PositiveInt = 500


class Pretraining(Schedule):
    """A pretraining schedule, its objective, and what the run's health is measured on.

    Attributes:
        objective: `next-token`, `next-token-ema`, `forecast`, or an import path, which gets the
            `options`.
        time_split: Train on only this first share of each recording, to forecast the rest.
        val_share: The share of the subjects that are held out, if there are at least three.
        val_windows: How many of their windows are measured.
    """

    objective: str = "next-token"
    options: Options
    time_split: float | None = Field(None, gt=0, lt=1)
    val_share: Share = 0.05
    val_windows: int = Field(128, ge=2)

    @field_validator("objective")
    @classmethod
    def _known_objective(cls, name: str) -> str:
        if name not in OBJECTIVES and not re.match(IMPORT_PATH, name):
            raise ValueError(f"'{name}' is no `module:Class`. {suggestion(name, OBJECTIVES)}")
        return name


class Finetuning(Schedule):
    """A fine-tuning schedule, its strategy, and what helps on little or unbalanced data.

    Attributes:
        epochs: Train for this many passes, within `steps`, and validate after each.
        backbone_lr_factor: The backbone's learning rate, as a share of the head's.
        class_weights: Weight each class by the inverse of its count.
        mixup: Blend each batch with a shuffled copy of itself, by one uniform weight.
        subject_weight: Above 0, a second head names the subject, and the loss is
            (class + subject_weight x subject) / 2.
        patience: Stop after this many validations with no lower loss, and keep the best weights.
        val_share: The share of the training subjects that `patience` holds out.
        tune_epochs, tune_lr_factor: For going on with a new subject's calibration trials.
    """

    strategy: Strategy = "encoder"
    epochs: PositiveInt | None = None
    backbone_lr_factor: PositiveFloat = 1.0
    class_weights: bool = False
    mixup: bool = False
    subject_weight: NonNegativeFloat = 0.0
    patience: PositiveInt | None = None
    val_share: Share = 0.2
    tune_epochs: PositiveInt = 60
    tune_lr_factor: PositiveFloat = 0.1


class Stopping(Settings):
    """When to decide a c-VEP trial. With no `margin`, at its end.

    Attributes:
        margin: Stop once the best code's correlation leads the next one's by this many standard
            errors of a correlation.
        earliest: The seconds of frames that must have passed.
    """

    margin: PositiveFloat | None = None
    earliest: NonNegativeFloat = 0.5


class _ModelConfig(Settings):
    """What networks and classical pipelines have in common.

    Attributes:
        bands: Where a recipe with no band takes its own from. `task` is the task's band.
            `frequencies` is 1 Hz around each SSVEP stimulus, and `harmonics` a band from each
            multiple of the lowest. `paradigm` is `frequencies` for SSVEP, and otherwise `task`.
        paradigms: Those that the model is for. By default, any.
    """

    KIND: ClassVar[Literal["classical", "network"]]

    name: str
    recipe: RecipeSpec = Recipe()
    bands: Literal["task", "frequencies", "harmonics", "paradigm"] | None = None
    paradigms: tuple[Paradigm, ...] = ()
    alignment: Alignment = Alignment()
    stopping: Stopping = Stopping()

    @property
    def schedule(self) -> Finetuning | None:
        """The fine-tuning schedule. None for a model that is fitted with no gradient steps."""
        return None

    @property
    def suited_paradigms(self) -> tuple[str, ...]:
        """The paradigms that it is made for. None means any."""
        return ("ssvep",) if self.bands in ("frequencies", "harmonics") else self.paradigms

    @property
    def published_weights(self) -> str | None:
        """Where someone else's weights for it are."""
        return None

    @property
    def can_pretrain(self) -> bool:
        return False

    @property
    def draws_at_random(self) -> bool:
        """Whether its fit depends on the seed."""
        return True

    def as_network(self, lacking: str = "network") -> "NetworkConfig":
        """These settings, for work that needs a network. The error says what else is `lacking`."""
        raise InputError(f"{self.name} has no {lacking}. Use finetune or benchmark.")


class NetworkConfig(_ModelConfig):
    """A neural network, with its pretraining and its fine-tuning."""

    KIND = "network"

    network: AnyArchitecture
    pretraining: Pretraining
    finetuning: Finetuning

    @property
    def schedule(self) -> Finetuning | None:
        return None if self.finetuning.strategy.startswith("frozen") else self.finetuning

    @property
    def published_weights(self) -> str | None:
        return self.network.published_weights()

    @property
    def can_pretrain(self) -> bool:
        objective = self.pretraining.objective
        return objective in self.network.OBJECTIVES or ":" in objective

    def as_network(self, lacking: str = "network") -> "NetworkConfig":
        return self

    @model_validator(mode="before")
    @classmethod
    def _papers_steps(cls, values: Any) -> Any:
        defaults = {"pretraining": {"steps": 80_000}, "finetuning": {"steps": 10_000}}
        return merge(defaults, values) if isinstance(values, Mapping) else values


class ClassicalConfig(_ModelConfig):
    """A classical pipeline."""

    KIND = "classical"

    pipeline: Steps

    @property
    def draws_at_random(self) -> bool:
        return "estimator" in self.pipeline

    @property
    def suited_paradigms(self) -> tuple[str, ...]:
        of_steps = (STEPS[name].PARADIGMS for name in self.pipeline)
        return super().suited_paradigms or next(filter(None, of_steps), ())

    @model_validator(mode="before")
    @classmethod
    def _moabbs_filter(cls, values: Any) -> Any:
        defaults = {"bands": "task", "recipe": {"filter": "iir"}}
        return merge(defaults, values) if isinstance(values, Mapping) else values


ModelConfig = NetworkConfig | ClassicalConfig


def config_class(values: Mapping[str, Any]) -> type[ModelConfig]:
    return ClassicalConfig if "pipeline" in values else NetworkConfig
