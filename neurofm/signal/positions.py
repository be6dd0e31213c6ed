"""Where electrodes sit, in metres, in MNE's head frame (x right, y front, z up)."""

import warnings
from collections.abc import Mapping
from functools import cache

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from neurofm.errors import InputError, suggestion

Position = tuple[float, float, float]


@cache
def montage_positions(name: str) -> dict[str, Position]:
    """The electrodes of one of MNE's built-in montages."""
    known = mne.channels.get_builtin_montages()
    name = name.replace("standard_", "colin27_")  # MNE renamed these
    if name not in known:
        raise InputError(f"Unknown montage '{name}'. {suggestion(name, known)}")
    montage = mne.channels.make_standard_montage(name)
    montage.apply_trans(mne.channels.compute_native_head_t(montage, verbose="error"))
    places = montage.get_positions()["ch_pos"]
    return {label: (float(x), float(y), float(z)) for label, (x, y, z) in places.items()}


@cache
def standard_positions() -> dict[str, Position]:
    """The 10-05 system. T1 and T2 are in no montage, so they borrow FT9's and FT10's places."""
    places = montage_positions("colin27_1005")
    return {**places, "T1": places["FT9"], "T2": places["FT10"]}


def registered(positions: Mapping[str, Position]) -> Mapping[str, Position]:
    """Measured positions, turned, scaled and shifted onto the template head by their 10-05 names.

    Files differ in their origin and axes. A cap with names of its own is left as it is.
    """
    template = standard_positions()
    if len(positions) < 3 or not template.keys() >= positions.keys():
        return positions
    own, usual = (np.array([each[name] for name in positions]) for each in (positions, template))
    if np.allclose(own, usual, atol=1e-6):
        return positions
    own, centre = own - own.mean(axis=0), usual.mean(axis=0)
    with warnings.catch_warnings(action="ignore"):  # electrodes in a line fit any turn about it
        turn = Rotation.align_vectors(usual - centre, own)[0]
    scale = np.linalg.norm(usual - centre) / (np.linalg.norm(own) or 1)
    moved = (centre + scale * turn.apply(own)).tolist()
    return {name: (x, y, z) for name, (x, y, z) in zip(positions, moved, strict=True)}
