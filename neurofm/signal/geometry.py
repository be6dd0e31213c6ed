"""The Riemannian mean of covariances, and their tangent vectors there.

Nearly all of the cost is in the eigendecomposition of each matrix. pyRiemann's gradient descent
takes ten or more of those. Newton's method takes two: its last step is so short that the vectors
follow it linearly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from neurofm.signal import Array

TOLERANCE = 1e-7  # on the gradient's size
_NEAR = 5e-3  # from a gradient of this size, one step leaves about a tenth of its square
_MOST_STEPS = 30
_BLOCK_VALUES = 2**16


class Chart(NamedTuple):
    """Matrices whitened by `point`, as the logs of their eigenvalues and their eigenvectors.

    With a `step`, they were decomposed at a point nearby, which that tangent vector leads from.
    """

    point: Array
    logs: Array
    axes: Array
    step: Array | None = None

    def vectors(self) -> Array:
        """The tangent vectors (matrix, feature), as pyRiemann's `tangent_space` gives them."""
        n_chans = len(self.point)
        places, weights = _triangle(n_chans)
        out = np.empty((len(self.logs), len(places)))
        for part in _parts(np.arange(len(out)), n_chans):
            axes, logs = self.axes[part], self.logs[part]
            logarithms = (axes * logs[:, None]) @ axes.mT
            if self.step is not None:
                logarithms -= _bent(axes.astype(np.float32), _gains(logs), self.step)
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
    """The chart of all the `matrices` at the mean of some `rows`, from a `chart_at` nearby."""
    from pyriemann.geometry.base import expm, sqrtm

    rows = np.arange(len(matrices)) if rows is None else rows
    chart = start or chart_at(rough_mean(matrices[rows]), matrices)
    gradient = _gradient(chart, rows)
    for _ in range(_MOST_STEPS):
        if (size := _size(gradient)) <= tolerance:
            break
        root, step = sqrtm(chart.point), _newton_step(chart, rows, gradient)
        if size <= _NEAR:
            return _after(chart, root @ expm(step / 2), step)
        for length in (1, 0.25):
            moved = chart_at(root @ expm(length * step) @ root, matrices)
            if _size(gradient := _gradient(moved, rows)) < size:
                break
        else:
            break  # rounding is all that is left, as with nearly singular matrices
        chart = moved
    return chart


def _after(chart: Chart, factor: Array, step: Array) -> Chart:
    """The chart after a short `step`, which leads to `factor` times its transpose."""
    from pyriemann.geometry.base import invsqrtm

    point = factor @ factor.T
    turn = invsqrtm(point) @ factor  # a rotation
    return Chart(point, chart.logs, turn @ chart.axes, turn @ step @ turn.T)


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
    """Solve H step = gradient by conjugate gradients."""
    parts = _parts(rows, len(gradient))
    terms = [(chart.axes[part].astype(np.float32), _gains(chart.logs[part])) for part in parts]

    def hessian(direction: Array) -> Array:
        sums = (_bent(axes, gains, direction).sum(axis=0) for axes, gains in terms)
        return sum(sums, np.zeros_like(direction)) / len(rows)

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


def _bent(axes: Array, gains: Array, direction: Array) -> Array:
    """Each matrix's Hessian times a direction, which is how fast its logarithm falls along it.

    float32 is enough: a long step is corrected by the next, and a short one adds little.
    """
    return axes @ (gains * (axes.mT @ direction.astype(np.float32) @ axes)) @ axes.mT


def _gains(logs: Array) -> Array:
    """In a matrix's own eigenvectors, what its Hessian multiplies each entry (i, j) by."""
    single = logs.astype(np.float32)
    half = np.abs(single[:, :, None] - single[:, None]) / 2 + np.float32(1e-6)
    return half / np.tanh(half)


def _size(gradient: Array) -> float:
    """Its norm, per root of the channel count."""
    return float(np.linalg.norm(gradient) / np.sqrt(len(gradient)))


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
