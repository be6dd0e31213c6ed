"""Figures, as images that a page can hold."""

import base64
import io

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from neurofm.results.summary import Comparison

_BLUE, _GREY = "#1f5fa8", "#777777"


def scores_figure(comparison: Comparison) -> Figure:
    """Each subject's score and the mean, for each model, against chance."""
    scores = comparison.scores
    figure = Figure(figsize=(8, 1.2 + 0.4 * len(scores)), layout="constrained")
    axes = figure.subplots()
    rows = np.arange(len(scores))
    spread = np.linspace(-0.15, 0.15, scores.shape[1] + 2)[1:-1]
    axes.scatter(scores, rows[:, None] + spread, s=22, color=_BLUE, alpha=0.6, label="subject")
    axes.scatter(scores.mean(axis=1), rows, s=260, color="black", marker="|", label="mean")
    axes.axvline(comparison.chance, color=_GREY, linestyle="--", linewidth=1, label="chance")
    axes.set_yticks(rows, scores.index, parse_math=False)
    axes.set(xlabel=comparison.metric, ylim=(len(scores) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def loss_figure(metrics: pd.DataFrame) -> Figure:
    """The training loss as a running mean, and for Neuro-GPT that of guessing the mean token."""
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    window = max(1, len(metrics) // 50)
    smooth = metrics.rolling(window).mean().iloc[:: max(1, window // 10)]
    axes.plot(smooth["step"], smooth["loss"], color=_BLUE, label="model")
    if "mean_token_loss" in smooth:
        axes.plot(smooth["step"], smooth["mean_token_loss"], color=_GREY, label="mean token")
    axes.set(xlabel="step", ylabel="training loss", ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
