"""Finding simulated responses in real, unlabelled EEG, from a few trials."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch, places_of
from neurofm.devices import full_precision
from neurofm.errors import InputError, joined
from neurofm.models.fewshot.path import Path, Tensors
from neurofm.objectives import OBJECTIVES
from neurofm.objectives.planting import evoked, flicker, rhythm
from neurofm.objectives.planting.scene import Head, Scene, Task, between, chance

_KINDS: dict[str, Any] = {"evoked": evoked, "rhythm": rhythm, "flicker": flicker}
_SHORTEST = 20.0  # seconds
_SMALL_CAPS, _LARGE_CAPS, _LARGE_SHARE = (2.5, 20), (20, 64), 0.2
_ONE_CHANNEL = 0.02  # the share of steps
_FLICKER_SHARE = 0.5  # of a batch. That path costs the most, and is the quickest to learn
_HEALTH_DRAWS = 4  # of tasks in each batch


@OBJECTIVES.register("planted")
class Planted(nn.Module):
    """Each window gets a new task of each kind, and the network must give its decoder.

    The task's trials are cut from the window's start, and the decoder is scored on trials from its
    end. The loss is their cross-entropy, as a share of a guess's. No real label is read.

    Args:
        kinds: The paths to train, of `evoked`, `rhythm` and `flicker`.
        textbook: Plant most responses where and when they are usually found. Otherwise, anywhere.
    """

    NEEDS = ("paths",)
    DRAWS_SIZES = True  # so there is no one graph to compile

    def __init__(
        self, backbone: Any, kinds: Sequence[str] = tuple(_KINDS), textbook: bool = True
    ) -> None:
        super().__init__()
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        if not kinds or not set(kinds) <= set(_KINDS):
            raise InputError(f"planted's `kinds` are {joined(_KINDS)}, not {joined(kinds)}.")
        self.backbone, self.head = backbone, Head()
        self.kinds, self.textbook = kinds, textbook
        for kind, path in backbone.paths.items():
            path.requires_grad_(kind in kinds)

    def forward(self, batch: EEGBatch) -> dict[str, Tensor]:
        losses = {}
        for kind, task in self._tasks(batch):
            solver = _Solver(self.backbone.paths[kind], task)
            logits = solver.logits(corrected=True)
            loss = functional.cross_entropy(logits.mT, task.answers) / math.log(logits.shape[2])
            losses[f"loss_{kind}"] = loss
        return {"loss": torch.stack(list(losses.values())).mean(), **losses}

    def health(self, batches: Sequence[EEGBatch]) -> dict[str, float]:
        """Its skill: the share of the classical decoder's errors that it avoids, task for task."""
        errors = {kind: torch.zeros(2) for kind in self.kinds}
        device = batches[0].signal.device
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.manual_seed(0)  # the same tasks each time
            for batch in [*batches] * _HEALTH_DRAWS:
                for kind, task in self._tasks(batch):
                    solver = _Solver(self.backbone.paths[kind], task)
                    for place, corrected in enumerate((True, False)):
                        is_wrong = solver.logits(corrected=corrected).argmax(2) != task.answers
                        errors[kind][place] += is_wrong.float().mean(1).sum().cpu()
        errors["classical"] = torch.stack(list(errors.values())).sum(0)
        return {
            f"skill_{name}": float((theirs - ours) / theirs.clamp(min=1e-6))
            for name, (ours, theirs) in errors.items()
        }

    def _tasks(self, batch: EEGBatch) -> Iterator[tuple[str, Task]]:
        signal, positions = _without_padding(batch)
        for kind in self.kinds:
            module, share = _KINDS[kind], _FLICKER_SHARE if kind == "flicker" else 1
            rows = slice(math.ceil(share * len(batch)))
            with torch.no_grad(), full_precision(signal.device):
                arguments = batch.sfreq, self.head, _cap_size(), module.REGION, self.textbook
                scene = Scene(signal[rows], positions[rows], *arguments)
                task = module.plant(scene, self.backbone.paths[kind])
            yield kind, task


class _Solver:
    """A path at work on some tasks. Under mixed precision, only its corrector has fewer bits."""

    def __init__(self, path: Path, task: Task) -> None:
        self.path, self.design, self.device = path, task.design, task.trials.device
        classes = torch.arange(task.design.hertz.shape[1], device=self.device)
        with torch.no_grad(), full_precision(self.device):
            members = (task.labels[..., None] == classes).float()
            self.summary: Tensors = path.summarise(path.reduce(task.trials, self.design), members)
            self.queries = path.reduce(task.queries, self.design)

    def logits(self, *, corrected: bool) -> Tensor:
        corrector = self._in_present_precision(self.path.corrector) if corrected else None
        with full_precision(self.device):
            decoder = self.path.decoder(self.summary, self.design, corrector)
            return self.path.logits(decoder, self.queries)

    def _in_present_precision(self, corrector: nn.Module) -> Callable[..., Tensor]:
        kind = self.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return corrector
        return torch.autocast(kind, torch.get_autocast_dtype(kind))(corrector)


def _cap_size() -> int:
    if chance(_ONE_CHANNEL):
        return 1
    return round(between(*(_LARGE_CAPS if chance(_LARGE_SHARE) else _SMALL_CAPS)))


def _without_padding(batch: EEGBatch) -> tuple[Tensor, Tensor]:
    """The signals and the positions, cut to the time and the channels that all the samples have."""
    signal, positions = batch.signal, batch.positions
    if batch.is_padded:
        mask, lengths = batch.shapes_on_host()
        shared = places_of(mask.all(0), signal)
        signal, positions = signal[:, shared, : int(lengths.min())], positions[:, shared]
    if not signal.shape[2] >= _SHORTEST * batch.sfreq:
        raise InputError(
            f"planted needs windows of at least {_SHORTEST:g} s at one rate, to cut a task's "
            "trials from. Make the data set with `model=`."
        )
    return signal, positions
