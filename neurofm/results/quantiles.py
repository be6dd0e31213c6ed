"""Scores of forecasts, which are given as their nine deciles."""

import numpy as np

from neurofm.signal import Array

LEVELS = np.arange(1, 10) / 10


def deciles(samples: Array, axis: int) -> Array:
    """With the levels last. Of n samples, the k-th stands at k / (n + 1).

    NumPy's default would make the 80% interval of 20 perfect samples cover 72%.
    """
    return np.moveaxis(np.nanquantile(samples, LEVELS, axis, method="weibull"), 0, -1)


def forecast_scores(quantiles: Array, truth: Array) -> dict[str, float]:
    """`quantiles` is `truth`'s shape and then 9. The errors are relative to the sum of |truth|.

    CRPS is twice the mean quantile loss, as in Chronos. For a point forecast, it is the error.
    """
    errors = truth[..., None] - quantiles
    losses = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors)
    size = np.abs(truth).sum() or np.nan
    return {
        "crps": float(losses.mean(axis=-1).sum() / size),
        "median_error": float(np.abs(errors[..., 4]).sum() / size),
        "coverage": float(np.mean((errors[..., 0] >= 0) & (errors[..., -1] <= 0))),
    }
