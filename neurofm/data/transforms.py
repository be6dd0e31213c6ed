"""Augmentations: random changes to a training batch.

They draw from torch's generator, which a run seeds at each step, so a resumed run repeats them.
Each imports torch when it runs, so that a model's settings are checked without it.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from neurofm.config.imports import call
from neurofm.config.settings import Options, Settings, Share
from neurofm.errors import InputError, suggestion
from neurofm.signal.electrodes import MIRROR_GAP
from neurofm.signal.trial_info import mirrored_name

if TYPE_CHECKING:
    from torch import Tensor

    from neurofm.data.batch import EEGBatch

_WHITENING_ROUNDS = 22


class BatchFacts(NamedTuple):
    """What a transform must know beside the batch.

    Attributes:
        takes_positions: The network reads positions, and any number of channels.
        classes: The class names of each labelled data set.
    """

    takes_positions: bool
    classes: Sequence[Sequence[str]]


class Transform(Settings):
    """A built-in augmentation. `type` names it, and the other keys are its own."""

    type: str

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        raise NotImplementedError


class ChannelDropout(Transform):
    """Drops a `share` of the channels. A network with a fixed montage gets zeros for them."""

    share: Share = 0.2

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        n_chans = batch.signal.shape[1]
        n_kept = max(1, round(n_chans * (1 - self.share)))
        if facts.takes_positions and not batch.is_padded:
            return batch.pick(torch.randperm(n_chans, device=batch.signal.device)[:n_kept])
        drawn = torch.rand_like(batch.positions[..., 0]).where(batch.channel_mask, 2)
        counts = (batch.channel_mask.sum(1, keepdim=True) * (1 - self.share)).round().clamp(min=1)
        kept = drawn.argsort(1).argsort(1) < counts
        dropped = batch.with_signal(batch.signal * kept[..., None])
        dropped.channel_mask = kept if facts.takes_positions else batch.channel_mask
        return dropped


class SubCap(Transform):
    """Gives a `share` of the batches only some of their electrodes, as a smaller cap would record.

    Aligned signals are aligned anew, by their session's covariance on those electrodes.

    Attributes:
        fewest, most: The range of the cap's size. Each doubling is equally likely.
        average: The share of these caps that get an average reference.
    """

    share: float = Field(0.7, ge=0, le=1)
    fewest: PositiveInt = 3
    most: PositiveInt = 40
    average: float = Field(0.0, ge=0, le=1)

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        from neurofm.devices import constant, distances, full_precision

        if not facts.takes_positions:
            raise InputError("sub-cap is for a network whose montage is `any`.")
        chance, size, averaged, central = torch.rand(4).tolist()  # on the CPU, so nothing waits
        if chance >= self.share or batch.is_padded:
            return batch
        most = min(self.most, batch.signal.shape[1])
        fewest = min(self.fewest, most)
        places = batch.positions[0]
        drawn = torch.empty_like(places[:, 0]).exponential_().log()
        # Real caps are symmetric, so an electrode shares the draw of the one at its mirror image.
        opposite = distances(places * constant([-1, 1, 1], places), places).argmin(1)
        drawn = drawn.minimum(drawn[opposite])
        if central < 0.5:  # many small caps lie around C3 and C4
            right, front, _ = places.unbind(1)
            drawn += ((right.abs() - 0.05) ** 2 + (front - 0.01) ** 2) / (2 * 0.05**2)
        channels = drawn.argsort()[: round(fewest * (most / fewest) ** size)]
        cap, rereferenced = batch.pick(channels), averaged < self.average and len(channels) > 3
        rows = cap.signal if batch.mixing is None else batch.mixing[:, channels]
        rows = rows - rows.mean(1, keepdim=True) if rereferenced else rows
        if batch.mixing is None:
            return cap.with_signal(rows)
        with full_precision(rows.device):
            align = _whitened(rows)
            return cap.without_padding(signal=align @ batch.signal, mixing=rows @ align.mT)


class SelfAlign(Transform):
    """Aligns each trial by itself in a `share` of the batches, as when its session is not known."""

    share: float = Field(0.15, ge=0, le=1)

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        from neurofm.devices import full_precision

        if float(torch.rand(())) >= self.share or batch.mixing is None or batch.is_padded:
            return batch
        with full_precision(batch.signal.device):
            recorded = batch.mixing @ batch.signal
            signal = _whitened(recorded) * recorded.shape[2] ** 0.5
            return batch.without_padding(signal=signal, mixing=None)


class Crop(Transform):
    """Cuts a `share` of the batches to a random stretch of at least so many `seconds`.

    Attributes:
        longest: The most seconds that are kept. By default, that may be all.
    """

    share: float = Field(0.6, ge=0, le=1)
    seconds: PositiveFloat = 2
    longest: PositiveFloat | None = None

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        chance, size, place = torch.rand(3).tolist()
        spare = batch.signal.shape[2] - self.seconds * batch.sfreq
        if chance >= self.share or not spare >= 1 or batch.is_padded:
            return batch
        least = 0 if self.longest is None else batch.signal.shape[2] - self.longest * batch.sfreq
        least = min(max(least, 0), spare)
        cut = round(least + size * (spare - least))
        first, length = round(place * cut), batch.signal.shape[2] - cut
        signal = batch.signal[..., first : first + length]
        return batch.without_padding(signal=signal, lengths=batch.lengths - cut)


class TimeShift(Transform):
    """Moves each signal by up to a `share` of its length, either way, and fills in zeros."""

    share: Share = 0.1

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        shifts = (self.share * batch.lengths * (2 * _uniform(batch) - 1)).round().long()
        sources = _times(batch) - shifts[:, None]
        real = (sources >= 0) & (sources.maximum(_times(batch)) < batch.lengths[:, None])
        places = (sources * real)[:, None].expand_as(batch.signal)
        return batch.with_signal(batch.signal.gather(2, places) * real[:, None])


class TimeMask(Transform):
    """Sets one stretch of each signal to zero, a `share` of its length."""

    share: Share = 0.1

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        widths = (self.share * batch.lengths).round()
        since = _times(batch) - (_uniform(batch) * (batch.lengths - widths)).round()[:, None]
        return batch.with_signal(batch.signal * ((since < 0) | (since >= widths[:, None]))[:, None])


class Noise(Transform):
    """Adds white noise, whose standard deviation is `level` times each channel's own."""

    level: NonNegativeFloat = 0.1

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        real = (_times(batch) < batch.lengths[:, None])[:, None]
        spread = self.level * batch.signal.std(2, keepdim=True)
        return batch.with_signal(batch.signal + real * spread * torch.randn_like(batch.signal))


