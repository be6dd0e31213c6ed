"""What the Lightning modules share: the optimiser, its schedule, and saving a model.

A step returns its metrics as tensors and reads none of them, so it never waits for the device.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor
from torch.utils.checkpoint import checkpoint

from neurofm.checkpoints.backbones import note_seen, seen_by
from neurofm.checkpoints.checkpoint import save_checkpoint
from neurofm.checkpoints.config import NetworkConfig, Schedule
from neurofm.checkpoints.metadata import ModelMetadata, SeenData
from neurofm.checkpoints.networks import set_weights
from neurofm.checkpoints.resume_state import VERSION, describe_model, saved_weights
from neurofm.config.imports import with_import_paths
from neurofm.config.trainer import TrainerConfig
from neurofm.data.batch import EEGBatch
from neurofm.data.cutting import check_positions
from neurofm.data.transforms import BatchFacts, Transform, load_transform
from neurofm.errors import InputError
from neurofm.models.batch_norm import synchronise
from neurofm.models.network import blocks
from neurofm.objectives.supervised import call_objective
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.data import Batch, EEGDataModule, members

Scheduled = TypeVar("Scheduled", bound=Schedule)
_TRAINERS_OWN = {"steps", "epochs", "batch_size", "patience", "val_every", "val_share", "search"}
_LONGEST = 10**9  # steps, of a trainer that sets no end


def rate_factor(schedule: Schedule, step: int) -> float:
    """The share of the peak learning rate at a step, counted from 0."""
    warmup = round(schedule.warmup * schedule.steps)
    if step < warmup:
        return (step + 1) / warmup
    left = max(0, schedule.steps - step) / max(1, schedule.steps - warmup)
    if schedule.decay in ("linear", "cosine"):
        return left if schedule.decay == "linear" else math.sin(math.pi / 2 * left) ** 2
    return 0.1 if schedule.decay == "step" and step >= 0.8 * schedule.steps else 1.0


class TrainingModule(LightningModule):
    """An objective with its optimiser.

    Attributes:
        objective: Maps a batch to a loss, or to a dict of scalars with `loss`.
        schedule: The optimiser's settings. Under your own trainer, `steps` is that trainer's.
        metadata: The model that `save` writes, once it is known.
        measured: The latest validation's results.
        run_config: The `trainer` settings, when one of neurofm's commands runs it.
        moments: The optimiser's state for each weight. Given to another module, it goes on there.
    """

    objective: nn.Module
    schedule: Schedule

    def __init__(self) -> None:
        super().__init__()
        self.metadata: ModelMetadata | None = None
        self.run_config: TrainerConfig | None = None
        self.measured: dict[str, float] = {}
        self.moments: dict[Tensor, Any] = {}
        self.logs_steps, self._configured, self._resumed = True, False, SeenData()
        self._own_transforms: list[Callable[[EEGBatch], EEGBatch]] = []
        self._facts = BatchFacts(takes_positions=False, classes=())

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        return call_objective(self.objective, batch)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        metrics = call_objective(self.objective, self.augmented(batch))
        values = {name: value.detach().float() for name, value in metrics.items()}
        if self.logs_steps and self._trainer:
            for name, value in values.items():
                self.log(f"train_{name}", value, prog_bar=name == "loss", batch_size=1)
        return {"loss": metrics["loss"], "metrics": values}

    def seconds_per_sample(self, batch: Batch) -> Tensor:
        """The EEG in a batch, over its size."""
        parts = batch.values() if isinstance(batch, dict) else [batch]
        return torch.stack([each.lengths.float().mean() / each.sfreq for each in parts]).sum()

    def augmented(self, batch: Batch) -> Any:
        """The batch after the schedule's transforms."""
        if isinstance(batch, dict):
            return {kind: self.augmented(each) for kind, each in batch.items()}
        if not isinstance(batch, EEGBatch):
            raise InputError("A batch must be an EEGBatch. Use collate_fn=neurofm.collate.")
        for transform in self._transforms:
            batch = transform(batch, self._facts)
        return reduce(lambda changed, own: own(changed), self._own_transforms, batch)

    def save(self, folder: str | Path) -> Path:
        """Write a new model folder, which knows its recipe and subjects. Every rank must call."""
        if Path(folder).is_file() or any(Path(folder).glob("*")):
            raise InputError(f"{folder} is not empty. Choose another folder.")
        metadata, arrays = self.describe(), saved_weights(self.whole_state(), self.weight_names())
        if self._trainer is None or self.trainer.is_global_zero:
            self._check_rebuilds(metadata, arrays)
        if self._trainer and torch.distributed.is_initialized():
            self.trainer.strategy.barrier()  # all have seen the folder empty
        if self._trainer is None or self.trainer.is_global_zero:
            save_checkpoint(Path(folder).resolve(), metadata, arrays)
        return Path(folder)

    def describe(self) -> ModelMetadata:
        """What is saved beside the weights."""
        if self.metadata is None:
            raise InputError(
                "The model's recipe is not known. First fit it to a TrialDataset or WindowDataset."
            )
        return self.metadata

    def weight_names(self) -> dict[str, str]:
        """How the names of the model's weights start in this module, and in a saved model."""
        raise NotImplementedError

    def whole_state(self) -> dict[str, Tensor]:
        """A copy of the state on the CPU, however it is spread. Every rank must call."""
        return {
            name: (each.full_tensor() if isinstance(each, DTensor) else each).to("cpu", copy=True)
            for name, each in self.state_dict().items()
        }

    def rate_at(self, step: int) -> float:
        """The share of the peak learning rate at a step."""
        return rate_factor(self.schedule, step)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules() if self.schedule.freeze_batch_norm else ():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.eval()
        return self

    def configure_model(self) -> None:
        if (config := self.run_config) is None or self._configured:
            return
        layers, self._configured = blocks(self.objective), True
        if config.sync_batch_norm and config.n_ranks > 1:
            synchronise(self.objective)
        for block in layers if config.activation_checkpointing else ():
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)
        if config.sharded:
            mesh = self.device_mesh["data_parallel"]  # type: ignore[index]
            for module in [*reversed(layers), self.objective]:
                fully_shard(module, mesh=mesh)
        if config.compile:
            self.objective.compile()  # in place, so the weights keep their names

    def configure_optimizers(self) -> Any:
        if self._trainer and not self.run_config:
            steps = self.trainer.estimated_stepping_batches
            endless = {"steps": _LONGEST, "warmup": 0.0}
            self.schedule = self.schedule.replace(
                **({"steps": int(steps)} if 0 < steps < _LONGEST else endless)
            )
        schedule, groups = self.schedule, dict[tuple[Any, float, bool], list[Tensor]]()
        rates = self._rate_factors()
        for name, weight in self.objective.named_parameters():
            if weight.requires_grad:
                place = name in rates, rates.get(name, 1.0), weight.ndim > 1
                groups.setdefault(place, []).append(weight)
        optimizer = torch.optim.AdamW(
            [
                {
                    "params": weights,
                    "lr": schedule.lr * factor,
                    "weight_decay": schedule.weight_decay * decays,
                }
                for (_, factor, decays), weights in groups.items()
            ],
            # Under float16 a fused step takes gradients that are still scaled, too late to clip.
            # None leaves the next fastest form, which False would turn off too.
            fused=None if self._trainer and self.trainer.precision == "16-mixed" else True,
        )
        self._peak_rates = [group["lr"] for group in optimizer.param_groups]
        optimizer.state.update(self.moments)
        self.moments = optimizer.state
        rate = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(self.rate_at))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, *args: Any, **kwargs: Any
    ) -> None:
        """A trainer's own `gradient_clip_val` takes the place of the schedule's `clip`."""
        if gradient_clip_val and self.trainer.gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(self.parameters(), gradient_clip_val)
        elif limit := gradient_clip_val or self.schedule.clip:
            nn.utils.clip_grad_norm_(self.parameters(), limit)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if after_step := getattr(self.objective, "after_step", None):
            after_step()

    def on_train_start(self) -> None:
        self.train()
        if not self.run_config:
            self._learn_of(self.datasets("train"), self.datasets("val"))
        elif isinstance(scheduler := self.lr_schedulers(), torch.optim.lr_scheduler.LambdaLR):
            # A resumed run follows today's schedule, which may be longer or lower than its state's.
            peaks = getattr(self, "_peak_rates", ())  # none, if a subclass made the optimiser
            scheduler.base_lrs = list(peaks) or scheduler.base_lrs
            for group, peak in zip(scheduler.optimizer.param_groups, peaks, strict=False):
                group["lr"] = peak * self.rate_at(self.global_step)

    def on_validation_epoch_start(self) -> None:
        self._observed: list[Any] = []
        self._unshard()

    def on_validation_epoch_end(self) -> None:
        if self._observed:
            self._unshard()
            self.measured = self._measure()
            for name, value in self.measured.items():
                self.log(name, value, prog_bar=name == "val_loss", sync_dist=True)
        self._observed = []
        if isinstance(self.objective, FSDPModule):
            self.objective.reshard()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not self.run_config:
            self._resumed = SeenData.model_validate(checkpoint.get("seen", {"unnamed": True}))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the file a model. Key the optimiser's state by name, so that FSDP can take it."""
        if not self.run_config:
            checkpoint["seen"] = seen_by(self).model_dump(mode="json")
            with suppress(InputError):  # a model that is not known yet is still a resume state
                model = describe_model(self.describe(), self.weight_names(), {})
                checkpoint["neurofm"] = {"version": VERSION, "done": False, "model": model}
        elif not self.run_config.sharded and "optimizer_states" in checkpoint:
            names = {weight: name for name, weight in self.named_parameters()}
            groups = self.trainer.optimizers[0].param_groups
            order = [names[weight] for group in groups for weight in group["params"]]
            (saved,) = checkpoint["optimizer_states"]
            saved["state"] = {order[number]: state for number, state in saved["state"].items()}
            for group in saved["param_groups"]:
                group["params"] = [order[number] for number in group["params"]]

    def datasets(self, stage: Literal["train", "val"]) -> list[Any]:
        """The data sets that the trainer was given."""
        trainer: Any = self.trainer
        if isinstance(trainer.datamodule, EEGDataModule):
            return list(getattr(trainer.datamodule, stage))
        if stage == "train" and trainer.train_dataloader is None:
            trainer.fit_loop.setup_data()
        loaders = trainer.train_dataloader if stage == "train" else trainer.val_dataloaders
        if stage == "val" and loaders is None:  # Lightning has not set them up yet
            given = trainer.fit_loop.epoch_loop.val_loop._data_source.instance
            loaders = None if isinstance(given, LightningModule | LightningDataModule) else given
        return members(
            list(loaders.values())
            if isinstance(loaders, dict)
            else [loaders] * (loaders is not None)
        )

    @cached_property
    def _transforms(self) -> list[Transform]:
        return [load_transform(each) for each in self.schedule.transforms]

    def _take_settings(self, defaults: Scheduled, settings: Mapping[str, Any]) -> Scheduled:
        """A schedule, with a user's keyword arguments over its defaults."""
        listed = list(settings.get("transforms", defaults.transforms))
        self._own_transforms = [t for t in listed if callable(t) and not isinstance(t, type)]
        named = with_import_paths([t for t in listed if t not in self._own_transforms])
        values = {**defaults.model_dump(), **settings, "transforms": named}
        for name in sorted(settings.keys() & _TRAINERS_OWN):
            raise InputError(f"`{name}` is for the Trainer or the data module to decide.")
        return defaults.build(values, type(self).__name__)

    def _seen(self, before: SeenData, datasets: Sequence[Any]) -> SeenData:
        """What the model has seen, with these data sets. Its weights keep a note of that."""
        before = before.joined(self._resumed).joined(seen_by(self))
        wholes = [whole for each in datasets for whole in members(getattr(each, "dataset", each))]
        recordings = [getattr(each, "recordings", None) for each in wholes]
        seen = before.including([item for each in recordings for item in each or ()])
        note_seen(self, seen := seen if all(recordings) else seen.replace(unnamed=True))
        return seen

    def _unshard(self) -> None:
        """Let any part of the objective be called."""
        if isinstance(self.objective, FSDPModule):
            self.objective.unshard()

    def _rate_factors(self) -> dict[str, float]:
        """The weights of the backbone, by name, each with its share of the learning rate."""
        return {}

    def _measure(self) -> dict[str, float]:
        """The results of what the validation steps have observed."""
        raise NotImplementedError

    def _learn_of(self, train: Sequence[Any], val: Sequence[Any]) -> None:
        """Take the model's recipe and subjects from the data sets of a user's own loop."""
        raise NotImplementedError

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        """Refuse to save a model that would load as another."""
        raise NotImplementedError


