"""A run's folder: its settings, its resume state, and who may write there."""

import json
import logging
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurofm.decoders.card import Card
from neurofm.decoders.checkpoint import MODEL_FOLDER, Checkpoint, save_checkpoint
from neurofm.errors import DamagedError, InputError, check_version
from neurofm.files import Outputs, write_text
from neurofm.reporting.details import loss_figure
from neurofm.results.curves import METRICS, read_curves
from neurofm.settings import to_yaml
from neurofm.signal import Array
from neurofm.training.hardware import Hardware
from neurofm.training.tracking import RUN_ID, Tracker

log = logging.getLogger(__name__)

VERSION = 1
CONFIG, STATE = "config.yaml", "last.ckpt"
_FOREIGN = ("results.csv", *(f"{c}.unfinished" for c in ("benchmark", "pretrain", "finetune")))


@dataclass(frozen=True)
class Run:
    """Where and how a network trains.

    Attributes:
        identity: All that decides the result. A resumed run must have the same.
    """

    folder: Path
    command: str
    identity: Mapping[str, Any]
    hardware: Hardware
    tracker: Tracker
    resume: bool = False
    overwrite: bool = False

    @property
    def writes(self) -> bool:
        return self.hardware.is_first()

    @property
    def state(self) -> Path:
        return self.folder / STATE

    @property
    def outputs(self) -> Outputs:
        names = (RUN_ID, CONFIG, METRICS, STATE, MODEL_FOLDER)
        return Outputs(self.command, names, STATE, _FOREIGN)

    def check(self, start: Checkpoint | None) -> bool:
        """Refuse a folder that this run may not write to. False if there is nothing left to do."""
        if start and start.folder.resolve() == (self.folder / MODEL_FOLDER).resolve():
            raise InputError(f"{self.folder} holds the model to start from. Choose another --out.")
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other. Pass one of them.")
        unfinished = self.outputs.marker(self.folder).exists()
        finished = (self.folder / MODEL_FOLDER).exists() and not unfinished
        if self.resume and self.state.exists():
            self.position()
            if finished:
                log.info("The run in %s is finished already.", self.folder)
            return not finished
        if self.writes and self.state.exists() and not finished and not self.overwrite:
            raise InputError(
                f"{self.folder} holds an unfinished run. Pass --resume to go on with it, "
                "or --overwrite to start again."
            )
        if self.writes:
            self.outputs.check(self.folder, overwrite=self.overwrite)
        return True

    @contextmanager
    def open(self, arguments: Mapping[str, Any]) -> Iterator[None]:
        """Hold the folder, record the arguments that rerun the run, and track it."""
        if not self.writes:
            yield
            return
        resuming = self.resume and self.state.exists()
        with self.outputs.claim(self.folder, overwrite=self.overwrite, resume=resuming):
            write_text(self.folder / CONFIG, to_yaml(arguments))
            with self.tracker.session(self.folder, self.command, arguments):
                yield

    def save(self, card: Card, arrays: Mapping[str, Array], as_artifact: bool) -> None:
        """Write the model, which marks the run as finished."""
        save_checkpoint(self.folder / MODEL_FOLDER, card, arrays)
        if self.tracker.project and (curves := read_curves(self.folder)) is not None:
            self.tracker.log_figure("loss_curve", loss_figure(curves))
        if as_artifact:
            self.tracker.log_model(self.folder / MODEL_FOLDER)

    def stamp(self, *, done: bool) -> dict[str, Any]:
        """What the resume state says of its run."""
        return {"version": VERSION, "identity": json.dumps(self.identity), "done": done}

    def load_state(self) -> dict[str, Any]:
        import torch

        try:
            state = torch.load(self.state, map_location="cpu", weights_only=True, mmap=True)
            check_version(self.state, state["neurofm"]["version"], VERSION)
        except (RuntimeError, OSError, pickle.UnpicklingError, KeyError, TypeError):
            raise DamagedError(
                f"{self.state} is damaged, or is no resume state. Pass --overwrite to start again."
            ) from None
        return state

    def position(self) -> tuple[int, bool]:
        """How many steps are done already, and whether those are all."""
        if not self.resume or not self.state.exists():
            return 0, False
        state = self.load_state()
        before = json.loads(state["neurofm"]["identity"])
        now = json.loads(json.dumps(self.identity))
        if differences := "; ".join(_differences(before, now)):
            raise InputError(
                f"The run in {self.folder} began with {differences}. "
                f"Resume it with --config {self.folder / CONFIG}, or choose another --out."
            )
        return state["global_step"], state["neurofm"]["done"]


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    """Only the keys that `before` has, so that a later release may add settings."""
    if isinstance(before, dict) and isinstance(now, dict) and not key.endswith("options"):
        for name, value in before.items():
            yield from _differences(value, now.get(name), f"{key}.{name}".lstrip("."))
    elif before != now and key in ("data", "init"):
        yield "other data" if key == "data" else "other starting weights"
    elif before != now:
        yield f"{key}: {before}, not {now}"
