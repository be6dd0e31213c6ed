"""The one place where a Lightning `Trainer` is made and run."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from neurofm.checkpoints.resume_state import read_state
from neurofm.errors import InputError, is_out_of_memory
from neurofm.training.batches import EEGDataModule, Samples
from neurofm.training.callbacks import (
    MetricsLogger,
    Monitor,
    SeedEachBatch,
    StateSaver,
    StopRequestedError,
)
from neurofm.training.config import TrainerConfig, slurm_tasks
from neurofm.training.modules import TrainingModule
from neurofm.training.run import Run

_TIPS = (
    ".*(many workers|in eval mode|resuming from a checkpoint that ended|`srun` command is available"
    "|available but not used|Be aware that when using `ckpt_path`|persistent_workers)"
)


def train(
    module: TrainingModule, samples: Samples, seed: int, run: Run | None, monitor: Monitor | None
) -> dict[str, Tensor]:
    """Train, and give the objective's whole state: the best, if the monitor kept one.

    With no `run`, nothing is written. With one, only its first process gets the state.
    """
    start, done = run.position if run else (0, False)
    if not done:
        metrics_logger = MetricsLogger(run, monitor, start, samples)
        callbacks = [
            SeedEachBatch(seed),
            metrics_logger,
            monitor,
            run and StateSaver(run, metrics_logger, start),
        ]
        with _quiet_lightning(), _plain_errors():
            _trainer(module, [each for each in callbacks if each]).fit(
                module.train(),
                datamodule=EEGDataModule(samples, module.schedule, module.trainer_config, start),
                ckpt_path=run.state if run and start else None,
                weights_only=True,
            )
    if run and not run.writes:
        return {}
    # The resume state holds the weights whole and on the CPU, however they were spread.
    saved = read_state(run.state) if run else {"state_dict": module.state_dict()}
    kept = monitor and (saved["callbacks"].get(monitor.state_key) if run else monitor.state_dict())
    state = (kept or {}).get("weights") or saved["state_dict"]
    return {name.removeprefix("objective."): tensor for name, tensor in state.items()}


def _trainer(module: TrainingModule, callbacks: list[Callback]) -> Trainer:
    config = module.trainer_config
    trainer = Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        devices=config.devices,
        num_nodes=config.nodes,
        strategy=_strategy(module),
        plugins=[_environment(config), _DirectIO()],
        precision=config.lightning_precision(),
        accumulate_grad_batches=config.accumulate,
        max_steps=module.schedule.steps,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )
    # Lightning's own poll for SIGTERM waits for the device at each step. The `StateSaver` polls instead.
    loop: Any = trainer.fit_loop.epoch_loop
    loop._broadcast_sigterm_tensor = lambda: None
    return trainer


def _strategy(module: TrainingModule) -> Any:
    config = module.trainer_config
    if config.n_ranks == 1:
        return "auto"
    if config.sharded:
        # One whole file, so that a run can resume on any number of devices.
        return ModelParallelStrategy(
            config.n_ranks,
            1,
            save_distributed_checkpoint=False,
            timeout=config.timeout,
        )
    # Our own networks freeze what they do not use. Another's may not.
    ours = all(
        type(module).__module__.startswith(("neurofm.", "torch.", "transformers."))
        for module in module.modules()
    )
    return DDPStrategy(timeout=config.timeout, find_unused_parameters=not ours)


def _environment(config: TrainerConfig) -> Any:
    """Who started the processes. A single one stays single, even inside a SLURM job."""
    if config.n_ranks > 1 and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if config.n_ranks > 1 and slurm_tasks() > 1:
        return SLURMEnvironment(auto_requeue=False)  # the launcher requeues, once all is saved
    return LightningEnvironment()


class _DirectIO(TorchCheckpointIO):
    """Lightning's own writer first copies the whole state in memory, and then through /tmp."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        with open(path, "wb") as file:  # noqa: PTH123
            torch.save(checkpoint, file)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except StopRequestedError as stop:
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
            "--trainer.activation_checkpointing true or --trainer.parallel fsdp."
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
