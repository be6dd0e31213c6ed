"""What happens around each step of a run: seeding, metrics, validation and saving."""

import logging
import math
import re
import signal
import threading
import time
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed
from torch.distributed.tensor import DTensor

from neurofm.data.order import key
from neurofm.errors import InputError, joined, suggestion
from neurofm.files import draft_of, publish
from neurofm.objectives.health import faults
from neurofm.parallel import progress
from neurofm.results.curves import MetricsFile
from neurofm.training.data import EEGDataModule
from neurofm.training.modules import TrainingModule
from neurofm.training.run import Run
from neurofm.training.spikes import Spikes

log = logging.getLogger(__name__)

_STEPS_PER_READ = 20
_EEG = "seconds of EEG in a sample"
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
        elif trainer.strategy.root_device.type == "mps":
            torch.mps.manual_seed(seed)


class MetricsLogger(Callback):
    """Collects each step's metrics, starts validations, and stops a run that has diverged.

    The metrics stay on the device and are read in bulk.

    Attributes:
        validating: A validation follows this step, whose row then waits for it.
        measured: The latest validation's results, with its step.
        least_seconds: How long a step would take at the devices' peak FLOPs, if that is known.
    """

    def __init__(self, run: Run | None, data: EEGDataModule, start: int) -> None:
        self.run, self.data, self.start = run, data, start
        self.validating, self.measured = False, dict[str, float]()
        self._pending: list[dict[str, Tensor]] = []
        self._rows: list[dict[str, float]] = []
        self._norms: list[Tensor] = []
        self._file: MetricsFile | None = None
        self._waited, self.least_seconds = 0.0, cast(float | None, None)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        shown = trainer.is_global_zero
        total = cast(TrainingModule, module).schedule.steps
        self._bar = progress(desc="Training", initial=self.start, total=total, disable=not shown)
        if self.run and shown:
            self._file = MetricsFile(self.run.folder, self.start)
            self.run.tracker.log_rows(earlier := self._file.rows())
            self._spikes = Spikes(self.run.folder, earlier, self.data.paths_at)
        self._validate_next(trainer, due=False)
        self._since = self._batch_ended = time.perf_counter()

    def on_train_batch_start(self, *_: Any) -> None:
        self._waited += time.perf_counter() - self._batch_ended

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        step, schedule = trainer.global_step, module.schedule
        metrics = outputs.get("metrics") or {"loss": outputs["loss"].detach()}
        self._pending.append(metrics | {_EEG: module.seconds_per_sample(batch)})
        n_steps, rest = divmod(len(self._pending), trainer.accumulate_grad_batches)
        if not rest:
            self._norms.append(module.grad_norm)
            self._bar.update()
            due = _is_done(trainer) or step % schedule.val_every == 0
            self._validate_next(trainer, due=due and bool(self.data.val))
            if due or n_steps == _STEPS_PER_READ:
                self.flush(module)
        self.restart_wait()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if self.validating:
            self.measured = {"step": trainer.global_step} | module.measured
            self._rows[-1] |= self.measured
            self._validate_next(trainer, due=False)
            self._write()
            self.restart_wait()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def restart_wait(self) -> None:
        """From now until the next batch starts counts as waiting for data."""
        self._batch_ended = time.perf_counter()

    def flush(self, module: TrainingModule) -> None:
        """Read the rows of all finished steps. Every rank must call this."""
        if not self._pending:
            return
        self._rows = rows = self._read(module)
        seconds = time.perf_counter() - self._since
        size = module.schedule.batch_size
        hours = size * sum(row.pop(_EEG) for row in rows) / 3600
        rows[-1]["samples_per_second"] = len(rows) * size / seconds
        rows[-1]["data_wait"] = self._waited / seconds
        if math.isfinite(hours):  # it is not, if a batch mixes rates
            rows[-1]["eeg_hours_per_second"] = hours / seconds
        if self.least_seconds:
            rows[-1]["share_of_peak_flops"] = len(rows) * self.least_seconds / seconds
        self._bar.set_postfix(loss=rows[-1]["loss"], refresh=False)
        diverged = next((row for row in rows if not math.isfinite(row["loss"])), None)
        if diverged or not self.validating:
            self._write()
        if diverged:
            raise self.divergence("loss is", int(diverged["step"]), module)

    def divergence(self, what: str, step: int, module: TrainingModule) -> InputError:
        paths, fix = self.data.paths_at(step), f"a learning rate below {module.schedule.lr:g}"
        source = f" Its batch came from {joined(paths, 64)}, largest values first." if paths else ""
        if self.run and self.run.state.exists():
            fix = f"--resume with {fix}, or with --leave-out and a recording"
            source += f" {self.run.state} is from before that."
        return InputError(f"The {what} not finite at step {step}.{source} Try {fix}.")

    def _validate_next(self, trainer: Trainer, *, due: bool) -> None:
        """Lightning counts batches, which a resume or accumulation puts out of step with ours."""
        self.validating, trainer.limit_val_batches = due, 1.0 if due else 0

    def _write(self) -> None:
        if self.run and self._file:
            self._file.append(self._rows)
            self.run.tracker.log_rows(self._rows)
            self._spikes.check(self._rows)
        self._since, self._waited = time.perf_counter(), 0.0

    def _read(self, module: TrainingModule) -> list[dict[str, float]]:
        trainer, names = module.trainer, list(self._pending[0])
        values = torch.stack([each[name] for each in self._pending for name in names])
        by_step = values.view(-1, trainer.accumulate_grad_batches, len(names)).mean(1)
        by_step = torch.cat([by_step, torch.stack(self._norms).to(by_step)[:, None]], dim=1)
        self._pending.clear()
        self._norms.clear()
        means = trainer.strategy.reduce(by_step, reduce_op="mean").tolist()
        return [
            {"step": step, **dict(zip(names, row, strict=True))}
            | {"lr": module.schedule.lr * module.rate_at(step - 1), "grad_norm": norm}
            for step, (*row, norm) in enumerate(means, start=trainer.global_step - len(means) + 1)
        ]


