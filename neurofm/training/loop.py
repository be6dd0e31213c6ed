"""The one place where a Lightning `Trainer` is made and run."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from neurofm.checkpoints.checkpoint import STATE
from neurofm.checkpoints.resume_state import read_state, saved_weights, weights_in
from neurofm.config.trainer import TrainerConfig
from neurofm.devices import tf32
from neurofm.errors import InputError, is_out_of_memory
from neurofm.files import TEMPORARY
from neurofm.objectives.supervised import WithLabels
from neurofm.signal import Array
from neurofm.training.callbacks import MetricsLogger, SeedEachBatch, StateSaver, StopRequestedError
from neurofm.training.data import EEGDataModule
from neurofm.training.launch import Launch, Resources, is_first, launch, meeting_point, resources
from neurofm.training.modules import TrainingModule
from neurofm.training.run import Run
from neurofm.training.spreading import Spread
from neurofm.training.threads import YieldWhenCrowded
from neurofm.training.throughput import count_flops

_N_COUNTED = 8  # steps, as transforms and caps may differ in size
_OURS = ("neurofm.", "torch.", "transformers.")
_PRECISIONS: dict[str, Any] = {"32": "32-true", "bf16": "bf16-mixed", "16": "16-mixed"}
_TIPS = (
    ".*(many workers|in eval mode|resuming from a checkpoint that ended|`srun` command is available"
    "|available but not used|Be aware that when using `ckpt_path`|persistent_workers"
    "|no `val_dataloader`|Total length of|have no logger configured)"
)


def train_module(
    module: TrainingModule,
    data: EEGDataModule,
    config: TrainerConfig,
    run: Run | None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Array]:
    """Train, and give the model's weights: the best, if early stopping kept any.

    With no `run`, nothing is written. With one, only its first process gets the weights.
    """
    start, done = run.position if run else (0, False)
    own, theirs = resources(config), run.callbacks if run else ()
    module.logs_steps = bool(theirs)  # it takes time, and none of ours reads it
    if not done:
        metrics = MetricsLogger(run, data, start)
        if run and run.writes and own.peak:
            metrics.least_seconds = _least_seconds(module, data, config, own.peak)
        first = [Spread(config), SeedEachBatch(data.seed), YieldWhenCrowded()]
        ours = [*callbacks, metrics, *([StateSaver(run, metrics, start)] if run else [])]
        precision = tf32(allowed=config.tf32) if own.device.type == "cuda" else nullcontext()
        with _quiet_lightning(), _plain_errors(config), precision, _resumed(run) as state:
            _trainer(module, config, [*first, *theirs, *ours]).fit(
                module.train(),
                datamodule=data,
                ckpt_path=state,
                weights_only=True,
            )
    if run:  # its resume state holds the weights whole and on the CPU, however they were spread
        return weights_in(read_state(run.state), module.weight_names()) if run.writes else {}
    best = (each.state_dict().get("weights") for each in callbacks)
    return saved_weights(next(filter(None, best), module.state_dict()), module.weight_names())


@contextmanager
def _resumed(run: Run | None) -> Iterator[Path | None]:
    """The file for Lightning to resume from. Of an earlier version, it gets an upgraded copy."""
    if not run or not run.position[0]:
        yield None
    elif "saved_as" not in (state := read_state(run.state))["neurofm"]:
        del state
        yield run.state
    else:
        with TemporaryDirectory(prefix=TEMPORARY, dir=run.folder) as scratch:
            torch.save(state, Path(scratch, STATE))
            yield Path(scratch, STATE)


def _least_seconds(
    module: TrainingModule, data: EEGDataModule, config: TrainerConfig, peak: float
) -> float | None:
    """How long a step's arithmetic would take at the devices' peak."""
    n_parts = config.n_ranks * config.accumulate
    flops = count_flops(module, [data.part(step, n_parts) for step in range(_N_COUNTED)])
    return flops and flops * config.accumulate / peak


def _trainer(module: TrainingModule, config: TrainerConfig, extras: Sequence[Any]) -> Trainer:
    """`extras` holds callbacks, and perhaps loggers."""

    def has(kind: type) -> bool:
        return any(isinstance(each, kind) for each in extras)

    own = resources(config)
    return Trainer(
        **_placement(config, own),
        strategy=_strategy(module, config),
        precision=_PRECISIONS[own.precision],
        accumulate_grad_batches=config.accumulate,
        max_steps=module.schedule.steps,
        callbacks=[each for each in extras if not isinstance(each, Logger)],
        logger=[each for each in extras if isinstance(each, Logger)] or False,
        enable_checkpointing=has(Checkpoint),
        enable_progress_bar=has(ProgressBar),
        enable_model_summary=False,
        check_val_every_n_epoch=None,  # the `MetricsLogger` says when
        val_check_interval=1,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
    )


def _strategy(module: TrainingModule, config: TrainerConfig) -> Any:
    if config.n_ranks == 1:
        return "auto"
    if config.sharded:
        # One whole file, so that a run can resume on any number of devices.
        whole: Any = {"save_distributed_checkpoint": False, "timeout": config.timeout}
        return ModelParallelStrategy(config.n_ranks, 1, **whole)
    # Our own networks freeze what they do not use. Another's may not.
    ours = all(type(each).__module__.startswith(_OURS) for each in module.modules())
    partly_used = isinstance(module.objective, WithLabels)  # as is a GPT with labels alone
    return DDPStrategy(timeout=config.timeout, find_unused_parameters=not ours or partly_used)


def _placement(config: TrainerConfig, own: Resources) -> dict[str, Any]:
    """The trainer's devices. A single process stays single, even inside a SLURM job."""
    started = launch() if config.n_ranks > 1 else None
    devices: Any = 1 if started else config.devices
    if devices == 1 and own.device.type == "cuda":
        devices = [torch.cuda.current_device() if own.device.index is None else own.device.index]
    return {
        "accelerator": own.device.type,
        "devices": devices,
        "num_nodes": config.n_ranks if started else config.nodes,
        "plugins": [_Launched(started) if started else LightningEnvironment(), _DirectIO()],
    }


