"""The checks that `doctor` makes of a machine. Each failure says what to do."""

import math
import os
import platform
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from datetime import timedelta
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, TypedDict

import joblib
import torch
from filelock import Timeout
from torch import distributed

from neurofm.checkpoints.loading import create_model
from neurofm.config.trainer import TrainerConfig
from neurofm.data.batch import EEGBatch, Sample
from neurofm.data.loaders import MORE_SHARED_MEMORY, SHARED_MEMORY, free_shared_memory, shared_bytes
from neurofm.devices import choose_device, device_name, driver_version, n_gpus
from neurofm.errors import InputError, summary
from neurofm.files import TEMPORARY, locked
from neurofm.signal.electrodes import named_montage
from neurofm.training.data import EEGDataModule
from neurofm.training.finetuning import FinetuneModule
from neurofm.training.launch import Launch, launch, meeting_point, own_device, resources
from neurofm.training.loop import train_module
from neurofm.training.modules import TrainingModule
from neurofm.training.pretraining import PretrainModule
from neurofm.training.tracking import ONLINE, Tracker

_LIBRARIES = ("neurofm", "torch", "lightning", "transformers", "numpy", "mne", "wandb")
_CAP = ("Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz")
_MODELS = {
    "next-token": "neurogpt-tiny",
    "next-token-ema": "neurogpt-tiny",
    "forecast": "bfm-nano",
    "forecast-deciles": "bfm-patch-tiny",
    "masked-waveform": "patch-mae-tiny",
    "masked-power": "anycap-tiny",
    "planted": "fewshot-tiny",
    "supervised": "simpleconv",
}
_LARGE_BATCH_BYTES = 2**27  # a GPU's share of a step: 64 windows of 64 channels and 40 s at 200 Hz
_PATIENCE = timedelta(seconds=30)


class Finding(TypedDict):
    """One check's result. With `failed`, `found` also says what to do."""

    check: str
    status: Literal["ok", "failed"]
    found: str


def findings(device: str, folder: Path, wandb: str | None) -> Iterator[Finding]:
    """In a job, each rank tries its own device, and the first checks what all share."""
    started, devices = launch(), list[torch.device]()
    is_first = not started or started.rank == 0
    if is_first:
        yield _tried("versions", _versions, "Install neurofm again.")
        yield _tried("threads", _threads, "")
    yield _tried("devices", partial(_find_devices, device, started, devices), "")
    if is_first:
        yield _tried("shared memory", partial(_shared_memory, devices), "")
    if started and started.n_ranks > 1:  # early, while the ranks are in step
        yield _tried(
            "all-reduce",
            partial(
                _in_time, partial(_all_reduce, started, next(iter(devices), torch.device("cpu")))
            ),
            "Check that every rank reaches MASTER_ADDR at MASTER_PORT, and name the network's "
            "interface in NCCL_SOCKET_IFNAME, or on CPUs GLOO_SOCKET_IFNAME.",
        )
    for each in devices:
        for objective in _MODELS:
            fix = "Try --trainer.precision 32, or another build of PyTorch (docs/install.md)."
            yield _tried(f"{objective} on {each}", partial(_train, objective, each), fix)
    if is_first:
        yield _tried("locks", partial(_locks, folder), "Give --out a folder that you can write to.")
        fix = "Check the network and `wandb login`. Runs that stay offline can be sent later."
        yield _tried("wandb", partial(_wandb, wandb), fix)


def _tried(name: str, check: Callable[[], str], fix: str) -> Finding:
    try:
        return Finding(check=name, status="ok", found=check())
    except InputError as error:
        return Finding(check=name, status="failed", found=str(error))
    except Exception as error:
        return Finding(check=name, status="failed", found=f"{summary(error).rstrip('.')}. {fix}")


def _versions() -> str:
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    return ", ".join([system, *(f"{name} {version(name)}" for name in _LIBRARIES)])


def _threads() -> str:
    n_cpus, n_threads = joblib.cpu_count(), torch.get_num_threads()
    if n_threads > n_cpus:
        raise InputError(
            f"PyTorch has {n_threads} threads for {n_cpus} CPUs. Set OMP_NUM_THREADS={n_cpus}."
        )
    return f"{n_threads}, on {n_cpus} CPUs"


def _shared_memory(devices: Sequence[torch.device]) -> str:
    """Loader workers hand their batches over in it. Docker gives only 64 MB."""
    if (free := free_shared_memory()) == math.inf:
        return "it is not limited on this system"
    found = f"{free / 2**30:.3g} GiB free in {SHARED_MEMORY}"
    if not any(each.type == "cuda" for each in devices):
        return found  # a CPU has no workers, unless it is given some
    workers = resources(TrainerConfig(devices=n_gpus())).workers
    if free < (wanted := n_gpus() * shared_bytes(workers, _LARGE_BATCH_BYTES)):
        raise InputError(
            f"{found}, and the GPUs' loaders may need {wanted / 2**30:.3g}. Runs would have fewer "
            f"workers, and wait for data. {MORE_SHARED_MEMORY}"
        )
    return found


