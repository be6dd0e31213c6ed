"""What every planted task starts from: real noise on some cap, a head, and random numbers.

A step's tasks share their sizes, which are drawn on the host. All else is drawn on the device, for
each task by itself, so that nothing waits for it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.devices import constant
from neurofm.models.fewshot.path import Design
from neurofm.signal.headmodel import CENTRE, RADIUS, lead_field, source_directions

Direction = tuple[float, float, float]
"""From the head's centre: x right, y front, z up."""

_CALIBRATION = 0.7  # of a window. The rest scores the decoder
_MOST_OVERLAP = 1.6  # how many trials may share a sample, on average
_SCALP_BLUR = 0.08  # radians, over which the lead field is interpolated
_EARS = ((-0.9, -0.1, -0.45), (0.9, -0.1, -0.45))
_LOCAL_CAPS = 0.4  # the share of caps that cluster where the response is expected
_USUAL_SITES = 0.8  # the share of those places that a cap has an electrode at
_UNPLACED = 0.08  # the share of caps whose positions are hidden
_AS_RECORDED, _AVERAGE = 0.6, 0.2  # the shares of references. The rest are one electrode
_MISFIT = 0.15  # of a pattern's size: real heads are not spheres
_N_CLASSES = (2, 2, 2, 2, 3, 4)
_CELLS = 16**2  # a task with more pairs of electrodes than this counts as several


class Task(NamedTuple):
    """Some planted tasks of one size. Every tensor's first axis counts them.

    Attributes:
        trials: (task, trial, channel, time), to calibrate on.
        labels: (task, trial).
        queries, answers: More trials to score the decoder on, and their classes.
    """

    trials: Tensor
    labels: Tensor
    queries: Tensor
    answers: Tensor
    design: Design


def chance(share: float) -> bool:
    return float(torch.rand(())) < share


