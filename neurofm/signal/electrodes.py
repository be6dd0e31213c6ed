"""Electrodes: one vocabulary for their names, and where they sit.

Positions are in metres, in MNE's head frame: x to the right, y to the front and z up.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from neurofm.errors import InputError, joined, suggestion
from neurofm.signal import Array

Position = tuple[float, float, float]
OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_ROWS = {  # of the 10-05 system, with their first and last numbers
    "Fp O OI I": (1, 2),
    "AFp AF AFF F P PPO PO POO": (1, 10),
    "FFC FC FCC C CCP CP CPP": (1, 6),
    "FFT FT FTT T TTP TP TPP": (7, 10),
}
# On a cap whose wires run from A1 to H32, C3 is not over the motor cortex.
_BUNDLED = re.compile(r"[BDGH]\d+|A[3-9]|C[7-9]|[AC]\d\d")
_FLAT = 1e-6  # a layout's thickness, as a share of its width
_FEWEST_TO_FIT = 3
_FARTHEST = 0.05  # metres from the template. Heads and standard montages differ by up to 0.04
MIRROR_GAP = 0.015
"""The most metres between an electrode's mirror image and its twin on the other side."""

_PREFIX = re.compile(r"^(EEG|POL|RAW)[\s_:.-]+", re.IGNORECASE)
_REFERENCE = re.compile(r"[\s_:-]+(REF\d?|C?LE|LER|AR|AVG?|CAR|A1A2|M1M2)$", re.IGNORECASE)
_INDEX = re.compile(r"\s*(\[\d+\]|\(\d+\))\s*$")  # as in C3[1]
_PAIR = re.compile(r"(.*?(?:\d+h?|z))[\s.:_/\u2013-]*([a-z].*)", re.IGNORECASE)


@cache
def montage_positions(name: str) -> dict[str, Position]:
    """The electrodes of one of MNE's built-in montages."""
    import mne

    known = mne.channels.get_builtin_montages()
    name = name.replace("standard_", "colin27_")  # MNE renamed these
    if name not in known:
        raise InputError(f"Unknown montage '{name}'. {suggestion(name, known)}")
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"))
    places = montage.get_positions()["ch_pos"]
    return {label: (float(x), float(y), float(z)) for label, (x, y, z) in places.items()}


def in_mri_frame(positions: Array) -> Array:
    """Positions (channel, 3) in the frame of the template's MRI, as MNE's 10-05 file has them."""
    import mne

    montage = mne.channels.make_standard_montage("colin27_1005")
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    return mne.transforms.apply_trans(mne.transforms.invert_transform(to_head), positions)


@cache
def standard_positions() -> dict[str, Position]:
    """The 10-05 system. T1 and T2 are in no montage, so they borrow FT9's and FT10's places."""
    places = montage_positions("colin27_1005")
    return {**places, "T1": places["FT9"], "T2": places["FT10"]}


def registered(positions: Mapping[str, Position]) -> dict[str, Position]:
    """Measured positions, moved onto the template head by their 10-05 names.

    Files differ in their origin, their unit and their axes, which may even be mirrored. A cap with
    names of its own is left as it is. Positions that contradict their names are refused.
    """
    return dict(_registered(tuple(positions.items())))


@lru_cache(maxsize=1024)
def _registered(items: tuple[tuple[str, Position], ...]) -> Mapping[str, Position]:
    from scipy.linalg import orthogonal_procrustes

    positions, template = dict(items), standard_positions()
    named = [name for name in positions if name in template]
    has_own_names = len(named) < min(_FEWEST_TO_FIT, len(positions))
    if not named or has_own_names or any(map(_BUNDLED.fullmatch, positions)):
        return positions
    own = np.array([positions[name] for name in named])
    usual = np.array([template[name] for name in named])
    if np.allclose(own, usual, atol=1e-6):
        return positions
    origin, centre = own.mean(axis=0), usual.mean(axis=0)
    spreads = np.linalg.svd(own - origin, compute_uv=False)
    is_drawing = len(named) > _FEWEST_TO_FIT and spreads[-1] <= _FLAT * max(spreads[0], 1)
    if len(named) < _FEWEST_TO_FIT or is_drawing:  # they say less than the names do
        return {name: template[name] for name in named}

    turn, _ = orthogonal_procrustes(own - origin, usual - centre)
    scale = np.linalg.norm(usual - centre) / (np.linalg.norm(own - origin) or 1)
    places = centre + scale * (np.array(list(positions.values())) - origin) @ turn
    moved = {name: (x, y, z) for name, (x, y, z) in zip(positions, places.tolist(), strict=True)}

    errors = {name: math.dist(moved[name], template[name]) for name in named}
    if astray := [name for name in named if errors[name] > _FARTHEST]:
        raise InputError(
            f"its positions contradict the names of {joined(astray, 6)}, by up to "
            f"{100 * max(errors.values()):.0f} cm. Correct them. Or to go by the names, remove "
            "them, or give the file the `montage` standard_1005 in a manifest"
        )
    return moved