def check_same_outputs(
    trained: nn.Module, rebuilt: nn.Module, arrays: Mapping[str, Array], example: EEGBatch
) -> None:
    """A user's own class is saved by its name and options, which must be enough to build it."""
    try:
        set_weights(rebuilt, arrays)
    except KeyError:
        same = False
    else:
        modes, device = [m.training for m in trained.modules()], next(trained.parameters()).device
        with torch.no_grad():
            ours, theirs = trained.eval()(example.to(device)).cpu(), rebuilt.eval()(example)
        for module, mode in zip(trained.modules(), modes, strict=True):
            module.training = mode
        same = ours.shape == theirs.shape and torch.allclose(ours, theirs, 1e-2, 1e-3, True)
    if not same:
        raise InputError(
            "The network cannot be built again from its class and its settings. Keep each of its "
            "arguments as an attribute of the same name, and all of its state in its state_dict."
        )


def recipe_for(config: NetworkConfig, dataset: Any, caps: Collection[tuple[str, ...]]) -> Recipe:
    """A data set's recipe as a model's own, once it is sure that the model can take it.

    Args:
        caps: The lists of channels that the data set gives.
    """
    recipe, own = dataset.recipe, config.recipe
    if own.sfreq and own.sfreq != recipe.sfreq:
        raise InputError(
            f"The network takes {own.sfreq:g} Hz, and the data set has {recipe.sfreq:g}. Give the "
            "data set the backbone's `recipe`."
        )
    if config.takes_positions:
        check_positions((item.info() for item in dataset.recordings), recipe)
        return recipe.replace(fill="none") if recipe.channels else recipe
    if len(caps) > 1 or (own.channels and {own.channels} != {*caps} and not recipe.eog):
        raise InputError(
            "The network has a fixed montage, and the data set gives other channels, or several "
            "caps. Name the `channels` in the data set's recipe, or give it the backbone's."
        )
    return recipe.replace(channels=recipe.channels or next(iter(caps), None))
