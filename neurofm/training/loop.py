"""The one place where a Lightning `Trainer` is made and run."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning import Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from neurofm.errors import InputError
from neurofm.training.batches import BatchFeed, Samples
from neurofm.training.callbacks import Journal, SeedEachStep
from neurofm.training.modules import Objective
from neurofm.training.run import STATE, Run


def train(objective: Objective, samples: Samples, seed: int, run: Run | None = None) -> None:
    """Train the objective's network in place. With no `run`, nothing is written."""
    schedule = objective.schedule
    devices, nodes = (run.devices, run.nodes) if run else (1, 1)
    start = run.first_step() if run else 0
    alone = devices * nodes == 1
    with _quiet_lightning():
        trainer = Trainer(
            accelerator="cuda" if torch.cuda.is_available() else "cpu",
            devices=devices,
            num_nodes=nodes,
            strategy="auto" if alone else "ddp",
            plugins=[LightningEnvironment()] if alone else None,  # even inside a SLURM job
            max_steps=schedule.steps,
            gradient_clip_val=schedule.clip,
            callbacks=[SeedEachStep(seed), Journal(schedule, run, start)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(
                objective.train(),
                datamodule=BatchFeed(samples, schedule, start, run.workers if run else 0),
                ckpt_path=run.folder / STATE if run and start else None,
                weights_only=True,
            )
        except SIGTERMException:  # it would exit with 0, as if the run had finished
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit:  # Lightning's answer to Ctrl-C
            raise KeyboardInterrupt from None
        except InputError as error:  # a loader's worker wraps the message in its traceback
            message = str(error).strip().rpartition(f".{type(error).__name__}: ")[2]
            raise type(error)(message) from None


def check_devices(devices: int, nodes: int, batch_size: int) -> None:
    if batch_size % (devices * nodes):
        raise InputError(
            f"A batch of {batch_size} does not divide among {devices * nodes} devices. "
            "Change --devices or --pretraining.batch_size."
        )
    if 0 < (found := torch.cuda.device_count()) < devices:
        raise InputError(f"--devices is {devices}, and this machine has {found} GPUs.")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips and hardware notes would be repeated for every fold."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