def between(low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return low * (high / low) ** float(torch.rand(()))


def one_of(choices: Sequence[int]) -> int:
    return choices[int(torch.rand(()) * len(choices))]


def some_classes() -> int:
    return one_of(_N_CLASSES)


class Head(nn.Module):
    """The spherical head's lead field, for electrodes anywhere on it."""

    directions: Tensor
    gains: Tensor

    def __init__(self) -> None:
        super().__init__()
        directions = source_directions()
        gains = lead_field(tuple(map(tuple, CENTRE + RADIUS * directions)))
        for name, values in {"directions": directions, "gains": gains / gains.std()}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def potentials(self, sites: Tensor, centres: Tensor, widths: Tensor, tilts: Tensor) -> Tensor:
        """Patches of cortex at electrodes, against the ears, as (task, electrode, patch).

        Args:
            sites: (task, electrode, 3), the electrodes' directions.
            centres: (task, patch, 3), the patches' directions.
            widths: (task, patch), in radians.
            tilts: (task, patch, 3), added to the direction of each dipole, which is outward.
        """
        closeness = centres @ self.directions.T - 1
        spread = _bell(closeness / widths[..., None] ** 2)
        moments = spread[..., None] * (self.directions + tilts[:, :, None])
        on_scalp = moments.flatten(2) @ self.gains.flatten(1).T
        ears = constant(_EARS, sites).expand(len(sites), -1, -1)
        nearby = _bell(torch.cat([sites, ears], dim=1) @ self.directions.T / _SCALP_BLUR**2)
        found = nearby @ on_scalp.mT
        return found[:, :-2] - found[:, -2:].mean(1, keepdim=True)


def _bell(heights: Tensor) -> Tensor:
    """Their softmax, with no value so small that it would slow the processor down."""
    return (heights - heights.amax(2, keepdim=True)).clamp(min=-20).softmax(2)


class Scene:
    """Some windows of EEG, each seen through a new cap with a new reference.

    Args:
        signal, positions: A batch's, with no padding.
        n_chans: The most electrodes on a cap. For a large one, only some windows are used.
        region: Where a lab would put its first electrodes for this kind of response.
        textbook: Whether responses may be where and when they usually are.

    Attributes:
        noise: (task, channel, time), of about unit size.
        sites: (task, channel, 3), the electrodes' directions.
    """

    def __init__(
        self,
        signal: Tensor,
        positions: Tensor,
        sfreq: float,
        head: Head,
        n_chans: int,
        region: Sequence[Direction],
        textbook: bool,
    ) -> None:
        n_chans = min(n_chans, signal.shape[1])
        self.n_tasks = min(len(signal), math.ceil(len(signal) * _CELLS / n_chans**2))
        signal, positions = signal[: self.n_tasks].float(), positions[: self.n_tasks].float()
        self.sfreq, self.seconds, self.device = sfreq, signal.shape[2] / sfreq, signal.device
        self._head, self._textbook = head, textbook
        sites = functional.normalize(positions - constant(CENTRE.tolist(), positions), dim=2)
        # A window with no positions still serves, as if its electrodes were anywhere.
        anywhere = functional.normalize(self.normal(signal.shape[1], 3), dim=2)
        self._sites = sites.where(sites.isfinite(), anywhere)
        order = self._electrodes(region)
        self._mixing = self._referenced(order, n_chans)
        noise = self._mixing @ signal
        self.noise = noise / (noise.square().mean((1, 2), keepdim=True) + 1e-12).sqrt()
        positions = positions.take_along_dim(order[:, :n_chans, None], dim=1)
        self.sites = self._sites.take_along_dim(order[:, :n_chans, None], dim=1)
        self._positions = positions.masked_fill(self.happens(_UNPLACED, 1, 1), torch.nan)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """Random numbers (task, ...)."""
        return low + (high - low) * torch.rand(self.n_tasks, *shape, device=self.device)

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.uniform(math.log(low), math.log(high), *shape).exp()

    def normal(self, *shape: int) -> Tensor:
        return math.sqrt(2) * self.uniform(-0.9999, 0.9999, *shape).erfinv()

    def happens(self, share: float, *shape: int) -> Tensor:
        return self.uniform(0, 1, *shape) < share

    def is_usual(self, share: float, *shape: int) -> Tensor:
        """Which responses are as textbooks have them."""
        return self.happens(share if self._textbook else 0, *shape)

    def most_trials(self, seconds: float) -> float:
        """The trials of this length that a calibration has room for."""
        return _MOST_OVERLAP * _CALIBRATION * self.seconds / seconds

    def signs(self, *shape: int) -> Tensor:
        return self.uniform(-1, 1, *shape).sign()

    def drift(self, n_trials: int, n_sources: int) -> Tensor:
        """(task, trial, source): a slow wave of unit size through the trials."""
        turns = torch.linspace(0, 1, n_trials, device=self.device)[:, None]
        cycles, phases = self.uniform(0.2, 1.5, 1, n_sources), self.uniform(0, 1, 1, n_sources)
        return (2 * math.pi * (cycles * turns + phases)).sin()

    def centres(self, usual: Sequence[Direction], scatter: float, is_usual: Tensor) -> Tensor:
        """(task, source, 3): near the `usual` places where `is_usual`, and otherwise anywhere."""
        offsets = self.normal(len(usual), 3)
        near = constant(usual, offsets) + scatter * offsets
        anywhere = offsets + constant((0, 0, 0.7), offsets)  # mostly above the ears
        return functional.normalize(near.where(is_usual[..., None], anywhere), dim=2)

    def patterns(self, centres: Tensor, widths: Tensor, tilt: float) -> Tensor:
        """(task, channel, source): how each source shows on the cap. Its largest anywhere is 1."""
        tilts = self.normal(centres.shape[1], 3) * self.uniform(0, tilt, centres.shape[1], 1)
        found = self._head.potentials(self._sites, centres, widths, tilts)
        found = found / (found.abs().amax(1, keepdim=True) + 1e-9)
        misfit = self.normal(*found.shape[1:]) * self.uniform(0, _MISFIT, 1, 1)
        return self._mixing @ (found + misfit * (found.abs() + 0.1))

    def labels(self, counts: Sequence[int]) -> Tensor:
        """(task, trial): so many of each class, in a random order."""
        ordered = [label for label, count in enumerate(counts) for _ in range(count)]
        order = self.uniform(0, 1, len(ordered)).argsort(1)
        return constant(ordered, order)[order]

    def calibration_noise(self, n_trials: int, n_times: int) -> Tensor:
        """Trials (task, trial, channel, time) that follow one another, and overlap if they must."""
        room = int(_CALIBRATION * self.noise.shape[2]) - n_times
        span = min(room, round(n_trials * n_times * between(0.7, 2)))
        return self._with_artefacts(
            self._cut(int(torch.rand(()) * (room - span)), span, n_trials, n_times)
        )

    def query_noise(self, n_trials: int, n_times: int) -> Tensor:
        """Trials that come after all of the calibration's."""
        first = int(_CALIBRATION * self.noise.shape[2])
        return self._cut(first, self.noise.shape[2] - n_times - first, n_trials, n_times)

    def answers(self, n_classes: int, n_queries: int) -> Tensor:
        """(task, query). Each query's noise comes once with each class, which steadies the loss."""
        classes = torch.arange(n_classes, device=self.device)
        return classes.repeat_interleave(n_queries).expand(self.n_tasks, -1)

    def design(self, n_classes: int, start: float = 0.0) -> Design:
        no_flicker = self.noise.new_zeros(self.n_tasks, n_classes)
        return Design(self._positions, self.sfreq, start, no_flicker)

    def _cut(self, first: int, span: int, n_trials: int, n_times: int) -> Tensor:
        places = torch.arange(n_trials, device=self.device) + self.uniform(0, 0.5, n_trials)
        starts = first + (places * span / n_trials).long()
        tasks = torch.arange(self.n_tasks, device=self.device)[:, None]
        return self.noise.unfold(2, n_times, 1)[tasks, :, starts]

    def _with_artefacts(self, trials: Tensor) -> Tensor:
        """An electrode pops in a few trials. The real blinks and muscle are in them already."""
        _, n_trials, n_chans, n_times = trials.shape
        pops = self.happens(0.03 / n_chans, n_trials, n_chans) * self.happens(0.3, 1, 1)
        seconds = torch.arange(n_times, device=self.device) / self.sfreq
        since = seconds - self.uniform(0, n_times / self.sfreq, n_trials, 1)
        decay = (since > 0) * (-since.abs() / 0.2).exp()
        return trials.addcmul(
            (10 * pops * self.normal(n_trials, n_chans))[..., None], decay[:, :, None]
        )

    def _electrodes(self, region: Sequence[Direction]) -> Tensor:
        """(task, electrode): all of them, in the order in which the cap takes them."""
        closeness = self._sites @ constant(region, self._sites).T
        is_nearest = closeness == closeness.amax(1, keepdim=True)
        comes_first = (is_nearest & self.happens(_USUAL_SITES, 1, len(region))).any(2)
        pull = self.uniform(3, 12, 1) * self.happens(_LOCAL_CAPS, 1)
        merit = pull * closeness.amax(2) + self.normal(closeness.shape[1])
        return merit.masked_fill(comes_first, math.inf).argsort(1, descending=True)

    def _referenced(self, order: Tensor, n_chans: int) -> Tensor:
        """(task, channel, electrode): what each of the cap's channels measures."""
        n_all = order.shape[1]
        picks = (order[..., None] == torch.arange(n_all, device=self.device)).float()
        if n_chans < 3 and n_all < 3:
            return picks[:, :n_chans]
        kind = self.uniform(0, 1, 1, 1)
        other = picks[:, n_chans : n_chans + 1] if n_chans < n_all else 0 * picks[:, :1]
        reference = other.where(kind > _AS_RECORDED + _AVERAGE, 1 / n_all) * (kind > _AS_RECORDED)
        return picks[:, :n_chans] - reference
