"""Figures that compare models' scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from neurofm.reporting.style import BLUE, GREY, KIND_MARKERS, Colours, add_legend, panels, styled
from neurofm.results.statistics import LEVEL, effect_error, margin
from neurofm.results.summary import Comparison

_MOST_EFFECT = 3


@styled
def scores_figure(comparison: Comparison, colours: Colours) -> Figure:
    """Each subject's score, and the mean with its 95% interval, against chance."""
    scores = comparison.scores
    figure, (axes,) = panels(1, 1, 1 + 0.3 * len(scores))
    rows, spread = np.arange(len(scores)), np.linspace(-0.25, 0.25, scores.shape[1] + 2)[1:-1]
    for row, name in enumerate(scores.index):
        look = {"color": colours[name], "marker": KIND_MARKERS[comparison.kinds[name]]}
        axes.scatter(scores.loc[name], row + spread, s=16, alpha=0.6, linewidths=0, **look)
    if comparison.chance > 0:
        axes.axvline(comparison.chance, color=GREY, linestyle="--", linewidth=1)
    axes.set_xlim(axes.get_xlim())  # a wide interval is not to squeeze the subjects together
    margins = [margin(each.dropna().to_numpy()) for _, each in scores.iterrows()]
    axes.errorbar(scores.mean(axis=1), rows, xerr=margins, fmt="k|", markersize=12, elinewidth=1)
    _name_rows(axes, scores.index)
    axes.set_xlabel(comparison.metric)
    _kind_legend(figure, comparison.kinds)
    return figure


@styled
def paired_figure(comparison: Comparison, pairs: Sequence[tuple[str, str]]) -> Figure:
    figure, panes = panels(len(pairs), *((2, 3.4) if len(pairs) <= 2 else (4, 2.3)), aspect="equal")
    scores = comparison.scores
    for axes, (model, other) in zip(panes, pairs, strict=True):
        both = scores.loc[[model, other]].to_numpy()
        limits = np.nanmin(both) - 0.03, np.nanmax(both) + 0.03
        axes.plot(limits, limits, color=GREY, linewidth=1)
        axes.scatter(both[1], both[0], s=20, color=BLUE)
        axes.set(xlabel=other, ylabel=model, xlim=limits, ylim=limits)
    return figure


@styled
def significance_figure(pairs: pd.DataFrame, names: list[str]) -> Figure:
    """How much better each row's model is than each column's. A star marks significance."""
    effects, ps = (
        pairs[column].unstack().reindex(index=names, columns=names).to_numpy()
        for column in ("effect", "corrected")
    )
    longest = max(map(len, names))
    figure, (axes,) = panels(1, 1, min(8.5, 1.2 + 0.3 * len(names) + 0.05 * longest))
    shown = effects.clip(-_MOST_EFFECT, _MOST_EFFECT)
    image = axes.imshow(
        shown, cmap="RdBu", vmin=-_MOST_EFFECT, vmax=_MOST_EFFECT, interpolation="none"
    )
    axes.scatter(
        *np.nonzero(ps < LEVEL)[::-1],
        marker="*",
        color="white",
        edgecolors="black",
        s=70,
        linewidths=0.5,
    )
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(names)), names)
    figure.colorbar(image, axes.inset_axes((1.04, 0, 0.04, 1)), label="effect size", extend="both")
    return figure


@styled
def forest_figure(effects: pd.DataFrame, reference: str) -> Figure:
    """`effects` has a labelled row for each line, with its `effect`, `n` and `corrected` p."""
    figure, (axes,) = panels(1, 1, 0.9 + 0.25 * len(effects))
    sizes = effects["effect"].clip(-2 * _MOST_EFFECT, 2 * _MOST_EFFECT).to_numpy()
    errors = [1.96 * effect_error(size, n) for size, n in zip(sizes, effects["n"], strict=True)]
    rows, significant = np.arange(len(effects)), effects["corrected"] < LEVEL
    axes.errorbar(sizes, rows, xerr=errors, fmt="none", color=BLUE, linewidth=1)
    axes.scatter(
        sizes, rows, s=28, c=np.where(significant, BLUE, "white"), edgecolors=BLUE, zorder=3
    )
    axes.axvline(0, color=GREY, linewidth=1)
    _name_rows(axes, effects.index)
    axes.set_xlabel(f"effect size against {reference}")
    return figure


