"""Bringing sessions to a common mean covariance and scale, from their unlabelled trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from einops import rearrange

from neurofm.config.settings import Settings
from neurofm.errors import warn_once
from neurofm.signal import Array
from neurofm.signal.covariance import CovarianceEstimator, blocks, covariances
from neurofm.signal.electrodes import Montage
from neurofm.signal.geometry import chart_at_mean
from neurofm.signal.trial_info import LazyTrials, Signals, caps_of

_MOST_TRIALS = 1024  # that a session's statistics are taken from
_ARTEFACT = 8  # times a channel's usual spread
_NO_MONTAGE = Montage((), ())
_EMPTY = 1e-9  # of the largest variance. An average reference leaves such a direction


Map = Callable[[Array], Array]


class Affine(NamedTuple):
    """Maps (..., channel, time) to the same shape."""

    matrix: Array
    offset: Array

    def __call__(self, X: Array) -> Array:
        return self.matrix.astype(np.float32) @ X + self.offset.astype(np.float32)[:, None]

    def mixing(self) -> Array:
        """The matrix that undoes it, but for the offset."""
        return np.linalg.pinv(self.matrix).astype(np.float32)


class Alignment(Settings):
    """What a model takes from each session.

    Attributes:
        method: Whiten by the session's arithmetic mean covariance (He and Wu 2020), or by its
            Riemannian one (Zanini et al. 2018).
        zscore: Then give each channel zero mean and unit variance over the session.
        covariances: Recentre an SPD network's input on the session's Riemannian mean.
        batch_norm: Take a network's batch-norm statistics from the session that it decodes.
        noise: A decoder that estimates the noise adds the session's trials to its labelled ones.
    """

    method: Literal["euclidean", "riemann"] | None = None
    zscore: bool = False
    covariances: bool = False
    batch_norm: bool = False
    noise: bool = False

    @property
    def maps_signals(self) -> bool:
        return bool(self.method) or self.zscore

    @property
    def adapts(self) -> bool:
        return self != Alignment()

    @property
    def only_adds(self) -> bool:
        """Whether a session only adds to what the training trials gave, and may be unknown."""
        return self == Alignment(noise=True)

    def estimate(self, X: Signals, n_bands: int = 1) -> Affine:
        """The map for trials (trial, channel, time). Each band of a bank is whitened alone."""
        from scipy.linalg import block_diag

        matrix = np.eye(X.shape[1])
        if self.method:
            matrix = block_diag(*map(_whitener, self._means(X, n_bands)))
        if not self.zscore:
            return Affine(matrix, np.zeros(len(matrix)))
        sums = np.zeros((2, len(matrix)))
        for block in blocks(X):
            aligned = matrix @ block if self.method else block
            sums += aligned.sum(axis=(0, 2)), np.einsum("nct,nct->c", aligned, aligned)
        mean, square = sums / (len(X) * X.shape[2])
        gain = _inverse_root(square - mean**2)
        return Affine(gain[:, None] * matrix, -gain * mean)

    def _means(self, X: Signals, n_bands: int) -> list[Array]:
        # Shrinkage would leave a part of a session's own mixing in. A geometric mean of singular
        # covariances needs it, though.
        singular = n_bands > 1 or X.shape[2] < 2 * X.shape[1]
        estimator: CovarianceEstimator = (
            "oas" if self.method == "riemann" and singular else "sample"
        )
        parts = (rearrange(block, "n (b c) t -> b n c t", b=n_bands) for block in blocks(X))
        bands = np.concatenate([covariances(part, estimator) for part in parts], axis=1)
        if self.method == "riemann":
            return [chart_at_mean(band).point for band in bands]
        return list(bands.mean(axis=1))


def load_alignment(spec: Alignment | Mapping[str, Any] | None) -> Alignment:
    return spec if isinstance(spec, Alignment) else Alignment.build(spec or {}, "alignment")


def spread_over(rows: Array) -> Array:
    """As many of a session's rows as its statistics need, from all through it."""
    return rows[:: -(-len(rows) // _MOST_TRIALS) or 1]


def is_clean(X: Signals) -> Array:
    """Which trials hold no large artefact. One electrode's pop would otherwise decide a mean.

    If most do, that is what the session is like, and all count as clean.
    """
    spreads = np.concatenate([block.std(axis=2) for block in blocks(X, None)])
    usual = np.median(spreads, axis=0)
    is_loud = (spreads > _ARTEFACT * np.maximum(usual, np.median(usual))).any(axis=1)
    return ~is_loud if is_loud.mean() <= 0.5 else np.ones(len(X), bool)


class Aligner:
    """The alignment of the session that it was last fitted to.

    Args:
        montage: That of trials which come as an array, and so do not say.
        n_bands: The bands of a filter bank, each of which is whitened alone.

    Attributes:
        maps: That session's map, for each list of channels that it has.
        by_trial: Training trials are each aligned by itself too, as no later session is known.
    """

    def __init__(
        self, settings: Alignment, montage: Montage = _NO_MONTAGE, n_bands: int = 1
    ) -> None:
        self.settings, self.montage, self.n_bands = settings, montage, n_bands
        self.maps: dict[tuple[str, ...], Affine] = {}
        self.by_trial = False

    def fit(self, X: Signals) -> Array:
        """Take a session's statistics from its trials, leaving out those with an artefact.

        Returns:
            The rows that were used. Whatever else a model takes from the session comes from these.
        """
        self.maps, used = {}, []
        for channels, rows in caps_of(X, self.montage).items():
            rows = spread_over(rows)
            trials = np.asarray(X if len(rows) == len(X) else X[rows])
            clean = is_clean(trials)
            used.append(rows[clean])
            if self.settings.maps_signals:
                trials = trials if clean.all() else trials[clean]
                self.maps[channels] = self.settings.estimate(trials, self.n_bands)
        return np.sort(np.concatenate(used))

    def by_session(self, X: Signals, sessions: Array, is_sound: Array | None = None) -> Signals:
        """Training trials, each aligned as its session. The aligner keeps the map of them all.

        For a network that takes any cap it keeps none of several sessions, which would suit nobody.

        Args:
            is_sound: Marks the trials that a session's statistics come from. By default, all.
        """
        if not self.settings.maps_signals or self.by_trial:
            return self(X)
        takes_any_cap = isinstance(X, LazyTrials) and bool(X.montages)
        is_one_session = len(np.unique(sessions)) == 1
        maps, chosen, kept = list[Map](), np.zeros(len(X), int), {}
        for channels, rows in caps_of(X, self.montage).items():
            own = np.unique(sessions[rows])
            for session in own:
                part = rows[sessions[rows] == session]
                sound = part if is_sound is None else part[is_sound[part]]
                self.fit(X[sound if len(sound) else part])
                chosen[part] = len(maps)
                maps.append(cast(Map, self.maps[channels]))
            if channels == self.montage.channels and (is_one_session or not takes_any_cap):
                if len(own) > 1:
                    self.fit(X)
                kept = self.maps
        self.maps = kept
        return _mapped(X, maps, chosen)

    def __call__(self, X: Signals) -> Signals:
        if not self.settings.maps_signals:
            return X
        maps, chosen = list[Map](), np.zeros(len(X), int)
        for channels, rows in caps_of(X, self.montage).items():
            chosen[rows] = len(maps)
            found = self.map_for(channels)
            maps.append(cast(Map, found or self._by_itself))
        return _mapped(X, maps, chosen)

    def map_for(self, channels: tuple[str, ...]) -> Affine | None:
        """The map of these channels, in whichever order it was estimated."""
        for known, (matrix, offset) in self.maps.items():
            if sorted(known) == sorted(channels):
                rows = np.arange(len(offset)).reshape(-1, len(known))
                order = rows[:, [known.index(name) for name in channels]].ravel()
                return Affine(matrix[np.ix_(order, order)], offset[order])
        return None

    def _by_itself(self, X: Array) -> Array:
        warn_once("No session on this cap is known, so each trial is aligned by itself.")
        trials = X.reshape(-1, *X.shape[-2:])
        aligned = [self.settings.estimate(each[None], self.n_bands)(each) for each in trials]
        return np.stack(aligned).reshape(X.shape)


def _mapped(X: Signals, maps: Sequence[Map], chosen: Array) -> Signals:
    if isinstance(X, LazyTrials):
        return replace(X, maps=maps, chosen=chosen)
    out = np.empty(X.shape, np.float32)
    for number, each in enumerate(maps):
        out[chosen == number] = each(X[chosen == number])
    return out


def _whitener(covariance: Array) -> Array:
    values, axes = np.linalg.eigh(covariance)
    return (axes * _inverse_root(values)) @ axes.T


def _inverse_root(variances: Array) -> Array:
    """Zero where there is no signal, which would otherwise be blown up."""
    return np.where(variances > _EMPTY * variances.max(), variances, np.inf) ** -0.5
