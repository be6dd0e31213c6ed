"""Saves the resume state: by steps, by time, at the end, and when a signal asks the run to stop."""

import logging
import math
import re
import signal
import threading
import time
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from torch import distributed
from torch.distributed.tensor import DTensor

from neurofm.errors import InputError, suggestion
from neurofm.files import draft_of, publish
from neurofm.training.journal import Journal
from neurofm.training.modules import Learner
from neurofm.training.run import Run

log = logging.getLogger(__name__)

# Schedulers send SIGTERM to pre-empt a job, and SIGUSR1 on request before its time is up.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class StopRequestedError(Exception):
    def __init__(self, number: int) -> None:
        self.status = 128 + number


class Saver(Callback):
    """It must follow the journal, so that the rows of a saved step are always written."""

    def __init__(self, run: Run, journal: Journal, start: int) -> None:
        self.run, self.journal, self._step = run, journal, start
        self._signal, self._best = 0, dict[str, float]()
        self._group: Any = None
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._saved_at = time.monotonic()
        # A group on the CPU lets the ranks agree on each step without waiting for their GPUs.
        timeout = self.run.hardware.timeout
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
        self._step, hardware = trainer.global_step, self.run.hardware
        overdue = time.monotonic() - self._saved_at > 60 * hardware.checkpoint_minutes
        improved = self._improved() and trainer.is_global_zero
        wishes = torch.tensor([self._signal, overdue, improved])
        if self._group:
            distributed.all_reduce(wishes, distributed.ReduceOp.MAX, self._group)
        kept = ["best"] if wishes[2] else []
        if hardware.keep_every and self._step % hardware.keep_every == 0:
            kept.append(f"step-{self._step}")
        if wishes.any() or kept or _is_done(trainer) or self._step % hardware.checkpoint_every == 0:
            self._save(trainer, cast(Learner, module), kept)
        if wishes[0] and not _is_done(trainer):
            if trainer.is_global_zero:
                log.warning("Stopped by a signal at step %d. Go on with --resume.", self._step)
            raise StopRequestedError(int(wishes[0]))
        self.journal.restart_wait()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["neurofm"] = self.run.stamp(module.rename, done=_is_done(trainer))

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
        name, measured = self.run.hardware.keep_best, self.journal.measured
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

    def _save(self, trainer: Trainer, learner: Learner, kept: list[str]) -> None:
        self.journal.flush(learner)
        norm = torch.nn.utils.get_total_norm([weight.detach() for weight in learner.parameters()])
        if not (norm.full_tensor() if isinstance(norm, DTensor) else norm).isfinite():
            raise self.journal.divergence("weights are", self._step, learner)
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
