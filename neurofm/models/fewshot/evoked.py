"""The path for evoked responses. It begins at block-Toeplitz LDA."""

import math

import torch
from torch import Tensor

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
    gain,
    inverse_root,
    pair_signs,
    size_of,
)

RATE = 25.0  # Hz
_CUTOFF = 0.45  # of that rate
_KERNEL_SECONDS = 0.12  # on each side of a sample
_LOUD = 1.25  # times the usual power, above which a trial counts for less
_SHRINKAGE = 16.0  # samples for each channel, at which the variances are about doubled
_LEAST_SHRINKAGE = 0.01
_USUAL_EVIDENCE = 2.0  # a response's squared whitened size, which sets the untrained odds
_TIME_WAVES = (0.5, 1.0, 2.0)  # Hz
_LATEST = 1.2  # seconds. All later times look alike
_N_INPUTS = 10 + 2 * len(_TIME_WAVES)
_LEAST_ERROR = 0.07  # of a difference of means. Pretraining meets no more trials than that takes


class Evoked(Path):
    """A linear decoder of the waveform.

    The noise is taken to be the same at all times of a trial, so its covariance is block-Toeplitz
    (Sosulski and Tangermann 2022). The corrector reads the whitened difference of two classes'
    means, over electrodes and time, and tells the response in it from the noise.
    """

    KEPT = ("usual", "means", "counts", "lags", "n_noise")
    MOST_TRIALS = 20_000

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.corrector = Corrector(_N_INPUTS, 4, 2, width, depth, over_time=True)

    def reduce(self, trials: Tensor, design: Design) -> Tensor:
        """The trials at a low rate."""
        seconds = torch.arange(trials.shape[3], device=trials.device) / design.sfreq
        n_kept = 1 + int((trials.shape[3] - 1) / design.sfreq * RATE + 0.5)
        lags = seconds[:, None] - torch.arange(n_kept, device=trials.device) / RATE
        window = (math.pi / 2 * (lags / _KERNEL_SECONDS).clamp(-1, 1)).cos().square()
        kernel = torch.sinc(2 * _CUTOFF * RATE * lags) * window
        return trials @ (kernel / kernel.sum(0))

    def summarise(self, reduced: Tensor, members: Tensor) -> Tensors:
        usual = reduced.square().mean(3).median(1).values
        usual = usual + 1e-6 * usual.mean(1, keepdim=True) + TINY
        trust = _trust(reduced, usual)
        weights = members * trust[..., None]
        counts = weights.sum(1)
        means = torch.einsum("tnk,tncs->tkcs", weights / counts[:, None], reduced)
        # A trial with no label is taken from the mean of all.
        shares = counts / counts.sum(1, keepdim=True)
        expected = members + (1 - members.sum(2, keepdim=True)) * shares[:, None]
        residuals = reduced - torch.einsum("tnk,tkcs->tncs", expected, means)
        return {
            "usual": usual,
            "means": means,
            "counts": counts,
            "lags": _lagged_products(residuals, trust),
            "n_noise": (trust.sum(1) - members.shape[2]).clamp(min=0.5),
        }

    def adapted(
        self, summary: Tensors, decoder: Tensors, reduced: Tensor, design: Design, correct: Correct
    ) -> Tensors:
        """A new decoder, from the same means and the noise of all the trials."""
        trust, mean = _trust(reduced, summary["usual"]), _grand_mean(summary)
        lags = summary["lags"] + _lagged_products(reduced - mean[:, None], trust)
        noise = {"lags": lags, "n_noise": summary["n_noise"] + trust.sum(1)}
        return self.decoder(summary | noise, design, correct)

    def decoder(self, summary: Tensors, design: Design, correct: Correct | None) -> Tensors:
        n_classes = summary["means"].shape[1]
        signs = pair_signs(class_pairs(n_classes, not self.training), n_classes, summary["means"])
        whitener = Whitener(summary["lags"], summary["n_noise"])
        errors = ((1 / summary["counts"]) @ signs.abs().T).sqrt()  # (task, pair)
        plain, middle = _differences_and_middles(signs, summary["means"])
        t_values = whitener(plain) / errors[..., None, None]
        filters = t_values
        if correct:
            filters = self._corrected(correct, t_values, plain, errors, summary, whitener, design)
        # The more of the difference is noise, the less sure is the decoder.
        noise = errors.square() * t_values[0, 0].numel()
        scale = errors * _USUAL_EVIDENCE / (_USUAL_EVIDENCE + noise)
        weights = whitener.transposed(filters * scale[..., None, None])
        return _decoder(summary["usual"], signs, weights, middle)

    def features(self, decoder: Tensors, reduced: Tensor) -> Tensor:
        """The samples and a constant, all made smaller in a loud trial, which so gets even odds."""
        samples = torch.nn.functional.pad(reduced.flatten(2), (0, 1), value=1)
        return samples * _trust(reduced, decoder["usual"])[..., None]

    def _corrected(
        self,
        correct: Correct,
        t_values: Tensor,
        plain: Tensor,
        errors: Tensor,
        summary: Tensors,
        whitener: "Whitener",
        design: Design,
    ) -> Tensor:
        n_tasks, n_pairs, _, n_times = t_values.shape
        size = size_of(t_values)
        unit = t_values / size
        mean = _grand_mean(summary)[:, None]
        classical, common = whitener.transposed(unit), whitener(mean)
        variances = summary["usual"][:, None, :, None]
        seconds = design.start + torch.arange(n_times, device=plain.device) / RATE
        seconds = seconds.clamp(max=_LATEST)
        phases = [2 * math.pi * hertz * seconds for hertz in _TIME_WAVES]
        inputs = [  # each scaled to about unit size
            unit,
            plain / size_of(plain),
            classical / size_of(classical),
            (unit @ unit.mT / n_times) @ unit / math.sqrt(unit.shape[2]),  # its strongest sources
            common / size_of(common),  # the response that all classes share
            mean / size_of(mean),
            (unit.square().mean(2, keepdim=True) + 0.1).log(),  # each time's power
            (unit.square().mean(3, keepdim=True) + 0.1).log(),  # each electrode's
            (variances.log() - variances.log().mean(2, keepdim=True)).clamp(-4, 4) / 2,
            2 * seconds - 1,
            *(wave(each) for each in phases for wave in (torch.sin, torch.cos)),
        ]
        facts = [  # how far the difference and the noise can be believed
            errors.clamp(min=_LEAST_ERROR).log() + 1,
            4 * size[..., 0, 0].clamp(max=4).log(),
            (size_of(common)[..., 0, 0] / errors).clamp(max=8).log(),
            summary["n_noise"].clamp(max=400).log()[:, None] / 2 - 2,
        ]
        output = correct(
            torch.stack(torch.broadcast_tensors(*inputs), dim=4).flatten(0, 1),
            torch.stack(torch.broadcast_tensors(*facts), dim=2).flatten(0, 1),
            design.positions.repeat_interleave(n_pairs, 0),
            correlations(summary["lags"][:, 0]).repeat_interleave(n_pairs, 0),
        ).unflatten(0, (n_tasks, n_pairs))
        # With more trials than pretraining has met, the correction fades.
        output = output * (errors / _LEAST_ERROR).clamp(max=1).square()[..., None, None, None]
        factors, shifts = output.unbind(4)
        whole = gain(factors) * (t_values + shifts)
        if self.training:
            return whole
        # The whole correction still says how sure to be.
        cautious = gain(CAUTION * factors) * (t_values + CAUTION * shifts)
        return cautious * size_of(whole) / size_of(cautious)


