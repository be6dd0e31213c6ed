"""What happens around each step."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from neurofm.data.order import key
from neurofm.decoders.config import Schedule
from neurofm.errors import InputError
from neurofm.files import publish, write_text
from neurofm.parallel import progress
from neurofm.training.modules import rate_factor
from neurofm.training.run import METRICS, STATE, Run

_STEPS_PER_READ = 20


class SeedEachStep(Callback):
    """Dropout follows from the seed, the step and the rank, so resuming needs no random state."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        torch.manual_seed(key(self.seed, "dropout", trainer.global_step, trainer.global_rank))


class Journal(Callback):
    """Shows progress, stops a diverged run, and in a run folder keeps metrics and resume state.

    Every step's metrics stay on the device and are read in bulk. They are always written before
    the resume state is, so a resumed run leaves no gap.
    """

    def __init__(self, schedule: Schedule, run: Run | None, start: int) -> None:
        self.schedule, self.run, self.start = schedule, run, start
        self._pending: list[Tensor] = []

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        shown = trainer.is_global_zero and self.run is not None
        self._bar = progress(
            desc="Training", initial=self.start, total=self.schedule.steps, disable=not shown
        )
        if self.run and trainer.is_global_zero:
            _keep_rows(self.run.folder / METRICS, self.start)

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, *__: Any
    ) -> None:
        self._pending.append(torch.stack([value.detach().float() for value in outputs.values()]))
        self._bar.update()
        step = trainer.global_step
        due = step == self.schedule.steps or (self.run and step % self.run.checkpoint_every == 0)
        if due or len(self._pending) == _STEPS_PER_READ:
            self._flush(trainer, list(outputs))
        if due and self.run:
            draft = self.run.folder / f".{STATE}.partial"
            trainer.save_checkpoint(draft, weights_only=False)
            if trainer.is_global_zero:
                publish(draft, self.run.folder / STATE)

    def on_save_checkpoint(
        self, _: Trainer, __: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.run:
            checkpoint["neurofm"] = self.run.stamp()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def _flush(self, trainer: Trainer, names: list[str]) -> None:
        rows = trainer.strategy.reduce(torch.stack(self._pending), reduce_op="mean").tolist()
        self._pending.clear()
        lines = []
        for step, row in enumerate(rows, start=trainer.global_step - len(rows) + 1):
            if not math.isfinite(row[names.index("loss")]):
                self._bar.close()
                raise InputError(
                    f"The loss is not finite at step {step}. Try a learning rate below "
                    f"{self.schedule.lr:g}."
                )
            rate = self.schedule.lr * rate_factor(self.schedule, step - 1)
            lines.append(",".join([str(step), *(f"{value:.7g}" for value in (*row, rate))]))
        self._bar.set_postfix(dict(zip(names, rows[-1], strict=True)), refresh=False)
        if self.run and trainer.is_global_zero:
            with (self.run.folder / METRICS).open("a") as file:
                header = [] if file.tell() else [",".join(["step", *names, "lr"])]
                file.write("\n".join([*header, *lines, ""]))


def _keep_rows(path: Path, n_steps: int) -> None:
    """Drop the rows of steps after the resume state, which are about to be run again."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() and n_steps else []
    write_text(path, "".join(lines[: 1 + n_steps]))
