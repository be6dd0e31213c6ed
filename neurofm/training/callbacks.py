"""What happens around each step of a run: seeding, metrics, validation and saving."""

import logging
import math
import re
import signal
import threading
import time
from abc import ABC, abstractmethod
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed, nn
from torch.distributed.tensor import DTensor
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_auroc

from neurofm.data.order import key
from neurofm.errors import InputError, joined, suggestion
from neurofm.files import draft_of, publish
from neurofm.parallel import progress
from neurofm.results.curves import MetricsFile
from neurofm.training.batches import Batch, Samples, ShuffledTrials, in_batches, paths_by_size
from neurofm.training.modules import TrainingModule, rate_factor
from neurofm.training.run import Run

log = logging.getLogger(__name__)

_STEPS_PER_READ = 20
_MOST_TRIALS = 2048
# Schedulers send SIGTERM to pre-empt a job, and SIGUSR1 on request before its time is up.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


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
    def measure(self, module: TrainingModule) -> dict[str, float]:
        """Called in evaluation mode. It may set `trainer.should_stop`."""


class MetricsLogger(Callback):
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
        total = cast(TrainingModule, module).schedule.steps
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
        module, step = cast(TrainingModule, module), trainer.global_step
        self._pending.append(outputs["metrics"])
        n_steps, rest = divmod(len(self._pending), trainer.accumulate_grad_batches)
        if not rest:
            self._bar.update()
            last = step == module.schedule.steps
            validate = last or step % module.schedule.val_every == 0
            if validate or n_steps == _STEPS_PER_READ:
                self.flush(module, validate=validate)
        self.restart_wait()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def restart_wait(self) -> None:
        """From now until the next batch starts counts as waiting for data."""
        self._batch_ended = time.perf_counter()

    def flush(self, module: TrainingModule, *, validate: bool = False) -> None:
        """Write the rows of all finished steps. Every rank must call this."""
        if not self._pending:
            return
        rows = self._read(module)
        seconds = time.perf_counter() - self._since
        n_samples = len(rows) * module.schedule.batch_size
        rows[-1] |= {"samples_per_second": n_samples / seconds, "data_wait": self._waited / seconds}
        diverged = next((row for row in rows if not math.isfinite(row["loss"])), None)
        if validate and self.monitor and not diverged:
            with module.evaluating():
                self.measured = {"step": rows[-1]["step"]} | self.monitor.measure(module)
            rows[-1] |= self.measured
        self._bar.set_postfix(loss=rows[-1]["loss"], refresh=False)
        if self.run and self._file:
            self._file.append(rows)
            self.run.tracker.log_rows(rows)
        if diverged:
            raise self.divergence("loss is", int(diverged["step"]), module)
        self._since, self._waited = time.perf_counter(), 0.0

    def divergence(self, what: str, step: int, module: TrainingModule) -> InputError:
        size, resumable = module.schedule.batch_size, self.run and self.run.state.exists()
        paths = paths_by_size(self.samples, range((step - 1) * size, step * size))
        source = f" Its batch came from {joined(paths, 64)}, largest values first." * bool(paths)
        fix = f"a learning rate below {module.schedule.lr:g}"
        if self.run and resumable:
            fix = f"--resume with {fix}, or with --leave-out and a recording"
            source += f" {self.run.state} is from before that."
        return InputError(f"The {what} not finite at step {step}.{source} Try {fix}.")

    def _read(self, module: TrainingModule) -> list[dict[str, float]]:
        trainer, schedule, names = module.trainer, module.schedule, list(self._pending[0])
        values = torch.stack([each[name] for each in self._pending for name in names])
        by_step = values.view(-1, trainer.accumulate_grad_batches, len(names)).mean(1)
        self._pending.clear()
        means = trainer.strategy.reduce(by_step, reduce_op="mean").tolist()
        return [
            {"step": step, **dict(zip(names, row, strict=True))}
            | {"lr": schedule.lr * rate_factor(schedule, step - 1)}
            for step, row in enumerate(means, start=trainer.global_step - len(means) + 1)
        ]