class Scale(Transform):
    """Multiplies each signal by a gain from 1 / `most` to `most`."""

    most: float = Field(1.25, ge=1)

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        gains = self.most ** (2 * _uniform(batch) - 1)
        return batch.with_signal(batch.signal * gains[:, None, None])


class PositionJitter(Transform):
    """Moves each electrode at random, with a standard deviation of `metres` on each axis."""

    metres: NonNegativeFloat = 0.003

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch

        if not facts.takes_positions:
            raise InputError("position-jitter is for a network whose montage is `any`.")
        moved, steps = copy.copy(batch), self.metres * torch.randn_like(batch.positions)
        moved.positions = batch.positions + steps * batch.channel_mask[..., None]
        return moved


class Mirror(Transform):
    """Swaps the head's sides in a `share` of the samples, and classes named left and right.

    On a fixed montage, each electrode takes the signal of the one nearest to its mirror image.
    """

    share: float = Field(0.5, ge=0, le=1)

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        import torch
        from torch import nn

        from neurofm.devices import constant, distances

        chosen, changed = _uniform(batch) < self.share, copy.copy(batch)
        mirrored = batch.positions * constant([-1, 1, 1], batch.positions)
        if facts.takes_positions:
            changed.positions = mirrored.where(chosen[:, None, None], batch.positions)
        else:
            own = torch.arange(batch.signal.shape[1], device=chosen.device)
            # Of the same electrode in several bands, the one in the same band is nearest.
            metres = distances(mirrored, batch.positions) + 1e-6 * (own[:, None] - own).abs()
            gaps, partners = metres.nan_to_num(torch.inf).min(2)
            sources = partners.where(chosen[:, None] & (gaps < MIRROR_GAP), own)
            changed.signal = batch.signal.gather(1, sources[..., None].expand_as(batch.signal))
        if batch.target is not None and batch.target.dtype == torch.long:
            tables = [constant(_mirrored_classes(each), batch.target) for each in facts.classes]
            table = nn.utils.rnn.pad_sequence(tables, batch_first=True)
            row = batch.dataset if len(table) > 1 and batch.dataset is not None else 0
            changed.target = table[row, batch.target].where(chosen, batch.target)
        return changed


