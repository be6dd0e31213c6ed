"""`results.csv`: a row per model, protocol, subject, session and seed."""

import re
from pathlib import Path

import pandas as pd

from neurofm.errors import DamagedError, check_version
from neurofm.files import write_text

VERSION = 1
RESULTS = "results.csv"

COLUMNS = {
    "dataset": str,
    "task": str,
    "model": str,
    "protocol": str,
    "target_data": str,
    "subject": str,
    "session": str,
    "seed": int,
    "metric": str,
    "score": float,
    "n_train": int,
    "n_test": int,
    "fit_seconds": float,
    "chance": float,
    "accuracy": float,
    "subject_seen": bool,
    "simulated": bool,
}
_TEXT = [name for name, kind in COLUMNS.items() if kind is str]
# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
_FORMULA = re.compile(r"^(?=['=+\-@\t\r])")


def write_results(results: pd.DataFrame, path: Path) -> None:
    table = results.assign(
        **{name: results[name].map(lambda text: _FORMULA.sub("'", text)) for name in _TEXT},
        format_version=VERSION,
    )
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_results(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT, str), na_filter=False)
        check_version(path, int(table["format_version"].max()), VERSION)
        table = table[list(COLUMNS)]
    except (KeyError, UnicodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DamagedError(f"{path} is no table of neurofm's results: {error}.") from None
    return table.assign(**{name: table[name].str.removeprefix("'") for name in _TEXT})
