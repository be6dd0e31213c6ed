"""Figures of forecasts."""

import pandas as pd
from matplotlib.figure import Figure

from neurofm.reporting.style import BLUE, GREY, panels, styled


@styled
def steps_figure(steps: pd.DataFrame) -> Figure:
    figure, panes = panels(3, 3, 3)
    titles = {
        "crps": "CRPS",
        "median_error": "error of the median",
        "coverage": "coverage of the 80% interval",
    }
    for axes, (column, title) in zip(panes, titles.items(), strict=True):
        curves = steps.pivot_table(column, "step", "model", sort=False).sort_index()
        lines = axes.plot(curves.index, curves.to_numpy())
        axes.set(xlabel="samples ahead", title=title)
    panes[-1].axhline(0.8, color=GREY, linestyle="--", linewidth=1)
    figure.legend(lines, curves.columns, loc="outside upper center", ncols=4)
    return figure


@styled
def examples_figure(examples: pd.DataFrame) -> Figure:
    """The truth, the median and the 80% band, with a row for each model."""
    groups = examples.groupby(["model", "example"], sort=False)
    figure, panes = panels(len(groups), examples["example"].nunique(), 1.6)
    for axes, (_, rows) in zip(panes, groups, strict=True):
        axes.plot(rows["time"], rows["truth"], color="black", linewidth=0.7)
        axes.plot(rows["time"], rows["median"], color=BLUE, linewidth=1.2)
        axes.fill_between(
            rows["time"], rows["low"], rows["high"], color=BLUE, alpha=0.2, linewidth=0
        )
        first = rows.iloc[0]
        axes.set_title(f"{first['model']}: {first['subject']}, {first['channel']}", size=7)
        axes.tick_params(labelsize=6)
        axes.locator_params(nbins=4)
    figure.supxlabel("seconds", size=8)
    return figure
