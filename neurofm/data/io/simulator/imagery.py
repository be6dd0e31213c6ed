"""Simulated left- and right-hand motor imagery, written as EDF+ files with a manifest.

Dipoles in a spherical head carry a 1/f background, occipital alpha, and a mu rhythm in each
hemisphere. Imagining a hand weakens the mu rhythm of the hemisphere that controls it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import edfio
import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from neurofm.files import atomic
from neurofm.signal import Array
from neurofm.signal.electrodes import standard_positions
from neurofm.signal.headmodel import CENTRE, directions, lead_field, source_directions

CHANNELS = (
    "Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7", "C3", "Cz",
    "C4", "T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8", "O1", "Oz", "O2",
)  # fmt: skip
SFREQ = 200
MAINS = 50
CLASSES = ("left_hand", "right_hand")
_IMAGERY, _PERIOD = 4, 7  # seconds of imagery, and from one cue to the next
_N_BACKGROUND = 80


@dataclass(frozen=True)
class _Subject:
    peak: float  # Hz, of alpha; mu is a little faster
    depth: float  # the share of the mu amplitude that imagery takes away
    strength: float  # of mu, in microvolts at the nearest electrode
    sources: Array  # the dipoles of right mu, left mu and two of alpha, then the background
    moments: Array  # their orientations, (source, 3)


def simulate_imagery(
    folder: Path, n_subjects: int = 6, n_sessions: int = 2, n_trials: int = 40, seed: int = 0
) -> None:
    """Write a recording of `n_trials` for each session of each subject into a new folder."""
    rows = ["path,subject,session,mains,corpus,simulated"]
    with atomic(folder) as draft:
        draft.mkdir(parents=True)
        for number in range(1, n_subjects + 1):
            subject = _subject(np.random.default_rng([seed, number]))
            for session in range(1, n_sessions + 1):
                name = f"sim{number:02d}_session{session}.edf"
                rng = np.random.default_rng([seed, number, session])
                signal, onsets, hands = _session(subject, n_trials, rng)
                cues = [CLASSES[hand] for hand in hands]
                write_edf(draft / name, CHANNELS, signal, onsets, cues, _IMAGERY)
                rows.append(f"{name},sim{number:02d},{session},{MAINS},simulator-{seed},true")
        (draft / "manifest.csv").write_text("\n".join(rows) + "\n")


def _subject(rng: Generator) -> _Subject:
    cortex = source_directions()
    targets = directions(tuple(standard_positions()[name] for name in ("C4", "C3", "O1", "O2")))
    nearest = (cortex @ (targets + 0.08 * rng.normal(size=targets.shape)).T).argmax(axis=0)
    sources = np.concatenate([nearest, rng.choice(len(cortex), _N_BACKGROUND, replace=False)])
    return _Subject(
        peak=rng.uniform(9, 11),
        depth=rng.uniform(0.4, 0.75),
        strength=rng.uniform(12, 20),
        sources=sources,
        moments=cortex[sources] + 0.25 * rng.normal(size=(len(sources), 3)),
    )


def _session(subject: _Subject, n_trials: int, rng: Generator) -> tuple[Array, Array, Array]:
    """The signal in microvolts (channel, time), and the cues' onsets in seconds and classes."""
    n = (n_trials * _PERIOD + 3) * SFREQ
    onsets = 2 + _PERIOD * np.arange(n_trials) + rng.integers(SFREQ, size=n_trials) / SFREQ
    classes = rng.permutation(np.arange(n_trials) % 2)
    imagery = np.zeros((2, n))
    for onset, hand in zip(onsets, classes, strict=True):
        imagery[hand, round((onset + 0.3) * SFREQ) : round((onset + _IMAGERY) * SFREQ)] = 1

    hertz = fft.rfftfreq(n, 1 / SFREQ)
    mu_peak = subject.peak + 1
    mu = _rhythm(rng, 2, n, _bump(hertz, mu_peak, 1.0) + 0.3 * _bump(hertz, 2 * mu_peak, 2.0))
    mu *= subject.strength * (1 - subject.depth * gaussian_filter1d(imagery, 0.15 * SFREQ))
    alpha = rng.uniform(8, 16) * _rhythm(rng, 2, n, _bump(hertz, subject.peak, 0.7))
    background = 7 * coloured_noise(rng, _N_BACKGROUND, n, 1 / np.sqrt(np.maximum(hertz, 0.5)))

    signal = _gains(subject, rng) @ np.vstack([mu, alpha, background])
    hum = np.sin(2 * np.pi * MAINS * np.arange(n) / SFREQ + rng.uniform(0, 2 * np.pi))
    signal += rng.uniform(1, 8, (len(CHANNELS), 1)) * hum + rng.normal(0, 1.5, signal.shape)
    return signal, onsets, classes


def _gains(subject: _Subject, rng: Generator) -> Array:
    """(channel, source), with each source's largest at 1. The cap sits anew in each session."""
    places = np.array([standard_positions()[name] for name in CHANNELS])
    shifted = Rotation.from_rotvec(rng.normal(0, 0.03, 3)).apply(places - CENTRE) + CENTRE
    field = lead_field(tuple(map(tuple, shifted)))[:, subject.sources]
    gains = np.einsum("csx,sx->cs", field, subject.moments)
    return gains / np.abs(gains).max(axis=0) * rng.uniform(0.95, 1.05, (len(CHANNELS), 1))


def _bump(hertz: Array, centre: float, width: float) -> Array:
    return np.exp(-0.5 * ((hertz - centre) / width) ** 2)


def coloured_noise(rng: Generator, count: int, n: int, amplitude: Array) -> Array:
    """Gaussian series (count, n) of unit variance, with the given amplitude spectrum."""
    series = fft.irfft(fft.rfft(rng.normal(size=(count, n))) * amplitude, n)
    return series / series.std(axis=1, keepdims=True)


def _rhythm(rng: Generator, count: int, n: int, amplitude: Array) -> Array:
    """Narrow-band noise that waxes and wanes over several seconds."""
    drift = coloured_noise(rng, count, n, _bump(fft.rfftfreq(n, 1 / SFREQ), 0, 0.05))
    return coloured_noise(rng, count, n, amplitude) * np.exp(0.2 * drift)


def write_edf(
    path: Path,
    channels: Sequence[str],
    signal: Array,
    onsets: Array,
    events: Sequence[str],
    seconds: float,
) -> None:
    """Microvolts (channel, time), with events that each last so many `seconds`."""
    signals = [
        edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV", physical_range=(-800, 800))
        for name, row in zip(channels, signal.clip(-800, 800), strict=True)
    ]
    cues = [
        edfio.EdfAnnotation(round(float(onset), 3), seconds, event)
        for onset, event in zip(onsets, events, strict=True)
    ]
    recording = edfio.Recording(equipment_code="simulated")
    edfio.Edf(signals, recording=recording, annotations=cues).write(path)
