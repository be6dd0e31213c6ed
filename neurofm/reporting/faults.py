"""A recording's faults: where they lie, its spectra, and a filtered trace of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from neurofm.reporting.style import BLUE, GREY, WIDTH, plain_log_axis, styled
from neurofm.signal import Array
from neurofm.signal.quality import Quality, State

_COLOURS = {
    State.SOUND: "#eef3ec",
    State.GAP: "#ffffff",
    State.ODD: "#d5ddd0",
    State.LOUD: "#e6d9a8",
    State.CRACKLING: "#e8a5a5",
    State.HISSING: "#f6cfa4",
    State.FLAT: "#444444",
    State.CLIPPED: "#8e44ad",
    State.POPS: "#c62828",
    State.NOISY: "#d9730d",
    State.MAINS: "#1f5fa8",
    State.UNLIKE_NEIGHBOURS: "#a7d8d2",
    State.BRIDGED: "#8d6e63",
    State.WHITE_NOISE: "#e377c2",
}
_MOST_COLUMNS, _MOST_NAMES, _MOST_LABELS = 600, 64, 8


class Trace(NamedTuple):
    """A few seconds of a faulty channel, and of a good one beside it if there is any."""

    title: str
    times: Array
    channels: dict[str, Array]


@styled
def faults_figure(quality: Quality, hertz: Array, power: Array, traces: Sequence[Trace]) -> Figure:
    """`power` is (channel, hertz). With no rows, only the map is drawn."""
    heights = [max(2, 0.8 + 0.075 * min(len(quality.channels), _MOST_NAMES)), *[1.3] * len(traces)]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=(3, 2))
    _draw_map(figure.add_subplot(grid[0, 0] if len(power) else grid[0, :]), quality)
    if len(power):
        _draw_spectra(figure.add_subplot(grid[0, 1]), quality, hertz, power)
    for row, trace in enumerate(traces, start=1):
        axes = figure.add_subplot(grid[row, :])
        for (name, values), colour in zip(trace.channels.items(), ("#c62828", BLUE), strict=False):
            axes.plot(trace.times, values, color=colour, linewidth=0.6, label=f" {name}")
        axes.set(ylabel="µV", xmargin=0)
        axes.set_title(trace.title, loc="left")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _draw_map(axes: Any, quality: Quality) -> None:
    """A column shows the worst of its ticks, so that no brief fault is lost in a long recording."""
    n_channels = len(quality.channels)
    end = (quality.starts[-1] + quality.length) / quality.sfreq
    n_columns = min(_MOST_COLUMNS, int(quality.starts[-1]) // quality.length + 1)
    columns = (quality.starts + quality.length / 2) / quality.sfreq / end * n_columns
    image = np.zeros((n_columns, n_channels), np.uint8)
    np.maximum.at(image, columns.astype(int), quality.states.T)
    image[~np.isin(np.arange(n_columns), columns.astype(int))] = State.GAP
    colours = ListedColormap([_COLOURS[state] for state in State])
    extent = (0, end, n_channels - 0.5, -0.5)
    look = {"aspect": "auto", "interpolation": "nearest", "vmin": -0.5, "vmax": len(State) - 0.5}
    axes.imshow(image.T, cmap=colours, extent=extent, **look)
    rows = range(0, n_channels, -(-n_channels // _MOST_NAMES))
    axes.set_yticks(rows, [quality.channels[row] for row in rows], size=5.5)
    axes.set_xlabel("seconds")
    shown = [State(state) for state in np.unique(image) if state > State.GAP]
    patches = [Patch(color=_COLOURS[state], label=state.words) for state in shown]
    axes.legend(handles=patches, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, fontsize=7)


def _draw_spectra(axes: Any, quality: Quality, hertz: Array, power: Array) -> None:
    """Faulty channels are named, and all are if they are few."""
    names, faults = quality.channels, quality.verdict.faults
    labelled = names if len(names) <= _MOST_LABELS else list(faults)[:_MOST_LABELS]
    for name, values in zip(names, np.where(power > 0, power, np.nan), strict=True):
        look = {"label": f" {name}", "zorder": 3} if name in labelled else {"color": GREY}
        axes.plot(hertz, values, linewidth=0.9 if name in labelled else 0.3, **look)
    plain_log_axis(axes)
    axes.set(xlabel="Hz", ylabel="µV²/Hz", xmargin=0)
    if labelled:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=6, handlelength=1)