class Whitener:
    """A map of (task, any, channel, time) under which the noise is white.

    Each sample loses what the earlier ones foretell. What is left is whitened over electrodes.

    Args:
        lags: (task, lag, channel, channel), the noise's products with its own past.
        count: (task,), the trials that those are summed over.
    """

    def __init__(self, lags: Tensor, count: Tensor) -> None:
        _, n_times, n_chans, _ = lags.shape
        covariance = _block_toeplitz(lags / count[:, None, None, None])
        variances = covariance.diagonal(dim1=1, dim2=2)
        share = _LEAST_SHRINKAGE + _SHRINKAGE * n_chans / (n_chans + count * n_times)
        floor = 1e-6 * variances.mean(1, keepdim=True) + TINY
        variances += share[:, None] * variances + floor
        self.factor = torch.linalg.cholesky_ex(covariance).L
        blocks = self.factor.unflatten(1, (n_times, n_chans)).unflatten(3, (n_times, n_chans))
        own = blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        # Cholesky's factor depends on the channels' order. These rotations undo that.
        self.rotations = inverse_root(own @ own.mT) @ own

    def __call__(self, grids: Tensor) -> Tensor:
        columns = grids.permute(0, 3, 2, 1)
        solved = torch.linalg.solve_triangular(self.factor, columns.flatten(1, 2), upper=False)
        return (self.rotations @ solved.reshape(columns.shape)).permute(0, 3, 2, 1)

    def transposed(self, grids: Tensor) -> Tensor:
        """Weights for the signal, from weights for the whitened signal."""
        columns = self.rotations.mT @ grids.permute(0, 3, 2, 1)
        solved = torch.linalg.solve_triangular(self.factor.mT, columns.flatten(1, 2), upper=True)
        return solved.reshape(columns.shape).permute(0, 3, 2, 1)


def _grand_mean(summary: Tensors) -> Tensor:
    shares = summary["counts"] / summary["counts"].sum(1, keepdim=True)
    return torch.einsum("tk,tkcs->tcs", shares, summary["means"])


def _differences_and_middles(signs: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    return (
        torch.einsum("pk,tkcs->tpcs", signs, means),
        torch.einsum("pk,tkcs->tpcs", signs.abs() / 2, means),
    )


def _decoder(usual: Tensor, signs: Tensor, weights: Tensor, middle: Tensor) -> Tensors:
    """Each class's weights, from each pair's. A pair's odds are even at its `middle`."""
    offsets = -(weights * middle).sum((2, 3))
    weights = by_class(signs, torch.cat([weights.flatten(2), offsets[..., None]], dim=2))
    return {"usual": usual, "weights": weights, "bias": torch.zeros_like(weights[..., 0])}


def _trust(reduced: Tensor, usual: Tensor) -> Tensor:
    """(task, trial): 1 for an ordinary trial, and less for a loud one."""
    power = (reduced.square().mean(3) / usual[:, None]).mean(2)
    return _LOUD / power.clamp(min=_LOUD)


def _lagged_products(residuals: Tensor, trust: Tensor) -> Tensor:
    """(task, lag, channel, channel). Long lags have fewer products, which tapers them."""
    n_times = residuals.shape[3]
    spectra = torch.fft.rfft(residuals * trust.sqrt()[..., None, None], 2 * n_times)
    spectra = spectra.permute(0, 3, 2, 1)
    return torch.fft.irfft(spectra @ spectra.mH, dim=1)[:, :n_times] / n_times


def _block_toeplitz(lags: Tensor) -> Tensor:
    """The covariance (task, time x channel, time x channel) with these blocks."""
    n_times = lags.shape[1]
    times = torch.arange(n_times, device=lags.device)
    both_ways = torch.cat([lags[:, 1:].flip(1).mT, lags], dim=1)
    blocks = both_ways[:, times[:, None] - times + n_times - 1]
    return blocks.transpose(2, 3).flatten(3).flatten(1, 2)
