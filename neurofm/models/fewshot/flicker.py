"""The path for steady responses to flicker. It begins at their power over the noise around them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from neurofm.models.fewshot.corrector import Corrector
from neurofm.models.fewshot.path import (
    TINY,
    Correct,
    Design,
    Path,
    Tensors,
    correlations,
    fourier_basis,
    gain,
    identity_like,
    inverse_root,
    mean_power,
    shrunk,
)

N_HARMONICS = 3
_N_LINES = 5  # around each harmonic, as a screen seldom flickers at quite the rate that it should
_LINE_SPACING = 0.12  # Hz
_N_FLANKS = 10  # further frequencies around it, which hold noise alone
_FLANK_SPACING = (0.3, 0.7)  # Hz. Within these limits, it is a trial's resolution
HIGHEST = 0.47  # of the sampling rate
_SHRINKAGE = 0.01
_OWN_NOISE = 0.4  # the weight of a trial's own noise, beside that of all trials
_N_SQUARINGS = 8
_LOUDEST = 10.0  # times the noise's power, at which a line's power levels off
_MIDDLE = _N_LINES // 2
_N_GRIDS = N_HARMONICS * _N_LINES
_N_INPUTS = 2 * _N_GRIDS + 5 * N_HARMONICS + 1
_N_OUTPUTS = _N_GRIDS + 5 * N_HARMONICS + 1
_HARMONIC_WEIGHTS = 1.25  # the exponent by which they fall (Chen et al. 2015)


class Flicker(Path):
    """A quadratic decoder of each flicker's Fourier coefficients, whitened by their flanks.

    Untrained, it adds up their power on all electrodes, as filter-bank CCA does. The corrector
    reads where each class's own trials have had more, over pairs of electrodes. It learns spatial
    filters from that, and a template if the flicker's phase is locked to the event.
    """

    KEPT = ("noise", "n_noise")

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.corrector = Corrector(
            _N_INPUTS, 4 + N_HARMONICS, _N_OUTPUTS, width, depth, over_time=False
        )

    def reduce(self, trials: Tensor, design: Design) -> Tensor:
        """Coefficients (task, trial, class, harmonic, channel, line or flank, 2)."""
        n_times, device = trials.shape[3], trials.device
        lines = _LINE_SPACING * (torch.arange(_N_LINES, device=device) - _MIDDLE)
        steps = torch.arange(_N_FLANKS, device=device) - (_N_FLANKS - 1) / 2
        resolution, (closest, furthest) = design.sfreq / n_times, _FLANK_SPACING
        gap = resolution / 2 + closest  # so that no flank takes in the response itself
        flanks = steps.sign() * gap + steps * min(max(resolution, closest), furthest)
        harmonics = torch.arange(1, N_HARMONICS + 1, device=device)[:, None]
        centres = design.hertz[..., None, None] * harmonics
        hertz = torch.cat([centres + lines * harmonics.sqrt(), centres + flanks], dim=3)
        is_heard = (centres > 0) & (centres < HIGHEST * design.sfreq)
        basis = fourier_basis(hertz, n_times, design.sfreq) * is_heard[..., None, None]
        coefficients = trials.flatten(1, 2) @ basis.flatten(1, 4).mT
        coefficients = coefficients.reshape(*trials.shape[:3], *basis.shape[1:5])
        return coefficients.movedim(2, 4)

    def summarise(self, reduced: Tensor, members: Tensor) -> Tensors:
        noise = _summed(reduced)
        lines = _whitened(_whitener(noise), reduced)
        counts = members.sum(1)
        others = members.sum(2, keepdim=True) - members
        own_shares, other_shares = members / counts[:, None], others / others.sum(1, keepdim=True)
        own, other = (_mean_products(each, lines) for each in (own_shares, other_shares))
        return noise | {
            "counts": counts,
            "own": own,
            "other": other,
            "locked": torch.einsum("tnk,tnkhcq->tkhcq", own_shares, lines[..., _MIDDLE, :]),
        }

    def adapted(self, summary: Tensors, decoder: Tensors, reduced: Tensor, *_: Any) -> Tensors:
        """The same filters, after a whitener from the flanks of all the trials."""
        noise = {name: summary[name] + each for name, each in _summed(reduced).items()}
        return decoder | {"whitener": _whitener(noise)}

    def decoder(self, summary: Tensors, design: Design, correct: Correct | None) -> Tensors:
        own = summary["own"]
        harmonics = torch.arange(1, N_HARMONICS + 1, device=own.device)
        by_harmonic = harmonics**-_HARMONIC_WEIGHTS + 0.25
        by_line = (torch.arange(_N_LINES, device=own.device) == _MIDDLE).to(own.dtype)
        plain = (by_harmonic[:, None] * by_line)[..., None, None] * identity_like(own)
        filters = plain.expand_as(own) / math.sqrt(own.shape[-1])
        templates, bias = torch.zeros_like(summary["locked"]), torch.zeros_like(summary["counts"])
        if correct:
            filters, templates, bias = self._corrected(correct, filters, summary, design)
        # A class's logit is zero halfway between its own trials and the others.
        middle = (filters * (own + summary["other"]) / 2).sum((2, 3, 4, 5))
        threshold = (middle + _over_flickers(middle, design)) / 2  # steadier than its own alone
        bias = bias - threshold - (templates * summary["locked"]).sum((2, 3, 4)) / 2
        n_classes = own.shape[1]
        return {
            "whitener": _whitener(summary),
            "filters": filters,
            "templates": templates,
            "weights": identity_like(bias).expand(len(bias), n_classes, n_classes),
            "bias": bias * (design.hertz > 0),
        }

    def features(self, decoder: Tensors, reduced: Tensor) -> Tensor:
        """The evidence for each flicker."""
        lines = _whitened(decoder["whitener"], reduced)
        by_line = lines.permute(0, 2, 3, 5, 4, 1, 6)  # (task, class, harmonic, line, channel, ...)
        filtered = (decoder["filters"] @ by_line.flatten(5)).reshape(by_line.shape)
        power = (filtered * by_line).sum((2, 3, 4, 6)).mT
        return power + (lines[..., _MIDDLE, :] * decoder["templates"][:, None]).sum((3, 4, 5))

    def _corrected(
        self, correct: Correct, filters: Tensor, summary: Tensors, design: Design
    ) -> tuple[Tensor, Tensor, Tensor]:
        n_tasks, n_classes, _, _, n_chans, _ = filters.shape
        counts = summary["counts"][..., None, None, None]
        excess = summary["own"] - summary["other"]
        pooled = _over_flickers(excess, design)
        identity = identity_like(excess)
        # With no locking, the mean's products are what one trial's would be, over their number.
        locked = (
            summary["locked"] @ summary["locked"].mT - summary["own"][:, :, :, _MIDDLE] / counts
        )
        strongest = pooled.mean(3) @ pooled.mean(3)
        likeness = correlations(summary["noise"])
        inputs = [  # each scaled to about unit size
            (2 * excess).flatten(2, 3).asinh(),
            (3 * pooled).flatten(2, 3).asinh(),
            (3 * locked).asinh(),
            (5 * _over_flickers(locked, design)).asinh(),
            (3 * strongest).asinh(),
            summary["other"].mean(3) - identity * (design.hertz > 0)[..., None, None, None],
            likeness,
            identity.expand(n_tasks, n_classes, 1, -1, -1),
        ]
        loudness = mean_power(summary["noise"])[..., 0, 0]
        facts = [
            summary["counts"].clamp(max=40).log()[..., None] - 2,
            summary["counts"].sum(1).clamp(max=120).log()[:, None, None] - 3,
            (design.hertz > 0).sum(1).clamp(max=8).log()[:, None, None] - 1,
            (design.hertz.clamp(5, 40).log() - 2.5)[..., None],
        ]
        facts = [*torch.broadcast_tensors(*facts), (loudness > 0).to(loudness.dtype)]
        output = correct(
            torch.cat(inputs, dim=2).permute(0, 1, 3, 4, 2).flatten(0, 1),
            torch.cat(facts, dim=2).flatten(0, 1),
            design.positions.repeat_interleave(n_classes, 0),
            likeness[:, :, 0].flatten(0, 1),
        ).unflatten(0, (n_tasks, n_classes))
        parts = output.movedim(4, 2).split([_N_GRIDS, *[N_HARMONICS] * 5, 1], dim=2)
        factors, free, on_own, on_pooled, on_locked, mixing, bias = parts
        seen = on_own * excess.mean(3).asinh() + on_pooled * pooled.mean(3).asinh()
        learned = (free / n_chans + seen)[:, :, :, None] / _N_LINES  # the same for each line
        filters = gain(factors).unflatten(2, (N_HARMONICS, _N_LINES)) * (filters + learned)
        templates = (on_locked * identity + mixing / n_chans) @ summary["locked"]
        return filters, templates, 3 * bias.mean((2, 3, 4))


def _over_flickers(values: Tensor, design: Design) -> Tensor:
    """The mean of (task, class, ...) over the classes that flicker, for each class."""
    shares = functional.normalize((design.hertz > 0).to(values.dtype), p=1, dim=1)
    return torch.einsum("tk,tk...->t...", shares, values)[:, None].expand_as(values)


def _mean_products(shares: Tensor, lines: Tensor) -> Tensor:
    """(task, class, harmonic, line, channel, channel), over each class's shares of the trials."""
    by_line = lines.permute(0, 2, 3, 5, 4, 1, 6)
    weighted = by_line * shares.mT[:, :, None, None, None, :, None]
    return weighted.flatten(5) @ by_line.flatten(5).mT


