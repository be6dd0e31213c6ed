"""LaBraM (Jiang et al. 2024) as its authors call it, around braindecode's layers.

It has an embedding for each of 128 names, and for each second of its longest window.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from neurofm.errors import InputError, joined, warn_once
from neurofm.signal.electrodes import (
    OLD_NAMES,
    Montage,
    Position,
    derivation,
    electrode,
    standard_positions,
)

_EARS = ("A1", "A2", "M1", "M2")
_TEN_TWENTY = "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 Oz O2"
_CLINICAL_CAP = {*_TEN_TWENTY.split(), *_EARS, "T1", "T2", "FT9", "FT10"}


def embedding_rows(montage: Montage, *, old_names: bool) -> Tensor:
    """The row of the CLS token's embedding, and then each channel's."""
    from braindecode.models.labram import LABRAM_CHANNEL_ORDER

    rows = {name.upper(): row for row, name in enumerate(LABRAM_CHANNEL_ORDER, start=1)}
    names = _known_names(montage, rows)
    if old_names and {*montage.channels} <= _CLINICAL_CAP:
        earlier = {new: old for old, new in OLD_NAMES.items()}
        names = [earlier.get(name, name) for name in names]
    return torch.tensor([0, *(rows[name.upper()] for name in names)])


def logits(labram: Any, signal: Tensor) -> Tensor:
    """Of signals that are as long as the network, or several times that.

    A longer one is read in pieces, and the head gets the mean of their features.
    """
    pieces = signal.unflatten(2, (-1, labram.n_times)).transpose(1, 2)
    features = labram.forward_features(pieces.flatten(0, 1).contiguous(), labram.embedding_rows)
    return labram.final_layer(features.unflatten(0, pieces.shape[:2]).mean(1))


def _known_names(montage: Montage, known: Mapping[str, int]) -> list[str]:
    """Each channel's own name, or else the nearest electrode's that no other channel has."""
    free = {n: at for n, at in standard_positions().items() if n.upper() in known}
    free = {n: at for n, at in free.items() if electrode(n) == n and n not in montage.channels}
    stand_ins = {}
    for name, position in zip(*montage, strict=True):
        if name.upper() not in known and name not in stand_ins:
            place = _place(name, position)
            if not free:
                raise InputError("LaBraM has too few names for this cap. Set --recipe.channels.")
            stand_ins[name] = min(free, key=lambda other: math.dist(free[other], place))
            del free[stand_ins[name]]
    if stand_ins:
        said = joined([f"{name} as {other}" for name, other in stand_ins.items()], 20)
        warn_once(f"LaBraM knows only some channels by name, and reads {said}.")
    return [stand_ins.get(name, name) for name in montage.channels]


def _place(name: str, position: Position | None) -> Position:
    """Where a channel listens. Against an ear, that is at its first electrode."""
    if (pair := derivation(name)) and pair[1] in _EARS:
        return standard_positions()[pair[0]]
    if position is None:
        raise InputError(
            f"LaBraM knows no channel {name}, and it has no position to find the nearest by. "
            "Name the cap's `montage` in a manifest, or leave it out of --recipe.channels."
        )
    return position