class _Launched(LightningEnvironment):
    """A job that torchrun or srun has started.

    Lightning is told that each process is a node with one device. So it does not matter whether a
    process sees the node's other GPUs, or how the tasks are spread over the nodes.
    """

    creates_processes_externally = True

    def __init__(self, started: Launch) -> None:
        super().__init__()
        self.started = started
        self.set_global_rank(started.rank)
        self.set_world_size(started.n_ranks)

    @property
    def main_address(self) -> str:
        return meeting_point()[0]

    @property
    def main_port(self) -> int:
        return meeting_point()[1]

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.started.rank

    def teardown(self) -> None:
        """Lightning's own would delete the launcher's WORLD_SIZE, and with it this rank."""


class _DirectIO(TorchCheckpointIO):
    """Lightning's own writer first copies the whole state in memory, and then through /tmp."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        try:
            with Path(path).open("wb") as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:
            # When a write fails, PyTorch fails again in closing the file, and raises that.
            cause = error if isinstance(error, OSError) else error.__context__
            if not isinstance(cause, OSError):
                raise
            Path(path).unlink(missing_ok=True)
            raise InputError(
                f"Cannot save {Path(path).with_name(STATE)}: {cause.strerror}. Any earlier one is "
                "kept. Free some space, and run the command again with --resume."
            ) from None


@contextmanager
def _plain_errors(config: TrainerConfig) -> Iterator[None]:
    try:
        yield
    except StopRequestedError as stop:
        if not is_first(config):  # a launcher would end the first, which has yet to tidy up
            raise SystemExit(0) from None
        if marker := os.environ.get("NEUROFM_SAVED_FILE"):  # scripts/slurm then requeues the job
            # A cancelled job's script has removed the file, and it must not come back.
            with suppress(FileNotFoundError), Path(marker).open("r+") as file:
                file.write("saved\n")
        raise SystemExit(stop.status) from None
    except SIGTERMException:  # it would exit with 0, as if the run had finished
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit:  # Lightning's answer to Ctrl-C
        raise KeyboardInterrupt from None
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            "A step does not fit in the device's memory. Raise --trainer.accumulate, or set "
            "--trainer.activation_checkpointing true"
            + (" or --trainer.parallel fsdp." if config.n_ranks > 1 else ".")
        ) from None
    except InputError as error:  # a loader's worker wraps the message in its traceback
        raise type(error)(str(error).strip().rpartition(f".{type(error).__name__}: ")[2]) from None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its tips and hardware notes would be repeated for every fold."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _TIPS, module="lightning")
        for category in (DeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
