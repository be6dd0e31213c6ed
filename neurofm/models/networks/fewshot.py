"""FewShot: a network that reads a person's few labelled trials, and gives their decoder.

It is a prior-fitted network (Müller et al. 2022). It is pretrained on simulated tasks, and then
takes no gradient step: a new task is its input. `neurofm/models/fewshot` has its parts.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.devices import full_precision
from neurofm.errors import InputError, joined, warn_once
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.models.fewshot.evoked import Evoked
from neurofm.models.fewshot.flicker import HIGHEST, Flicker
from neurofm.models.fewshot.path import Design, Path, Tensors
from neurofm.models.fewshot.rhythm import BAND_EDGES, Rhythm
from neurofm.models.fewshot.xdawn import N_FILTERS, Xdawn
from neurofm.signal import Array
from neurofm.signal.covariance import blocks
from neurofm.signal.paradigms import DEFAULT_PARADIGM, PARADIGMS
from neurofm.signal.trial_info import LOWEST_STIMULUS, Signals, TrialInfo, frequency

_SHORTEST_WINDOW = 30.0  # seconds, which hold a small task
_SHORTEST_TRIAL = 0.1


@NETWORKS.register("fewshot")
class FewShotConfig(Architecture):
    """FewShot's sizes.

    Attributes:
        width, depth: Of each path's corrector.
        window_seconds: The EEG that a task is planted in. A recording of 30 s still serves.
    """

    type: Literal["fewshot"]
    width: int = Field(32, ge=4, multiple_of=4)
    depth: PositiveInt = 3
    window_seconds: float = Field(96.0, ge=_SHORTEST_WINDOW)

    MONTAGE = "own"
    ADJUSTABLE = frozenset({"window_seconds"})
    FITS_IN_ONE_PASS = TAKES_ANY_TRIALS = True

    @property
    def gives_logits(self) -> bool:
        return True

    def backbone(self, n_chans: int, sfreq: float) -> nn.Module:
        return FewShot(self.width, self.depth)

    def window_lengths(self, sfreq: float) -> tuple[int, int]:
        return round(self.window_seconds * sfreq), round(_SHORTEST_WINDOW * sfreq)

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        return Decoder(self.width, self.depth, info)


class FewShot(nn.Module):
    """A path for each kind of response: `evoked`, `rhythm` and `flicker`."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.paths: Any = nn.ModuleDict()
        self.paths["evoked"] = Evoked(width, depth)
        self.paths["rhythm"] = Rhythm(width, depth)
        self.paths["flicker"] = Flicker(width, depth)

    def forward(self, batch: EEGBatch) -> Tensor:
        raise InputError(
            "A fewshot network gives decoders, and has no features of its own. Run finetune on it "
            "first."
        )


