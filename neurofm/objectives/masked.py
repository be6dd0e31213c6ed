"""Masked reconstruction, for the backbones that take positions."""

from typing import Annotated, Any

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from neurofm.config.settings import checked
from neurofm.data.batch import EEGBatch
from neurofm.devices import constant, distances
from neurofm.errors import InputError
from neurofm.models.patches import Mask, patches_of, scaled
from neurofm.objectives import OBJECTIVES

_BAND_EDGES = (0.5, 4, 8, 13, 20, 30, 45)  # Hz
_FLOOR = 1e-3  # of a band's power, where a typical channel's whole power is 1


@OBJECTIVES.register("masked-waveform")
class MaskedWaveform(nn.Module):
    """Hide blocks of electrodes and time, and guess what they held, by the absolute error.

    The backbone has `patch_samples`, takes `forward(batch, mask)`, and builds a `decoder`. Each
    skill is one less the error over a trivial guess's. `skill_mean` guesses the batch's mean.
    `skill_neighbours` interpolates between the visible electrodes, as far as that helps.

    Args:
        waveform, power: The weights of the two targets: a patch's samples, and its log band powers.
        share: Of the patches, to hide.
        metres: A block's radius.
        patches: A block's length. One as long as the window hides whole electrodes.
        pooled: The weight of a second guess, from the mean token alone, which so must carry the
            whole window (REVE, El Ouahidi et al. 2025).
    """

    NEEDS = ("patch_samples", "decoder")

    @checked
    def __init__(
        self,
        backbone: Any,
        waveform: NonNegativeFloat = 1,
        power: NonNegativeFloat = 0,
        share: Annotated[float, Field(gt=0, lt=1)] = 0.55,
        metres: NonNegativeFloat = 0.09,
        patches: PositiveInt = 2,
        pooled: NonNegativeFloat = 0.1,
    ) -> None:
        super().__init__()
        if not waveform and not power:
            raise InputError("A masked objective needs a weight for `waveform` or for `power`.")
        self.backbone, self.weights = backbone, {"waveform": waveform, "power": power}
        self.share, self.metres, self.patches, self.pooled = share, metres, patches, pooled
        self.sizes = {
            "waveform": backbone.patch_samples if waveform else 0,
            "power": len(_BAND_EDGES) - 1 if power else 0,
        }
        self.decoder = backbone.decoder(sum(self.sizes.values()))

    def forward(self, batch: EEGBatch) -> dict[str, Tensor]:
        if batch.is_padded:
            parts = [(len(rows) / len(batch), self(part)) for rows, part in batch.unpadded()]
            return {
                name: torch.stack([share * each[name] for share, each in parts]).sum()
                for name in parts[0][1]
            }
        target = self.targets(batch)
        mask = block_mask(batch.positions, target.shape[2], self.share, self.metres, self.patches)
        tokens, hidden = self.backbone(batch, mask), mask.hidden
        loss = self._error(self.decoder(tokens, batch.positions, mask), target, hidden)
        metrics = {"loss": loss}
        if self.pooled:
            guess = self.decoder(tokens.mean(1, keepdim=True), batch.positions, mask)
            metrics["loss"] = loss + self.pooled * self._error(guess, target, hidden)
        mean, between = target.mean((0, 1, 2)), interpolated(target, batch.positions, hidden)
        # Aligned electrodes are uncorrelated, so it may pay to heed the neighbours only in part.
        errors = [self._error(mean + k * (between - mean), target, hidden) for k in (0, 0.5, 1)]
        metrics["skill_mean"] = 1 - loss.detach() / errors[0]
        metrics["skill_neighbours"] = 1 - loss.detach() / torch.stack(errors).min()
        return metrics

    def targets(self, batch: EEGBatch) -> Tensor:
        """(batch, channel, patch, value): the samples, and then the log band powers."""
        patches = patches_of(scaled(batch.signal), self.backbone.patch_samples)
        parts = [patches] if self.sizes["waveform"] else []
        parts += [log_band_powers(patches, batch.sfreq)] if self.sizes["power"] else []
        return torch.cat(parts, dim=3)

    def _error(self, guess: Tensor, target: Tensor, hidden: Tensor) -> Tensor:
        errors = (guess.float() - target).abs().split(list(self.sizes.values()), dim=3)
        pairs = zip(self.weights.values(), errors, strict=True)
        by_patch = torch.stack([weight * each.mean(3) for weight, each in pairs if weight]).sum(0)
        return (by_patch * hidden).sum() / hidden.sum()


@OBJECTIVES.register("masked-power")
class MaskedPower(MaskedWaveform):
    """Masked reconstruction of band power, which is what imagery, sleep and vigilance change."""

    def __init__(self, backbone: nn.Module, **options: Any) -> None:
        super().__init__(backbone, **{"waveform": 0, "power": 1, **options})


def block_mask(positions: Tensor, n_patches: int, share: float, metres: float, span: int) -> Mask:
    """Lay blocks around random patches, one after another, until they hide the `share`."""
    size, n_chans, _ = positions.shape
    if (n_all := n_chans * n_patches) < 2:
        raise InputError("A window of one channel and one patch has nothing to hide.")
    turn = torch.rand(size, n_chans, n_patches, device=positions.device)  # of the block from there
    if span >= n_patches:
        turn = turn.amin(2, keepdim=True).expand_as(turn)
    else:
        turn = torch.stack([turn.roll(lag, 2) for lag in range(span)]).amin(0)
    far = distances(positions, positions) > metres + 1e-4
    first = (turn[:, None] + far[..., None]).amin(2)  # the first block to cover each patch
    # The last block is cut short. It loses whole electrodes, not scattered patches.
    order = first + 1e-6 * torch.rand(size, n_chans, 1, device=positions.device)
    ranks = order.flatten(1).argsort(dim=1, stable=True).argsort(1)
    n_hidden = min(max(round(share * n_all), 1), n_all - 1)
    return Mask((ranks < n_hidden).view_as(first), n_hidden)


def log_band_powers(patches: Tensor, sfreq: float) -> Tensor:
    """For patches (..., time), the log of each band's share of their mean square."""
    n_times = patches.shape[-1]
    taper = torch.hann_window(n_times, device=patches.device)
    spectra = torch.fft.rfft(patches.float() * taper / taper.norm())
    hertz = torch.fft.rfftfreq(n_times, 1 / sfreq, device=patches.device)[:, None]
    limits = constant(_BAND_EDGES, hertz)
    bands = ((limits[:-1] <= hertz) & (hertz < limits[1:])) * (2 / n_times)
    return ((spectra.real.square() + spectra.imag.square()) @ bands + _FLOOR).float().log()


def interpolated(values: Tensor, positions: Tensor, hidden: Tensor) -> Tensor:
    """Each patch's values from the electrodes that are visible then, by inverse distance.

    At a time with none visible, it gives the mean of all that is.
    """
    visible = (~hidden)[..., None].to(values.dtype)
    nearness = (100 * distances(positions, positions)).clamp(min=0.5) ** -4
    sums, weights = (
        (nearness @ each.flatten(2)).view_as(each) for each in (values * visible, visible)
    )
    mean = (values * visible).sum((1, 2), keepdim=True) / visible.sum((1, 2), keepdim=True)
    return (sums / weights.clamp(min=1e-20)).where(weights > 0, mean)
