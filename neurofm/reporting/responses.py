"""A session's response to a task: what a researcher looks at first, for each class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from neurofm.reporting.headmap import draw_head_map
from neurofm.reporting.style import GREY, WIDTH, model_colours, plain_log_axis, styled
from neurofm.results.responses import Averages, Response
from neurofm.signal import Array

_MOST_CLASSES = 6
_PEAK_SECONDS = 0.025  # on each side of a peak, for its map


@styled
def response_figure(
    response: Response, classes: Sequence[str], row: int, *, is_evoked: bool
) -> Figure:
    """Lines for the channel in one `row`, and a head map for each class."""
    assert response.averages is not None
    averages, channel = response.averages, response.montage.channels[row]
    shown = np.unique(response.y)[:_MOST_CLASSES]
    figure = Figure(figsize=(WIDTH, 3.7), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(3, 2))
    lines, heads = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    evoked, spectra, course = lines.subplots(1, 3)
    colours, times, change = model_colours(classes), averages.times, _change_of_power(averages)
    for y in shown:
        colour, mean, error = colours[classes[y]], averages.evoked[y, row], averages.error[y, row]
        label = f" {classes[y]} ({np.sum(response.y == y)})"
        evoked.plot(times, mean, color=colour, linewidth=1, label=label)
        evoked.fill_between(times, mean - error, mean + error, color=colour, alpha=0.25, lw=0)
        spectra.plot(averages.hertz, averages.spectra[y, row], color=colour, linewidth=1)
        course.plot(times, change[y, row], color=colour, linewidth=1)
    evoked.set(title=f"evoked at {channel}, ± standard error", xlabel="seconds", ylabel="µV")
    spectra.set(title=f"spectrum at {channel}", xlabel="Hz", ylabel="µV²/Hz")
    course.set(title=f"band power at {channel}", xlabel="seconds", ylabel="change, dB")
    plain_log_axis(spectra)
    for axes in (evoked, course):
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.margins(x=0)
    lines.legend(loc="outside upper center", ncols=len(shown))
    maps, unit = _evoked_maps(averages, shown, row) if is_evoked else _power_maps(averages, shown)
    _draw_maps(heads, response, [classes[y] for y in shown], maps, unit)
    return figure


def _change_of_power(averages: Averages) -> Array:
    """In dB from the mean over the classes, before the event if the trials reach back so far."""
    before = averages.times < 0
    early = averages.power[..., before if before.any() else slice(None)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(averages.power / np.nanmean(early, axis=(0, 2))[:, None])


def _evoked_maps(averages: Averages, shown: Array, row: int) -> tuple[Array, str]:
    """Where in time the classes differ most."""
    apart = np.nan_to_num(np.ptp(averages.evoked[shown, row], axis=0)) * (averages.times >= 0)
    peak = averages.times[apart.argmax()]
    near = np.abs(averages.times - peak) <= _PEAK_SECONDS
    return averages.evoked[shown][..., near].mean(axis=2), f"µV at {peak:.2f} s"


def _power_maps(averages: Averages, shown: Array) -> tuple[Array, str]:
    after = averages.times >= min(0, averages.times[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = 10 * np.log10(averages.power[shown][..., after].mean(axis=2))
        if len(shown) == 1:
            return levels - levels.mean(), "band power,\ndB from the cap's"
        return levels - levels.mean(axis=0), "band power,\ndB from the classes'"


def _draw_maps(heads: Any, response: Response, names: list[str], maps: Array, unit: str) -> None:
    limit = np.abs(maps[np.isfinite(maps)]).max(initial=0) or 1
    panes = heads.subplots(1, _MOST_CLASSES)
    for axes in panes[len(names) :]:
        axes.set_axis_off()
    for axes, name, values in zip(panes, names, maps, strict=False):
        drawn = draw_head_map(axes, response.montage, values, limit)
        axes.set_title(name)
    heads.colorbar(drawn, ax=panes[len(names) - 1], label=unit, shrink=0.8)
