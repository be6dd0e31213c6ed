"""What a model's preset or YAML file holds."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from neurofm.baselines.pipeline import STEPS, Steps, checked_steps
from neurofm.config.settings import Options, Settings, Share, merge, resolve
from neurofm.config.strategies import STRATEGIES, Pooling, Strategy
from neurofm.errors import InputError, suggestion
from neurofm.models.architecture import AnyArchitecture
from neurofm.preprocessing.input_spec import InputSettings, InputSpec, ModelInput, MontageKind

_Choices = Annotated[tuple[PositiveInt | PositiveFloat, ...], Field(min_length=1)]
SUPERVISED = "supervised"
"""The objective that has labels alone."""


class Schedule(Settings):
    """How an optimiser runs: AdamW, with a linear warm-up.

    Attributes:
        steps: Optimiser steps.
        lr: The peak learning rate.
        batch_size: Samples in a step, over all devices.
        betas: How slowly AdamW forgets the gradient and its square.
        weight_decay: For matrices and kernels. Biases and norms have none.
        warmup: The share of the steps that the warm-up takes.
        decay: The rate falls to zero in a `linear` or a `cosine` way, or by a `step` to a tenth at
            80% of the run.
        clip: The largest norm of the gradient.
        freeze_batch_norm: Keep batch norm's statistics as they are.
        val_every: Steps between validations.
        transforms: Augmentations of each training batch, by name or with a `type` and settings.
    """

    steps: PositiveInt
    batch_size: PositiveInt = 32
    lr: PositiveFloat = 1e-4
    betas: tuple[Share, Share] = (0.9, 0.999)
    weight_decay: NonNegativeFloat = 0.1
    warmup: float = Field(0.01, ge=0, le=1)
    decay: Literal["linear", "cosine", "step"] | None = "linear"
    clip: PositiveFloat | None = 1.0
    freeze_batch_norm: bool = False
    val_every: PositiveInt = 500
    transforms: tuple[dict[str, Any], ...] = ()

    @field_validator("transforms", mode="before")
    @classmethod
    def _known_transforms(cls, specs: Any) -> Any:
        if not specs:
            return ()
        from neurofm.data.transforms import load_transform  # it needs torch

        listed = specs if isinstance(specs, list | tuple) else [specs]
        return [load_transform(each).model_dump(mode="json") for each in listed]


class Pretraining(Schedule):
    """A pretraining schedule, its objective, and what the run's health is measured on.

    Attributes:
        objective: A built-in one such as `next-token` or `masked-power`, `supervised`, or an import
            path.
        options: The objective's arguments.
        label_weight: With labelled tasks beside an unlabelled objective, the weight of their loss.
        aligned: Whether a network for any cap gets its `alignment` on unlabelled windows too.
            Aligned electrodes are uncorrelated, so one's waveform says little of another's.
        time_split: Train on only this first share of each recording, to forecast the rest.
        val_share: The share of the subjects that are held out, if there are at least three.
        val_windows: How many of their windows are measured.
    """

    objective: str = "next-token"
    options: Options
    label_weight: PositiveFloat = 1.0
    aligned: bool = True
    time_split: float | None = Field(None, gt=0, lt=1)
    val_share: Share = 0.05
    val_windows: int = Field(128, ge=2)


class Finetuning(Schedule):
    """A fine-tuning schedule, its strategy, and what helps on little or unbalanced data.

    Attributes:
        strategy: What trains, and under which head. docs/training.md lists them.
        pooling: Put one linear layer on the tokens' `mean`, on all of them (`flatten`), or on a
            learned weighting (`attention`). By default, the network keeps its own head.
        head: For the strategy `frozen`, a classical pipeline's steps or its preset's name.
        lora_rank: For the strategy `lora`, the rank of each adapter.
        saved_strategy: For `zero-shot`, the one that the checkpoint's head was trained by.
        layer_decay: Each block's learning rate, as a share of that of the block after it.
        label_smoothing: The share of each label that is spread over all the classes.
        epochs: Train for this many passes, within `steps`, and validate after each.
        backbone_lr_factor: The backbone's learning rate, as a share of the head's.
        known_task_lr_factor: Multiplies `lr` when it starts from a head that knows the task,
            which a few trials could easily spoil. It then also replaces `tune_lr_factor`.
        class_weights: Weight each class by the inverse of its count, as a way to `equal_priors`.
        mixup: Blend each batch with a shuffled copy of itself, by one uniform weight.
        subject_weight: Above 0, a second head names the subject, and the loss is
            (class + subject_weight x subject) / 2.
        patience: Stop after this many validations with no lower loss, and keep the best weights.
        search: Lists of values for `lr`, `steps` or `epochs`. Each choice is scored on held-out
            subjects. The best then trains on those too, unless they are a validation set.
        val_share: The share of the training subjects that `patience` or `search` holds out.
        tune_epochs, tune_lr_factor: For going on with a new subject's calibration trials.
    """

    strategy: str = "encoder"
    pooling: Pooling | None = None
    head: dict[str, dict[str, Any]] | None = None
    lora_rank: PositiveInt = 8
    saved_strategy: str | None = None
    layer_decay: float = Field(1.0, gt=0, le=1)
    label_smoothing: Share = 0.0
    epochs: PositiveInt | None = None
    backbone_lr_factor: PositiveFloat = 1.0
    known_task_lr_factor: PositiveFloat = 1.0
    class_weights: bool = False
    mixup: bool = False
    subject_weight: NonNegativeFloat = 0.0
    patience: PositiveInt | None = None
    search: dict[Literal["lr", "steps", "epochs"], _Choices] | None = None
    val_share: Share = 0.2
    tune_epochs: PositiveInt = 60
    tune_lr_factor: PositiveFloat = 0.1

    @field_validator("strategy", "saved_strategy")
    @classmethod
    def _known_strategy(cls, name: str | None) -> str | None:
        if name is not None and name not in STRATEGIES:
            raise ValueError(f"unknown strategy '{name}'. {suggestion(name, STRATEGIES)}")
        return name

    @field_validator("head", mode="before")
    @classmethod
    def _pipeline(cls, steps: Any) -> Any:
        if isinstance(steps, str):
            steps = resolve("model", steps).get("pipeline", "")
        return None if steps is None else checked_steps(steps, ("vectors", "signals"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.training_strategy.head == "pipeline" and not self.head_steps:
            raise ValueError("the strategy frozen needs a `head`, such as ts-lr.")
        if self.training_strategy.with_gpt and self.pooling:
            raise ValueError("encoder-gpt pools through its CLS token, so it takes no `pooling`.")
        return self

    def with_choice(self, choice: Mapping[str, float]) -> Self:
        """With one of the `search`'s choices."""
        counts = {name: math.ceil(each) for name, each in choice.items() if name != "lr"}
        changes: dict[str, Any] = {**choice, **counts}
        if "steps" in choice and "epochs" not in choice:
            changes["epochs"] = None
        return self.replace(**changes)

    def searching(self) -> Self:
        """With a search around its rate and its length, unless it has one."""
        length, usual = ("epochs", self.epochs) if self.epochs else ("steps", self.steps)
        rates = tuple(float(f"{factor * self.lr:.3g}") for factor in (0.3, 1, 3))
        around = {"lr": rates, length: (math.ceil(usual / 2), usual, 2 * usual)}
        return self.replace(search=self.search or around)

    @property
    def validates(self) -> bool:
        """Whether it needs trials to validate on."""
        return bool(self.patience or self.search)

    @property
    def training_strategy(self) -> Strategy:
        """The strategy's row of the table."""
        return STRATEGIES[self.strategy]

    @property
    def head_strategy(self) -> Strategy:
        """The strategy that decides the network's shape."""
        if self.training_strategy.head == "saved":
            return STRATEGIES[self.saved_strategy or "encoder"]
        return self.training_strategy

    @property
    def head_steps(self) -> Mapping[str, Any] | None:
        """The classical pipeline that takes the place of the network's head, if any."""
        if self.head_strategy.head != "pipeline":
            return None
        return self.head_strategy.pipeline or self.head


