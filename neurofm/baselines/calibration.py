"""Calibration: what turns a fitted model's scores into answers that can be taken as they are.

It only stretches and shifts them, so with two classes the trials keep their ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neurofm.baselines.step import Split
from neurofm.signal import Array

_UNEVEN = 1.25  # the commonest class's trials over the rarest's, past which a model leans to it
_SQUEEZED = 0.25  # the spread of a class's scores, under which its probability hardly moves
_LEAST_SPREAD = 0.1  # that scores keep if they tell nothing, so that they still rank the trials


class Calibration(NamedTuple):
    """Maps scores (trial, class) to others, by a positive scale and an offset for each class."""

    scale: Array
    offsets: Array

    def __call__(self, scores: Array) -> Array:
        return self.scale * scores + self.offsets

    def then(self, second: "Calibration") -> "Calibration":
        return Calibration(second.scale * self.scale, second(self.offsets))


def is_uneven(y: Array) -> bool:
    counts = np.unique(y, return_counts=True)[1]
    return bool(counts.max() > _UNEVEN * counts.min())


def is_squeezed(scores: Array) -> bool:
    return _spread(scores) < _SQUEEZED


def equal_priors(
    scores: Array, y: Array, by_fold: Sequence[Array], splits: Sequence[Split]
) -> tuple[Calibration, Array]:
    """The calibration to probabilities under which all classes are equally common.

    A model is too sure of its own training trials, so the calibration comes from inner folds. Their
    models differ from the final one in scale and lean, and so each is first centred by itself.

    Args:
        scores: The final model's, for its training trials.
        by_fold: For each of the `splits`, its model's scores for all of those trials.

    Returns:
        It, and each trial's calibrated scores from the fold that held it out, if there are folds.
    """
    centred = _centring(scores, y)
    if not splits:
        return centred, centred(scores)
    held_out = np.empty(scores.shape)
    for own, (train, test) in zip(by_fold, splits, strict=True):
        held_out[test] = _centring(own[train], y[train])(own[test])
    platt = _platt(held_out, y)
    return centred.then(platt), platt(held_out)


def _centring(scores: Array, y: Array) -> Calibration:
    """It puts zero midway between the classes' mean scores, and those about one apart."""
    means = np.stack([scores[y == label].mean(axis=0) for label in range(scores.shape[1])])
    middle = means.mean(axis=0)
    scale = 1 / (2 * _spread(means) or 1)
    return Calibration(np.array([scale]), -scale * middle)


def _spread(scores: Array) -> float:
    """How much scores differ from trial to trial. What all classes share counts for nothing."""
    return float((scores - scores.mean(axis=1, keepdims=True)).std(axis=0).mean())


def _platt(scores: Array, y: Array) -> Calibration:
    """Platt's scaling (1999), with each class weighing the same. Even classes get no offsets."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    n_classes, counts = scores.shape[1], np.bincount(y)
    unit = scores / (spread := _spread(scores) or 1)
    weights = (counts.min() / counts)[y, None]
    doubt = 1 / (counts.min() + 2)  # so that a few trials cannot make the model certain
    targets = np.where(np.eye(n_classes)[y], 1 - doubt, doubt / (n_classes - 1))

    def loss(values: Array) -> tuple[float, Array]:
        """With its gradient. A standard normal prior holds the offsets in."""
        scale, offsets = values[0], values[1:]
        logs = log_softmax(scale * unit + offsets, axis=1)
        errors = weights * (np.exp(logs) - targets)
        gradient = np.append(np.sum(errors * unit), errors.sum(axis=0) + offsets)
        return offsets @ offsets / 2 - np.sum(weights * targets * logs), gradient

    free = (None, None) if is_uneven(y) else (0, 0)
    bounds = [(_LEAST_SPREAD, None), *[free] * n_classes]
    best = minimize(loss, np.eye(1 + n_classes)[0], jac=True, method="L-BFGS-B", bounds=bounds).x
    return Calibration(best[:1] / spread, best[1:])


def by_recording(
    predictions: Array,
    y: Array,
    recordings: Array,
    by_fold: Sequence[Array] = (),
    splits: Sequence[Split] = (),
) -> Calibration:
    """The calibration under which a recording's mean prediction has the scale of its target.

    Many windows say little of their recording's target, so a fit to windows shrinks to the mean.
    The stretch comes from inner folds, as in `equal_priors`, or with none from the predictions.
    """
    everything = np.arange(len(y))
    guesses, truths = list[Array](), list[Array]()
    for own, (train, test) in zip(
        by_fold or [predictions], splits or [(everything, everything)], strict=True
    ):
        for found, values in ((guesses, own[:, 0]), (truths, y)):
            usual = _means(values[train], recordings[train]).mean()
            found.append(_means(values[test], recordings[test]) - usual)
    guess, truth = np.concatenate(guesses), np.concatenate(truths)
    stretch = max(1.0, guess @ truth / (guess @ guess)) if guess.std() > 1e-9 * y.std() else 1.0
    offset = _means(y, recordings).mean() - stretch * _means(predictions[:, 0], recordings).mean()
    return Calibration(np.array([stretch]), np.array([offset]))


def _means(values: Array, groups: Array) -> Array:
    numbers = np.unique(groups, return_inverse=True)[1]
    return np.bincount(numbers, values) / np.bincount(numbers)


def event_threshold(scores: Array, y: Array, background: int) -> float:
    """What to add to the background's score, so that the windows of events get their best F1."""
    margins = np.delete(scores, background, axis=1).max(axis=1) - scores[:, background]
    order = np.argsort(-margins, kind="stable")
    margins, is_event = margins[order], (y != background)[order]
    f1 = 2 * np.cumsum(is_event) / (np.arange(1, len(y) + 1) + is_event.sum())
    last = int(f1[:-1].argmax())
    return float(margins[last : last + 2].mean())
