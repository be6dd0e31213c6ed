"""The parts that a report is made of."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Item:
    """A table of text, or a figure that is drawn only if it is shown.

    Attributes:
        bold: The (row, column) labels of a table's cells that stand out.
        for_paper: The table goes into LaTeX too.
    """

    title: str
    content: pd.DataFrame | Callable[[], Figure]
    note: str = ""
    anchor: str = ""
    bold: Collection[tuple[str, str]] = ()
    for_paper: bool = False


@dataclass(frozen=True)
class Section:
    """Some items, under what a reader must know of them.

    Attributes:
        quality: How low scores go with poor data.
        paragraphs: Prose that follows the items.
    """

    title: str
    items: list[Item]
    caveats: list[str] = field(default_factory=list)
    verdict: list[str] = field(default_factory=list)
    quality: str = ""
    paragraphs: list[str] = field(default_factory=list)