class Validation(Monitor):
    """Scores held-out trials. With `patience`, it keeps the weights with the lowest loss on them,
    and stops after that many measurements with no lower one.
    """

    def __init__(self, trials: ShuffledTrials, patience: int | None) -> None:
        self.trials, self.patience = trials, patience
        self._batches: list[Batch] = []
        self._state: dict[str, Any] = {"lowest": math.inf, "waited": 0, "weights": {}}

    def measure(self, module: TrainingModule) -> dict[str, float]:
        trainer_config, objective = module.trainer_config, module.objective
        if not self._batches:
            size = module.schedule.batch_size // (
                trainer_config.n_ranks * trainer_config.accumulate
            )
            count = min(len(self.trials.rows), _MOST_TRIALS)
            self._batches = in_batches(self.trials, range(count), size)
        network, weights = cast(nn.Module, objective.network), cast(Tensor, objective.class_weights)
        logits = torch.cat([network(x.to(module.device)).float().cpu() for x, _ in self._batches])
        labels, n_classes = torch.cat([y[:, 0] for _, y in self._batches]), logits.shape[1]
        loss = functional.cross_entropy(logits, labels, weights.cpu())
        if self.patience:
            # Batch norm's statistics differ a little between ranks, and all must decide alike.
            self._decide(module.trainer.strategy.broadcast(float(loss)), module, self.patience)
        return {
            "val_loss": float(loss),
            "val_accuracy": float(multiclass_accuracy(logits, labels, n_classes, "micro")),
            "val_balanced_accuracy": float(multiclass_accuracy(logits, labels, n_classes, "macro")),
            "val_roc_auc": float(multiclass_auroc(logits.softmax(1), labels, n_classes)),
        }

    def _decide(self, loss: float, module: TrainingModule, patience: int) -> None:
        if loss < self._state["lowest"]:
            whole = {
                name: (each.full_tensor() if isinstance(each, DTensor) else each).to(
                    "cpu", copy=True
                )
                for name, each in module.state_dict().items()
            }
            self._state = {"lowest": loss, "waited": 0, "weights": whole}
        else:
            self._state["waited"] += 1
            module.trainer.should_stop = self._state["waited"] >= patience

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict


class StopRequestedError(Exception):
    def __init__(self, number: int) -> None:
        self.status = 128 + number


class StateSaver(Callback):
    """It must follow the journal, so that the rows of a saved step are always written."""

    def __init__(self, run: Run, metrics_logger: MetricsLogger, start: int) -> None:
        self.run, self.metrics_logger, self._step = run, metrics_logger, start
        self._signal, self._best = 0, dict[str, float]()
        self._group: Any = None
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._saved_at = time.monotonic()
        # A group on the CPU lets the ranks agree on each step without waiting for their GPUs.
        timeout = self.run.trainer_config.timeout
        self._group = (
            distributed.new_group(backend="gloo", timeout=timeout)
            if trainer.world_size > 1
            else None
        )
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step == self._step:  # within an accumulated step
            return
        self._step, trainer_config = trainer.global_step, self.run.trainer_config
        overdue = time.monotonic() - self._saved_at > 60 * trainer_config.checkpoint_minutes
        improved = self._improved() and trainer.is_global_zero
        wishes = torch.tensor([self._signal, overdue, improved])
        if self._group:
            distributed.all_reduce(wishes, distributed.ReduceOp.MAX, self._group)
        kept = ["best"] if wishes[2] else []
        if trainer_config.keep_every and self._step % trainer_config.keep_every == 0:
            kept.append(f"step-{self._step}")
        if (
            wishes.any()
            or kept
            or _is_done(trainer)
            or self._step % trainer_config.checkpoint_every == 0
        ):
            self._save(trainer, cast(TrainingModule, module), kept)
        if wishes[0] and not _is_done(trainer):
            if trainer.is_global_zero:
                log.warning("Stopped by a signal at step %d. Go on with --resume.", self._step)
            raise StopRequestedError(int(wishes[0]))
        self.metrics_logger.restart_wait()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["neurofm"] = self.run.stamp(
            module.rename, checkpoint["state_dict"], done=_is_done(trainer)
        )

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]

    def restore_signals(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def on_train_end(self, *_: Any) -> None:
        self.restore_signals()

    def on_exception(self, *_: Any) -> None:
        self.restore_signals()

    def _note(self, number: int, _: Any) -> None:
        self._signal = number

    def _improved(self) -> bool:
        """Whether this step was validated, and is the best so far by the `keep_best` measure."""
        name, measured = self.run.trainer_config.keep_best, self.metrics_logger.measured
        if not name or measured.get("step") != self._step:
            return False
        if name not in measured:
            known = [each for each in measured if each != "step"]
            raise InputError(
                f"--keep-best: this run measures no '{name}'. {suggestion(name, known)}"
            )
        merit = -measured[name] if re.search("loss|error", name) else measured[name]
        if improved := merit > self._best.get(name, -math.inf) + 1e-12:  # not by rounding
            self._best = {name: merit}
        return improved

    def _save(self, trainer: Trainer, module: TrainingModule, kept: list[str]) -> None:
        self.metrics_logger.flush(module)
        norm = torch.nn.utils.get_total_norm([weight.detach() for weight in module.parameters()])
        if not (norm.full_tensor() if isinstance(norm, DTensor) else norm).isfinite():
            raise self.metrics_logger.divergence("weights are", self._step, module)
        draft = draft_of(self.run.state)
        trainer.save_checkpoint(draft, weights_only=False)
        if trainer.is_global_zero:
            for name in kept:  # first, so that a kill cannot lose one
                self.run.keep(draft, name)
            publish(draft, self.run.state)
        trainer.strategy.barrier()
        self._saved_at = time.monotonic()


def _is_done(trainer: Trainer) -> bool:
    return trainer.should_stop or trainer.global_step == trainer.max_steps