@cache
def _vocabulary() -> dict[str, str]:
    """The names in `standard_positions`, without the seconds that MNE takes to give those."""
    names = [*OLD_NAMES, "T1", "T2", "A1", "A2", "M1", "M2"]
    for rows, (first, last) in _ROWS.items():
        for row in rows.split():
            names += [f"{row}{n}{half}" for n in range(first, last + 1) for half in ("", "h")]
            names += [f"{row}z"] if first == 1 else []
    return {name.upper(): OLD_NAMES.get(name, name) for name in names}


def bare(label: str) -> str:
    """A label without its padding, its `EEG` prefix and the name of a common reference."""
    return _REFERENCE.sub("", _PREFIX.sub("", label.strip(" .\t"))).strip(" .") or label


def electrode(label: str) -> str | None:
    """The 10-05 name of a label: `EEG FP1-REF` and `Fp1.` are `Fp1`, and `T3` is `T7`."""
    return _vocabulary().get(bare(_INDEX.sub("", label)).upper())


def derivation(label: str) -> tuple[str, str] | None:
    """The two electrodes of a bipolar label such as `EEG FP1-F7`, `C4:M1` or `C3A2`."""
    parts = _PAIR.fullmatch(bare(_INDEX.sub("", label)))
    first, second = map(electrode, parts.groups()) if parts else (None, None)
    return (first, second) if first and second else None


@lru_cache(maxsize=4096)
def canonical(label: str) -> str:
    """The name that a channel goes by: its electrode's, its two electrodes', or else its own."""
    return electrode(label) or "-".join(derivation(label) or ()) or bare(label)


def position_of(name: str, places: Mapping[str, Position]) -> Position | None:
    """Where a channel sits. A bipolar one sits half-way between its two electrodes."""
    if name in places or not (pair := derivation(name)):
        return places.get(name)
    x, y, z = np.mean([places.get(each) or standard_positions()[each] for each in pair], 0).tolist()
    return x, y, z


class Montage(NamedTuple):
    """A signal's channels, and where each sits, or None where that is not known."""

    channels: tuple[str, ...]
    positions: tuple[Position | None, ...]

    def array(self, n_bands: int = 1) -> Array:
        """The positions as float32 (channel, 3), once for each band. NaN stands for not known."""
        places = [each or (np.nan,) * 3 for each in self.positions]
        return np.array(places * n_bands, np.float32).reshape(-1, 3)

    def mirror_rows(self, n_bands: int = 1) -> Array:
        """For each row of a trial, its twin's on the other side of the head, or else its own."""
        places, own = self.array(), np.arange(len(self.channels))
        gaps = np.linalg.norm((places * [-1, 1, 1])[:, None] - places, axis=2)
        nearest = np.nan_to_num(gaps, nan=np.inf).argmin(axis=1)
        twins = np.where(
            (nearest[nearest] == own) & (gaps[own, nearest] < MIRROR_GAP), nearest, own
        )
        return (twins + len(own) * np.arange(n_bands)[:, None]).ravel()


def named_montage(channels: Sequence[str] | None, montage: str | None) -> Montage:
    """Channels at their 10-05 positions, or at those of one of MNE's montages, by default all."""
    places = montage_positions(montage) if montage else standard_positions()
    names = tuple(
        name if name in places and montage else canonical(name) for name in channels or places
    )
    positions = tuple(position_of(name, places) for name in names)
    if unknown := [name for name, at in zip(names, positions, strict=True) if not at]:
        raise InputError(f"No position is known for {joined(unknown)}. Name their --montage.")
    return Montage(names, positions)