def _find_devices(name: str, started: Launch | None, found: list[torch.device]) -> str:
    """Put the devices to try into `found`."""
    device = choose_device(name)
    if started and device.index is None:
        found.append(own_device(device))
    elif device.type == "cuda" and device.index is None:
        found += [choose_device(f"cuda:{number}") for number in range(n_gpus())]
    else:
        found.append(device)
    if name == "auto" and not started and device.type != "cpu":
        found.append(torch.device("cpu"))
    if name == "auto" and torch.backends.mps.is_available():
        found.append(torch.device("mps"))
    build = f"built for CUDA {torch.version.cuda}" if torch.version.cuda else "built without CUDA"
    names = ", ".join(device_name(each) for each in found)
    return f"{names}. PyTorch is {build}, and NVIDIA's driver is {driver_version() or 'absent'}"


def example_step(
    model: Any, objective: str, batch_size: int = 4
) -> tuple[TrainingModule, EEGBatch]:
    """A new model under an objective, and a batch of noise that it takes."""
    channels: Sequence[str]
    if objective == "supervised":
        network = create_model(model, ch_names=_CAP, sfreq=250, n_times=500, n_outputs=2)
        module: TrainingModule = FinetuneModule(network, strategy="encoder")
        channels, sfreq, n_times = _CAP, 250.0, 500
    else:
        backbone: Any = create_model(model)
        module, config = PretrainModule(objective, backbone), backbone.model.config
        channels, sfreq = config.recipe.channels or _CAP, config.recipe.sfreq or 250
        channels = channels[:1] if config.network.montage_kind == "single" else channels
        n_times = config.network.window_lengths(sfreq)[0]
    positions = torch.tensor(named_montage(channels, None).array())
    batch = EEGBatch.of(torch.randn(batch_size, len(channels), n_times), positions, sfreq)
    batch.target = torch.arange(batch_size) % 2 if objective == "supervised" else None
    return module, batch


def _train(objective: str, device: torch.device) -> str:
    """Three steps, as a run would take them."""
    with torch.random.fork_rng([]):
        module, batch = example_step(_MODELS[objective], objective)
        module.schedule = module.schedule.replace(steps=3, batch_size=len(batch))
        targets = [None] * len(batch) if batch.target is None else batch.target.tolist()
        places, length = batch.positions[0].numpy(), batch.signal.shape[2]
        samples: Any = [
            Sample(signal, places, length, batch.sfreq, target)
            for signal, target in zip(batch.signal.numpy(), targets, strict=True)
        ]
        data = EEGDataModule(samples, batch_size=len(batch), steps=3)
        train_module(module, data, TrainerConfig(device=str(device)), None)
    return "3 steps"


def _in_time(check: Callable[[], str]) -> str:
    """NCCL's own time limit does not cover its setting up."""
    outcome = Future[str]()

    def run() -> None:
        try:
            outcome.set_result(check())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(1.3 * _PATIENCE.total_seconds())


def _all_reduce(started: Launch, device: torch.device) -> str:
    address, port = meeting_point()
    os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
    os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")  # to raise, and not to abort
    backend = "nccl" if device.type == "cuda" else "gloo"
    if device.type == "cuda":
        torch.cuda.set_device(device)
    stdout = os.dup(1)
    os.dup2(2, 1)  # some versions of Gloo print as they connect, which would spoil --json
    try:
        distributed.init_process_group(backend, None, _PATIENCE, started.n_ranks, started.rank)
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
    try:
        for _ in range(2):  # the first also connects
            values, began = torch.ones(2**22, device=device), time.perf_counter()
            distributed.all_reduce(values)
            total, seconds = values.mean().item(), time.perf_counter() - began
    finally:
        distributed.destroy_process_group()
    if total != started.n_ranks:
        raise RuntimeError(f"{started.n_ranks} ones add up to {total}")
    return (
        f"16 MiB over {started.n_ranks} ranks of {started.by}, by {backend}, in "
        f"{1000 * seconds:.0f} ms, seen from {socket.gethostname()}"
    )


def _locks(out: Path) -> str:
    folder = next(each for each in (out.resolve(), *out.resolve().parents) if each.exists())
    with tempfile.TemporaryDirectory(prefix=TEMPORARY, dir=folder) as scratch:
        path = Path(scratch, "lock")
        try:
            with locked(path), locked(path, wait=False):
                raise InputError(
                    f"A lock in {folder} can be taken twice. Start only one command at a time on "
                    "an --out there, or choose another file system."
                )
        except Timeout:
            return f"held in {folder}"


def _wandb(project: str | None) -> str:
    """Only with a project does it connect."""
    tracker, mode = Tracker(project), Tracker.mode()
    if not project:
        return (
            "logged in. --wandb PROJECT tries to connect"
            if mode in ONLINE
            else f"runs will be {mode}"
        )
    if mode not in ONLINE:
        raise InputError(f"Runs would be {mode}. Run `wandb login`, and unset WANDB_MODE.")
    import wandb

    tracker.check_server()
    api = wandb.Api(timeout=8)
    return f"connected, for {tracker.entity or api.default_entity}/{tracker.project}"
