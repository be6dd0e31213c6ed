"""What happens around each step: seeding, metrics and validation."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from neurofm.data.order import key
from neurofm.errors import InputError, joined
from neurofm.parallel import progress
from neurofm.results.curves import MetricsFile
from neurofm.training.batches import Samples, paths_by_size
from neurofm.training.modules import Learner, rate_factor
from neurofm.training.run import Run

_STEPS_PER_READ = 20


class SeedEachBatch(Callback):
    """Dropout follows from the seed, the batch and the rank, so resuming needs no random state."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, _: Any, __: Any, batch_idx: int) -> None:
        part = batch_idx % trainer.accumulate_grad_batches
        seed = key(self.seed, "dropout", trainer.global_step, part, trainer.global_rank)
        torch.default_generator.manual_seed(seed)  # `torch.manual_seed` also records a stack trace
        if trainer.strategy.root_device.type == "cuda":
            torch.cuda.manual_seed(seed)


class Monitor(Callback, ABC):
    """Measures a model now and then. Every rank runs the same batches, so none can hang."""

    @abstractmethod
    def measure(self, learner: Learner) -> dict[str, float]:
        """Called in evaluation mode. It may set `trainer.should_stop`."""


class Journal(Callback):
    """Collects each step's metrics, shows progress, and stops a run that has diverged.

    The metrics stay on the device and are read in bulk.
    """

    def __init__(
        self, run: Run | None, monitor: Monitor | None, start: int, samples: Samples
    ) -> None:
        self.run, self.monitor, self.start, self.samples = run, monitor, start, samples
        self.measured: dict[str, float] = {}  # the latest validation, with its step
        self._pending: list[dict[str, Tensor]] = []
        self._file: MetricsFile | None = None
        self._waited = 0.0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        shown = self.run is not None and trainer.is_global_zero
        total = cast(Learner, module).schedule.steps
        self._bar = progress(desc="Training", initial=self.start, total=total, disable=not shown)
        if self.run and shown:
            self._file = MetricsFile(self.run.folder, self.start)
            self.run.tracker.log_rows(self._file.rows())
        self._since = self._batch_ended = time.perf_counter()

    def on_train_batch_start(self, *_: Any) -> None:
        self._waited += time.perf_counter() - self._batch_ended

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        learner, step = cast(Learner, module), trainer.global_step
        self._pending.append(outputs["metrics"])
        n_steps, rest = divmod(len(self._pending), trainer.accumulate_grad_batches)
        if not rest:
            self._bar.update()
            last = step == learner.schedule.steps
            validate = last or step % learner.schedule.val_every == 0
            if validate or n_steps == _STEPS_PER_READ:
                self.flush(learner, validate=validate)
        self.restart_wait()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def restart_wait(self) -> None:
        """From now until the next batch starts counts as waiting for data."""
        self._batch_ended = time.perf_counter()

    def flush(self, learner: Learner, *, validate: bool = False) -> None:
        """Write the rows of all finished steps. Every rank must call this."""
        if not self._pending:
            return
        rows = self._read(learner)
        seconds = time.perf_counter() - self._since
        n_samples = len(rows) * learner.schedule.batch_size
        rows[-1] |= {"samples_per_second": n_samples / seconds, "data_wait": self._waited / seconds}
        diverged = next((row for row in rows if not math.isfinite(row["loss"])), None)
        if validate and self.monitor and not diverged:
            with learner.evaluating():
                self.measured = {"step": rows[-1]["step"]} | self.monitor.measure(learner)
            rows[-1] |= self.measured
        self._bar.set_postfix(loss=rows[-1]["loss"], refresh=False)
        if self.run and self._file:
            self._file.append(rows)
            self.run.tracker.log_rows(rows)
        if diverged:
            raise self.divergence("loss is", int(diverged["step"]), learner)
        self._since, self._waited = time.perf_counter(), 0.0

    def divergence(self, what: str, step: int, learner: Learner) -> InputError:
        size, resumable = learner.schedule.batch_size, self.run and self.run.state.exists()
        paths = paths_by_size(self.samples, range((step - 1) * size, step * size))
        source = f" Its batch came from {joined(paths, 64)}, largest values first." * bool(paths)
        fix = f"a learning rate below {learner.schedule.lr:g}"
        if self.run and resumable:
            fix = f"--resume with {fix}, or with --leave-out and a recording"
            source += f" {self.run.state} is from before that."
        return InputError(f"The {what} not finite at step {step}.{source} Try {fix}.")

    def _read(self, learner: Learner) -> list[dict[str, float]]:
        trainer, schedule, names = learner.trainer, learner.schedule, list(self._pending[0])
        values = torch.stack([each[name] for each in self._pending for name in names])
        by_step = values.view(-1, trainer.accumulate_grad_batches, len(names)).mean(1)
        self._pending.clear()
        means = trainer.strategy.reduce(by_step, reduce_op="mean").tolist()
        return [
            {"step": step, **dict(zip(names, row, strict=True))}
            | {"lr": schedule.lr * rate_factor(schedule, step - 1)}
            for step, row in enumerate(means, start=trainer.global_step - len(means) + 1)
        ]
