"""What the Lightning modules share: the optimiser, its schedule, and saving a model.

A step returns its metrics as tensors and reads none of them, so it never waits for the device.
"""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from neurofm import migrate
from neurofm.checkpoints.checkpoint import save_checkpoint
from neurofm.checkpoints.resume_state import describe_model, saved_weights
from neurofm.config.imports import with_import_paths
from neurofm.data.batch import EEGBatch
from neurofm.data.transforms import BatchFacts, Transform, load_transform
from neurofm.errors import InputError
from neurofm.models.metadata import ModelMetadata, SeenData, read_metadata
from neurofm.models.settings import Schedule
from neurofm.models.state import SEEN_KEY, batch_norms, record_seen, seen_by, set_weights
from neurofm.objectives.choosing import call_objective
from neurofm.signal import Array
from neurofm.training.data import Batch, EEGDataModule, members
from neurofm.training.dataset_checks import check_sides, with_datasets

Scheduled = TypeVar("Scheduled", bound=Schedule)
_TRAINERS_OWN = {"steps", "epochs", "batch_size", "patience", "val_every", "val_share", "search"}
_STAGES = {  # the trainer's names for each one's loop and its loaders
    "fit": ("fit_loop", "train_dataloader"),
    "validate": ("validate_loop", "val_dataloaders"),
    "test": ("test_loop", "test_dataloaders"),
    "predict": ("predict_loop", "predict_dataloaders"),
}
_OUR_TRANSFER_IS_USED = "You have overridden `transfer_batch_to_device` in `LightningModule` but"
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
        schedule: The optimiser's settings. Its `steps` are the trainer's.
        measured: The latest validation's results.
        logs_steps: Whether it gives each step's metrics to Lightning's loggers, which takes time.
        grad_norm: The latest gradient's norm before clipping.
        moments: The optimiser's state for each weight. Given to another module, it goes on there.
    """

    objective: nn.Module
    schedule: Schedule

    def __init__(self) -> None:
        super().__init__()
        warnings.filterwarnings("ignore", _OUR_TRANSFER_IS_USED)
        self.measured: dict[str, float] = {}
        self.moments: dict[Tensor, Any] = {}
        self.logs_steps = True
        self.grad_norm = torch.tensor(math.nan)
        self._recorded: list[Any] = []
        self._peak_rates: list[float] = []
        self._own_transforms: list[Callable[[EEGBatch], EEGBatch]] = []
        self._facts = BatchFacts(takes_positions=False, classes=())

    @property
    def attached_trainer(self) -> Trainer | None:
        """The trainer that runs it, if one does."""
        try:
            return self.trainer
        except RuntimeError:
            return None

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        return call_objective(self.objective, batch)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        metrics = call_objective(self.objective, self.augmented(batch))
        values = {name: value.detach().float() for name, value in metrics.items()}
        if self.logs_steps and self.attached_trainer:
            has_bar = bool(self.trainer.progress_bar_callback)  # to show a value is to wait for it
            for name, value in values.items():
                self.log(f"train_{name}", value, prog_bar=has_bar and name == "loss", batch_size=1)
        return {"loss": metrics["loss"], "metrics": values}

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Lightning would wait for the copy of anything but a bare tensor."""
        if isinstance(batch, dict):
            move = self.transfer_batch_to_device
            return {kind: move(each, device, dataloader_idx) for kind, each in batch.items()}
        if isinstance(batch, EEGBatch):
            return batch.to(device, non_blocking=device.type != "mps")  # it is unsafe on Apple's
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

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
        trainer = self.attached_trainer
        writes = trainer is None or trainer.is_global_zero
        if writes:
            self._check_rebuilds(metadata, arrays)
        if trainer and torch.distributed.is_initialized():
            trainer.strategy.barrier()  # all have seen the folder empty
        if writes:
            save_checkpoint(Path(folder).resolve(), metadata, arrays | self.other_arrays())
        return Path(folder)

    def describe(self) -> ModelMetadata:
        """What is saved beside the weights."""
        raise NotImplementedError

    def other_arrays(self) -> dict[str, Array]:
        """What the model needs beside its weights."""
        return {}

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
        if self.schedule.freeze_batch_norm:
            for layer in batch_norms(self):
                layer.eval()
        return self

    def configure_model(self) -> None:
        """Sharding needs this hook to be there. The callback `Spread` does the work."""

    def configure_optimizers(self) -> Any:
        if trainer := self.attached_trainer:
            steps = (
                trainer.max_steps
                if trainer.max_epochs == -1
                else trainer.estimated_stepping_batches
            )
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
            betas=schedule.betas,
            # Under float16 a fused step takes gradients that are still scaled, too late to clip.
            # None leaves the next fastest form, which False would turn off too.
            fused=None if trainer and trainer.precision == "16-mixed" else True,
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
        weights = [each for each in self.parameters() if each.grad is not None]
        norm = nn.utils.get_total_norm([cast(Tensor, each.grad) for each in weights])
        if gradient_clip_val and self.trainer.gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(weights, gradient_clip_val)
        elif limit := gradient_clip_val or self.schedule.clip:
            nn.utils.clip_grads_with_norm_(weights, limit, norm)
        self.grad_norm = (norm.full_tensor() if isinstance(norm, DTensor) else norm).float()
        if self.logs_steps and self.attached_trainer:
            self.log("grad_norm", self.grad_norm, batch_size=1)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if after_step := getattr(self.objective, "after_step", None):
            after_step()

    def on_train_start(self) -> None:
        self.train()
        self._record_datasets()
        scheduler = self.lr_schedulers()
        if self._peak_rates and isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
            # A resumed run follows today's schedule, which may be longer or lower than its state's.
            scheduler.base_lrs = list(self._peak_rates)
            for group, peak in zip(scheduler.optimizer.param_groups, self._peak_rates, strict=True):
                group["lr"] = peak * self.rate_at(self.global_step)

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit":  # only now is a bare validation loader known
            self._record_datasets()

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
        if "neurofm" in checkpoint:
            migrate.upgrade_state(checkpoint, Path())
            saved = json.loads(checkpoint["neurofm"]["model"]["metadata"])
            metadata = read_metadata(saved, "The checkpoint")
            self._resume_as(metadata, checkpoint["neurofm"]["model"]["arrays"])
            self._record(metadata.seen)
        state = checkpoint.get("state_dict")  # under FSDP, Lightning has loaded it already
        if state and not any(name.endswith(SEEN_KEY) for name in state):
            self._record(SeenData.model_validate(migrate.seen_in_checkpoint(checkpoint)))
            own = self.state_dict()
            state |= {name: each for name, each in own.items() if name.endswith(SEEN_KEY)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the file a model, unless a run has done so."""
        if "neurofm" not in checkpoint:
            with suppress(InputError):  # a model that is not known yet is still a resume state
                model = describe_model(self.describe(), self.weight_names(), self.other_arrays())
                checkpoint["neurofm"] = {"version": migrate.VERSION, "done": False, "model": model}

    def datasets(self, stage: str) -> list[Any]:
        """The data sets that the trainer has for a stage: fit, validate, test or predict."""
        return [each for own in self.datasets_by_loader(stage) for each in own]

    def datasets_by_loader(self, stage: str) -> list[list[Any]]:
        trainer: Any = self.trainer
        if isinstance(trainer.datamodule, EEGDataModule) and stage in ("fit", "validate"):
            return [trainer.datamodule.train if stage == "fit" else trainer.datamodule.val]
        loop, name = _STAGES[stage]
        if stage == trainer.state.fn:
            getattr(trainer, loop).setup_data()  # Lightning would only after `setup`
        loaders = getattr(trainer, name)
        if isinstance(loaders, dict):
            loaders = list(loaders.values())
        elif not isinstance(loaders, list | tuple):
            loaders = [] if loaders is None else [loaders]
        return [members(each) for each in loaders]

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

    def _record_datasets(self) -> None:
        """Note whom the weights are seeing, once it is sure that the two sides go together."""
        train, val = self.datasets("fit"), self.datasets("validate")
        if list(map(id, self._recorded)) == list(map(id, [*train, *val])):
            return
        if not isinstance(getattr(self.trainer, "datamodule", None), EEGDataModule):
            check_sides(train, val)
        self._record(with_datasets(seen_by(self), [*train, *val]))
        self._recorded = [*train, *val]

    def _record(self, seen: SeenData) -> None:
        record_seen(self, seen)

    def _resume_as(self, metadata: ModelMetadata, arrays: Mapping[str, Tensor]) -> None:
        """Get ready for the weights of a checkpoint's model."""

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

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        """Refuse to save a model that would load as another."""
        raise NotImplementedError


def unknown_input() -> InputError:
    return InputError(
        "The model's recipe is not known. First fit it to a TrialDataset or WindowDataset."
    )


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
