"""A report as files: a page that needs no network, Markdown, LaTeX, or each figure by itself."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from neurofm.files import write_text
from neurofm.outputs import PICTURES, OutputFile
from neurofm.parallel import progress
from neurofm.reporting.item import Section
from neurofm.reporting.latex import as_latex
from neurofm.reporting.markdown import as_markdown
from neurofm.reporting.sections import moabb_sections, sections
from neurofm.reporting.style import data_uri, in_one_column, save_figure
from neurofm.results.tables import Tables

REPORT = "report.html"
_EXPORTS: dict[str, Callable[[Iterable[Section]], str]] = {".md": as_markdown, ".tex": as_latex}
_PRINT_DPI = 300
_LONGEST_NAME = 60  # characters, for each half of a figure's file name


def report_sections(tables: Tables, *, moabb_tables: bool = False) -> list[Section]:
    return [*sections(tables), *(moabb_sections(tables) if moabb_tables else ())]


def write_report(parts: Sequence[Section], path: Path) -> None:
    if export := _EXPORTS.get(path.suffix.lower()):
        methods_first = sorted(parts, key=lambda part: not part.paragraphs)
        write_text(path, export(methods_first))
    else:
        write_page(parts, path)


def write_figures(parts: Sequence[Section], folder: Path, *, overwrite: bool) -> int:
    """Write each figure as PDF and PNG, at a column's width, and give their number.

    The folder may be a paper's own, so nothing is written if any name is taken.
    """
    draws: dict[str, Callable[[], Figure]] = {}
    for part in parts:
        for item in part.items:
            if callable(item.content):
                name = f"{_file_name(part.title)}_{_file_name(item.title)}"
                draws[f"{name}_{len(draws)}" if name in draws else name] = item.content
    files = {
        name: [
            OutputFile(folder / f"{name}{ending}", PICTURES, overwrite=overwrite)
            for ending in (".pdf", ".png")
        ]
        for name in draws
    }
    with in_one_column():
        for name in progress(draws, desc="Drawing"):
            figure = draws[name]()
            for file in files[name]:
                with file.writing() as path:
                    save_figure(figure, path, _PRINT_DPI)
    return len(draws)


def _file_name(title: str) -> str:
    """Only letters and digits, so that a user's names are safe in a path and in LaTeX."""
    return "-".join(re.findall("[a-z0-9]+", title.lower()))[:_LONGEST_NAME]


def write_page(
    parts: Sequence[Section], path: Path, template: str = "page.html", **values: object
) -> None:
    pages = Environment(
        loader=PackageLoader("neurofm.reporting", "."), autoescape=True, undefined=StrictUndefined
    )
    draws = [item.content for part in parts for item in part.items if callable(item.content)]
    images = {draw: data_uri(draw()) for draw in progress(draws, desc="Drawing")}
    write_text(path, pages.get_template(template).render(sections=parts, images=images, **values))
