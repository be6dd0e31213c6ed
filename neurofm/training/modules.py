"""The Lightning module that trains any objective.

A step returns its metrics as tensors and reads none of them, so it never waits for the device.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.utils.checkpoint import checkpoint

from neurofm.checkpoints.config import Schedule
from neurofm.errors import InputError
from neurofm.models.network import blocks
from neurofm.training.config import TrainerConfig


def rate_factor(schedule: Schedule, step: int) -> float:
    """The share of the peak learning rate at a step, counted from 0."""
    warmup = round(schedule.warmup * schedule.steps)
    if step < warmup:
        return (step + 1) / warmup
    if schedule.decay == "linear":
        return max(0, schedule.steps - step) / max(1, schedule.steps - warmup)
    return 0.1 if schedule.decay == "step" and step >= 0.8 * schedule.steps else 1.0


class TrainingModule(LightningModule):
    """An objective and its optimiser.

    Args:
        objective: Maps a batch's two tensors to a loss, or to a dict of scalars with `loss`.
        slow: Weights that train at `slow_factor` times the learning rate.

    Attributes:
        moments: The optimiser's state for each weight. Given to another learner, it goes on there.
        rename: How the names of the model's weights start in this module, and in a saved model.
    """

    def __init__(
        self,
        objective: nn.Module,
        schedule: Schedule,
        trainer_config: TrainerConfig | None = None,
        slow: tuple[str, ...] = (),
        slow_factor: float = 1.0,
    ) -> None:
        super().__init__()
        self.objective, self.schedule, self.trainer_config = (
            objective,
            schedule,
            trainer_config or TrainerConfig(),
        )
        self.slow, self.slow_factor = slow, slow_factor
        self.moments: dict[Tensor, Any] = {}
        self.rename = ("objective.network.", "")

    def forward(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        output = self.objective(*batch)
        metrics = output if isinstance(output, dict) else {"loss": output}
        scalars = all(isinstance(each, Tensor) and each.ndim == 0 for each in metrics.values())
        if "loss" not in metrics or not scalars:
            raise InputError(
                f"{type(self.objective).__name__} must give a scalar tensor, "
                "or a dict of them with the key 'loss'."
            )
        return metrics

    def training_step(self, batch: tuple[Tensor, Tensor], _: int) -> dict[str, Any]:
        metrics = self(batch)
        values = {name: value.detach().float() for name, value in metrics.items()}
        return {"loss": metrics["loss"], "metrics": values}

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.modules() if self.schedule.freeze_batch_norm else ():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.eval()
        return self

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Let any part of the objective be called, with no dropout. Every rank must enter."""
        sharded = self.objective if isinstance(self.objective, FSDPModule) else None
        with torch.no_grad(), self.trainer.precision_plugin.forward_context():
            if sharded:
                sharded.unshard()
            self.eval()
            yield
            self.train()
            if sharded:
                sharded.reshard()

    def configure_model(self) -> None:
        layers = blocks(self.objective)
        for block in layers if self.trainer_config.activation_checkpointing else ():
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)
        if self.trainer_config.sharded:
            mesh = self.device_mesh["data_parallel"]  # type: ignore[index]
            for module in [*reversed(layers), self.objective]:
                fully_shard(module, mesh=mesh)
        if self.trainer_config.compile:
            self.objective.compile()  # in place, so the weights keep their names

    def configure_optimizers(self) -> Any:
        schedule, groups = self.schedule, dict[tuple[bool, bool], list[Tensor]]()
        for name, weight in self.objective.named_parameters():
            if weight.requires_grad:
                groups.setdefault((name.startswith(self.slow), weight.ndim > 1), []).append(weight)
        optimizer = torch.optim.AdamW(
            [
                {
                    "params": weights,
                    "lr": schedule.lr * (self.slow_factor if slow else 1),
                    "weight_decay": schedule.weight_decay * decays,
                }
                for (slow, decays), weights in groups.items()
            ],
            # Under float16 a fused step takes gradients that are still scaled, too late to clip.
            fused=self.trainer_config.lightning_precision() != "16-mixed",
        )
        self._peak_rates = [group["lr"] for group in optimizer.param_groups]
        optimizer.state.update(self.moments)
        self.moments = optimizer.state
        rate = torch.optim.lr_scheduler.LambdaLR(optimizer, partial(rate_factor, schedule))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}

    def on_train_start(self) -> None:
        """A resumed run follows today's schedule, which may be longer or lower than its state's."""
        scheduler: Any = self.lr_schedulers()
        scheduler.base_lrs = self._peak_rates
        for group, peak in zip(scheduler.optimizer.param_groups, self._peak_rates, strict=True):
            group["lr"] = peak * rate_factor(self.schedule, self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Key the optimiser's state by name: FSDP would take its numbers for other weights'."""
        if self.trainer_config.sharded:
            return
        names = {weight: name for name, weight in self.named_parameters()}
        groups = self.trainer.optimizers[0].param_groups
        order = [names[weight] for group in groups for weight in group["params"]]
        (saved,) = checkpoint["optimizer_states"]
        saved["state"] = {order[number]: state for number, state in saved["state"].items()}
        for group in saved["param_groups"]:
            group["params"] = [order[number] for number in group["params"]]

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        if self.schedule.clip:
            nn.utils.clip_grad_norm_(self.parameters(), self.schedule.clip)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if after_step := getattr(self.objective, "after_step", None):
            after_step()
