"""A report's tables for a paper, and its methods, as LaTeX. It needs only the package booktabs."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import pandas as pd

from neurofm.reporting.item import Item, Section

# With these, the file compiles by itself, and can also be \input in a paper.
_OPENING = r"""% Written by neurofm. \input it in a paper that has booktabs, or compile it alone.
\expandafter\ifx\csname @nodocument\endcsname\relax \def\neurofmend{}\else
\documentclass{article}\usepackage{booktabs}\begin{document}\def\neurofmend{\end{document}}\fi
"""
_CLOSING = "\\neurofmend\n"

# In digits of \footnotesize, on the article class's narrow page.
_PAGE_WIDTH, _WIDEST_NAME, _WIDEST_CELL, _GAP = 77, 24, 17, 2
_BOLD = 2  # that a cell is wider by
_PAGE_LINES = 32
_EMS_A_CHARACTER = 0.55

_SPECIAL = {
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{each: f"{{{each}}}" for each in "[]*"},  # after a line's end, those would be its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "µ": r"$\mu$",
    "λ": r"$\lambda$",
}
_GREEK = "αβγδεζηθικμνξπρστυφχψω"
_ACCENTED = re.compile("[À-ÏÑ-ÖØ-Ýß-ïñ-öø-ýÿ]")  # those that the default fonts have


def as_latex(parts: Iterable[Section]) -> str:
    """The verdict goes in comments, for the authors to put in their own words."""
    blocks = [_OPENING]
    for part in parts:
        if notes := [*part.verdict, *part.caveats]:
            blocks.append("".join(f"% {' '.join(line.split())}\n" for line in [part.title, *notes]))
        for item in (each for each in part.items if each.for_paper):
            blocks += _tables(item, "" if item.bold else f"{item.title}: {part.title}.")
        if part.paragraphs:
            text = "\n\n".join(_text(each, breaks=True) for each in part.paragraphs)
            blocks.append(f"\\begin{{sloppypar}}\n{text}\n\\end{{sloppypar}}\n")
    return "\n".join([*blocks, _CLOSING])


def _tables(item: Item, title: str) -> Iterator[str]:
    """A table, in as many pieces as make each fit a page."""
    assert isinstance(item.content, pd.DataFrame)
    caption = _text(f"{title} {item.note}", breaks=True)
    for number, piece in enumerate(_pieces(item.content, _GAP + _BOLD if item.bold else _GAP)):
        cells = pd.DataFrame(
            [
                [_cell(text, _WIDEST_CELL, (row, c) in item.bold) for c, text in own.items()]
                for row, own in piece.iterrows()
            ],
            index=[_cell(str(name), _WIDEST_NAME, side="l") for name in piece.index],
            columns=[_heading(str(name)) for name in piece.columns],
        )
        tabular = cells.style.to_latex(hrules=True, column_format="l" + "c" * cells.shape[1])
        yield (
            "\\begin{table}[htbp]\n\\centering\\footnotesize\\setlength{\\tabcolsep}{4pt}\n"
            f"\\caption{{{'(Continued.) ' if number else ''}{caption}}}\n\\smallskip\n"
            f"{tabular}\\end{{table}}\n"
        )
        if number % 8 == 7:  # LaTeX holds only so many tables that wait for their place
            yield "\\clearpage\n"


def _pieces(table: pd.DataFrame, gap: int) -> Iterator[pd.DataFrame]:
    room = _PAGE_WIDTH - _width(table.index, _WIDEST_NAME)
    widths = [_width([name, *cells], _WIDEST_CELL) + gap for name, cells in table.items()]
    for columns in _runs(widths, room):
        part = table.iloc[:, columns]
        part = part[part.ne("").any(axis=1)]
        heights = [
            max(_height(name, _WIDEST_NAME), *(_height(each, _WIDEST_CELL) for each in cells))
            for name, *cells in part.itertuples(name=None)
        ]
        for rows in _runs(heights, _PAGE_LINES):
            yield part.iloc[rows]


def _runs(sizes: list[int], room: int) -> Iterator[slice]:
    """The longest runs whose sizes fit the room. Each has at least one."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop == len(sizes) or sum(sizes[start : stop + 1]) > room:
            yield slice(start, stop)
            start = stop


def _width(texts: Iterable[object], most: int) -> int:
    return min(most, max(_length(line) for text in texts for line in str(text).split("\n")))


def _height(text: object, width: int) -> int:
    length = _length(str(text))
    return 1 if length <= width else 1 + length // (width - 4)  # a line seldom breaks at its end


def _length(text: str) -> int:
    """About how many digits wide it is."""
    return round(sum(map(_character_width, text)))


def _character_width(character: str) -> float:
    if len(_character(character)) > len(r"\textasciicircum{}"):  # it is shown by its number
        return 9
    if character in " .,:;-'ijlftr":
        return 0.7
    return 1.6 if character.isupper() or character in "mw±%" else 1


def _heading(text: str) -> str:
    lines = r"\\".join(_cell(line, _WIDEST_CELL) for line in text.split("\n"))
    return rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{lines}\end{{tabular}}" if "\n" in text else lines


def _cell(text: str, width: int, is_bold: bool = False, side: str = "c") -> str:
    is_long = _length(text) > width
    content = _text(text, breaks=is_long)
    if is_bold:
        content = rf"\textbf{{{content}}}"
    if not is_long:
        return content
    alignment = r"\raggedright" if side == "l" else r"\centering"
    return rf"\parbox[t]{{{width * _EMS_A_CHARACTER:.1f}em}}{{{alignment} {content}\strut}}"


def _text(text: str, *, breaks: bool = False) -> str:
    """A user's text stays text. With `breaks`, a long name can be divided over lines."""
    words = []
    for word in text.split():
        parts = re.findall(r".{1,12}?(?:[-:_/+]|\Z)|.{8}", word) if breaks else [word]
        parts = parts if _length(word) > _WIDEST_CELL else [word]
        words.append(r"\allowbreak{}".join("".join(map(_character, part)) for part in parts))
    return " ".join(words)


def _character(character: str) -> str:
    """pdfLaTeX stops at a letter that its fonts lack, so there it is shown by its number."""
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character in _GREEK:
        return f"$\\{unicodedata.name(character).split()[-1].lower()}$"
    if not character.isprintable():
        return ""
    if character.isascii() or _ACCENTED.match(character):
        return character
    return rf"\ifdefined\Umathchar {character}\else(U+{ord(character):04X})\fi{{}}"
