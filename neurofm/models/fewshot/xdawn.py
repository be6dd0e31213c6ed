"""A second decoder of evoked responses, from covariances, with which the first is averaged."""

import math

import torch
from torch import Tensor, nn

from neurofm.models.fewshot.path import (
    TINY,
    identity_like,
    inverse_root,
    mean_power,
    shrunk,
    soft_logarithm,
)

N_FILTERS = 8  # which the classes share out
_HIGHEST = 24.0  # Hz
_LOUD = 2.0  # times the usual power, above which a trial counts for less
_NOISE_SHRINKAGE, _SHRINKAGE = 0.1, 0.05
_FLOOR = 0.1  # of a whitened covariance's usual power


class Xdawn(nn.Module):
    """A ridge in the tangent space of XDAWN covariances (Barachant and Congedo 2014).

    It sees what no linear decoder can: a change of power, and a trial's likeness to each class's
    mean whatever its size. Pretraining has no part in it.

    Attributes:
        cosines: (time, frequency), the band that it reads.
        filters, templates: Each class's spatial filters, and its mean response through them.
        whitener: Of the mean covariance, where the tangent space lies.
    """

    cosines: Tensor
    filters: Tensor
    templates: Tensor
    whitener: Tensor
    weights: Tensor
    bias: Tensor

    def __init__(self, n_classes: int, n_chans: int, n_times: int, sfreq: float) -> None:
        super().__init__()
        self.per_class = min(N_FILTERS // n_classes, n_chans)
        n_filters = n_classes * self.per_class
        half_cycles = torch.arange(1, min(n_times, 1 + int(2 * _HIGHEST * n_times / sfreq)))
        times = (torch.arange(n_times)[:, None] + 0.5) / n_times
        self.register_buffer("cosines", (math.pi * times * half_cycles).cos(), persistent=False)
        self.register_buffer("filters", torch.zeros(n_filters, n_chans))
        self.register_buffer("templates", torch.zeros(n_filters, len(half_cycles)))
        self.register_buffer("whitener", torch.eye(2 * n_filters))
        self.register_buffer("weights", torch.zeros((2 * n_filters) ** 2, n_classes))
        self.register_buffer("bias", torch.zeros(n_classes))

    def forward(self, trials: Tensor) -> Tensor:
        """The logits of trials (trial, channel, time)."""
        return self._tangents(self._covariances(self.reduce(trials))) @ self.weights + self.bias

    def reduce(self, trials: Tensor) -> Tensor:
        """Their spectra (trial, channel, frequency), with no offset."""
        return trials @ self.cosines

    def fit(self, spectra: Tensor, members: Tensor, other_logits: Tensor) -> None:
        """Fit it, and give its logits the mean and the spread of another decoder's.

        So it is only as sure as that decoder has learned to be.

        Args:
            members: (trial, class), with a 1 for each trial's class.
            other_logits: (trial, class).
        """
        power = spectra.square().mean((1, 2)) + TINY
        trust = (_LOUD * power.median() / power).clamp(max=1)
        self._fit_filters(spectra, members, trust)
        covariances = self._covariances(spectra)
        self.whitener.copy_(inverse_root((covariances * trust[:, None, None]).mean(0)))
        tangents = self._tangents(covariances)
        weights, left_out = _ridge(tangents, members)
        scale = _spread(other_logits, members) / _spread(left_out, members).clamp(min=1e-6)
        self.weights.copy_(scale * weights)
        self.bias.copy_(other_logits.mean(0) - tangents.mean(0) @ self.weights)

    def _fit_filters(self, spectra: Tensor, members: Tensor, trust: Tensor) -> None:
        """The directions in which each class's mean stands out most from all of the signal."""
        total = torch.einsum("n,ncf,ndf->cd", trust / len(trust), spectra, spectra)
        whitener = inverse_root(shrunk(total, _NOISE_SHRINKAGE))
        shares = members * trust[:, None]
        means = whitener @ torch.einsum("nk,ncf->kcf", shares / shares.sum(0), spectra)
        axes = torch.linalg.eigh(means @ means.mT).eigenvectors[..., -self.per_class :].mT
        self.filters.copy_(axes.flatten(0, 1) @ whitener)
        self.templates.copy_((axes @ means).flatten(0, 1))

    def _covariances(self, spectra: Tensor) -> Tensor:
        filtered = self.filters @ spectra
        stacked = torch.cat([self.templates.expand_as(filtered), filtered], dim=1)
        return shrunk(stacked @ stacked.mT, _SHRINKAGE)

    def _tangents(self, covariances: Tensor) -> Tensor:
        whitened = self.whitener @ covariances @ self.whitener
        return soft_logarithm(whitened + _FLOOR * identity_like(whitened)).flatten(1)


def _ridge(vectors: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """The weights (feature, class), and each trial's output had it been left out of them.

    The classes count alike. The penalty is a trial's mean squared size.
    """
    n_trials, n_classes = members.shape
    shares = members @ (1 / members.sum(0)) / n_classes
    centred, targets = vectors - shares @ vectors, members - 1 / n_classes
    weighted = n_trials * shares[:, None] * centred
    products = weighted.T @ centred
    penalty = len(products) * mean_power(products) / n_trials + TINY
    influences = torch.linalg.solve(products + penalty * identity_like(products), weighted.T)
    weights = influences @ targets
    leverages = (centred * influences.T).sum(1, keepdim=True)
    return weights, (centred @ weights - leverages * targets) / (1 - leverages)


def _spread(logits: Tensor, members: Tensor) -> Tensor:
    """Their standard deviation within the classes."""
    means = (members / members.sum(0)).T @ logits
    return (logits - members @ means).square().mean().sqrt()