class Stopping(Settings):
    """When to decide a c-VEP trial. With no `margin`, at its end.

    Attributes:
        margin: Stop once the best code's correlation leads the next one's by this many standard
            errors of a correlation.
        earliest: The seconds of frames that must have passed.
    """

    margin: PositiveFloat | None = None
    earliest: NonNegativeFloat = 0.5


class _ModelConfig(InputSettings):
    """What networks and classical pipelines have in common.

    Attributes:
        stopping: When it decides a c-VEP trial.
        equal_priors: It learns to decide as if the classes were equally common. Rare events get a
            threshold from validation subjects.
    """

    KIND: ClassVar[Literal["classical", "network"]]
    stopping: Stopping = Stopping()
    equal_priors: bool = True

    @property
    def montage_kind(self) -> MontageKind:
        return "fixed"

    @property
    def schedule(self) -> Finetuning | None:
        """The fine-tuning schedule. None for a model that is fitted with no gradient steps."""
        return None

    @property
    def published_weights(self) -> str | None:
        """Where someone else's weights for it are."""
        return None

    @property
    def is_zero_shot(self) -> bool:
        return False

    @property
    def draws_at_random(self) -> bool:
        """Whether its fit depends on the seed."""
        return True

    def as_network(self, lacking: str = "network") -> "NetworkConfig":
        """These settings, for work that needs a network. The error says what else is `lacking`."""
        raise InputError(f"{self.name} has no {lacking}. Use finetune or benchmark.")


