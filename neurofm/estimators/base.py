"""The interface that every model has, once its trials have been through its recipe."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from neurofm.baselines.pipeline import Pipeline, within
from neurofm.checkpoints.config import ClassicalConfig
from neurofm.checkpoints.metadata import ModelMetadata
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.alignment import Affine
from neurofm.signal.trial_info import LazyTrials, Signals, TrialInfo, TrialOrigins

_MOST_LAZY = 512  # trials that a session's statistics are taken from, if they must be read


class Decisions(NamedTuple):
    """Scores (trial, class), whose softmax is the probabilities, and the signal that each took."""

    scores: Array
    seconds: Array


class Estimator(ABC):
    """A model of trials (trial, channel, time). Labels are positions in the task's classes.

    This class aligns each session, and a subclass learns from the aligned trials. Until `adapt` is
    called, a trial's scores depend on nothing but it and the training trials.

    Attributes:
        map: The alignment of the session to decode.
        pipeline: The classical steps whose settings a nested search chooses, if it has any.
        codes: For c-VEP, each class's bits as (class, frame).
    """

    def __init__(self, metadata: ModelMetadata, info: TrialInfo) -> None:
        self.metadata, self.info = metadata, info
        self.map: Affine | None = None
        self.pipeline: Pipeline | None = None
        self.codes: Array | None = None

    def fit(self, X: Signals, y: Array, origins: TrialOrigins | None = None) -> Self:
        origins = origins or TrialOrigins.unknown(len(y))
        self._fit(self._aligned_by_session(X, origins), y, origins)
        return self

    def tuned(self, X: Signals, y: Array, origins: TrialOrigins) -> Self:
        """A copy of a network that has gone on training on one subject's calibration trials."""
        twin = copy.deepcopy(self)
        twin._tune(twin._aligned_by_session(X, origins), y, origins)
        return twin

    def adapt(self, X: Signals) -> Self:
        """Take the statistics of the session to decode from its unlabelled trials."""
        if self.metadata.model.alignment.adapts:
            self.map = self._estimate(X)
            self._adapt(self.aligned(X))
        return self

    def decide(self, X: Signals) -> Decisions:
        decisions = self._decide(self.aligned(X))
        if not np.isfinite(decisions.scores).all():
            raise InputError(
                f"{self.metadata.model.name}'s output is not finite. Check its settings."
            )
        return decisions

    def embed(self, X: Signals) -> Array:
        """The vector that the last layer or step sees, for each trial."""
        return self._embed(self.aligned(X))

    def aligned(self, X: Signals) -> Signals:
        return _mapped(X, [self.map], np.zeros(len(X), int)) if self.map else X

    def arrays(self) -> dict[str, Array]:
        """All that was fitted, by name."""
        maps = self.map._asdict() if self.map else {}
        return self._arrays() | {f"alignment.{name}": each for name, each in maps.items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take back what `arrays` gave."""
        self._restore(arrays)
        if self.metadata.model.alignment.maps_signals:
            self.map = Affine(**within(arrays, "alignment"))

    @property
    def search(self) -> list[tuple[dict[str, Any], float]]:
        """Each choice of settings that a nested search tried, with its score."""
        return self.pipeline.search if self.pipeline else []

    @property
    def chosen(self) -> dict[str, Any]:
        return self.pipeline.chosen if self.pipeline else {}

    @abstractmethod
    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None: ...
    @abstractmethod
    def _decide(self, X: Signals) -> Decisions: ...
    @abstractmethod
    def _embed(self, X: Signals) -> Array: ...
    @abstractmethod
    def _arrays(self) -> dict[str, Array]: ...
    @abstractmethod
    def _restore(self, arrays: Mapping[str, Array]) -> None: ...

    def _tune(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        raise NotImplementedError("It is fitted to its calibration trials with the rest.")

    def _adapt(self, X: Signals) -> None:  # noqa: B027
        """Take from a session whatever else than its alignment the model needs."""

    def _at_the_end(self, scores: Array) -> Decisions:
        return Decisions(scores, np.full(len(scores), self.info.n_times / self.info.sfreq))

    def _aligned_by_session(self, X: Signals, origins: TrialOrigins) -> Signals:
        """Each session gets its own map. Until it adapts, the estimator keeps that of them all."""
        if not (pooled := self._estimate(X)):
            return X
        self.map, sessions = pooled, range(origins.session.max() + 1)
        each = (self._estimate(X[origins.session == n]) or pooled for n in sessions)
        return _mapped(X, list(each) if len(sessions) > 1 else [pooled], origins.session)

    def _estimate(self, X: Signals) -> Affine | None:
        alignment = self.metadata.model.alignment
        if not alignment.maps_signals:
            return None
        if isinstance(X, LazyTrials):
            X = np.asarray(X[:: 1 + len(X) // _MOST_LAZY])
        return alignment.estimate(X, self.info.n_bands)


def _mapped(X: Signals, maps: list[Affine], chosen: Array) -> Signals:
    if isinstance(X, LazyTrials):
        return replace(X, maps=[each.__call__ for each in maps], chosen=chosen)
    out = np.empty(X.shape, np.float32)
    for number, affine in enumerate(maps):
        out[chosen == number] = affine(X[chosen == number])
    return out


class ClassicalEstimator(Estimator):
    """A chain of classical steps."""

    pipeline: Pipeline

    def __init__(self, metadata: ModelMetadata, info: TrialInfo) -> None:
        super().__init__(metadata, info)
        self.pipeline = Pipeline(cast(ClassicalConfig, metadata.model).pipeline, info)

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        self.pipeline.fit(X, y, origins)

    def _decide(self, X: Signals) -> Decisions:
        return self._at_the_end(self.pipeline.scores(X))

    def _embed(self, X: Signals) -> Array:
        return self.pipeline.embed(X)

    def _arrays(self) -> dict[str, Array]:
        return self.pipeline.arrays()

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        self.pipeline.restore(arrays)
