"""Planted steady responses: the visual cortex follows the flicker that a person looks at."""

import math

import torch
from torch import Tensor

from neurofm.models.fewshot.flicker import N_HARMONICS
from neurofm.models.fewshot.path import Path
from neurofm.objectives.planting.scene import Scene, Task, between, chance, one_of

REGION = ((0.0, -0.99, 0.1),)  # Oz
_PLACES = ((0.0, -0.95, 0.15), (-0.35, -0.9, 0.25), (0.35, -0.9, 0.25))
_N_CLASSES = (2, 3, 4, 4, 5)
_N_QUERIES = 10
_WITH_REST = 0.3  # the share of tasks in which one class has no flicker
_LOCKED = 0.4  # the share in which a flicker's phase is the same in every trial
_SHUFFLED = 0.06  # the share whose labels say nothing of the flicker
_STRENGTH = (0.5, 5.0)  # of a response, over the noise in its frequency's bin


def plant(scene: Scene, path: Path) -> Task:
    """Tasks such as an SSVEP speller's, with harmonics, lapses and the other flickers in view."""
    n_classes, seconds = one_of(_N_CLASSES), between(0.7, min(6, scene.seconds / 8))
    rarest = round(between(2, max(3, min(30, scene.most_trials(seconds) / n_classes))))
    counts = [round(rarest * (1 if chance(0.7) else between(1, 2))) for _ in range(n_classes)]
    labels, answers = scene.labels(counts), scene.answers(n_classes, _N_QUERIES)
    n_times = round(seconds * scene.sfreq)
    query_noise = scene.query_noise(_N_QUERIES, n_times).repeat(1, n_classes, 1, 1)
    noise = torch.cat([scene.calibration_noise(labels.shape[1], n_times), query_noise], dim=1)

    hertz = _frequencies(scene, n_classes)
    looked_at = torch.cat([labels, answers], dim=1)
    at_random = scene.uniform(0, n_classes, looked_at.shape[1]).long().clamp(max=n_classes - 1)
    looked_at = at_random.where(scene.happens(_SHUFFLED, 1), looked_at)
    # EEG's power falls with frequency, so its steps from sample to sample are about white.
    usual = query_noise.diff(dim=3).std(3).median(1).values.mean(1) / math.sqrt(n_times)
    strength = 3 * usual * scene.log_uniform(*_STRENGTH)
    responses = _responses(scene, hertz, looked_at, n_times) * strength[:, None, None, None]
    trials, queries = (noise + responses).split([labels.shape[1], answers.shape[1]], dim=1)
    return Task(trials, labels, queries, answers, scene.design(n_classes)._replace(hertz=hertz))


def _frequencies(scene: Scene, n_classes: int) -> Tensor:
    """(task, class). They may lie close together, or one may be another's harmonic."""
    lowest = scene.log_uniform(6, 13, 1).where(scene.happens(0.75, 1), scene.uniform(13, 25, 1))
    gaps = scene.log_uniform(0.25, 5, 1) * scene.log_uniform(0.7, 1.4, n_classes)
    hertz = lowest + gaps.cumsum(1) - gaps[:, :1]
    classes = torch.arange(n_classes, device=scene.device)
    is_harmonic = (classes == n_classes - 1) & scene.happens(0.15, 1)
    hertz = (2 * lowest).where(is_harmonic, hertz).clamp(max=40)
    return hertz * ~((classes == 1) & scene.happens(_WITH_REST, 1))


def _responses(scene: Scene, hertz: Tensor, looked_at: Tensor, n_times: int) -> Tensor:
    """(task, trial, channel, time), of about unit size."""
    n_classes, n_trials, n_sources = hertz.shape[1], looked_at.shape[1], len(_PLACES)
    centres = scene.centres(_PLACES, 0.2, scene.is_usual(0.95, n_sources))
    patterns = scene.patterns(centres, scene.log_uniform(0.1, 0.5, n_sources), 1.2)
    patterns = patterns / (patterns.abs().amax((1, 2), keepdim=True) + 0.1)

    # Each source's size and phase: in part the person's, and in part each harmonic's own.
    def complex_normal(*shape: int) -> Tensor:
        return torch.complex(scene.normal(*shape), scene.normal(*shape)) / math.sqrt(2)

    shape = n_classes, N_HARMONICS
    harmonics = torch.arange(1, N_HARMONICS + 1, device=scene.device)
    frequencies = hertz[..., None] * harmonics
    sizes = (
        scene.log_uniform(0.4, 1.1, 1, 1) ** (harmonics - 1) * (0.35 * scene.normal(*shape)).exp()
    )
    sizes = sizes * (frequencies > 0) * (frequencies < 50) * 10 / frequencies.clamp(min=10)
    sources = complex_normal(1, 1, n_sources)
    sources = sources + scene.uniform(0.1, 0.9, 1, 1, 1) * complex_normal(*shape, n_sources)
    phases = torch.polar(sizes, scene.uniform(0, 2 * math.pi, *shape))
    on_cap = (sources * phases[..., None]).flatten(1, 2) @ (patterns.mT + 0j)

    is_locked = scene.happens(_LOCKED, 1, 1)
    is_seen = looked_at[..., None] == torch.arange(n_classes, device=scene.device)
    effort = (scene.uniform(0.1, 0.6, 1, 1) * scene.normal(n_trials, 1)).exp()
    effort = effort * (1 + scene.uniform(0, 0.3, 1, 1) * scene.drift(n_trials, 1))
    effort = effort * ~scene.happens(0.05, n_trials, 1)
    gazes = is_seen * effort + scene.uniform(-0.2, 0.25, 1, 1).clamp(min=0)
    jitter = scene.log_uniform(0.001, 0.012, 1, 1) * scene.normal(n_trials, 1)
    delays = jitter.where(is_locked, scene.uniform(0, 1, n_trials, n_classes))
    turns = torch.polar(
        gazes[..., None].expand(-1, -1, -1, N_HARMONICS),
        2 * math.pi * frequencies[:, None] * delays[..., None],
    )

    error = scene.log_uniform(0.005, 0.15, 1) * scene.normal(n_classes)
    seconds = torch.arange(n_times, device=scene.device) / scene.sfreq
    angles = 2 * math.pi * ((hertz + error)[..., None] * harmonics).flatten(1)[..., None] * seconds
    weights = (turns.flatten(2)[:, :, None] * on_cap.mT[:, None]).flatten(1, 2)
    waves = weights.real @ angles.cos() - weights.imag @ angles.sin()
    return waves.unflatten(1, (n_trials, -1))
