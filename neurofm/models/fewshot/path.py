"""What the paths share: their interface, and the algebra of covariances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import permutations
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

Tensors = dict[str, Tensor]
Correct = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""A path's `corrector`, perhaps under another precision."""

_TAPERED = 0.1  # of a trial, at each end
_N_SQUARINGS = 9
_LARGEST_GAIN = 4.0  # as a logarithm
CAUTION = 0.6
"""The share of a correction that a real task gets. Real responses vary more than planted ones."""
TINY = 1e-12  # keeps a flat channel from being divided by zero


class Design(NamedTuple):
    """What is known of some tasks, apart from their trials.

    Attributes:
        positions: (task, channel, 3), with NaN where they are not known.
        start: The time of a trial's first sample, in seconds from its event.
        hertz: (task, class), each class's flicker, or 0 for a class with none.
    """

    positions: Tensor
    sfreq: float
    start: float
    hertz: Tensor


class Path(nn.Module, ABC):
    """The way from some trials of one kind of response to a decoder.

    Every tensor's first axis counts tasks, which are solved side by side. `members` is (task,
    trial, class), with a 1 for each trial's class, and only zeros for a trial with no label.
    """

    KEPT: ClassVar[tuple[str, ...]]  # what `adapted` needs of a summary
    MOST_TRIALS: ClassVar[int] = 4000  # which are all held at once
    corrector: nn.Module

    @abstractmethod
    def reduce(self, trials: Tensor, design: Design) -> Tensor:
        """All that this path needs of each of the trials (task, trial, channel, time)."""

    @abstractmethod
    def summarise(self, reduced: Tensor, members: Tensor) -> Tensors:
        """The statistics that a classical decoder is made of."""

    @abstractmethod
    def decoder(self, summary: Tensors, design: Design, correct: Correct | None) -> Tensors:
        """The classical decoder, corrected unless `correct` is None."""

    @abstractmethod
    def adapted(
        self, summary: Tensors, decoder: Tensors, reduced: Tensor, design: Design, correct: Correct
    ) -> Tensors:
        """The decoder, with what some unlabelled trials tell of the noise."""

    @abstractmethod
    def features(self, decoder: Tensors, reduced: Tensor) -> Tensor:
        """(task, trial, feature), of which the logits are a linear function."""

    def logits(self, decoder: Tensors, reduced: Tensor) -> Tensor:
        """(task, trial, class), as if the classes were equally common."""
        return self.features(decoder, reduced) @ decoder["weights"].mT + decoder["bias"][:, None]


def class_pairs(n_classes: int, both_ways: bool) -> list[tuple[int, int]]:
    """The classes that the network tells apart, two at a time.

    With `both_ways`, the decoder does not depend on the order of the classes.
    """
    return [(a, b) for a, b in permutations(range(n_classes), 2) if both_ways or a > b]


def pair_signs(pairs: list[tuple[int, int]], n_classes: int, like: Tensor) -> Tensor:
    """(pair, class): 1 for a pair's first class, and -1 for its second."""
    one_hot = torch.eye(n_classes, dtype=like.dtype, device=like.device)
    return torch.stack([one_hot[first] - one_hot[second] for first, second in pairs])


def by_class(signs: Tensor, values: Tensor) -> Tensor:
    """Each class's share (task, class, ...) of the pairs' log odds (task, pair, ...)."""
    n_pairs, n_classes = signs.shape
    return torch.einsum("pk,tp...->tk...", signs, values) * (n_classes - 1) / (2 * n_pairs)


def gain(output: Tensor) -> Tensor:
    """A positive factor from a corrector's output. It is 1 for 0."""
    return output.clamp(max=_LARGEST_GAIN).exp()


def inverse_root(covariances: Tensor) -> Tensor:
    """The symmetric whitener, after which each row still belongs to its own electrode."""
    values, axes = torch.linalg.eigh(covariances.double())
    floor = 1e-9 * values[..., -1:] + TINY
    return ((axes * values.maximum(floor).rsqrt()[..., None, :]) @ axes.mT).to(covariances.dtype)


def soft_logarithm(matrices: Tensor) -> Tensor:
    """The logarithm of positive definite matrices, to within 0.08, from products alone.

    So a decoder needs no eigendecomposition, which ONNX lacks. For A = I - X with eigenvalues in
    [0, 1), -log X is the sum of log(I + B) over B = A, A^2, A^4 and so on. Each of those is close
    to B - (1 - log 2) B^2.
    """
    size = (matrices.square().sum((-2, -1), keepdim=True) + TINY).sqrt()
    identity = identity_like(matrices)
    power = total = identity - matrices / size
    for _ in range(_N_SQUARINGS):
        power = power @ power
        total = total.add(power, alpha=math.log(2))
    return size.log() * identity - total


def mean_power(covariances: Tensor) -> Tensor:
    """The mean of the diagonal, as (..., 1, 1)."""
    return covariances.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def shrunk(covariances: Tensor, share: float | Tensor) -> Tensor:
    """Moved by a share of the way to equal, independent channels."""
    return (1 - share) * covariances + share * mean_power(covariances) * identity_like(covariances)


def correlations(covariances: Tensor) -> Tensor:
    spreads = (covariances.diagonal(dim1=-2, dim2=-1) + TINY).rsqrt()
    return covariances * spreads[..., None] * spreads[..., None, :]


def size_of(grids: Tensor) -> Tensor:
    """The root mean square of each (..., row, column)."""
    return (grids.square().mean((-2, -1), keepdim=True) + TINY).sqrt()


def fourier_basis(hertz: Tensor, n_times: int, sfreq: float) -> Tensor:
    """Cosines and sines (..., 2, time) at some frequencies.

    Their ends are tapered, or else drift and the mains would leak into every frequency.
    """
    samples = torch.arange(n_times, dtype=hertz.dtype, device=hertz.device) + 0.5
    from_edge = torch.minimum(samples, n_times - samples) / n_times
    taper = (math.pi / 2 * (from_edge / _TAPERED).clamp(max=1)).sin().square()
    phases = 2 * math.pi * hertz[..., None] * (samples / sfreq)
    return torch.stack([phases.cos(), phases.sin()], dim=-2) * taper / n_times
