"""c-VEP, decoded bit by bit (Velut et al. 2024).

A classifier learns each frame's bit from the window after it. A trial goes to the code that
correlates best with the bits that it predicts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from neurofm.data.order import permutation
from neurofm.errors import InputError
from neurofm.estimators.base import Decisions, Estimator
from neurofm.models.metadata import ModelMetadata
from neurofm.models.settings import Stopping
from neurofm.signal import Array
from neurofm.signal.tasks import Task
from neurofm.signal.trial_info import (
    LazyTrials,
    Signals,
    TrialInfo,
    TrialOrigins,
    caps_of,
    montages_of,
    with_montage,
)

_MOST_FRAMES = 8192  # that an estimator adapts to


class Frames:
    """The frames of a c-VEP trial whose windows lie wholly within it.

    Attributes:
        codes, bits: (class, frame), of all the frames and of these.
        info: That of the frames, as trials of their own.
    """

    def __init__(self, task: Task, info: TrialInfo, bits: Array) -> None:
        first, last = task.frame_window
        times = np.arange(bits.shape[1]) / task.frame_rate + first - (task.window or (0,))[0]
        starts = np.rint(times * info.sfreq).astype(int)
        length = round((last - first) * info.sfreq)
        inside = (starts >= 0) & (starts + length <= info.n_times)
        self._starts, self.bits = starts[inside], bits[:, inside]
        self.codes = bits
        self._frame_rate, self._sfreq = task.frame_rate, info.sfreq
        self.info = replace(info, n_times=length, classes=("0", "1"))
        if length < 2 or len(np.unique(self.bits)) < 2:
            raise InputError(f"Task {task.name}'s window is too short for frames of both bits.")

    def windows(
        self, X: Signals, trials: Array | None = None, frames: Array | None = None
    ) -> Signals:
        """(window, channel, time): of these trials' frames, or of every trial's every frame."""
        if trials is None or frames is None:
            trials, frames = np.divmod(np.arange(len(X) * len(self._starts)), len(self._starts))
        montages, places = montages_of(X, self.info.montage)
        if len(caps_of(X, self.info.montage)) > 1:
            raise InputError("c-VEP needs one cap. Name the `channels` in the model's recipe.")
        views = sliding_window_view(np.asarray(X), self.info.n_times, axis=2)
        cut = views[trials, :, self._starts[frames]]
        own = isinstance(X, LazyTrials) and X.montages
        return with_montage(cut, montages[places[0]]) if own else cut

    def balanced(self, y: Array, seed: int) -> tuple[Array, Array]:
        """The trial and frame of each window to train on: as many of each bit as the rarer has."""
        bits = self.bits[y].ravel()
        order = permutation(len(bits), seed, "frames")
        kept = np.concatenate(
            [order[bits[order] == bit][: np.bincount(bits).min()] for bit in (0, 1)]
        )
        return np.divmod(np.sort(kept), len(self._starts))

    def decide(self, scores: Array, stopping: Stopping) -> tuple[Array, float]:
        """From one trial's scores (frame, bit): each code's, and the seconds that deciding took.

        A code's score is its correlation with the frames so far, in standard errors.
        """
        guess, counts = expit(scores[:, 1] - scores[:, 0]), np.arange(1, len(scores) + 1)
        guesses, ones = np.cumsum(guess), np.cumsum(self.bits, axis=1)
        together = np.cumsum(self.bits * guess, axis=1) - ones * guesses / counts
        spreads = (np.cumsum(guess**2) - guesses**2 / counts) * (ones - ones**2 / counts)
        evidence = np.sqrt(counts) * together / np.sqrt(np.maximum(spreads, 1e-12))
        second, best = np.sort(evidence, axis=0)[-2:]
        sure = (best - second >= (stopping.margin or np.inf)) & (
            counts >= stopping.earliest * self._frame_rate
        )
        last = sure.argmax() if sure.any() else -1
        return evidence[:, last], float(self._starts[last] + self.info.n_times) / self._sfreq


class CodeEstimator(Estimator):
    """A wrapper that decodes whole codes with any estimator of single frames."""

    def __init__(self, metadata: ModelMetadata, info: TrialInfo, frames: Frames, inner: Estimator):
        super().__init__(metadata, info)
        self.frames, self.inner = frames, inner
        self.codes, self.pipeline = frames.codes, inner.pipeline

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        self.inner._fit(*self._frames_to_train_on(X, y, origins))

    def _tune(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        self.inner._tune(*self._frames_to_train_on(X, y, origins))

    def _adapt(self, X: Signals) -> None:
        stride = 1 + len(X) * self.frames.bits.shape[1] // _MOST_FRAMES
        self.inner._adapt(self.frames.windows(X[::stride]))

    def _decide(self, X: Signals) -> Decisions:
        by_frame = (self.inner.decide(each).scores for each in self._by_trial(X))
        found = [self.frames.decide(scores, self.metadata.model.stopping) for scores in by_frame]
        return Decisions(*map(np.array, zip(*found, strict=True)))

    def _embed(self, X: Signals) -> Array:
        return np.stack([self.inner.embed(each).mean(axis=0) for each in self._by_trial(X)])

    def _arrays(self) -> dict[str, Array]:
        return self.inner._arrays() | {"codes": self.frames.codes}

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        self.inner._restore(arrays)

    def _by_trial(self, X: Signals) -> Iterator[Signals]:
        return (self.frames.windows(X[row : row + 1]) for row in range(len(X)))

    def _frames_to_train_on(
        self, X: Signals, y: Array, origins: TrialOrigins
    ) -> tuple[Signals, Array, TrialOrigins]:
        trials, frames = self.frames.balanced(y, self.info.seed)
        bits = self.frames.bits[y[trials], frames].astype(int)
        return self.frames.windows(X, trials, frames), bits, origins.take(trials)
