"""Weights & Biases, through Lightning's logger. No failure of it ends a run."""

import logging
import os
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from neurofm.files import write_text
from neurofm.results.curves import Row

log = logging.getLogger(__name__)

RUN_ID = "wandb-id.txt"
_STEP = "trainer/global_step"


class Tracker:
    """A run in W&B. It does nothing with no project, outside a session, or once W&B has failed."""

    def __init__(self, project: str | None = None) -> None:
        self.project = project
        self._logger: Any = None
        self._logged = 0

    @contextmanager
    def session(self, folder: Path, job: str, config: Mapping[str, Any]) -> Iterator[None]:
        """The run's id is kept in `folder`, so that a resumed run is the same one in W&B."""
        if not self.project:
            yield
            return
        with self._harmless():
            self._start(folder, job, config)
        experiment, status = self._logger and self._logger.experiment, 1
        try:
            yield
            status = 0
        finally:
            with self._harmless():
                if experiment:
                    experiment.finish(status)
            self._logger = None

    def log_rows(self, rows: Sequence[Row]) -> None:
        """Steps that W&B has are passed over, so a resumed run offers all of its rows again."""
        with self._harmless():
            for row in rows if self._logger else ():
                if (step := int(row["step"])) > self._logged:
                    self._logger.log_metrics({k: v for k, v in row.items() if k != "step"}, step)
                    self._logged = step

    def log_figure(self, name: str, figure: Figure, caption: str = "") -> None:
        with self._harmless():
            if self._logger:
                self._logger.log_image(name, [figure], caption=[caption])

    def log_table(self, name: str, table: pd.DataFrame) -> None:
        with self._harmless():
            if self._logger:
                self._logger.log_table(name, dataframe=table)

    def log_model(self, folder: Path) -> None:
        with self._harmless():
            if self._logger:
                experiment = self._logger.experiment
                experiment.log_artifact(str(folder), name=f"model-{experiment.id}", type="model")

    def _start(self, folder: Path, job: str, config: Mapping[str, Any]) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb
        from lightning.pytorch.loggers import WandbLogger

        mode = wandb.setup().settings.mode
        if mode in ("online", "shared") and not wandb.login(prompt=False, verify=False):
            mode = "offline"
            log.info("No W&B login, so the run is kept offline, in %s.", folder / "wandb")
        logger = WandbLogger(
            project=self.project,
            name=folder.resolve().name,
            save_dir=folder,
            id=_run_id(folder / RUN_ID),
            job_type=job,
            mode=mode,
            resume="allow" if mode == "online" else None,
        )
        logger.log_hyperparams(dict(config))
        self._logged = int(logger.experiment.summary.get(_STEP) or 0)
        self._logger = logger

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("W&B failed, and the run goes on without it: %s", error)
            self._logger = None


def is_run_id(path: Path) -> bool:
    """Whether this file holds an id of ours, or one that W&B has a run for beside it."""
    text = path.read_text("latin-1") if path.is_file() and path.stat().st_size < 256 else ""
    runs = (each.name.rpartition("-")[2] for each in path.parent.glob("wandb/*run-*"))
    return bool(re.fullmatch("[0-9a-f]{8}", text)) or text.rpartition("-")[2] in runs


def _run_id(path: Path) -> str:
    if not path.exists():
        write_text(path, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4))  # a sweep sets it
    if not re.fullmatch(r"[\w.-]+", text := path.read_text("latin-1")):
        raise ValueError(f"{path} holds no run's id")
    return text
