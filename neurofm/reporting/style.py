"""What the figures share."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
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
WIDTH, _COLUMN_WIDTH = 8.5, 3.4  # inches, on a page and in a paper's column
_COLUMN_HEIGHT = 0.7  # as a share of a panel's height on a page
_STYLE: Any = {
    "text.parse_math": False,  # a user's `$` stays a dollar
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "neurofm",
    "pdf.fonttype": 42,  # TrueType. Publishers refuse Matplotlib's default
}
_COLUMN_STYLE: Any = {"font.size": 7, "axes.titlesize": 7, "legend.columnspacing": 1}
_is_in_column = ContextVar("is_in_column", default=False)


@contextmanager
def in_one_column() -> Iterator[None]:
    """Figures that are drawn meanwhile fit one column of a paper, with text of the right size."""
    token = _is_in_column.set(True)
    try:
        yield
    finally:
        _is_in_column.reset(token)


def _style() -> Any:
    return _STYLE | _COLUMN_STYLE if _is_in_column.get() else _STYLE


def model_colours(names: Iterable[str]) -> Colours:
    """A colour for each model, which it keeps in every figure. Past twenty, they repeat."""
    pairs = matplotlib.colormaps["tab20"](range(20)).tolist()
    return dict(zip(dict.fromkeys(names), cycle(pairs[::2] + pairs[1::2]), strict=False))


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(draw)
    def call(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_style()):
            return draw(*args, **kwargs)

    return call


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """`count` axes, in rows of `columns` that are each `height` inches tall."""
    width = WIDTH
    if _is_in_column.get():
        width, height = _COLUMN_WIDTH, _COLUMN_HEIGHT * height
        columns = max(1, round(columns * _COLUMN_WIDTH / WIDTH))
    n_rows = -(-count // columns)
    figure = Figure(figsize=(width, height * n_rows), layout="constrained")
    return figure, [figure.add_subplot(n_rows, columns, n + 1, **options) for n in range(count)]


def add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Above the panels, in as many columns as fit. The figure grows to make room for it."""
    line = 1.5 * matplotlib.rcParams["font.size"] / 72  # inches
    widest = line * (2.5 + 0.42 * max(map(len, names)))
    n_columns = max(1, int(figure.get_figwidth() / widest))
    figure.legend(handles, names, loc="outside upper center", ncols=n_columns)
    figure.set_figheight(figure.get_figheight() + line * -(-len(names) // n_columns))


def save_figure(figure: Figure, path: Path, dpi: int = 130) -> None:
    with matplotlib.rc_context(_style()), atomic(path) as draft:
        kind = path.suffix[1:].lower()
        maker = {"Software" if kind == "png" else "Creator": "neurofm"}
        figure.savefig(draft, format=kind, dpi=dpi, metadata=maker)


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
