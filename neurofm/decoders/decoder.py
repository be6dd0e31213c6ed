"""A model that classifies trials which have been through its recipe.

It aligns each session, for c-VEP cuts the trials into frames, and gives them to its core: a
classical pipeline or a network.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from neurofm.baselines.pipeline import Pipeline, within
from neurofm.decoders.card import Card
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import ClassicalConfig, NetworkConfig
from neurofm.decoders.frames import Frames
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.alignment import Affine
from neurofm.signal.context import Context, Origins

_MOST_STREAMED = 512  # trials that a session's statistics are taken from, if they must be read
_MOST_FRAMES = 8192  # and frames that a core adapts to


class Core(Protocol):
    """`chosen` and `search` tell what a nested search found."""

    @property
    def search(self) -> list[tuple[dict[str, Any], float]]: ...
    @property
    def chosen(self) -> dict[str, Any]: ...
    def fit(self, X: Any, y: Array, origins: Origins) -> object: ...
    def tune(self, X: Any, y: Array, origins: Origins) -> object: ...
    def adapt(self, X: Any) -> None: ...
    def scores(self, X: Any) -> Array: ...
    def embed(self, X: Any) -> Array: ...
    def arrays(self) -> dict[str, Array]: ...
    def side_arrays(self) -> dict[str, Array]: ...
    def restore(self, arrays: Mapping[str, Array]) -> None: ...


class Decisions(NamedTuple):
    """Scores (trial, class), whose softmax is the probabilities, and the signal that each took."""

    scores: Array
    seconds: Array


class Decoder:
    """Trials are (trial, channel, time), and labels are positions in the task's classes.

    Until `adapt` is called, a trial's scores depend on nothing but it and the training trials.

    Args:
        bits: The c-VEP codes as (class, frame), if the classes are those.
        network: Makes the core of a model that is one.
    """

    def __init__(
        self,
        card: Card,
        context: Context,
        bits: Array | None,
        network: Callable[[NetworkConfig, Context], Core],
    ) -> None:
        assert card.head is not None
        self.card, self.context, self.bits = card, context, bits
        self.frames = None if bits is None else Frames(card.head.task, context, bits)
        inner, config = self.frames.context if self.frames else context, card.model
        self.core: Core = (
            Pipeline(config.pipeline, inner)
            if isinstance(config, ClassicalConfig)
            else network(config, inner)
        )
        self.map: Affine | None = None

    def fit(self, X: Any, y: Array, origins: Origins | None = None) -> Self:
        self.core.fit(*self._training_input(X, y, origins or Origins.unknown(len(y))))
        return self

    def tuned(self, X: Any, y: Array, origins: Origins) -> Self:
        """A copy of a network that has gone on training on one subject's calibration trials."""
        twin = copy.deepcopy(self)
        twin.core.tune(*twin._training_input(X, y, origins))
        return twin

    def adapt(self, X: Any) -> Self:
        """Take the statistics of the session to decode from its unlabelled trials."""
        if self.card.model.alignment.adapts:
            self.map = self._estimate(X)
            X = self.aligned(X)
            if self.frames:
                X = self.frames.windows(
                    X[:: 1 + len(X) * self.frames.bits.shape[1] // _MOST_FRAMES]
                )
            self.core.adapt(X)
        return self

    def decide(self, X: Any) -> Decisions:
        X = self.aligned(X)
        if self.frames is None:
            seconds = np.full(len(X), self.context.n_times / self.context.sfreq)
            return Decisions(self._finite(self.core.scores(X)), seconds)
        by_frame = (self._finite(self.core.scores(self.frames.windows(x[None]))) for x in X)
        found = [self.frames.decide(scores, self.card.model.stopping) for scores in by_frame]
        return Decisions(*map(np.array, zip(*found, strict=True)))

    def embed(self, X: Any) -> Array:
        """What the classifier at the end sees; for c-VEP, the mean over a trial's frames."""
        X = self.aligned(X)
        if self.frames is None:
            return self.core.embed(X)
        return np.stack([self.core.embed(self.frames.windows(x[None])).mean(axis=0) for x in X])

    def aligned(self, X: Any) -> Any:
        return _mapped(X, [self.map], np.zeros(len(X), int)) if self.map else X

    def arrays(self) -> dict[str, Array]:
        return self.core.arrays() | self.side_arrays()

    def side_arrays(self) -> dict[str, Array]:
        """All but a network's own weights."""
        own = {
            f"alignment.{k}": each for k, each in (self.map._asdict() if self.map else {}).items()
        }
        return self.core.side_arrays() | own | ({} if self.bits is None else {"codes": self.bits})

    def _training_input(self, X: Any, y: Array, origins: Origins) -> tuple[Any, Array, Origins]:
        """Each session gets its own map. Until it adapts, the decoder keeps that of them all."""
        if pooled := self._estimate(X):
            self.map, sessions = pooled, range(origins.session.max() + 1)
            each = (self._estimate(X[origins.session == n]) or pooled for n in sessions)
            X = _mapped(X, list(each) if len(sessions) > 1 else [pooled], origins.session)
        if self.frames is None:
            return X, y, origins
        trials, frames = self.frames.balanced(y, self.context.seed)
        bits = self.frames.bits[y[trials], frames].astype(int)
        return self.frames.windows(X, trials, frames), bits, origins.take(trials)

    def _estimate(self, X: Any) -> Affine | None:
        alignment = self.card.model.alignment
        if not alignment.maps_signals:
            return None
        if not isinstance(X, np.ndarray):
            X = np.asarray(X[:: 1 + len(X) // _MOST_STREAMED])
        return alignment.estimate(X, self.context.n_bands)

    def _finite(self, scores: Array) -> Array:
        if not np.isfinite(scores).all():
            raise InputError(f"{self.card.model.name}'s output is not finite. Check its settings.")
        return scores


def _mapped(X: Any, maps: list[Affine], chosen: Array) -> Any:
    if not isinstance(X, np.ndarray):
        return X.mapped(maps, chosen)
    out = np.empty(X.shape, np.float32)
    for number, affine in enumerate(maps):
        out[chosen == number] = affine(X[chosen == number])
    return out


def load_decoder(checkpoint: Checkpoint) -> Decoder:
    card, arrays = checkpoint.card, checkpoint.arrays()
    if card.head is None:
        raise InputError(f"{checkpoint.source} is only pretrained. Run finetune on it first.")
    decoder = Decoder(card, card.context(), arrays.get("codes"), untrained_network)
    try:
        decoder.core.restore(arrays)
        if card.model.alignment.maps_signals:
            decoder.map = Affine(**within(arrays, "alignment"))
    except (KeyError, TypeError) as error:
        raise checkpoint.damaged(f"it does not fit its config.json ({error})") from None
    return decoder


def untrained_network(config: NetworkConfig, context: Context) -> Core:
    from neurofm.decoders.network import NetworkCore  # a classical model needs no torch

    return NetworkCore(config, context)
