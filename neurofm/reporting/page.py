"""A report as one file: a page that needs no network, or its tables in Markdown or LaTeX."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from neurofm.files import write_text
from neurofm.parallel import progress
from neurofm.reporting.sections import Section, moabb_sections, sections
from neurofm.reporting.style import data_uri
from neurofm.reporting.tables import as_latex, as_markdown
from neurofm.results.tables import Tables

REPORT = "report.html"
EXPORTS = {".md": as_markdown, ".tex": as_latex}


def write_report(tables: Tables, path: Path, *, moabb_tables: bool = False) -> None:
    parts = [*sections(tables), *(moabb_sections(tables) if moabb_tables else ())]
    if path.suffix.lower() in EXPORTS:
        write_text(path, tables_as_text(parts, path.suffix.lower()))
    else:
        write_page(parts, path)


def tables_as_text(parts: Iterable[Section], ending: str) -> str:
    """A report's tables and verdicts, in the form of a file with this ending."""
    return "\n".join(
        EXPORTS[ending](
            f"{part.title}: {item.title.lower()}",
            item.content,
            [*(() if place else part.verdict), *part.caveats, item.note],
        )
        for part in parts
        for place, item in enumerate(part.items)
        if isinstance(item.content, pd.DataFrame)
    )


def write_page(
    parts: Sequence[Section], path: Path, template: str = "page.html", **values: object
) -> None:
    pages = Environment(
        loader=PackageLoader("neurofm.reporting", "."), autoescape=True, undefined=StrictUndefined
    )
    draws = [item.content for part in parts for item in part.items if callable(item.content)]
    images = {draw: data_uri(draw()) for draw in progress(draws, desc="Drawing")}
    write_text(path, pages.get_template(template).render(sections=parts, images=images, **values))
