"""Planted evoked responses: a few waves, whose sizes depend on the class."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from neurofm.devices import constant
from neurofm.models.fewshot.evoked import Evoked, Whitener
from neurofm.models.fewshot.path import TINY, Design, inverse_root, shrunk
from neurofm.objectives.planting.scene import Direction, Scene, Task, between, chance, some_classes


class _Wave(NamedTuple):
    """A wave that textbooks list. Its `size` has its sign, and says how much it tends to vary."""

    place: Direction
    peak: float  # seconds
    width: float
    size: float


_WAVES = (
    _Wave((0.0, -0.45, 0.9), 0.43, 0.1, 1.8),  # P3b
    _Wave((0.0, 0.35, 0.95), 0.27, 0.045, 0.7),  # P2 and P3a
    _Wave((0.0, 0.2, 0.95), 0.45, 0.06, -0.4),  # N400
    _Wave((-0.55, -0.8, 0.1), 0.2, 0.03, -0.7),  # N170 and N2, on the left
    _Wave((0.55, -0.8, 0.1), 0.2, 0.03, -0.7),  # and on the right
    _Wave((0.0, -0.95, 0.2), 0.15, 0.025, 0.4),  # P1
    _Wave((0.0, 0.95, 0.1), 0.55, 0.15, 0.3),  # the eyes and slow waves
)
REGION = ((0.0, 0.1, 1.0), (0.0, -0.55, 0.83))  # Cz and Pz
_USUAL = 0.7  # the share of tasks whose waves are those. The others' are anywhere, at any time
_N_REAL = 6  # further waves, whose maps are real
_REAL_SIZE = (0.3, 1.3)  # of those, against the others
_HALF_WAVE = 0.08  # seconds, over which a real map is taken
_N_BUMPS = 3  # in each wave
_N_QUERIES = 48
_MOST_TRIALS = 320
_NO_EFFECT = 0.08  # the share of tasks whose classes do not differ
_SEPARATION = (0.6, 4.0)  # of two classes, in standard deviations of the whitened noise
_BEFORE, _AFTER = 1.5, 2.5  # the seconds around an event that a wave is drawn in
_REACH = 1.0  # seconds. An event that is further off adds nothing to a trial
_JITTER = (-1.5, -0.7, 0.0, 0.7, 1.5)  # in standard deviations


def plant(scene: Scene, path: Evoked) -> Task:
    """Tasks such as a P300 speller's, with rare classes, jitter and overlapping responses."""
    n_classes, rarest = some_classes(), round(between(3, 100))
    commonest = rarest * (1 if chance(0.3) else between(2, 9))
    counts = [round(min(commonest, _MOST_TRIALS - rarest)), *[rarest] * (n_classes - 1)]
    start = 0.0 if chance(0.7) else 0.2 - between(0.1, 0.4)
    n_times = round((0.8 if chance(0.5) else between(0.45, 1.3)) * scene.sfreq) + 1
    design = scene.design(n_classes, start)
    labels = scene.labels(counts)
    noise = scene.calibration_noise(labels.shape[1], n_times)
    query_noise, answers = (
        scene.query_noise(_N_QUERIES, n_times),
        scene.answers(n_classes, _N_QUERIES),
    )

    is_usual = scene.is_usual(_USUAL, 1) & scene.happens(0.9, len(_WAVES))
    patterns = _patterns(scene, is_usual, query_noise)
    is_usual = functional.pad(is_usual, (0, _N_REAL))
    waves, amplitudes = _waves(scene, is_usual), _amplitudes(scene, is_usual, n_classes)
    first = round((_BEFORE + start) * scene.sfreq)
    change = patterns * (amplitudes[:, 1] - amplitudes[:, 0])[:, None]
    size = _whitened_size(change @ waves[..., first : first + n_times], query_noise, path, design)
    # Few electrodes catch less of a response.
    wanted = scene.log_uniform(*_SEPARATION) * min(1, (noise.shape[2] / 8) ** 0.2)
    amplitudes = amplitudes * (wanted / size)[:, None, None]
    amplitudes = amplitudes.where(~scene.happens(_NO_EFFECT, 1, 1), amplitudes[:, :1])

    interval = between(0.12, 0.6) if chance(0.5) else math.inf
    both = torch.cat([labels, answers], dim=1)
    courses = _courses(scene, waves, amplitudes, both, labels, interval, first, n_times)
    planted, asked = (patterns[:, None] @ courses).split([labels.shape[1], answers.shape[1]], 1)
    queries = query_noise.repeat(1, n_classes, 1, 1) + asked
    return Task(noise + planted, labels, queries, answers, design)


