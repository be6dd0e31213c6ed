"""A session's response to a task, and whether it is steady and agrees with the others'."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import median_abs_deviation, norm

from neurofm.signal import Array
from neurofm.signal.electrodes import Montage

STEADY, OPPOSITE = "steady", "differs in sign"
UNREPEATED, NONE, UNTESTED = "not repeated", "no steady response", "not tested"
LEVEL = 0.01
_FEWEST_OTHERS = 3  # subjects, for one to differ from them
_MOST_OTHERS = 50  # sessions that one is set against
_N_SHUFFLES = 2000
_MOST_SPREADS = 3  # a feature is limited to so many, so that a few large trials decide nothing


@dataclass(frozen=True, eq=False)
class Averages:
    """What is drawn of a session. The first axis is the class.

    Attributes:
        times: Seconds from the event.
        evoked, error: (class, channel, time). The mean in microvolts, and its standard error.
        spectra: (class, channel, hertz), in microvolts squared for each Hz.
        power: (class, channel, time), in the task's band.
    """

    times: Array
    evoked: Array
    error: Array
    hertz: Array
    spectra: Array
    power: Array


@dataclass(frozen=True, eq=False)
class Response:
    """One session's trials that have no fault.

    Attributes:
        y: Each trial's class.
        features: (trial, channel, feature), from `standardised`. They are what the task's paradigm
            is decoded from: the waveform, or the power in some bands.
        large_share: The share of all of its trials that are large on any channel, even a bad one.
    """

    dataset: str
    subject: str
    session: str
    montage: Montage
    y: Array
    features: Array
    large_share: float
    n_spoilt: int
    averages: Averages | None

    @cached_property
    def contrasts(self) -> Array:
        """(class, channel, feature): how far each class's mean lies from the mean of all."""
        classes = np.unique(self.y)
        return np.stack([self.features[self.y == each].mean(axis=0) for each in classes])

    @cached_property
    def p(self) -> float:
        """How often shuffled labels set the classes as far apart. NaN if that is not tested."""
        if len(classes := np.unique(self.y)) < 2 or not self.features.size:
            return np.nan
        rng, flat = np.random.default_rng(0), self.features.reshape(len(self.y), -1)
        labels = np.vstack([self.y, rng.permuted(np.tile(self.y, (_N_SHUFFLES, 1)), axis=1)])
        apart = sum(
            np.square((labels == each).astype(np.float32) @ flat).sum(axis=1)
            / np.sum(self.y == each)
            for each in classes
        )
        return float(np.mean(apart >= np.asarray(apart)[0]))

    def agreement(self, others: Sequence["Response"]) -> float:
        """How far its classes lie apart in the way that the others' do, as a z-score."""
        template = np.zeros_like(self.contrasts)
        for other in others:
            if np.array_equal(np.unique(other.y), np.unique(self.y)):
                _, mine, theirs = np.intersect1d(
                    self.montage.channels, other.montage.channels, return_indices=True
                )
                template[:, mine] += len(other.y) * other.contrasts[:, theirs]
        if not template.any():
            return np.nan
        # Each trial, along each class's direction. Under shuffled labels, any would do as well.
        along = np.einsum("ncf,kcf->nk", self.features, template)
        along -= along.mean(axis=0)
        own = np.unique(self.y, return_inverse=True)[1]
        shares = np.bincount(own) / len(own)
        spread = np.sum((along - (along @ shares)[:, None]) ** 2 @ shares)
        return float(along[np.arange(len(own)), own].sum() / np.sqrt(spread))


def findings(responses: Sequence[Response]) -> list[str]:
    """What each session's response is like, as one of the names at the top of this file."""
    people: dict[tuple[str, str], list[Response]] = {}
    for each in responses:
        people.setdefault((each.dataset, each.subject), []).append(each)
    found = {each: _within_subject(each, own) for own in people.values() for each in own}
    steady = [each for each in responses if found[each] == STEADY]
    for each in steady:
        others = [o for o in steady if o.dataset == each.dataset and o.subject != each.subject]
        others = others[:: len(others) // _MOST_OTHERS + 1]
        are_enough = len({other.subject for other in others}) >= _FEWEST_OTHERS
        if are_enough and each.agreement(others) < norm.ppf(LEVEL):
            found[each] = OPPOSITE
    return [found[each] for each in responses]


def _within_subject(response: Response, sessions: Sequence[Response]) -> str:
    if np.isnan(response.p):
        return UNTESTED
    others = [each for each in sessions if each is not response]
    scores = np.array([response.agreement([o]) + o.agreement([response]) for o in others]) / 2
    if not len(scores := scores[np.isfinite(scores)]):
        return STEADY if response.p < LEVEL else NONE
    limit = norm.isf(LEVEL / len(scores))
    n_with, n_against = np.sum(scores > limit), np.sum(scores < -limit)
    if n_against > n_with:
        return OPPOSITE
    if n_with:
        return STEADY
    return UNREPEATED if response.p < LEVEL else NONE


def standardised(features: Array) -> Array:
    """(trial, ...), with each feature centred, and in units of its usual spread."""
    spread = median_abs_deviation(features, scale="normal")
    scores = (features - np.median(features, axis=0)) / np.where(spread > 0, spread, np.inf)
    scores = scores.clip(-_MOST_SPREADS, _MOST_SPREADS)
    return (scores - scores.mean(axis=0)).astype(np.float32)
