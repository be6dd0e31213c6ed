"""The path for changes of band power. It begins at a tangent space for each band."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from neurofm.devices import constant
from neurofm.models.fewshot.corrector import Corrector
from neurofm.models.fewshot.path import (
    CAUTION,
    TINY,
    Correct,
    Design,
    Path,
    Tensors,
    by_class,
    class_pairs,
    correlations,
    fourier_basis,
    gain,
    identity_like,
    inverse_root,
    mean_power,
    pair_signs,
    shrunk,
    soft_logarithm,
)

BAND_EDGES = (7.0, 10.5, 14.0, 20.0, 31.0)  # Hz
N_BANDS = len(BAND_EDGES) - 1
_SHRINKAGE = 0.01
_FLOOR = 0.3  # of a whitened covariance's usual power
_LOUD = 2.0  # times the usual power, above which a trial counts for less
_PENALTY = 0.3  # the ridge's, as a share of a trial's mean squared size
_DIAGONAL = 2.0  # how much more an electrode's own power tends to change than a pair's
_LEAST_ERROR = 0.2  # of a difference of means. Pretraining meets no more trials than that takes
_N_INPUTS = 6 * N_BANDS + 4
_HANDS = ((-0.067, 0.02, 0.104), (0.067, 0.02, 0.104))  # metres: C3 and C4
_HAND_RADIUS = 0.045
_N_PATTERNS = 2
_N_OUTPUTS = (1 + _N_PATTERNS) * N_BANDS + 1
_FAINT = 0.05
_SHARPNESS = 2.0  # the untrained log odds, for a trial like those of its class


class Rhythm(Path):
    """A linear decoder in the tangent space of each band's covariances.

    Its weights come from a ridge regression. The corrector reads the difference of two classes over
    pairs of electrodes, and gives the ridge its prior: which weights to shrink, and how far.
    """

    KEPT = ("noise", "n_noise")

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.corrector = Corrector(
            _N_INPUTS, 1 + N_BANDS, _N_OUTPUTS, width, depth, over_time=False
        )

    def reduce(self, trials: Tensor, design: Design) -> Tensor:
        """The covariances (task, trial, band, channel, channel)."""
        trials, n_times, covariances = trials.contiguous(), trials.shape[3], []
        for low, high in pairwise(BAND_EDGES):
            count = math.ceil((high - low) * n_times / design.sfreq)
            hertz = low + (high - low) * (torch.arange(count, device=trials.device) + 0.5) / count
            waves = trials @ fourier_basis(hertz, n_times, design.sfreq).flatten(0, 1).T
            covariances.append(waves @ waves.mT)
        return torch.stack(covariances, dim=2)

    def summarise(self, reduced: Tensor, members: Tensor) -> Tensors:
        noise = _summed(reduced)
        return noise | {"tangents": _tangents(_whitener(noise), reduced), "members": members}

    def decoder(self, summary: Tensors, design: Design, correct: Correct | None) -> Tensors:
        tangents, members = summary["tangents"], summary["members"]
        n_classes = members.shape[2]
        pairs = class_pairs(n_classes, not self.training)
        weights, offsets = [], []
        for pair in pairs:
            first, second = (members[..., each] for each in pair)
            counts = torch.stack([first.sum(1), second.sum(1)], dim=1)
            shares = torch.stack([first, second], dim=1) / counts[..., None]
            means = (shares @ tangents.flatten(2)).unflatten(2, tangents.shape[2:])
            centred = tangents - means.mean(1, keepdim=True)
            prior = _plain_prior(centred, shares)
            if correct:
                difference = means[:, 0] - means[:, 1]
                output = _corrections(correct, centred, difference, counts, summary, design)
                prior = _corrected(prior, output if self.training else CAUTION * output, design)
            weights.append(_ridge(centred, shares, prior))
            offsets.append(-(weights[-1] * means.mean(1).flatten(1)).sum(1))
        signs = pair_signs(pairs, n_classes, members)
        return {
            "whitener": _whitener(summary),
            "weights": by_class(signs, torch.stack(weights, dim=1)),
            "bias": by_class(signs, torch.stack(offsets, dim=1)),
        }

    def adapted(self, summary: Tensors, decoder: Tensors, reduced: Tensor, *_: Any) -> Tensors:
        """The same weights, in a tangent space at the mean of all the trials."""
        noise = {name: summary[name] + each for name, each in _summed(reduced).items()}
        return decoder | {"whitener": _whitener(noise)}

    def features(self, decoder: Tensors, reduced: Tensor) -> Tensor:
        return _tangents(decoder["whitener"], reduced).flatten(2)


class _Prior(NamedTuple):
    """What the ridge expects of its weights.

    Attributes:
        variances: (task, band, channel, channel), of each weight by itself.
        patterns: (task, pattern, band, channel, channel), which may come whole, with either sign.
        sharpness: (task, 1), which makes log odds of the ridge's output.
    """

    variances: Tensor
    patterns: Tensor
    sharpness: Tensor


def _plain_prior(centred: Tensor, shares: Tensor) -> _Prior:
    favoured = 1 + _DIAGONAL * identity_like(centred)
    sizes = (centred.square() * favoured).sum((2, 3, 4))
    usual = (sizes * shares.mean(1)).sum(1) + TINY
    variances = (favoured / usual[:, None, None, None]).expand_as(centred[:, 0])
    no_patterns = variances.new_zeros(len(variances), 0, *variances.shape[1:])
    return _Prior(variances, no_patterns, torch.full_like(usual[:, None], _SHARPNESS))


def _hand_patterns(positions: Tensor) -> Tensor:
    """(task, 2, channel, channel): the power over the two hands' cortex, opposed and together."""
    metres = (positions[:, None] - constant(_HANDS, positions)[:, None]).norm(dim=3)
    left, right = (-((metres / _HAND_RADIUS) ** 2)).exp().nan_to_num().unbind(1)
    return torch.stack([left - right, left + right], dim=1).diag_embed()