def _patterns(scene: Scene, is_usual: Tensor, noise: Tensor) -> Tensor:
    """(task, channel, wave): the head model's, and then some maps that the real EEG has shown.

    A network that had met only a sphere's smooth patterns would take the rest for noise.
    """
    centres = scene.centres([wave.place for wave in _WAVES], 0.2, is_usual)
    simulated = scene.patterns(centres, scene.log_uniform(0.1, 0.7, len(_WAVES)), 0.8)
    lag = round(_HALF_WAVE * scene.sfreq)
    smooth = functional.avg_pool1d(noise.flatten(1, 2), lag).unflatten(1, noise.shape[1:3])
    maps = smooth.diff(dim=3).permute(0, 2, 3, 1).flatten(2)
    covariance = maps @ maps.mT
    whitener = inverse_root(shrunk(covariance, scene.log_uniform(0.003, 0.1, 1, 1)))
    simulated = covariance @ whitener @ whitener @ simulated  # without what the EEG never shows
    real = maps[..., :_N_REAL]
    usual = (whitener @ simulated).norm(dim=1, keepdim=True).mean(2, keepdim=True)
    sizes = usual * scene.log_uniform(*_REAL_SIZE, 1, 1)
    real = real * sizes / ((whitener @ real).norm(dim=1, keepdim=True) + TINY)
    return torch.cat([simulated, real], dim=2)


def _per_wave(values: Sequence[float], scene: Scene) -> Tensor:
    return constant([*values, *[0] * _N_REAL], scene.noise)


def _waves(scene: Scene, is_usual: Tensor) -> Tensor:
    """(task, wave, time) around an event. Smaller bumps of either sign flank each main one."""
    n_waves = is_usual.shape[1]
    # Children are slow, and markers come early or late.
    pace = scene.log_uniform(0.8, 1.3, 1) * scene.log_uniform(0.85, 1.18, n_waves)
    peaks = _per_wave([wave.peak for wave in _WAVES], scene) * pace
    peaks = peaks.where(is_usual, scene.uniform(0.08, 0.7, n_waves))
    widths = _per_wave([wave.width for wave in _WAVES], scene).where(is_usual, 0.015 + 0.12 * peaks)
    widths = (widths * scene.log_uniform(0.5, 1.8, n_waves))[..., None]
    peaks = (peaks + 0.05 * scene.normal(1))[..., None]

    is_main = torch.arange(_N_BUMPS, device=scene.device) == 0
    shape = n_waves, _N_BUMPS
    peaks = peaks + scene.normal(*shape) * (0.05 + 1.3 * widths) * ~is_main
    heights = (scene.normal(*shape) * scene.uniform(0.1, 0.8, 1, 1)).masked_fill(is_main, 1)
    widths = widths * scene.log_uniform(0.4, 1.3, *shape).masked_fill(is_main, 1)
    samples = torch.arange(round((_BEFORE + _AFTER) * scene.sfreq), device=scene.device)
    lags = (samples / scene.sfreq - _BEFORE - peaks[..., None]) / widths[..., None]
    bumps = (-lags.square().clamp(max=30) / 2).exp()
    return _high_passed(scene, (heights[..., None] * bumps).sum(2))


