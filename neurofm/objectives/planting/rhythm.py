"""Planted changes of band power: the class turns some of the EEG's own rhythms up or down."""

import torch
from torch import Tensor
from torch.nn import functional

from neurofm.devices import constant
from neurofm.models.fewshot.path import TINY, Path, inverse_root, shrunk
from neurofm.objectives.planting.scene import Scene, Task, between, chance, some_classes

REGION = ((-0.72, 0.1, 0.68), (0.72, 0.1, 0.68), (0.0, 0.1, 1.0))  # C3, C4 and Cz
# The cortex of the two hands and of the feet, and where attention changes alpha.
_PLACES = (
    (-0.7, 0.03, 0.7),
    (0.7, 0.03, 0.7),
    (0.0, 0.05, 1.0),
    (-0.35, -0.9, 0.25),
    (0.35, -0.9, 0.25),
)
_N_RHYTHMS = 3
_SCATTERED = (0.03, 0.25)  # the changes at single electrodes, as a share of a source's
# How far each movement turns those down: the left hand, the right, the feet, both hands, and rest.
_MOVEMENTS = (
    (0.3, 1.0, 0.1, 0.1, 0.2),
    (1.0, 0.3, 0.1, 0.2, 0.1),
    (-0.2, -0.2, 0.8, 0.1, 0.1),
    (0.9, 0.9, 0.0, 0.1, 0.1),
    (0.0, 0.0, 0.0, 0.0, 0.0),
)
_ODDS_OF_MOVEMENTS = (6.0, 6.0, 1.5, 0.5, 1.5)
_MOTOR = 0.75  # the share of tasks that are of movements. The others' sources are anywhere
_NO_EFFECT = 0.08
_DEPTH = (0.12, 0.9)  # of a change, as the logarithm of an amplitude
_N_QUERIES = 16


def plant(scene: Scene, path: Path) -> Task:
    """Tasks such as imagined movement. Each source has a rhythm near 10 Hz, and one near 20."""
    n_classes, seconds = some_classes(), round(4 * between(1, 4)) / 4
    most = max(4, scene.most_trials(seconds) / n_classes)
    rarest = round(between(3, most))
    commonest = rarest if chance(0.7) else round(rarest * between(1, 2))
    labels = scene.labels([commonest, *[rarest] * (n_classes - 1)])
    answers, n_times = scene.answers(n_classes, _N_QUERIES), round(seconds * scene.sfreq)
    query_noise = scene.query_noise(_N_QUERIES, n_times).repeat(1, n_classes, 1, 1)
    noise = torch.cat([scene.calibration_noise(labels.shape[1], n_times), query_noise], dim=1)

    is_motor = scene.is_usual(_MOTOR, 1)
    centres = scene.centres(_PLACES, 0.11, is_motor.expand(-1, len(_PLACES)))
    patterns = scene.patterns(centres, scene.log_uniform(0.06, 0.3, len(_PLACES)), 0.7)
    filters, patterns = _real_components(scene, patterns)
    by_class = _depths(scene, is_motor, centres, n_classes)
    both = torch.cat([labels, answers], dim=1)
    effort = 1 + scene.uniform(0.1, 0.6, 1, 1, 1) * scene.normal(both.shape[1], 1, 1)
    depths = by_class.take_along_dim(both[..., None, None], dim=1) * effort
    drift = scene.uniform(0, 0.1, 1, 1) * scene.drift(*depths.shape[1:3])
    depths = (depths + drift[..., None]) @ _spectra(scene, n_times)
    spectra = torch.fft.rfft(filters.mT[:, None] @ noise) * (-depths).clamp(max=1.5).expm1()
    changed = noise + patterns[:, None] @ torch.fft.irfft(spectra, n_times)
    trials, queries = changed.split([labels.shape[1], answers.shape[1]], dim=1)
    return Task(trials, labels, queries, answers, scene.design(n_classes))


