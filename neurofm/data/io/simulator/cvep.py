"""Simulated burst c-VEP, as in Cabrera Castillos et al. 2023, written as `.npz` trials.

Each of four targets flashes a few times a second, at its own irregular moments. A flash of the one
that is looked at evokes a response near 100 ms in the occipital cortex.
"""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

from neurofm.data.io.simulator.imagery import coloured_noise
from neurofm.files import atomic
from neurofm.signal import Array
from neurofm.signal.electrodes import standard_positions
from neurofm.signal.headmodel import directions, lead_field, source_directions

CHANNELS = ("P7", "P3", "Pz", "P4", "P8", "PO7", "POz", "PO8", "O1", "Oz", "O2", "Cz")
SFREQ, FRAME_RATE, N_FRAMES, N_CODES = 240, 60, 132, 4
_FLASH, _N_BACKGROUND = 3, 40  # frames, and sources


def simulate_cvep(
    folder: Path, n_subjects: int = 6, n_sessions: int = 2, n_trials: int = 40, seed: int = 0
) -> None:
    """Write a file of `n_trials` for each session of each subject into a new folder."""
    codes = _burst_codes(np.random.default_rng(seed))
    rows = ["path,subject,session,corpus,simulated"]
    with atomic(folder) as draft:
        draft.mkdir()
        for number in range(1, n_subjects + 1):
            gains, response = _subject(np.random.default_rng([seed, number]))
            for session in range(1, n_sessions + 1):
                rng = np.random.default_rng([seed, number, session])
                y = np.concatenate([rng.permutation(N_CODES) for _ in range(n_trials)])[:n_trials]
                X = np.stack([_trial(codes[label], gains, response, rng) for label in y])
                name = f"sim{number:02d}_session{session}.npz"
                np.savez(
                    draft / name, X=X.astype(np.float32), y=y, fs=SFREQ, V=codes, ch_names=CHANNELS
                )
                rows.append(f"{name},sim{number:02d},{session},simulator-cvep-{seed},true")
        (draft / "manifest.csv").write_text("\n".join(rows) + "\n")


def _burst_codes(rng: Generator) -> Array:
    """(code, sample). Flashes are 0.2 to 0.4 s apart."""
    frames = np.zeros((N_CODES, N_FRAMES), np.uint8)
    for number, code in enumerate(frames):
        for onset in _FLASH * number + np.cumsum([0, *rng.integers(12, 25, N_FRAMES // 12)]):
            code[onset : onset + _FLASH] = 1
    return frames.repeat(SFREQ // FRAME_RATE, axis=1)


def _subject(rng: Generator) -> tuple[Array, Array]:
    """The gains (channel, source), with the visual source first, and its response to a flash."""
    places, cortex = standard_positions(), source_directions()
    visual = (cortex @ (directions((places["Oz"],))[0] + 0.08 * rng.normal(size=3))).argmax()
    sources = [visual, *rng.choice(len(cortex), _N_BACKGROUND, replace=False)]
    field = lead_field(tuple(places[name] for name in CHANNELS))[:, sources]
    gains = np.einsum("csx,sx->cs", field, cortex[sources])
    since = np.arange(SFREQ // 4) / SFREQ - rng.uniform(0.09, 0.11)
    response = (
        rng.uniform(6, 10) * np.cos(2 * np.pi * 9 * since) * np.exp(-0.5 * (since / 0.035) ** 2)
    )
    return gains / np.abs(gains).max(), response


def _trial(code: Array, gains: Array, response: Array, rng: Generator) -> Array:
    evoked = lfilter(response, 1, np.diff(code.astype(float), prepend=0) > 0)
    amplitude = 1 / np.sqrt(np.maximum(fft.rfftfreq(len(code), 1 / SFREQ), 0.5))
    background = 10 * coloured_noise(rng, _N_BACKGROUND, len(code), amplitude)
    return gains @ np.vstack([evoked, background]) + rng.normal(0, 2, (len(gains), len(code)))