def _high_passed(scene: Scene, waves: Tensor) -> Tensor:
    """After a lab's Butterworth filter. Most run it both ways, and some only forward."""
    hertz = torch.fft.rfftfreq(waves.shape[2], 1 / scene.sfreq, device=scene.device)
    ratio = 1j * hertz / scene.log_uniform(0.3, 0.7, 1, 1)
    forward = ratio**2 / (ratio**2 + math.sqrt(2) * ratio + 1)
    response = forward * forward.conj().where(scene.happens(0.8, 1, 1), forward)
    return torch.fft.irfft(torch.fft.rfft(waves) * response, waves.shape[2])


def _amplitudes(scene: Scene, is_usual: Tensor, n_classes: int) -> Tensor:
    """(task, class, wave). The first class is as likely to have the larger waves as the smaller.

    So only the labels can say which is which, and shuffled ones give chance.
    """
    n_waves = is_usual.shape[1]
    sizes = _per_wave([wave.size for wave in _WAVES], scene).where(is_usual, 1)
    is_textbook = scene.happens(0.7, n_classes, n_waves) & is_usual[:, None]
    signs = scene.signs(n_classes, n_waves).masked_fill(is_textbook, 1)
    changes = sizes[:, None] * signs * (0.9 * scene.normal(n_classes, n_waves)).exp()
    is_changed = torch.arange(n_classes, device=scene.device) != scene.happens(0.5, 1).long()
    # All classes share a response, which is often made of the waves that change.
    shared = changes[:, 0] * scene.uniform(0, 1, 1) + changes[:, 1] * scene.uniform(0, 1, 1)
    shared = (shared + scene.normal(n_waves)) * scene.log_uniform(0.1, 2, 1)
    return shared[:, None] + changes * is_changed[..., None]


def _whitened_size(effect: Tensor, noise: Tensor, path: Evoked, design: Design) -> Tensor:
    """How far apart an effect (task, channel, time) puts two classes, for the best decoder."""
    summary = path.summarise(path.reduce(noise, design), torch.ones_like(noise[:, :, :1, 0]))
    whiten = Whitener(summary["lags"], summary["n_noise"])
    return whiten(path.reduce(effect[:, None], design)).flatten(1).norm(dim=1) + 1e-6


def _courses(
    scene: Scene,
    waves: Tensor,
    amplitudes: Tensor,
    labels: Tensor,
    around: Tensor,
    interval: float,
    first: int,
    n_times: int,
) -> Tensor:
    """(task, trial, wave, time): each trial's own response, and those of the events near it.

    Args:
        around: The labels that the other events take, in turn.
        interval: The seconds between events.
        first: The sample of `waves` at which a trial starts.
    """
    n_trials, n_waves = labels.shape[1], waves.shape[1]
    spread = between(0.005, 0.05)
    reach = int(_REACH / interval)
    others = [lag for lag in range(-reach, reach + 1) if lag]
    delays = [spread * each for each in _JITTER] + [lag * interval for lag in others]
    starts = [first - round(delay * scene.sfreq) for delay in delays]
    shifted = torch.stack([waves[..., start : start + n_times] for start in starts], dim=2)

    varied = 1 + scene.uniform(0, 0.5, 1, 1) * scene.normal(n_trials, n_waves)
    varied = varied + scene.uniform(0, 0.3, 1, 1) * scene.drift(n_trials, n_waves)
    own = amplitudes.take_along_dim(labels[..., None], dim=1) * varied
    jitters = scene.uniform(0, 1, n_trials, 1, len(_JITTER))
    weights = [own[..., None] * (jitters == jitters.amax(3, keepdim=True))]
    trials = torch.arange(n_trials, device=scene.device)
    for lag in others:
        theirs = around[:, (trials + lag) % around.shape[1]]
        weights.append(amplitudes.take_along_dim(theirs[..., None], dim=1)[..., None])
    return (torch.cat(weights, dim=3).transpose(1, 2) @ shifted).transpose(1, 2)
