"""A run's folder: its settings, its resume state, and who may write there."""

import json
import os
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from neurofm.decoders.checkpoint import MODEL_FOLDER
from neurofm.errors import DamagedError, InputError, check_version
from neurofm.files import check_free, claim, write_text
from neurofm.settings import to_yaml

VERSION = 1
CONFIG, METRICS, STATE = "config.yaml", "metrics.csv", "last.ckpt"
_OUTPUTS = (CONFIG, METRICS, STATE, MODEL_FOLDER)


def is_first_process() -> bool:
    """Whether this is rank 0, by what torchrun, SLURM or Lightning's own launcher has set."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


@dataclass(frozen=True)
class Run:
    """Where and how a network trains.

    Attributes:
        identity: All that decides the result. A resumed run must have the same.
    """

    folder: Path
    command: str
    identity: Mapping[str, Any]
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int = 1000
    devices: int = 1
    nodes: int = 1
    workers: int = 0

    @property
    def writes(self) -> bool:
        return self.devices * self.nodes == 1 or is_first_process()

    def check(self) -> bool:
        """Refuse a folder that this run may not write to. False if there is nothing left to do."""
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other. Pass one of them.")
        started = (self.folder / STATE).exists()
        finished = (self.folder / MODEL_FOLDER).exists() and not any(
            self.folder.glob("*.unfinished")
        )
        if self.resume and started:
            self.first_step()
            return not finished
        if self.writes and started and not finished and not self.overwrite:
            raise InputError(
                f"{self.folder} holds an unfinished run. Pass --resume to go on with it, "
                "or --overwrite to start again."
            )
        if self.writes:
            check_free(self.folder, self.command, _OUTPUTS, self.overwrite)
        return True

    @contextmanager
    def open(self, arguments: Mapping[str, Any]) -> Iterator[None]:
        """Hold the folder, and record the arguments that rerun the run."""
        if not self.writes:
            yield
            return
        with claim(
            self.folder, self.command, _OUTPUTS, overwrite=self.overwrite, resume=self.resume
        ):
            write_text(self.folder / CONFIG, to_yaml(arguments))
            yield

    def stamp(self) -> dict[str, Any]:
        """What the resume state says of its run."""
        return {"version": VERSION, "identity": json.dumps(self.identity)}

    def first_step(self) -> int:
        """How many steps are done already."""
        path = self.folder / STATE
        if not self.resume or not path.exists():
            return 0
        try:
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
            stamp, step = state["neurofm"], state["global_step"]
        except (RuntimeError, OSError, pickle.UnpicklingError, KeyError, TypeError):
            raise DamagedError(
                f"{path} is damaged, or is no resume state. Pass --overwrite to start again."
            ) from None
        check_version(path, stamp["version"], VERSION)
        before, now = json.loads(stamp["identity"]), json.loads(self.stamp()["identity"])
        if differences := "; ".join(_differences(before, now)):
            raise InputError(
                f"The run in {self.folder} began with {differences}. "
                f"Resume it with --config {self.folder / CONFIG}, or choose another --out."
            )
        return step


def read_pretraining_metrics(folder: Path) -> pd.DataFrame | None:
    """None if the folder holds no readable metrics of a pretraining run."""
    try:
        return pd.read_csv(
            folder / METRICS, usecols=["step", "loss", "mean_token_loss"], dtype=float
        )
    except (OSError, ValueError):
        return None


def _differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    """Only the keys that `before` has, so that a later release may add settings."""
    if isinstance(before, dict) and isinstance(now, dict):
        for name, value in before.items():
            yield from _differences(value, now.get(name), f"{key}.{name}".lstrip("."))
    elif before != now:
        yield "other data" if key == "data" else f"{key}: {before}, not {now}"
