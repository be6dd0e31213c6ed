"""`report.html`: one file that needs no network."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from neurofm.files import write_text
from neurofm.report.figures import data_uri, loss_figure, scores_figure
from neurofm.results.summary import comparisons

REPORT = "report.html"


def write_report(results: pd.DataFrame, curves: Mapping[str, pd.DataFrame], path: Path) -> None:
    """`curves` holds the pretraining metrics of the models that have them."""
    pages = Environment(
        loader=PackageLoader("neurofm.report", "."), autoescape=True, undefined=StrictUndefined
    )
    page = pages.get_template("page.html").render(
        comparisons=[(each, data_uri(scores_figure(each))) for each in comparisons(results)],
        curves={name: data_uri(loss_figure(metrics)) for name, metrics in curves.items()},
    )
    write_text(path, page)
