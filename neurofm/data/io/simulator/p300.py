"""A simulated P300 speller, written as EDF+ files with a manifest.

Every flash evokes a small visual response. One in six is the target, and adds a slow positive wave
over the parietal cortex. Flashes come so fast that their responses overlap.
"""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import fft

from neurofm.data.io.simulator.imagery import MAINS, SFREQ, coloured_noise, write_edf
from neurofm.files import atomic
from neurofm.signal import Array
from neurofm.signal.electrodes import standard_positions
from neurofm.signal.headmodel import directions, lead_field, source_directions

CHANNELS = ("Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "PO7", "Oz", "PO8")
CLASSES = ("non_target", "target")
_FLASHES, _INTERVAL = 6, 0.25  # for each target, and the seconds between them
_MARGIN = 2  # seconds before the first flash, and after the last
_N_BACKGROUND = 60
_PATCH = 0.35  # the radius of a response's cortex, in radians


def simulate_p300(
    folder: Path, n_subjects: int = 6, n_sessions: int = 2, n_trials: int = 40, seed: int = 0
) -> None:
    """Write a recording with `n_trials` targets for each session of each subject."""
    rows = ["path,subject,session,mains,corpus,simulated"]
    with atomic(folder) as draft:
        draft.mkdir(parents=True)
        for number in range(1, n_subjects + 1):
            gains, waves = _subject(np.random.default_rng([seed, number]))
            for session in range(1, n_sessions + 1):
                rng = np.random.default_rng([seed, number, session])
                signal, onsets, is_target = _session(gains, waves, n_trials, rng)
                name, events = f"sim{number:02d}_session{session}.edf", np.take(CLASSES, is_target)
                write_edf(draft / name, CHANNELS, signal, onsets, events.tolist(), seconds=0)
                rows.append(f"{name},sim{number:02d},{session},{MAINS},simulator-p300-{seed},true")
        (draft / "manifest.csv").write_text("\n".join(rows) + "\n")


def _subject(rng: Generator) -> tuple[Array, Array]:
    """The gains (channel, source), with the two responses first, and their waves (2, time)."""
    places, cortex = standard_positions(), source_directions()
    field = np.einsum("csx,sx->cs", lead_field(tuple(places[name] for name in CHANNELS)), cortex)
    centres = directions((places["Oz"], places["Pz"])) + 0.1 * rng.normal(size=(2, 3))
    responses = field @ np.exp((cortex @ centres.T - 1) / _PATCH**2)
    background = field[:, rng.choice(len(cortex), _N_BACKGROUND, replace=False)]
    gains = np.hstack([responses / np.abs(responses).max(axis=0), background / np.abs(field).max()])

    seconds = np.arange(SFREQ) / SFREQ
    visual = -3 * np.exp(-0.5 * ((seconds - rng.uniform(0.16, 0.2)) / 0.03) ** 2)
    p300 = rng.uniform(5, 9) * np.exp(-0.5 * ((seconds - rng.uniform(0.33, 0.48)) / 0.08) ** 2)
    return gains, np.stack([visual, p300])


def _session(gains: Array, waves: Array, n_targets: int, rng: Generator) -> tuple[Array, ...]:
    """The signal in microvolts (channel, time), and the flashes' onsets in seconds and classes."""
    rounds = rng.permuted(np.tile(np.arange(_FLASHES), (n_targets, 1)), axis=1)
    is_target = (rounds.ravel() == 0).astype(int)
    onsets = _MARGIN + _INTERVAL * np.arange(len(is_target))
    n_samples = (int(onsets[-1]) + 1 + _MARGIN) * SFREQ
    responses = np.zeros((2, n_samples))
    for onset, target in zip(onsets, is_target, strict=True):
        start = round((onset + rng.normal(0, 0.015)) * SFREQ)
        responses[:, start : start + SFREQ] += waves * [[1 + 0.5 * target], [target]]

    hertz = fft.rfftfreq(n_samples, 1 / SFREQ)
    spectrum = 1 / np.sqrt(np.maximum(hertz, 0.5)) + np.exp(-0.5 * (hertz - 10) ** 2)
    background = 5 * coloured_noise(rng, _N_BACKGROUND, n_samples, spectrum)
    signal = gains @ np.vstack([responses, background])
    return signal + rng.normal(0, 1.5, signal.shape), onsets, is_target
