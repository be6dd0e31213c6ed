import logging
from pathlib import Path

from neurofm.config.settings import checked
from neurofm.errors import InputError
from neurofm.outputs import REPORTS, OutputFile
from neurofm.workflows.arguments import Folders, locations

log = logging.getLogger(__name__)


@checked
def report(
    folders: Folders,
    *,
    out: str | Path | None = None,
    figures: str | Path | None = None,
    proposed: str | None = None,
    moabb_tables: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a report, or a paper's tables and figures, from the results in one or more folders.

    Args:
        folders: Folders that benchmark or forecast wrote.
        out: An .html file for the page, an .md file for its tables and text, or a .tex file for a
            paper's tables and methods.
        figures: A folder for each figure as PDF and PNG, at the width of a paper's column.
        proposed: The model that you put forward. The planned tests are then of it against each
            other one. By default, the one that benchmark was given.
        moabb_tables: Also compare every pair of models, by the tests of MOABB's papers.
        overwrite: Replace the files that an earlier report wrote.

    Returns:
        The file, or with no `out`, the folder of figures.

    Example:
        >>> file = neurofm.report(["runs/compare"], out="tables.md")
    """
    if not (place := out or figures):
        raise InputError("report needs --out FILE, or --figures FOLDER, or both.")
    if figures and Path(figures).is_file():
        raise InputError(f"--figures names a folder, and {figures} is a file.")
    file = OutputFile(out, REPORTS, overwrite=overwrite) if out else None

    from neurofm.reporting.page import report_sections, write_figures, write_report
    from neurofm.results.proposed import with_proposed
    from neurofm.results.tables import read_tables

    tables = with_proposed(read_tables([Path(each) for each in locations(folders)]), proposed)
    parts = report_sections(tables, moabb_tables=moabb_tables)
    if figures:
        count = write_figures(parts, Path(figures), overwrite=overwrite)
        log.info("Wrote %d figures into %s.", count, figures)
    if file:
        with file.writing() as path:
            write_report(parts, path)
        log.info("Wrote %s.", path)
    return Path(place)