class Decoder(FewShot):
    """One person's decoder, for one task and cap. It maps an `EEGBatch` to logits.

    It keeps the network and the labelled trials' statistics, so that it can be made anew from more
    unlabelled trials. It keeps no trial.

    Attributes:
        summary: Those statistics.
        front: What makes a trial's features, which `final_layer` weighs.
        xdawn: For an evoked response of up to eight classes, a second decoder to average with.
    """

    positions: Tensor
    hertz: Tensor

    def __init__(self, width: int, depth: int, info: TrialInfo) -> None:
        super().__init__(width, depth)
        _check_task(info)
        self.kind, self.sfreq, self.start = _kind_of(info), info.sfreq, info.start
        hertz = [frequency(name) or 0.0 for name in info.classes]
        self.register_buffer("positions", torch.tensor(info.montage.array()), persistent=False)
        self.register_buffer("hertz", torch.tensor(hertz), persistent=False)
        # Until it is fitted, it is the decoder of some noise, which has the right shapes.
        labels = np.arange(2 * len(hertz)) % len(hertz)
        noise = np.random.default_rng(0).normal(0, 10, (len(labels), info.n_chans, info.n_times))
        with torch.no_grad():
            summary = self.path.summarise(self._reduced(noise), self._members(labels))
            decoder = self.path.decoder(summary, self.design, None)
        self.final_layer = nn.Linear(decoder["weights"].shape[2], len(hertz))
        self.summary = _Arrays({name: summary[name] for name in self.path.KEPT})
        self.front = _Arrays(
            {n: each for n, each in decoder.items() if n not in ("weights", "bias")}
        )
        has_xdawn = self.kind == "evoked" and len(hertz) <= N_FILTERS
        self.xdawn = (
            Xdawn(len(hertz), info.n_chans, info.n_times, info.sfreq) if has_xdawn else None
        )

    @property
    def path(self) -> Path:
        return self.paths[self.kind]

    @property
    def design(self) -> Design:
        return Design(self.positions[None], self.sfreq, self.start, self.hertz[None])

    def forward(self, batch: EEGBatch) -> Tensor:
        with full_precision(batch.signal.device):
            logits = self._logits(self.path.reduce(batch.signal[None], self.design))
            return (logits + self.xdawn(batch.signal)) / 2 if self.xdawn else logits

    @torch.no_grad()
    def fit(self, trials: Signals, labels: Array) -> None:
        """Become the decoder of these trials (trial, channel, time)."""
        if len(labels) > (most := self.path.MOST_TRIALS):
            warn_once(f"fewshot is for few trials. It takes up to {most:,}, spread over them all.")
            rows = _spread(labels, most // len(self.hertz))
            trials, labels = trials[rows], labels[rows]
        with full_precision(self.hertz.device):
            reduced, members = self._reduced(trials), self._members(labels)
            self.summary.take(summary := self.path.summarise(reduced, members))
            self._become(self.path.decoder(summary, self.design, self.path.corrector))
            if self.xdawn:
                spectra = self._in_blocks(self.xdawn.reduce, trials)
                self.xdawn.fit(spectra, members[0], self._logits(reduced))

    @torch.no_grad()
    def adapt(self, trials: Signals) -> None:
        """Take the noise from these trials as well as the labelled ones, and no earlier others."""
        last = {"weights": self.final_layer.weight[None], "bias": self.final_layer.bias[None]}
        summary, decoder = self.summary.tensors(), self.front.tensors() | last
        with full_precision(self.hertz.device):
            reduced, correct = self._reduced(trials), self.path.corrector
            self._become(self.path.adapted(summary, decoder, reduced, self.design, correct))

    def _become(self, decoder: Tensors) -> None:
        self.front.take(decoder)
        self.final_layer.weight.copy_(decoder["weights"][0])
        self.final_layer.bias.copy_(decoder["bias"][0])

    def _logits(self, reduced: Tensor) -> Tensor:
        return self.final_layer(self.path.features(self.front.tensors(), reduced)[0])

    def _members(self, labels: Array) -> Tensor:
        return functional.one_hot(torch.tensor(labels).long(), len(self.hertz)).to(self.hertz)[None]

    def _reduced(self, trials: Signals) -> Tensor:
        return self._in_blocks(lambda part: self.path.reduce(part[None], self.design)[0], trials)[
            None
        ]

    def _in_blocks(self, reduce: Callable[[Tensor], Tensor], trials: Signals) -> Tensor:
        parts = (torch.tensor(block).to(self.hertz) for block in blocks(trials, np.float32))
        return torch.cat([reduce(part) for part in parts])


class _Arrays(nn.Module):
    """Named tensors, which are saved with the weights."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, each in tensors.items():
            self.register_buffer(name, each.clone(memory_format=torch.contiguous_format))

    def tensors(self) -> Tensors:
        return dict(self.named_buffers())

    def take(self, tensors: Mapping[str, Tensor]) -> None:
        for name, each in self.named_buffers():
            each.copy_(tensors[name])


def _spread(labels: Array, most: int) -> Array:
    """The rows of at most so many trials of each class, from all through them."""
    by_class = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    places = [np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int) for rows in by_class]
    return np.sort(np.concatenate([rows[at] for rows, at in zip(by_class, places, strict=True)]))


def _kind_of(info: TrialInfo) -> str:
    paradigm = PARADIGMS[info.paradigm or DEFAULT_PARADIGM]
    if paradigm.has_frequencies:
        return "flicker"
    return "evoked" if paradigm.is_evoked else "rhythm"


def _check_task(info: TrialInfo) -> None:
    if info.regression:
        raise InputError("fewshot needs classes, and the task is a regression. Try ts-ridge.")
    if info.n_bands > 1:
        raise InputError("fewshot makes its own bands, so its recipe takes no `bank`.")
    if info.n_times < _SHORTEST_TRIAL * info.sfreq:
        raise InputError(
            f"fewshot needs trials of at least {_SHORTEST_TRIAL} s. Set a longer --task.window."
        )
    low, high = info.band or (None, None)
    low, high = low or 0, min(high or math.inf, HIGHEST * info.sfreq)
    if _kind_of(info) == "flicker":
        _check_flickers(info, low, high)
    elif _kind_of(info) == "rhythm" and (high <= BAND_EDGES[0] or low >= BAND_EDGES[-1]):
        raise InputError(
            f"fewshot reads rhythms from {BAND_EDGES[0]:g} to {BAND_EDGES[-1]:g} Hz, and the "
            "task's band holds none of those. Use ts-lr, or change --task.band."
        )


def _check_flickers(info: TrialInfo, low: float, high: float) -> None:
    hertz = [each for name in info.classes if (each := frequency(name))]
    if len(hertz) < len(info.classes) - 1 or min(hertz) <= LOWEST_STIMULUS:
        raise InputError(
            "For SSVEP, fewshot needs classes that are named by their frequency in Hz, and gets "
            f"{joined(info.classes)}. Set --task.classes, as in '{{13: 1, 17: 2}}'."
        )
    if outside := [f"{each:g}" for each in hertz if not low <= each <= high]:
        raise InputError(
            f"fewshot sees {low:g} to {high:g} Hz of this task, and so no flicker at "
            f"{joined(outside)} Hz. Use fbcca, or widen any --task.band."
        )
