"""Figures of what each model did: its mistakes, search, pretraining, embeddings and forecasts."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from neurofm.reporting.style import BLUE, GREY, Colours, add_legend, panels, styled
from neurofm.results.search import asked_rows
from neurofm.signal import Array

_MOST_LABELLED = 6  # classes, in a confusion matrix
_MOST_POINTS, _MOST_COLOURS = 3000, 20


@styled
def confusion_figure(predictions: pd.DataFrame, names: Sequence[str]) -> Figure:
    """For each model, the share of each true class (a row) that got each prediction."""
    classes = sorted(
        {*predictions["label"], *predictions["prediction"]}, key=lambda name: (len(name), name)
    )
    figure, panes = panels(
        len(names), 4 if len(names) <= 12 else 6, 2.0 if len(names) <= 12 else 1.4
    )
    by_model = predictions.groupby("model")
    for number, (axes, name) in enumerate(zip(panes, names, strict=True)):
        rows = by_model.get_group(name)
        shares = pd.crosstab(rows["label"], rows["prediction"], normalize="index")
        matrix = shares.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
        axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="none")
        axes.set(xticks=[], yticks=[])
        axes.set_title(name.replace(":", ":\n", 1) if len(name) > 20 else name, size=7)
        if len(classes) <= _MOST_LABELLED:
            for (row, column), share in np.ndenumerate(matrix):
                colour = "white" if share > 0.6 else "black"
                axes.text(
                    column, row, f"{share:.0%}", ha="center", va="center", size=6, color=colour
                )
            if not number:
                axes.set_yticks(range(len(classes)), classes, size=7)
    return figure


def order_and_lag(search: pd.DataFrame) -> pd.DataFrame:
    """The rows of a search that has an order and a lag, with those as columns."""
    search = search.drop(asked_rows(search).index)
    known = {text: json.loads(text) for text in search["settings"].unique()}
    short = {
        text: {k.partition(".")[2]: v for k, v in each.items()} for text, each in known.items()
    }
    columns = {
        name: search["settings"].map({text: each.get(name) for text, each in short.items()})
        for name in ("order", "lag")
    }
    return (
        search.assign(**columns)
        .dropna(subset="order")
        .fillna({"lag": 1})
        .astype(dict.fromkeys(columns, int))
    )


@styled
def embedding_maps(search: pd.DataFrame) -> Figure:
    """Over order and lag: the best inner score, averaged over folds, and how often each won."""
    cells = search.groupby(["fold", "seed", "order", "lag"])[["score", "best"]].max()
    means = cells.astype(float).groupby(["order", "lag"]).agg({"score": "mean", "best": "sum"})
    maps = {"score on the inner folds": means["score"], "times chosen": means["best"]}
    maps = {title: values for title, values in maps.items() if values.notna().any()}
    figure, panes = panels(len(maps), 2, 3)
    for axes, (title, values) in zip(panes, maps.items(), strict=True):
        grid = values.unstack()
        least = 0 if title == "times chosen" else None
        image = axes.imshow(grid, "viridis", vmin=least, origin="lower", interpolation="none")
        axes.set_xticks(range(grid.shape[1]), grid.columns)
        axes.set_yticks(range(len(grid)), grid.index)
        axes.set(xlabel="lag", ylabel="order", title=title)
        figure.colorbar(image)
    return figure


@styled
def loss_figure(metrics: pd.DataFrame) -> Figure:
    """The training loss as a running mean, with whatever it is to be judged against."""
    skills = [name for name in metrics.columns if "skill" in name and metrics[name].notna().any()]
    figure, (axes, *rest) = panels(1 + bool(skills), 1 + bool(skills), 2.8)
    window = max(1, len(metrics) // 50)
    smooth = metrics.rolling(window).mean().iloc[window - 1 :: max(1, window // 10)]
    axes.plot(smooth["step"], smooth["loss"], color=BLUE, label="training")
    if "mean_token_loss" in smooth and smooth["mean_token_loss"].notna().any():
        axes.plot(
            smooth["step"], smooth["mean_token_loss"], color=GREY, label="guessing the mean token"
        )
    elif "val_loss" in metrics and len(held := metrics.dropna(subset="val_loss")):
        axes.plot(held["step"], held["val_loss"], "o-", color=GREY, label="held out")
    axes.set(xlabel="step", ylabel="loss")
    axes.legend()
    for axes in rest:
        for name in skills:
            rows = metrics.dropna(subset=name)
            axes.plot(rows["step"], rows[name].clip(lower=-1), "o-", markersize=3, label=name)
        axes.axhline(0, color=GREY, linewidth=1)
        axes.set(xlabel="step", ylabel="skill; 0 is none")
        axes.legend()
    return figure


@styled
def tsne_figure(embeddings: Array, labels: Mapping[str, Sequence[str]]) -> Figure:
    """One t-SNE map, coloured by each kind of label in turn."""
    from sklearn.manifold import TSNE

    rows = np.arange(0, len(embeddings), 1 + len(embeddings) // _MOST_POINTS)
    start = "pca" if embeddings.shape[1] > 1 else "random"
    mapper = TSNE(perplexity=min(30, (len(rows) - 1) / 3), init=start, random_state=0)
    points = mapper.fit_transform(embeddings[rows])
    figure, panes = panels(len(labels), len(labels), 4)
    for axes, (title, names) in zip(panes, labels.items(), strict=True):
        codes, known = pd.factorize(np.asarray(names)[rows], sort=True)
        colours = (
            {"cmap": "tab10", "vmin": 0, "vmax": 10} if len(known) <= 10 else {"cmap": "turbo"}
        )
        dots = axes.scatter(*points.T, c=codes, s=10, **colours)
        axes.set(title=f"by {title}", xticks=[], yticks=[])
        if len(known) <= _MOST_COLOURS:
            axes.legend(dots.legend_elements(num=None)[0], list(known), fontsize=7)
    return figure


@styled
def steps_figure(steps: pd.DataFrame, colours: Colours) -> Figure:
    figure, panes = panels(3, 3, 3)
    titles = {
        "crps": "CRPS",
        "median_error": "error of the median",
        "coverage": "coverage of the 80% interval",
    }
    for axes, (column, title) in zip(panes, titles.items(), strict=True):
        curves = steps.pivot_table(column, "step", "model", sort=False).sort_index()
        axes.set_prop_cycle(color=[colours[name] for name in curves.columns])
        lines = axes.plot(curves.index, curves.to_numpy())
        axes.set(xlabel="samples ahead", title=title)
    panes[-1].axhline(0.8, color=GREY, linestyle="--", linewidth=1)
    add_legend(figure, lines, list(curves.columns))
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
