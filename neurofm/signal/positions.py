"""Where electrodes sit, in metres, in MNE's head frame (x right, y front, z up)."""

from functools import cache

import mne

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