def _real_components(scene: Scene, patterns: Tensor) -> tuple[Tensor, Tensor]:
    """Filters (task, channel, source) that find parts of the real EEG, and those parts' patterns.

    The first are beamformers for the simulated patterns. A sphere's pattern is not quite any real
    one, so a change along it would be too easy to see. The rest find what is each electrode's own.
    """
    steps = scene.noise.diff(dim=2)  # which lessens drift
    smooth = steps[..., 2:] + steps[..., 1:-1] + steps[..., :-2]  # and this the highest frequencies
    covariance = smooth @ smooth.mT / smooth.shape[2]
    whitener = inverse_root(shrunk(covariance, scene.log_uniform(0.002, 0.06, 1, 1)))
    filters = torch.cat([whitener @ whitener @ patterns, whitener], dim=2)
    real = covariance @ filters
    return filters, real / ((filters * real).sum(1, keepdim=True) + TINY)


def _depths(scene: Scene, is_motor: Tensor, centres: Tensor, n_classes: int) -> Tensor:
    """(task, class, source, rhythm): how far each is turned down."""
    n_places, n_chans, like = len(_PLACES), scene.sites.shape[1], scene.noise
    waits = -scene.uniform(1e-6, 1, len(_MOVEMENTS)).log() / constant(_ODDS_OF_MOVEMENTS, like)
    chosen = waits.argsort(1)[:, :n_classes]
    chosen = chosen.take_along_dim(scene.uniform(0, 1, n_classes).argsort(1), dim=1)
    motor = constant(_MOVEMENTS, like)[chosen] + 0.2 * scene.normal(n_classes, n_places)
    other = 0.35 * (scene.normal(n_classes, n_places) + scene.normal(n_classes, 1))
    focal = motor.where(is_motor[..., None], other) * scene.log_uniform(0.5, 1.5, 1, n_places)
    # The cortex around each source follows it a little, and any electrode may change by itself.
    nearness = ((centres @ scene.sites.mT - 1) / scene.uniform(0.1, 0.5, 1, 1)).exp()
    around = scene.uniform(0, 0.4, 1, 1) * (focal @ nearness)
    shape = n_classes, n_chans, _N_RHYTHMS
    trends = scene.normal(n_classes, 3) @ scene.sites.mT + scene.normal(n_classes, 1)
    own = scene.normal(*shape) + scene.normal(n_classes, n_chans, 1) + 0.7 * trends[..., None]
    own = own * scene.log_uniform(*_SCATTERED, 1, 1, 1) * (0.5 * scene.normal(1, n_chans, 1)).exp()
    by_rhythm = constant((1, 1, 0), like) * scene.log_uniform(0.6, 1.4, 1, n_places + n_chans, 3)
    depths = torch.cat([focal, around], dim=2)[..., None] * by_rhythm
    depths = depths + functional.pad(own, (0, 0, n_places, 0))
    return depths * scene.log_uniform(*_DEPTH, 1, 1, 1) * ~scene.happens(_NO_EFFECT, 1, 1, 1)


def _spectra(scene: Scene, n_times: int) -> Tensor:
    """(task, 1, rhythm, frequency): a person's alpha and beta, and muscle, which is broad."""
    hertz = torch.fft.rfftfreq(n_times, 1 / scene.sfreq, device=scene.device)

    def peak(low: float, high: float, narrowest: float, widest: float) -> Tensor:
        lags = (hertz - scene.uniform(low, high, 1)) / scene.log_uniform(narrowest, widest, 1)
        return (-lags.square().clamp(max=30) / 2).exp()

    alpha = peak(9.5, 13, 1.2, 3) * scene.uniform(0.3, 1.2, 1)
    beta = peak(18, 27, 2.5, 7) * scene.uniform(0.1, 0.9, 1)
    muscle = (hertz / 30).clamp(max=1) ** scene.uniform(0, 1, 1) * scene.uniform(0, 0.8, 1)
    return torch.stack([alpha, beta, muscle], dim=1)[:, None]