def _corrections(
    correct: Correct,
    centred: Tensor,
    difference: Tensor,
    counts: Tensor,
    summary: Tensors,
    design: Design,
) -> Tensor:
    """The corrector's output (task, output, channel, channel) for a difference of two means."""
    n_chans = difference.shape[2]
    errors = (1 / counts).sum(1, keepdim=True).sqrt()
    variances = centred.square().mean(1) + 1e-6
    usual = variances.mean((2, 3), keepdim=True)
    scaled = difference / errors[..., None, None] / usual.sqrt()
    t_values = scaled * (usual / variances).sqrt()
    likeness, identity = correlations(summary["noise"]), identity_like(scaled)
    hands = _hand_patterns(design.positions)
    pooled = scaled.mean(1, keepdim=True)
    powers = summary["noise"].diagonal(dim1=2, dim2=3).add(TINY).log()
    powers = powers - powers.mean((1, 2), keepdim=True)
    squared = scaled @ scaled / math.sqrt(n_chans) - math.sqrt(n_chans) * identity
    opposed, together = hands.split(1, dim=1)
    sidedness = (opposed * scaled).sum((2, 3), keepdim=True).mean(1, keepdim=True).abs()
    inputs = [  # each scaled to about unit size
        scaled.asinh(),
        t_values.square().log1p(),
        squared.asinh(),  # this and the next bring out the strongest sources
        (pooled @ scaled @ pooled / n_chans).asinh(),
        (variances / usual).log(),  # how much each cell varies from trial to trial
        likeness + identity * powers[..., None].clamp(-4, 4),  # the EEG's usual covariance
        identity.expand_as(pooled),
        2 * together,
        sidedness.expand_as(pooled),
        together.sum(2, keepdim=True).expand_as(pooled),
    ]
    facts = torch.cat([errors.clamp(min=_LEAST_ERROR).log() + 1, usual.flatten(1).log() + 3], dim=1)
    cells = torch.cat(inputs, dim=1).permute(0, 2, 3, 1)
    output = correct(cells, facts, design.positions, likeness.mean(1)).permute(0, 3, 1, 2)
    # With more trials than pretraining has met, the correction fades.
    output = output * (errors / _LEAST_ERROR).clamp(max=1)[..., None, None]
    return (output + output.mT) / 2


def _corrected(plain: _Prior, output: Tensor, design: Design) -> _Prior:
    hands = _hand_patterns(design.positions)
    factors, patterns, sharpness = output.split([N_BANDS, _N_PATTERNS * N_BANDS, 1], dim=1)
    # A pattern of zeros would get no gradient, so each starts too faint to matter.
    patterns = (patterns.unflatten(1, (_N_PATTERNS, N_BANDS)) + _FAINT) * hands[:, :, None]
    return _Prior(
        plain.variances * gain(factors),
        patterns * plain.variances.sqrt()[:, None],
        plain.sharpness * gain(sharpness.mean((2, 3))),
    )


def _ridge(centred: Tensor, shares: Tensor, prior: _Prior) -> Tensor:
    """The weights (task, feature) that tell two classes apart, each of which counts alike."""
    targets = (shares[:, 0] - shares[:, 1]).sign()
    vectors = centred.flatten(2) * targets.abs()[..., None]
    variances, patterns = prior.variances.flatten(1)[:, None], prior.patterns.flatten(2)
    along = vectors @ patterns.mT
    kernel = (vectors * variances) @ vectors.mT + along @ along.mT
    weights = shares.mean(1) * targets.abs().sum(1, keepdim=True)
    penalties = _PENALTY / weights.masked_fill(targets == 0, 1)
    dual = torch.linalg.solve_ex(kernel + penalties.diag_embed(), targets).result[:, None]
    return (dual @ vectors * variances + dual @ along @ patterns)[:, 0] * prior.sharpness


def _summed(covariances: Tensor) -> Tensors:
    """Their sum and their number, in which a loud trial counts as an ordinary one."""
    power = mean_power(covariances) + TINY
    trust = (_LOUD * power.median(1, keepdim=True).values / power).clamp(max=1)
    count = covariances.new_full(covariances.shape[:1], covariances.shape[1])
    return {"noise": (covariances * trust).sum(1), "n_noise": count}


def _whitener(summary: Tensors) -> Tensor:
    return inverse_root(
        shrunk(summary["noise"] / summary["n_noise"][:, None, None, None], _SHRINKAGE)
    )


def _tangents(whitener: Tensor, covariances: Tensor) -> Tensor:
    whitened = whitener[:, None] @ covariances @ whitener[:, None]
    return soft_logarithm(whitened + _FLOOR * identity_like(whitened))
