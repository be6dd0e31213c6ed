"""The Riemannian mean of covariances, and their tangent vectors there.

Nearly all of the cost is in the eigendecomposition of each matrix. pyRiemann's gradient descent
takes ten or more of those. Newton's method takes two: its last step is so short that the vectors
follow it linearly.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from neurofm.signal import Array

TOLERANCE = 1e-7  # on the gradient's size
_NEAR = 5e-3  # from a gradient of this size, one step leaves about a tenth of its square
_MOST_STEPS = 30
_BLOCK_VALUES = 2**16
_N_SAMPLED, _SAMPLING_ERROR = 128, 0.03  # so many matrices give a Hessian within about this share
_MOST_LEFT = 1e-4  # of the gradient's size, after a last step by such a sample


class Chart(NamedTuple):
    """Matrices whitened by a point, and decomposed there or very near it.

    Attributes:
        logs, axes: The logs of each matrix's eigenvalues, and its eigenvectors in float32.
        vectors: The tangent vectors (matrix, feature), as pyRiemann's `tangent_space` gives them.
    """

    point: Array
    logs: Array
    axes: Array
    vectors: Array

    def take(self, rows: Array | slice) -> "Chart":
        """The chart of some of the matrices."""
        return Chart(self.point, self.logs[rows], self.axes[rows], self.vectors[rows])


def chart_at(point: Array, matrices: Array) -> Chart:
    whitener, n_chans = inverse_root(point), len(point)
    logs, axes = np.empty(matrices.shape[:2]), np.empty(matrices.shape, np.float32)
    vectors = np.empty((len(matrices), n_chans * (n_chans + 1) // 2))
    for part in _parts(len(matrices), n_chans):
        values, exact_axes = np.linalg.eigh(whitener @ matrices[part] @ whitener)
        logs[part], axes[part] = _logs(values), exact_axes
        vectors[part] = _as_vectors((exact_axes * logs[part, None]) @ exact_axes.mT)
    return Chart(point, logs, axes, vectors)


def chart_at_mean(
    matrices: Array,
    rows: Array | None = None,
    start: Chart | None = None,
    tolerance: float = TOLERANCE,
) -> Chart:
    """The chart of all the `matrices` at the mean of some `rows`, from a `chart_at` nearby."""
    own = slice(None) if rows is None else rows
    chart = start or chart_at(rough_mean(matrices[own]), matrices)
    gradient = _gradient(chart.take(own))
    for _ in range(_MOST_STEPS):
        if (size := _size(gradient)) <= tolerance:
            break
        if size <= _NEAR:
            return _finished(chart, own, gradient, sampled=size < _NEAR / 2)
        # From far off, a sample's error would cost another round of decompositions.
        hessian = _hessian(chart.take(own), sampled=size * _SAMPLING_ERROR < _NEAR)
        root, step = _root(chart.point), hessian.solve(gradient)
        for length in (1, 0.25):
            moved = chart_at(root @ _exp(length * step) @ root, matrices)
            if _size(gradient := _gradient(moved.take(own))) < size:
                break
        else:
            break  # rounding is all that is left, as with nearly singular matrices
        chart = moved
    return chart


def _finished(chart: Chart, rows: Array | slice, gradient: Array, *, sampled: bool) -> Chart:
    """The chart at a mean that is so near that the vectors follow the way there linearly."""
    hessian = _hessian(chart.take(rows), sampled=sampled)
    point, change = _moved(chart.point, hessian.solve(gradient))
    vectors = np.empty_like(chart.vectors)
    for part in _parts(len(vectors), len(point)):
        # The gains act on the change's symmetric part, and the gaps on its rotation.
        logs = chart.logs[part]
        falls = _bent(chart.axes[part], _gains(logs) + _half_gaps(logs), change)
        vectors[part] = chart.vectors[part] - _as_vectors(falls + falls.mT) / 2
    moved = chart._replace(point=point, vectors=vectors)
    if not hessian.is_sampled:
        return moved

    # A sample leaves a trace of the gradient, which moves all the vectors alike.
    if _size(left := _gradient(moved.take(rows))) > _MOST_LEFT:
        return _finished(chart, rows, gradient, sampled=False)
    vectors -= _as_vectors(left[None])
    return moved._replace(point=_moved(point, hessian.solve(left))[0]) if left.any() else moved


def _moved(point: Array, step: Array) -> tuple[Array, Array]:
    """Where a short step leads, and how the whitening changes: by the step and a rotation."""
    factor = _root(point) @ _exp(step / 2)
    moved = factor @ factor.T
    turn = inverse_root(moved) @ factor
    return moved, step + turn - turn.T


def rough_mean(matrices: Array) -> Array:
    """Half-way between the arithmetic and the harmonic mean, which is close, and cheap."""
    arithmetic = matrices.mean(axis=0)
    root, whitener = _root(arithmetic), inverse_root(arithmetic)
    return root @ inverse_root(np.linalg.inv(whitener @ matrices @ whitener).mean(axis=0)) @ root


def squared_distances(point: Array, matrices: Array) -> Array:
    whitener = inverse_root(point)
    return np.sum(_logs(np.linalg.eigvalsh(whitener @ matrices @ whitener)) ** 2, axis=-1)


def inverse_root(matrix: Array) -> Array:
    """The symmetric matrix that whitens a covariance."""
    return _of_eigenvalues(matrix, lambda values: values**-0.5)


def _root(matrix: Array) -> Array:
    return _of_eigenvalues(matrix, np.sqrt)


def _exp(matrix: Array) -> Array:
    return _of_eigenvalues(matrix, np.exp)


def _of_eigenvalues(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """pyRiemann has these too, but takes three seconds to import, with torch and Matplotlib."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * function(values)) @ axes.T


