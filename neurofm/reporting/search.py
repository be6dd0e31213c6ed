"""The figure of what mattered in a search."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from neurofm.reporting.style import BLUE, ORANGE, panels, styled
from neurofm.results.search import asked_rows, is_range, levels, share_explained, values_and_scores

_LOGARITHMIC = 30  # a range whose ends differ by this factor is drawn on a log scale
_LONGEST_LABEL, _LABELS_IN_A_LINE = 24, 28  # in characters
_MOST_DOTS = 1500


@styled
def search_figure(tried: pd.DataFrame) -> Figure:
    """For one model, each key's values against their scores. The key that matters most is first."""
    values, scores = values_and_scores(asked_rows(tried))
    shares = pd.Series({key: share_explained(values[key], scores) for key in values})
    figure, panes = panels(len(shares), min(3, len(shares)), 2.6)
    for axes, key in zip(panes, shares.sort_values(ascending=False).index, strict=True):
        own = values[key]
        places = _along_a_range(axes, own) if is_range(own) else _side_by_side(axes, own)
        some = slice(None, None, 1 + len(scores) // _MOST_DOTS)
        axes.scatter(places[some], scores[some], s=12, color=BLUE, alpha=0.4, linewidths=0)
        groups = pd.DataFrame({"place": places, "score": scores}).groupby(levels(own))
        means = groups.agg({"place": "median", "score": "mean"}).sort_values("place")
        axes.plot(means["place"], means["score"], "o-", color=ORANGE, markersize=4)
        title = "" if np.isnan(shares[key]) else f"explains {shares[key]:.0%}"
        axes.set(xlabel=key, ylabel="validation score", title=title)
    return figure


def _along_a_range(axes: Any, values: "pd.Series[Any]") -> "pd.Series[float]":
    numbers = values.astype(float)
    if numbers.min() > 0 and numbers.max() > _LOGARITHMIC * numbers.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    return numbers


def _side_by_side(axes: Any, values: "pd.Series[Any]") -> "pd.Series[float]":
    """Numbers go in their order, and other values as they were tried."""
    are_numbers = all(type(each) in (int, float) for each in values)
    names = list(levels(values.sort_values() if are_numbers else values).unique())
    labels = [n if len(n) <= _LONGEST_LABEL else f"{n[: _LONGEST_LABEL - 3]}..." for n in names]
    slanted = {"rotation": 30, "ha": "right"} if len("".join(labels)) > _LABELS_IN_A_LINE else {}
    axes.set_xticks(np.arange(len(names)), labels, **slanted)
    axes.set_xlim(-0.5, len(names) - 0.5)
    return levels(values).map(names.index).astype(float)
