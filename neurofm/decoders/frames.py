"""c-VEP, decoded bit by bit (Velut et al. 2024).

A classifier learns each frame's bit from the window after it. A trial goes to the code that
correlates best with the bits that it predicts.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from neurofm.data.order import permutation
from neurofm.data.tasks import Task
from neurofm.decoders.config import Stopping
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.context import Context


class Frames:
    """A frame whose window does not lie wholly within the trial is dropped.

    Attributes:
        bits: (class, frame).
        context: That of the frames, as trials of their own.
    """

    def __init__(self, task: Task, context: Context, bits: Array) -> None:
        first, last = task.frame_window
        times = np.arange(bits.shape[1]) / task.frame_rate + first - (task.window or (0,))[0]
        starts = np.rint(times * context.sfreq).astype(int)
        length = round((last - first) * context.sfreq)
        inside = (starts >= 0) & (starts + length <= context.n_times)
        self._starts, self.bits = starts[inside], bits[:, inside]
        self._frame_rate, self._sfreq = task.frame_rate, context.sfreq
        self.context = replace(context, n_times=length, classes=("0", "1"))
        if length < 2 or len(np.unique(self.bits)) < 2:
            raise InputError(f"Task {task.name}'s window is too short for frames of both bits.")

    def windows(self, X: Array, trials: Array | None = None, frames: Array | None = None) -> Array:
        """(window, channel, time): of these trials' frames, or of every trial's every frame."""
        if trials is None or frames is None:
            trials, frames = np.divmod(np.arange(len(X) * len(self._starts)), len(self._starts))
        return sliding_window_view(X, self.context.n_times, axis=2)[trials, :, self._starts[frames]]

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
        return evidence[:, last], float(self._starts[last] + self.context.n_times) / self._sfreq
