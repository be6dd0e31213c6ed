import logging
from pathlib import Path

from neurofm.config.settings import checked
from neurofm.outputs import REPORTS, OutputFile
from neurofm.workflows.arguments import Folders, locations

log = logging.getLogger(__name__)


@checked
def report(
    folders: Folders, *, out: str | Path, moabb_tables: bool = False, overwrite: bool = False
) -> Path:
    """Write one report from the results in one or more folders.

    Args:
        folders: Folders that benchmark or forecast wrote.
        out: An .html file for the page, or an .md or .tex file for its tables.
        moabb_tables: Also compare every pair of models, by the tests of MOABB's papers.
        overwrite: Replace the file.

    Returns:
        The file.

    Example:
        >>> file = neurofm.report(["runs/compare"], out="tables.md")
    """
    from neurofm.reporting.page import write_report
    from neurofm.results.tables import read_tables

    with OutputFile(out, REPORTS, overwrite=overwrite).writing() as path:
        tables = read_tables([Path(each) for each in locations(folders)])
        write_report(tables, path, moabb_tables=moabb_tables)
    log.info("Wrote %s.", path)
    return path