def _gradient(chart: Chart) -> Array:
    """The mean of the matrices' logarithms."""
    n_chans = len(chart.point)
    places, weights = _triangle(n_chans)
    upper = np.zeros((n_chans, n_chans))
    upper.flat[places] = chart.vectors.mean(axis=0) / weights
    return upper + np.triu(upper, 1).T


class _Hessian(NamedTuple):
    """The mean of some matrices' Hessians, as blocks of their eigenvectors and their gains."""

    terms: list[tuple[Array, Array]]
    is_sampled: bool

    def times(self, direction: Array) -> Array:
        sums = (_bent(axes, gains, direction).sum(axis=0) for axes, gains in self.terms)
        return sum(sums, np.zeros_like(direction)) / sum(len(axes) for axes, _ in self.terms)

    def solve(self, gradient: Array) -> Array:
        """Newton's step, by conjugate gradients. It is as exact as the method or the sample is."""
        step, residual, direction = np.zeros_like(gradient), gradient, gradient
        size = np.vdot(gradient, gradient)
        share = _SAMPLING_ERROR if self.is_sampled else np.clip(_size(gradient) / 10, 1e-5, 1e-2)
        enough = size * share**2
        for _ in range(_MOST_STEPS):
            bent = self.times(direction)
            length = size / np.vdot(direction, bent)
            step, residual = step + length * direction, residual - length * bent
            before, size = size, np.vdot(residual, residual)
            if size <= enough:
                break
            direction = residual + size / before * direction
        return (step + step.T) / 2


def _hessian(chart: Chart, *, sampled: bool) -> _Hessian:
    axes, logs = chart.axes, chart.logs
    if is_sampled := sampled and len(logs) >= 2 * _N_SAMPLED:
        # One from each stretch, at random, as classes may take turns.
        places = np.arange(_N_SAMPLED) + np.random.default_rng(0).random(_N_SAMPLED)
        rows = (places * len(logs) / _N_SAMPLED).astype(int)
        axes, logs = axes[rows], logs[rows]
    parts = _parts(len(logs), len(chart.point))
    return _Hessian([(axes[part], _gains(logs[part])) for part in parts], is_sampled)


def _bent(axes: Array, gains: Array, direction: Array) -> Array:
    """Each matrix's Hessian times a direction, which is how fast its logarithm falls along it.

    float32 is enough: a long step is corrected by the next, and a short one adds little.
    """
    return axes @ (gains * (axes.mT @ direction.astype(np.float32) @ axes)) @ axes.mT


def _gains(logs: Array) -> Array:
    """In a matrix's own eigenvectors, what its Hessian multiplies each entry (i, j) by."""
    half = np.abs(_half_gaps(logs)) + np.float32(1e-6)
    return half / np.tanh(half)


def _half_gaps(logs: Array) -> Array:
    halves = logs.astype(np.float32) / 2
    return halves[:, :, None] - halves[:, None]


def _as_vectors(matrices: Array) -> Array:
    """The upper triangles of symmetric matrices, weighted so that lengths are kept."""
    places, weights = _triangle(matrices.shape[1])
    return matrices.reshape(len(matrices), -1).take(places, axis=1) * weights


def _size(gradient: Array) -> float:
    """Its norm, per root of the channel count."""
    return float(np.linalg.norm(gradient) / np.sqrt(len(gradient)))


def _logs(values: Array) -> Array:
    """Rounding can push the least eigenvalues of a nearly singular matrix below zero."""
    return np.log(np.maximum(values, 1e-16 * values[..., -1:]))


def _parts(n_matrices: int, n_chans: int) -> list[slice]:
    size = max(1, _BLOCK_VALUES // n_chans**2)
    return [slice(at, at + size) for at in range(0, n_matrices, size)]


@cache
def _triangle(n_chans: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(n_chans)
    return rows * n_chans + columns, np.where(rows == columns, 1, np.sqrt(2))