def _summed(reduced: Tensor) -> Tensors:
    """The sum of the flanks' covariances, in which a loud trial counts as an ordinary one."""
    flanks = reduced[..., _N_LINES:, :].flatten(5)
    power = flanks.square().mean((4, 5), keepdim=True) + TINY
    flanks = flanks * (power.median(1, keepdim=True).values / power).clamp(max=1).sqrt()
    flanks = flanks.permute(0, 2, 3, 4, 1, 5).flatten(4)
    count = reduced.new_full(reduced.shape[:1], reduced.shape[1])
    return {"noise": flanks @ flanks.mT / _N_FLANKS, "n_noise": count}


def _whitener(summary: Tensors) -> Tensor:
    noise, count = summary["noise"], summary["n_noise"][:, None, None, None, None]
    n_chans = noise.shape[-1]
    share = _SHRINKAGE * (1 + n_chans / count)
    return inverse_root(shrunk(noise / count, share))


def _whitened(whitener: Tensor, reduced: Tensor) -> Tensor:
    """The lines (task, trial, class, harmonic, channel, line, 2), over the noise.

    Muscle and loose electrodes come and go. So each trial also loses what its own flanks show, as
    it does in CCA.
    """
    whitened = whitener[:, None] @ reduced.flatten(5)
    lines, flanks = whitened.split([2 * _N_LINES, 2 * _N_FLANKS], dim=5)
    flanks = flanks * math.sqrt(_OWN_NOISE / _N_FLANKS)
    if flanks.shape[4] <= flanks.shape[5]:
        lines = _damped(flanks @ flanks.mT, lines)
    else:  # the same, by Woodbury's identity
        lines = lines - flanks @ _damped(flanks.mT @ flanks, flanks.mT @ lines)
    lines = (1 + _OWN_NOISE) * lines.unflatten(5, (_N_LINES, 2))
    power = 2 * lines.square().mean((4, 6), keepdim=True)
    return lines * (1 + power / _LOUDEST).rsqrt()


def _damped(covariances: Tensor, vectors: Tensor) -> Tensor:
    """Solve (I + covariances) x = vectors by products alone, as ONNX has no inverse.

    The inverse of I - A is (I + A)(I + A^2)(I + A^4) and so on.
    """
    size = 1 + covariances.square().sum((-2, -1), keepdim=True).sqrt()
    power = (1 - 1 / size) * identity_like(covariances) - covariances / size
    vectors = vectors / size
    for _ in range(_N_SQUARINGS):
        vectors = vectors + power @ vectors
        power = power @ power
    return vectors