class NetworkConfig(_ModelConfig):
    """A neural network, with its pretraining and its fine-tuning.

    Attributes:
        network: Its architecture.
        pretraining, finetuning: How it trains in each.
    """

    KIND = "network"

    network: AnyArchitecture
    pretraining: Pretraining
    finetuning: Finetuning

    @property
    def schedule(self) -> Finetuning | None:
        return self.finetuning if self.finetuning.training_strategy.stages else None

    @property
    def published_weights(self) -> str | None:
        return self.network.published_weights()

    @property
    def montage_kind(self) -> MontageKind:
        return self.network.montage_kind

    @property
    def is_zero_shot(self) -> bool:
        return self.finetuning.training_strategy.head == "saved"

    @property
    def draws_at_random(self) -> bool:
        return not self.network.FITS_IN_ONE_PASS

    def as_network(self, lacking: str = "network") -> "NetworkConfig":
        return self

    def may_change_recipe(self, key: str) -> bool:
        """Whether trained weights still serve once this key of their recipe has changed."""
        if self.montage_kind == "single" or key == "filter":  # any may take its causal form
            return True
        return key in ("channels", "fill") and self.montage_kind in ("any", "own")

    def model_input(self, heads: tuple[InputSpec, ...] = ()) -> ModelInput:
        """What a data set needs to know of it, and of any heads that it has."""
        lengths = self.network.window_lengths(self.recipe.sfreq or 0)
        share = self.pretraining.time_split or 1
        aligns_windows = self.takes_positions and self.pretraining.aligned
        return ModelInput(self, heads, lengths if min(lengths) else None, share, aligns_windows)

    @model_validator(mode="after")
    def _suited_strategy(self) -> Self:
        kind, strategy = self.network.type, self.finetuning.strategy
        gives_decoder = self.finetuning.training_strategy.head == "decoder"
        if gives_decoder and not self.network.FITS_IN_ONE_PASS:
            raise ValueError(f"the strategy {strategy} is for a fewshot network, not for {kind}.")
        if self.network.FITS_IN_ONE_PASS and not (gives_decoder or self.is_zero_shot):
            raise ValueError(f"{kind} is fitted in one pass, so it takes no strategy {strategy}.")
        return self

    @model_validator(mode="before")
    @classmethod
    def _papers_steps(cls, values: Any) -> Any:
        defaults = {"pretraining": {"steps": 80_000}, "finetuning": {"steps": 10_000}}
        return merge(defaults, values) if isinstance(values, Mapping) else values


class ClassicalConfig(_ModelConfig):
    """A classical pipeline.

    Attributes:
        pipeline: Its steps, in order. A list of values asks for a nested search.
    """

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