class Patience(Callback):
    """Keeps the weights with the lowest `val_loss`, and stops after so many with no lower one."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self._state: dict[str, Any] = {"lowest": math.inf, "waited": 0, "weights": {}}

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        # Batch norm's statistics differ a little between ranks, and all must decide alike.
        loss = trainer.strategy.broadcast(module.measured["val_loss"])
        if loss < self._state["lowest"]:
            self._state = {"lowest": loss, "waited": 0, "weights": module.whole_state()}
        else:
            self._state["waited"] += 1
            trainer.should_stop |= self._state["waited"] >= self.patience

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict


class HealthWarnings(Callback):
    """Warns of collapse or of no skill: once from half-way on, and at the end if it lasts."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        step, steps = trainer.global_step, module.schedule.steps
        if 2 * step < steps or not trainer.is_global_zero:
            return
        held_out = any(name.startswith("val_") for name in module.measured)
        prefix, where = (
            ("val_", "held-out subjects") if held_out else ("train_", "its own training data")
        )
        found = {name.removeprefix(prefix): value for name, value in module.measured.items()}
        for fault, text in faults(found, where).items():
            if fault not in self._warned or step == steps:
                log.warning("At step %d, %s.", step, text)
            self._warned.add(fault)


class StopRequestedError(Exception):
    def __init__(self, number: int) -> None:
        self.status = 128 + number


class StateSaver(Callback):
    """Saves the resume state: by steps, by time, at the end, and when a signal stops the run.

    It must follow the `MetricsLogger`, so that the rows of a saved step are always written.
    """

    def __init__(self, run: Run, metrics_logger: MetricsLogger, start: int) -> None:
        self.run, self.metrics_logger, self._step = run, metrics_logger, start
        self._signal, self._n_saves, self._best = 0, 0, dict[str, float]()
        self._asked: tuple[Tensor, torch.cuda.Event] | None = None
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, *_: Any) -> None:
        self._saved_at = time.monotonic()
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if not self.metrics_logger.validating:
            self.on_validation_end(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == self._step:  # within an accumulated step
            return
        self._step, trainer_config = trainer.global_step, self.run.trainer_config
        overdue = time.monotonic() - self._saved_at > 60 * trainer_config.checkpoint_minutes
        signalled, due_since = self._agree(
            trainer, [self._signal, self._n_saves if overdue else -1]
        )
        overdue = due_since == self._n_saves  # and not since a save that is no longer the last
        kept = ["best"] if self._improved(trainer) else []
        if trainer_config.keep_every and self._step % trainer_config.keep_every == 0:
            kept.append(f"step-{self._step}")
        if (
            signalled
            or overdue
            or kept
            or _is_done(trainer)
            or self._step % trainer_config.checkpoint_every == 0
        ):
            self._save(trainer, cast(TrainingModule, module), kept)
        if signalled and not _is_done(trainer):
            if trainer.is_global_zero:
                log.warning("Stopped by a signal at step %d. Go on with --resume.", self._step)
            raise StopRequestedError(signalled)
        self.metrics_logger.restart_wait()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["neurofm"] = self.run.stamp(module.weight_names(), done=_is_done(trainer))
        if not self.run.trainer_config.sharded:
            _name_optimizer_state(checkpoint, trainer, module)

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

    def _agree(self, trainer: Trainer, wishes: list[int]) -> list[int]:
        """The highest of all ranks' wishes. GPUs answer a step late, so that none is waited for."""
        if trainer.world_size == 1:
            return wishes
        shared = torch.tensor(wishes).to(trainer.strategy.root_device, non_blocking=True)
        distributed.all_reduce(shared, distributed.ReduceOp.MAX)
        if not shared.is_cuda:
            return shared.tolist()
        earlier = self._asked
        self._asked = (
            shared.to("cpu", non_blocking=True),
            torch.cuda.current_stream().record_event(),
        )
        if earlier is None:
            return [0, -1]
        earlier[1].synchronize()
        return earlier[0].tolist()

    def _improved(self, trainer: Trainer) -> bool:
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
        return trainer.strategy.broadcast(improved)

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
        self._saved_at, self._n_saves = time.monotonic(), self._n_saves + 1


def _name_optimizer_state(checkpoint: dict[str, Any], trainer: Trainer, module: Any) -> None:
    """Key it by the weights' names, as FSDP does, so that a run can resume under either."""
    names = {weight: name for name, weight in module.named_parameters()}
    groups = trainer.optimizers[0].param_groups
    order = [names[weight] for group in groups for weight in group["params"]]
    for saved in checkpoint.get("optimizer_states", ()):
        saved["state"] = {order[number]: state for number, state in saved["state"].items()}
        for group in saved["param_groups"]:
            group["params"] = [order[number] for number in group["params"]]


def _is_done(trainer: Trainer) -> bool:
    return trainer.should_stop or trainer.global_step == trainer.max_steps
