"""A spherical head, and the matrices that estimate one set of electrodes from another."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from neurofm.signal import Array
from neurofm.signal.electrodes import Position

# The sphere that best fits the 10-05 positions.
CENTRE = np.array([0.0, 0.0146, 0.0408])
RADIUS = 0.098
_CORTEX = 0.78  # of the radius
_N_POINTS = 600
NEIGHBOUR_RADIUS = 0.05  # metres
_NOISE = 1e-2  # sensor noise, as a share of the mean signal variance


@cache
def source_directions() -> Array:
    """Unit vectors (source, 3) from the centre: an even spiral, less the part in the neck."""
    steps = np.arange(_N_POINTS) + 0.5
    z = 1 - 2 * steps / _N_POINTS
    angle = np.pi * (1 + np.sqrt(5)) * steps
    ring = np.sqrt(1 - z**2)
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), z], axis=1)[z > -0.5]


def directions(positions: tuple[Position, ...]) -> Array:
    """Unit vectors (electrode, 3) from the centre."""
    offsets = np.array(positions) - CENTRE
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def lead_field(positions: tuple[Position, ...]) -> Array:
    """Gains (electrode, source, xyz), in V per A m, in a four-layer sphere."""
    cap = tuple(sorted(set(positions)))  # one cap needs one solution, whichever channels are bad
    return _lead_field(cap)[[cap.index(each) for each in positions]]


@lru_cache(maxsize=64)
def _lead_field(positions: tuple[Position, ...]) -> Array:
    import mne  # reading a model's settings need not wait for it

    names = [str(number) for number in range(len(positions))]
    on_scalp = dict(zip(names, RADIUS * directions(positions), strict=True))
    with mne.use_log_level("error"):
        info = mne.create_info(names, sfreq=1.0, ch_types="eeg")
        info.set_montage(mne.channels.make_dig_montage(on_scalp, coord_frame="head"))
        outward = source_directions()
        sources = mne.setup_volume_source_space(
            pos={"rr": _CORTEX * RADIUS * outward, "nn": outward}
        )
        forward = mne.make_forward_solution(info, None, sources, _conductor(), meg=False)
    return forward["sol"]["data"].reshape(len(positions), len(outward), 3).astype(float)


@cache
def _conductor() -> Any:
    import mne

    return mne.make_sphere_model(r0=(0.0, 0.0, 0.0), head_radius=RADIUS)


def montage_map(source: Sequence[Position], target: Sequence[Position]) -> Array:
    """Weights (target, source) that estimate the potentials at `target` from those at `source`.

    The minimum-norm inverse takes the measured potentials to the cortex, and the forward model
    takes them back: G_t G_s' (G_s G_s' + noise I)^-1. Both are taken against the mean of the
    source electrodes, which is then added back. Each row so sums to one, and the estimate has
    the recording's own reference.
    """
    n = len(source)
    gains = lead_field((*source, *target)).reshape(n + len(target), -1)
    gains = gains - gains[:n].mean(axis=0)
    covariance = gains @ gains[:n].T
    noise = _NOISE * np.trace(covariance[:n]) / n * np.eye(n)
    weights = np.linalg.solve(covariance[:n] + noise, covariance[n:].T).T
    return weights - weights.mean(axis=1, keepdims=True) + 1 / n


def bipolar_map(pairs: Sequence[tuple[Position, Position]], target: Sequence[Position]) -> Array:
    """Weights (target, pair) that estimate the potentials at `target` from differences.

    The head model gives the covariance K of all the electrodes, each with some noise of its own.
    With D for the pairs' differences, the estimate is K D' (D K D')^+, so it keeps every measured
    difference. Pairs have no reference, so it is against the mean of their electrodes.
    """
    measured = list(dict.fromkeys(place for pair in pairs for place in pair))
    places = list(dict.fromkeys([*measured, *target]))
    gains = lead_field(tuple(places)).reshape(len(places), -1)
    gains = gains - gains[: len(measured)].mean(axis=0)
    covariance, each = gains @ gains.T, np.eye(len(places))
    covariance += _NOISE * np.trace(covariance) / len(places) * each
    differences = np.array([each[places.index(a)] - each[places.index(b)] for a, b in pairs])
    inverse = np.linalg.pinv(differences @ covariance @ differences.T, rcond=1e-9)  # of loops too
    return (covariance @ differences.T @ inverse)[[places.index(place) for place in target]]


def neighbour_map(source: Sequence[Position], target: Sequence[Position]) -> Array:
    """Weights (target, source): the mean of the sources within 5 cm, by inverse distance.

    A target with no such neighbour has a row of zeros.
    """
    distance = np.linalg.norm(np.array(target)[:, None] - np.array(source), axis=2)
    weights = (distance <= NEIGHBOUR_RADIUS) / np.maximum(distance, 1e-9)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
