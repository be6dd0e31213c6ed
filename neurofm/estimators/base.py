"""The interface that every model has, once its trials have been through its recipe."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np

from neurofm.baselines.calibration import event_threshold
from neurofm.baselines.pipeline import Pipeline, within
from neurofm.baselines.sharing import Pool
from neurofm.errors import InputError
from neurofm.models.metadata import ModelMetadata
from neurofm.models.settings import ClassicalConfig
from neurofm.preprocessing.alignment import Affine, Aligner
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage
from neurofm.signal.trial_info import Signals, TrialInfo, TrialOrigins, with_montage

_BESIDE = ("alignment", "before", "whitener", "codes", "target")
_RARE = 0.25  # of the windows, at most


class Decisions(NamedTuple):
    """Scores (trial, class), whose softmax is the probabilities, and the signal that each took.

    In a regression, the one column of scores is the prediction.
    """

    scores: Array
    seconds: Array


class Estimator(ABC):
    """A model of trials (trial, channel, time). Labels are positions in the task's classes.

    This class aligns each session, and a subclass learns from the aligned trials. Until `adapt` is
    called, a trial's scores depend on nothing but it and the training trials.

    Attributes:
        input: What it takes.
        aligner: Holds the alignment of the session to decode.
        saved: For `zero-shot`, the arrays that it takes in place of being fitted.
        pipeline: The classical steps whose settings a nested search chooses, if it has any.
        codes: For c-VEP, each class's bits as (class, frame).
        threshold: For rare events, what is added to each class's score.
    """

    def __init__(self, metadata: ModelMetadata, info: TrialInfo) -> None:
        self.metadata, self.info = metadata, info
        self.input = metadata.input
        self.aligner = Aligner(self.input.alignment, info.montage, info.n_bands)
        self.saved: Mapping[str, Array] | None = None
        self.pipeline: Pipeline | None = None
        self.codes: Array | None = None
        self.threshold: Array | None = None

    def fit(self, X: Signals, y: Array, origins: TrialOrigins | None = None) -> Self:
        origins = origins or TrialOrigins.unknown(len(y))
        if self.saved is not None:
            self.restore(self.saved)
        else:
            self._fit(aligned := self.aligner.by_session(X, origins.session), y, origins)
            self.threshold = self._threshold(aligned, y, origins)
        return self

    def tuned(self, X: Signals, y: Array, origins: TrialOrigins) -> Self:
        """A copy of a network that has gone on training on one subject's calibration trials."""
        twin = copy.deepcopy(self)
        twin._tune(twin.aligner.by_session(X, origins.session), y, origins)
        return twin

    def adapt(self, X: Signals) -> Self:
        """Take the statistics of the session to decode from its unlabelled trials."""
        if (alignment := self.input.alignment).adapts:
            used = self.aligner.fit(X)
            if alignment.batch_norm or alignment.covariances or alignment.noise:
                self._adapt(self.aligned(X[used]))
        return self

    def decide(self, X: Signals) -> Decisions:
        decisions = self._decide(self.aligned(X))
        if not np.isfinite(decisions.scores).all():
            raise InputError(
                f"{self.metadata.model.name}'s output is not finite. Check its settings."
            )
        if self.threshold is None:
            return decisions
        return decisions._replace(scores=decisions.scores + self.threshold)

    def embed(self, X: Signals) -> Array:
        """The vector that the last layer or step sees, for each trial."""
        if not np.isfinite(vectors := self._embed(self.aligned(X))).all():
            raise InputError(f"{self.metadata.model.name}'s embeddings are not finite.")
        return vectors

    def aligned(self, X: Signals) -> Signals:
        return self.aligner(X)

    def arrays(self) -> dict[str, Array]:
        """All that was fitted, by name."""
        found = self.aligner.map_for(self.info.channels)
        maps = found._asdict() if found else {}
        arrays = self._arrays() | {f"alignment.{name}": each for name, each in maps.items()}
        return arrays if self.threshold is None else arrays | {"threshold": self.threshold}

    def side_arrays(self) -> dict[str, Array]:
        """All that was fitted before a network's training began."""
        return {n: each for n, each in self.arrays().items() if n.partition(".")[0] in _BESIDE}

    def on_cap(self, X: Array, montage: Montage) -> Signals:
        """Trials of one recording, as this estimator takes them."""
        return with_montage(X, montage) if self.metadata.model.takes_positions else X

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take back what `arrays` gave."""
        self._restore(arrays)
        self.threshold = arrays.get("threshold")
        if self.input.alignment.maps_signals and (own := within(arrays, "alignment")):
            self.aligner.maps = {self.info.channels: Affine(**own)}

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

    def _threshold(self, X: Signals, y: Array, origins: TrialOrigins) -> Array | None:
        """Under equal priors, rare events would drown in false alarms. So they get a threshold.

        It comes from held-out subjects, or a pipeline's inner folds, or else the training trials.
        """
        background = self.metadata.background
        if background is None or np.mean(y != background) > _RARE:
            return None
        rows = np.flatnonzero(origins.held_out)
        if len(np.unique(y[rows] == background)) == 2:
            scores = self._decide(X[rows]).scores
        else:
            rows, inner = origins.training, self.pipeline.held_out if self.pipeline else None
            scores = self._decide(X[rows]).scores if inner is None else inner
        return event_threshold(scores, y[rows], background) * np.eye(scores.shape[1])[background]

    def _at_the_end(self, scores: Array) -> Decisions:
        return Decisions(scores, np.full(len(scores), self.info.n_times / self.info.sfreq))


def without_held_out(
    X: Signals, y: Array, origins: TrialOrigins
) -> tuple[Signals, Array, TrialOrigins]:
    """The trials to train on. They are copied only if some are held out."""
    if not origins.held_out.any():
        return X, y, origins
    rows = origins.training
    return X[rows], y[rows], origins.take(rows)


class ClassicalEstimator(Estimator):
    """A chain of classical steps.

    Attributes:
        pool: Holds the trials that it will be fitted to, if other folds have most of them too.
    """

    pipeline: Pipeline

    def __init__(self, metadata: ModelMetadata, info: TrialInfo) -> None:
        super().__init__(metadata, info)
        config = cast(ClassicalConfig, metadata.model)
        self.pipeline = Pipeline(config.pipeline, info, equal_priors=config.equal_priors)
        self.pool: Pool | None = None

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        is_as_pooled = not (self.input.alignment.maps_signals or origins.held_out.any())
        self.pipeline.fit(*without_held_out(X, y, origins), self.pool if is_as_pooled else None)

    def _adapt(self, X: Signals) -> None:
        if self.input.alignment.noise:
            self.pipeline.adapt(X)

    def _decide(self, X: Signals) -> Decisions:
        return self._at_the_end(self.pipeline.scores(X))

    def _embed(self, X: Signals) -> Array:
        return self.pipeline.embed(X)

    def _arrays(self) -> dict[str, Array]:
        return self.pipeline.arrays()

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        self.pipeline.restore(arrays)