class OwnTransform(Transform):
    """A user's class, built from its `options`. Its instance maps an `EEGBatch` to another."""

    options: Options

    def __call__(self, batch: "EEGBatch", facts: BatchFacts) -> "EEGBatch":
        return self._instance(batch)

    @cached_property
    def _instance(self) -> "Callable[[EEGBatch], EEGBatch]":
        import torch

        with torch.random.fork_rng([]):  # it is built in whichever step a run resumes at
            torch.default_generator.manual_seed(0)
            return call(self.type, **self.options)


TRANSFORMS: dict[str, type[Transform]] = {
    "channel-dropout": ChannelDropout,
    "sub-cap": SubCap,
    "self-align": SelfAlign,
    "crop": Crop,
    "time-shift": TimeShift,
    "time-mask": TimeMask,
    "noise": Noise,
    "scale": Scale,
    "position-jitter": PositionJitter,
    "mirror": Mirror,
}


def load_transform(spec: str | Mapping[str, Any]) -> Transform:
    """A transform from its name, or from a mapping with its `type`."""
    values = dict(spec) if isinstance(spec, Mapping) else {"type": spec}
    name = str(values.get("type"))
    if name not in TRANSFORMS and ":" not in name:
        raise InputError(f"unknown transform '{name}'. {suggestion(name, TRANSFORMS)}")
    return TRANSFORMS.get(name, OwnTransform).build(values, name)


def _whitened(rows: "Tensor") -> "Tensor":
    """Each matrix, times the inverse root of its rows' products. Empty directions stay empty."""
    import torch

    if rows.device.type != "cpu":
        return _whitened_by_products(rows)
    values, axes = torch.linalg.eigh(rows @ rows.mT)
    gains = values.where(values > 1e-6 * values[:, -1:], torch.inf).rsqrt()
    return (axes * gains[:, None]) @ axes.mT @ rows


def _whitened_by_products(rows: "Tensor") -> "Tensor":
    """The same by Newton and Schulz's iteration. On a GPU, `eigh` waits, and may loop over a batch.

    Each round makes a weak direction 1.5 times as strong, until it has unit size. So those down to
    a thousandth of the strongest are whitened. Weaker ones fade out, where `eigh` drops them.
    """
    size = (rows @ rows.mT).square().sum((1, 2), keepdim=True) ** 0.25  # no direction is stronger
    rows = rows / size.clamp(min=1e-15)
    for _ in range(_WHITENING_ROUNDS):
        rows = rows.baddbmm(rows @ rows.mT, rows, beta=1.5, alpha=-0.5)
    return rows


def _uniform(batch: "EEGBatch") -> "Tensor":
    import torch

    return torch.rand(len(batch), device=batch.signal.device)


def _times(batch: "EEGBatch") -> "Tensor":
    import torch

    return torch.arange(batch.signal.shape[2], device=batch.signal.device)


def _mirrored_classes(names: Sequence[str]) -> list[int]:
    lower, others = [name.lower() for name in names], [mirrored_name(name) for name in names]
    if lone := [name for name, other in zip(names, others, strict=True) if other not in lower]:
        raise InputError(
            f"mirror would turn the class {lone[0]} into one that the task lacks. Set the "
            "`transforms` without it."
        )
    return [lower.index(other) for other in others]
