"""What the figures share."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure

from neurofm.files import atomic

P = ParamSpec("P")

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#777777"
KIND_MARKERS = {"classical": "o", "network": "s", "pretrained": "^"}
Colours = Mapping[str, Any]
WIDTH = 8.5
_STYLE: Any = {
    "text.parse_math": False,  # a user's `$` stays a dollar
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "neurofm",
}


def model_colours(names: Iterable[str]) -> Colours:
    """A colour for each model, which it keeps in every figure. Past twenty, they repeat."""
    pairs = matplotlib.colormaps["tab20"](range(20)).tolist()
    return dict(zip(dict.fromkeys(names), cycle(pairs[::2] + pairs[1::2]), strict=False))


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(draw)
    def call(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return call


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """`count` axes, in rows of `columns` that are each `height` inches tall."""
    n_rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, height * n_rows), layout="constrained")
    return figure, [figure.add_subplot(n_rows, columns, n + 1, **options) for n in range(count)]


def save_figure(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context(_STYLE), atomic(path) as draft:
        kind = path.suffix[1:].lower()
        maker = {"Software" if kind == "png" else "Creator": "neurofm"}
        figure.savefig(draft, format=kind, dpi=130, metadata=maker)


def data_uri(figure: Figure) -> str:
    """As SVG, whose text the browser draws in whatever font has its letters."""
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def plain_log_axis(axes: Any) -> None:
    """A logarithmic y axis. Its usual labels are formulas, which figures do not typeset."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
