"""Channels and their edges, on a head. Regions, which have no place on one, form a ring."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from scipy.interpolate import griddata

from neurofm.reporting.style import BLUE, GREY, ORANGE, panels, styled
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage, Position
from neurofm.signal.headmodel import directions

_MOST_EDGES, _FEWEST_TO_FILL = 40, 16


@styled
def head_figure(
    maps: Mapping[str, Array], channels: Sequence[str], places: Mapping[str, Position]
) -> Figure:
    """Each map is (from, to). Its strongest edges are arrows, and a node grows with its sum."""
    on_head = all(name in places for name in channels)
    points = _flattened([places[name] for name in channels]) if on_head else _ring(len(channels))
    figure, panes = panels(len(maps), 2, 4.3, aspect="equal", xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    for axes, (title, matrix) in zip(panes, maps.items(), strict=True):
        axes.set_title(title if matrix.any() else f"{title}: none")
        _outline(axes, on_head)
        sizes = np.abs(matrix) / (np.abs(matrix).max() or 1)
        sums = sizes.sum(axis=0) + sizes.sum(axis=1)
        axes.scatter(*points.T, s=8 + 170 * sums / (sums.max() or 1), color="#cccccc", linewidths=0)
        for name, point in zip(channels, points, strict=True):
            axes.text(*point, name, size=5, ha="center", va="center")
        np.fill_diagonal(sizes, 0)
        strongest = np.unravel_index(np.argsort(-sizes, axis=None)[:_MOST_EDGES], sizes.shape)
        for i, j in ((i, j) for i, j in zip(*strongest, strict=True) if sizes[i, j]):
            colour, width = BLUE if matrix[i, j] > 0 else ORANGE, 0.3 + 1.2 * sizes[i, j]
            shape: Any = {
                "arrowstyle": "->",
                "connectionstyle": "arc3,rad=0.15",
                "mutation_scale": 7,
            }
            axes.add_patch(
                FancyArrowPatch(points[i], points[j], color=colour, lw=width, alpha=0.7, **shape)
            )
    return figure


@styled
def costs_figure(costs: pd.DataFrame, places: Mapping[str, Position], title: str) -> Figure:
    """What hiding each part costs a model: a head map, a spectrum and a time course."""
    figure, (head, spectrum, course) = panels(3, 3, 3.2)
    channels = costs[costs["kind"] == "channel"]
    on_head, most = set(channels["name"]) <= set(places), channels["cost"].abs().max() or 1
    points = _flattened([places[n] for n in channels["name"]]) if on_head else _ring(len(channels))
    _outline(head, on_head)
    dots = head.scatter(*points.T, c=channels["cost"], s=110, cmap="RdBu_r", vmin=-most, vmax=most)
    for name, point in zip(channels["name"], points, strict=True):
        head.text(*point, name, size=4, ha="center", va="center")
    head.set(aspect="equal", xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    label = f"cost in {costs['metric'].iloc[0]}"
    figure.colorbar(dots, ax=head, label=label, location="bottom", shrink=0.8)
    for axes, kind, unit in ((spectrum, "band", "Hz"), (course, "time", "seconds")):
        rows = costs[costs["kind"] == kind]
        axes.stairs(rows["cost"], [*rows["start"], rows["stop"].iloc[-1]], fill=True, color=BLUE)
        axes.set(xlabel=unit, ylabel=label)
    figure.suptitle(title)
    return figure


def draw_head_map(axes: Any, montage: Montage, values: Array, limit: float) -> Any:
    """A value for each channel, from blue at -`limit` to red. A dense cap is filled in between."""
    places = [at for at in montage.positions if at]
    on_head = len(places) == len(values)
    points = _flattened(places) if on_head else _ring(len(values))
    _outline(axes, on_head)
    axes.set(aspect="equal", xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    colours: Any = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    is_dense = len(values) >= _FEWEST_TO_FILL and np.linalg.matrix_rank(points - points[0]) == 2
    if on_head and is_dense and np.isfinite(values).all():
        grid = tuple(np.meshgrid(*[np.linspace(-1.25, 1.25, 60)] * 2))
        filled = griddata(points, values, grid, "cubic")
        axes.scatter(*points.T, s=1, color=GREY, zorder=2)
        return axes.imshow(filled, extent=(-1.25, 1.25) * 2, origin="lower", **colours)
    return axes.scatter(*points.T, c=values, s=70, edgecolors=GREY, linewidths=0.4, **colours)


def _outline(axes: Any, on_head: bool) -> None:
    axes.set_axis_off()
    if on_head:
        axes.add_patch(Circle((0, 0), 1.25, fill=False, color=GREY))
        axes.plot([-0.1, 0, 0.1], [1.245, 1.37, 1.245], color=GREY, linewidth=1)


def _flattened(positions: Sequence[Position]) -> Array:
    """Seen from above, with the angle from the vertex as the radius."""
    x, y, z = directions(tuple(positions)).T
    radius = np.arccos(z) / (np.pi / 2)
    radius *= 1.15 / max(1.15, radius.max())
    return (radius * [np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))]).T


def _ring(count: int) -> Array:
    angles = 2 * np.pi * np.arange(count) / count
    return 1.2 * np.stack([np.sin(angles), np.cos(angles)], axis=1)