@styled
def cost_figure(found: Sequence[Comparison], colours: Colours) -> Figure:
    """Score against the time to fit, and against the channels that a model takes."""
    figure, (by_time, by_channels) = panels(2, 2, 3.6)
    for each in found:
        scores, seconds = each.mean("score"), each.mean("fit_seconds").clip(lower=1e-3)
        measured = each.mean("n_measured" if "n_measured" in each.rows else "n_channels")
        for name, score in scores.items():
            look = {"color": colours[str(name)], "marker": KIND_MARKERS[each.kinds[str(name)]]}
            by_time.scatter(seconds.get(name), score, s=20, **look)
            by_channels.scatter(measured.get(name), score, s=20, **look)
        quickest_yet = seconds <= seconds.cummin()  # no better model is also quicker
        if len(found) > 1:
            continue  # the names would overlap
        for name in scores.index[quickest_yet | (len(scores) <= 6)]:
            by_time.annotate(
                name, (seconds[name], scores[name]), (4, 3), textcoords="offset points", size=7
            )
    by_time.set(xscale="log", xlabel="seconds to fit a fold", ylabel=found[0].metric)
    by_time.xaxis.set_major_formatter("{x:g}")
    by_time.xaxis.set_minor_formatter("")
    by_time.set_xlim(
        10 ** np.floor(np.log10(by_time.get_xlim()[0])),
        10 ** np.ceil(np.log10(2 * by_time.get_xlim()[1])),
    )
    by_channels.set(xlabel="measured channels", xlim=(0, 1.1 * by_channels.get_xlim()[1]))
    _kind_legend(figure, {name: kind for each in found for name, kind in each.kinds.items()})
    return figure


@styled
def ranks_figure(ranks: pd.DataFrame, colours: Colours) -> Figure:
    """`ranks` is (model, protocol)."""
    figure, (axes,) = panels(1, 1, 1.2 + 0.25 * len(ranks))
    ordered = ranks.sort_values(list(ranks.columns))
    axes.set_prop_cycle(color=[colours[name] for name in ordered.index])
    axes.plot(ordered.to_numpy().T, marker="o", markersize=4, linewidth=1)
    axes.set_xticks(range(ranks.shape[1]), [name.replace(", ", "\n") for name in ranks.columns])
    ties = ordered.index.to_series().groupby(ordered.iloc[:, 0]).agg(" = ".join)
    axes.set_yticks(ties.index, [name if len(name) < 50 else f"{name[:47]}..." for name in ties])
    axes.set_ylim(len(ranks) + 0.5, 0.5)
    return figure


@styled
def learning_figure(points: Mapping[int, Comparison], limit: str, colours: Colours) -> Figure:
    """The ten models that are best at the largest size, each with its 95% interval."""
    figure, (axes,) = panels(1, 1, 3.2)
    names, lines = list((last := points[max(points)]).scores.index[:10]), []
    for name in names:
        own = {n: p.scores.loc[name].dropna() for n, p in points.items() if name in p.scores.index}
        means, half = np.array([(x.mean(), margin(x.to_numpy())) for x in own.values()]).T
        lines += axes.plot(list(own), means, marker="o", markersize=4, color=colours[name])
        axes.fill_between(list(own), means - half, means + half, color=colours[name], alpha=0.15)
    axes.set(xlabel=f"{limit} in training", ylabel=last.metric, xticks=list(points))
    add_legend(figure, lines, names)
    return figure


def _name_rows(axes: Any, names: Any) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _kind_legend(figure: Figure, kinds: Mapping[str, str]) -> None:
    shown = {kind: marker for kind, marker in KIND_MARKERS.items() if kind in kinds.values()}
    dots = [Line2D([], [], color=GREY, marker=marker, linestyle="") for marker in shown.values()]
    add_legend(figure, dots, list(shown))
