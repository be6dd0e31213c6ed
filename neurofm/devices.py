"""The processors at hand: choosing one, what it can reach, and arithmetic that suits it."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from neurofm.errors import InputError, warn_once

# The makers' dense peaks in TFLOP/s, for 16 bits and for TF32 or float32. The first match counts.
_PEAKS = {
    r"\bG?B200": (2250, 1100),
    r"H[12]00 NVL": (835, 417),
    r"H100 PCIe": (756, 378),
    r"H[12]00": (989, 494),
    r"\bA100\b": (312, 156),
    r"\bL40S\b": (362, 183),
    r"\bA40\b": (150, 75),
    r"\bL4\b": (121, 60),
    r"V100": (125, 15.7),
    r"\bT4\b": (65, 8.1),
}
_DRIVERS = {"11": 450, "12": 525, "13": 580}  # the oldest that each major CUDA runs on


@cache
def choose_device(name: str = "auto", *, or_cpu: bool = False) -> torch.device:
    """The device with this name. `auto` is a CUDA GPU if the machine has one, and else the CPU.

    Args:
        or_cpu: If `auto` finds GPUs that PyTorch cannot use, only warn.
    """
    if name == "mps" and not torch.backends.mps.is_available():
        raise InputError("The device mps needs a Mac with Apple's chips, and PyTorch finds none.")
    if name in ("cpu", "mps"):
        return torch.device(name)
    device = torch.device("cuda" if name == "auto" else name)
    if fault := gpu_fault(device.index or 0):
        if name != "auto" or not or_cpu:
            raise InputError(f"{fault} To do without them, pass --device cpu.")
        warn_once(f"{fault} Using the CPU.")
    elif (device.index or 0) < n_gpus():
        return device
    elif name != "auto":
        raise InputError(f"There is no device {name}: this process sees {n_gpus()} GPUs.")
    return torch.device("cpu")


def n_gpus() -> int:
    with warnings.catch_warnings(action="ignore"):  # `gpu_fault` says it better
        return torch.cuda.device_count() if torch.cuda.is_available() else 0


def gpu_fault(index: int = 0) -> str | None:
    """Why PyTorch cannot use the GPUs that this process was given, and what to do."""
    cuda, build = torch.version.cuda, f"PyTorch {torch.__version__}"
    if index < n_gpus():
        major, minor = torch.cuda.get_device_capability(index)
        if torch.version.hip or _has_kernels(torch.cuda.get_arch_list(), major, minor):
            return None
        return (
            f"{build} has no kernels for the {torch.cuda.get_device_name(index)} "
            f"(sm_{major}{minor}). Install a build that has, as docs/install.md says."
        )
    if n_gpus() or not _gpus_given():
        return None
    cause = f"{build} was built without CUDA"
    if cuda:
        needed = _DRIVERS.get(cuda.partition(".")[0], "a newer one")
        cause = (
            f"{build} cannot start them. Its CUDA {cuda} needs driver {needed} or later, and the "
            f"driver is {driver_version() or 'not loaded'}"
        )
    return f"This machine has GPUs, but {cause}. Install another build, as docs/install.md says."


def driver_version() -> str | None:
    """That of NVIDIA's driver, on Linux."""
    file = Path("/proc/driver/nvidia/version")
    found = re.search(r"\s(\d{3,}\.[\d.]+)", file.read_text()) if file.exists() else None
    return found[1] if found else None


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()


def peak_flops(name: str, *, half: bool) -> float | None:
    """What a GPU of this name can do in a second at best, if that is known."""
    found = (peaks for pattern, peaks in _PEAKS.items() if re.search(pattern, name))
    return next((1e12 * peaks[0 if half else 1] for peaks in found), None)


def constant(values: Sequence[float] | Sequence[Sequence[float]], like: Tensor) -> Tensor:
    """Numbers with a tensor's type and device. `new_tensor` would wait for a GPU to catch up."""
    return torch.tensor(values, dtype=like.dtype).to(like.device, non_blocking=True)


def distances(these: Tensor, those: Tensor) -> Tensor:
    """Between positions (..., n, 3) and (..., m, 3), as (..., n, m).

    `torch.cdist` takes a matrix product, which in TF32 puts an electrode 5 mm from itself.
    """
    return (these[..., :, None, :] - those[..., None, :, :]).square().sum(-1).sqrt()


@contextmanager
def tf32(*, allowed: bool) -> Iterator[None]:
    """Let a GPU multiply and convolve float32 with three digits' precision, or forbid it."""
    # Not the newer `fp32_precision`: once that is set, what Lightning and Inductor read raises.
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.cudnn]
    before = [each.allow_tf32 for each in backends]
    try:
        for each in backends:
            each.allow_tf32 = allowed
        yield
    finally:
        for each, was in zip(backends, before, strict=True):
            each.allow_tf32 = was


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """For eigenvalues and whitening, which need all of float32."""
    if device.type == "cuda":
        with torch.autocast("cuda", enabled=False), tf32(allowed=False):
            yield
    else:
        with torch.autocast("cpu" if device.type == "meta" else device.type, enabled=False):
            yield


def _gpus_given() -> bool:
    """A scheduler hides GPUs by this variable, or by refusing access to their files."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1", "NoDevFiles")
    files = Path("/dev").glob("nvidia[0-9]*")
    return not hidden and any(os.access(each, os.R_OK | os.W_OK) for each in files)


def _has_kernels(built_for: Sequence[str], major: int, minor: int) -> bool:
    """Machine code serves the later GPUs of its generation, and PTX all later ones."""
    pattern = r"(sm|compute)_(\d+)(\d)"
    return any(
        (int(first), int(second)) <= (major, minor) and (kind == "compute" or int(first) == major)
        for kind, first, second in re.findall(pattern, " ".join(built_for))
    )
