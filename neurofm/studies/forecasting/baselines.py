"""Simple forecasters, and the scores of any forecast.

A forecaster maps contexts (series, time) to deciles (series, step, 9). A context that is shorter
than the others has NaN before it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter, lfiltic
from scipy.stats import norm

from neurofm.errors import InputError
from neurofm.signal import Array

LEVELS = np.arange(1, 10) / 10
ORDER, LAGS, _MOST_PAIRS = 32, 64, 20_000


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


def naive(contexts: Array, horizon: int) -> Array:
    """The last value, with no spread."""
    return np.broadcast_to(contexts[:, -1, None, None], (len(contexts), horizon, len(LEVELS)))


def climatology(contexts: Array, horizon: int) -> Array:
    """The context's own deciles, at every step."""
    return np.repeat(deciles(contexts, axis=1)[:, None], horizon, axis=1)


def autoregression(contexts: Array, horizon: int) -> Array:
    """AR(32) with Gaussian errors, fitted to each context alone."""
    return np.stack([_forecast(each[~np.isnan(each)].astype(float), horizon) for each in contexts])


def _forecast(series: Array, horizon: int) -> Array:
    centred, order = series - series.mean(), min(ORDER, len(series) // 4)
    taps, variance = burg(centred, order)
    mean, _ = lfilter([1], taps, np.zeros(horizon), zi=lfiltic([1], taps, centred[::-1]))
    response = lfilter([1], taps, np.eye(1, horizon)[0])
    variance *= (len(series) + order) / (len(series) - order)  # for the taps' own error (Akaike)
    spread = np.sqrt(variance * np.cumsum(response**2))
    return series.mean() + mean[:, None] + spread[:, None] * norm.ppf(LEVELS)


def burg(series: Array, order: int) -> tuple[Array, float]:
    """The whitening filter and its output's variance. Unlike least squares, it is always stable."""
    forward, backward, taps, variance = series[1:], series[:-1], np.ones(1), np.mean(series**2)
    for _ in range(order):
        gain = -2 * (forward @ backward) / (forward @ forward + backward @ backward or 1)
        taps = np.append(taps, 0) + gain * np.append(taps, 0)[::-1]
        forward, backward = (forward + gain * backward)[1:], (backward + gain * forward)[:-1]
        variance *= 1 - gain**2
    return taps, float(variance)


def pooled_ridge(contexts: Array, horizon: int, others: Array) -> Array:
    """One linear map from the last samples to every step, fitted on `others` (series, time).

    Each series is centred and scaled by its context. The deciles are those of the map's own errors.
    """
    from sklearn.linear_model import Ridge

    n_lags = min(LAGS, contexts.shape[1])
    pairs = sliding_window_view(_standard(others, contexts.shape[1])[0], n_lags + horizon, axis=1)
    pairs = pairs[:, :: -max(1, pairs.shape[0] * pairs.shape[1] // _MOST_PAIRS)]
    pairs = pairs.reshape(-1, n_lags + horizon)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) <= n_lags:
        raise InputError(
            "ridge is fitted on other subjects at the same rate, and has too little of them. "
            "Add subjects or --windows."
        )
    past, future = pairs[:, :n_lags], pairs[:, n_lags:]
    ridge = Ridge(alpha=1e-4 * len(pairs)).fit(past, future)
    errors = deciles(future - ridge.predict(past).reshape(future.shape), axis=0)
    series, centre, scale = _standard(contexts, contexts.shape[1])
    median = ridge.predict(np.nan_to_num(series[:, -n_lags:])).reshape(len(series), horizon, 1)
    return centre[..., None] + scale[..., None] * (median + errors)


def _standard(series: Array, context: int) -> tuple[Array, Array, Array]:
    """The series in units of their first `context` samples, with those's means and spreads."""
    centre = np.nanmean(series[:, :context], axis=1, keepdims=True, dtype=float)
    scale = np.nanstd(series[:, :context], axis=1, keepdims=True, dtype=float)
    return (series - centre) / np.where(scale > 0, scale, np.nan), centre, scale


SIMPLE = {"naive": naive, "climatology": climatology, "ar": autoregression}
