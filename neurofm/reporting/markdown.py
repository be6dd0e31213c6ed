"""A report's verdicts, tables and methods, as Markdown."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from neurofm.reporting.item import Item, Section

_OPENING = "<!-- Written by neurofm. -->"


def as_markdown(parts: Iterable[Section], level: int = 2) -> str:
    """`level` is that of the sections' headings."""
    blocks = [block for part in parts for block in _blocks(part, "#" * level)]
    return "\n\n".join([_OPENING, *filter(None, blocks)]) + "\n"


def _blocks(part: Section, heading: str) -> Iterator[str]:
    tables = [item for item in part.items if isinstance(item.content, pd.DataFrame)]
    if tables or part.verdict:
        yield f"{heading} {_text(part.title)}"
    yield from map(_text, [*part.verdict, *part.caveats])
    for item in tables:
        yield from (f"{heading}# {_text(item.title)}", _table(item), _text(item.note))
    yield from map(_text, part.paragraphs)


def _table(item: Item) -> str:
    assert isinstance(item.content, pd.DataFrame)

    def cell(text: str, place: tuple[object, object]) -> str:
        return f"**{_text(text)}**" if place in item.bold else _text(text)

    rows = [
        [cell(text, (name, column)) for column, text in own.items()]
        for name, own in item.content.iterrows()
    ]
    names = [_text(str(column).replace("\n", ", ")) for column in item.content.columns]
    table = pd.DataFrame(rows, list(map(_text, item.content.index)), names)
    text = table.to_markdown(disable_numparse=True, colalign=["left", *["right"] * len(names)])
    return re.sub(" +", " ", text)  # padding would make a wide table's lines wider still


def _text(text: object) -> str:
    """A user's text stays text."""
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(str(text).split()))
