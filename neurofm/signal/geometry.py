"""The Riemannian mean of covariances, and their tangent vectors there.

Nearly all of the cost is in the eigendecomposition of each matrix. pyRiemann's gradient descent
takes ten or more of those. Newton's method takes three, and the last also gives the vectors.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from neurofm.signal import Array

TOLERANCE = 1e-7  # on the gradient's norm, per root of the channel count
_MOST_STEPS = 30
_BLOCK_VALUES = 2**16


class Chart(NamedTuple):
    """Matrices whitened by `point`, as the logs of their eigenvalues and their eigenvectors."""

    point: Array
    logs: Array
    axes: Array

    def vectors(self) -> Array:
        """The tangent vectors (matrix, feature), as pyRiemann's `tangent_space` gives them."""
        n_chans = len(self.point)
        places, weights = _triangle(n_chans)
        out = np.empty((len(self.logs), len(places)))
        for part in _parts(np.arange(len(out)), n_chans):
            axes = self.axes[part]
            logarithms = (axes * self.logs[part, None]) @ axes.mT
            out[part] = logarithms.reshape(len(part), -1)[:, places] * weights
        return out


def chart_at(point: Array, matrices: Array) -> Chart:
    from pyriemann.geometry.base import invsqrtm

    whitener = invsqrtm(point)
    values, axes = np.linalg.eigh(whitener @ matrices @ whitener)
    return Chart(point, _logs(values), axes)


def chart_at_mean(
    matrices: Array,
    rows: Array | None = None,
    start: Chart | None = None,
    tolerance: float = TOLERANCE,
) -> Chart:
    """The chart of all the `matrices` at the mean of some `rows`, found from a chart nearby."""
    from pyriemann.geometry.base import expm, sqrtm

    rows = np.arange(len(matrices)) if rows is None else rows
    chart = start or chart_at(rough_mean(matrices[rows]), matrices)
    gradient = _gradient(chart, rows)
    for _ in range(_MOST_STEPS):
        if (size := np.linalg.norm(gradient)) <= tolerance * np.sqrt(len(gradient)):
            break
        root, step = sqrtm(chart.point), _newton_step(chart, rows, gradient)
        for length in (1, 0.25):
            moved = chart_at(root @ expm(length * step) @ root, matrices)
            if np.linalg.norm(gradient := _gradient(moved, rows)) < size:
                break
        else:
            break  # rounding is all that is left, as with nearly singular matrices
        chart = moved
    return chart


def rough_mean(matrices: Array) -> Array:
    """Half-way between the arithmetic and the harmonic mean, which is close, and cheap."""
    from pyriemann.geometry.base import invsqrtm, sqrtm

    arithmetic = matrices.mean(axis=0)
    root, whitener = sqrtm(arithmetic), invsqrtm(arithmetic)
    return root @ invsqrtm(np.linalg.inv(whitener @ matrices @ whitener).mean(axis=0)) @ root


def squared_distances(point: Array, matrices: Array) -> Array:
    from pyriemann.geometry.base import invsqrtm

    whitener = invsqrtm(point)
    return np.sum(_logs(np.linalg.eigvalsh(whitener @ matrices @ whitener)) ** 2, axis=-1)


def _gradient(chart: Chart, rows: Array) -> Array:
    """The mean of the matrices' logarithms."""
    total = np.zeros_like(chart.point)
    for part in _parts(rows, len(total)):
        axes = chart.axes[part]
        total += ((axes * chart.logs[part, None]) @ axes.mT).sum(axis=0)
    return total / len(rows)


def _newton_step(chart: Chart, rows: Array, gradient: Array) -> Array:
    """Solve H step = gradient by conjugate gradients, in float32, as the next step corrects it.

    In a matrix's own eigenvectors its Hessian scales entry (i, j) by x / tanh(x), where x is half
    the difference of the logs i and j.
    """
    terms = []
    for part in _parts(rows, len(gradient)):
        logs = chart.logs[part].astype(np.float32)
        half = np.abs(logs[:, :, None] - logs[:, None]) / 2 + np.float32(1e-6)
        terms.append((chart.axes[part].astype(np.float32), half / np.tanh(half)))

    def hessian(direction: Array) -> Array:
        single = direction.astype(np.float32)
        parts = ((u @ (gains * (u.mT @ single @ u)) @ u.mT).sum(axis=0) for u, gains in terms)
        return sum(parts, np.zeros_like(direction)) / len(rows)

    step, residual, direction = np.zeros_like(gradient), gradient, gradient
    size = first = np.vdot(gradient, gradient)
    enough = first * np.clip(first / len(gradient) / 100, 1e-10, 1e-4)
    for _ in range(_MOST_STEPS):
        bent = hessian(direction)
        length = size / np.vdot(direction, bent)
        step, residual = step + length * direction, residual - length * bent
        before, size = size, np.vdot(residual, residual)
        if size <= enough:
            break
        direction = residual + size / before * direction
    return (step + step.T) / 2


def _logs(values: Array) -> Array:
    """Rounding can push the least eigenvalues of a nearly singular matrix below zero."""
    return np.log(np.maximum(values, 1e-16 * values[..., -1:]))


def _parts(rows: Array, n_chans: int) -> list[Array]:
    size = max(1, _BLOCK_VALUES // n_chans**2)
    return [rows[at : at + size] for at in range(0, len(rows), size)]


@cache
def _triangle(n_chans: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(n_chans)
    return rows * n_chans + columns, np.where(rows == columns, 1, np.sqrt(2))
