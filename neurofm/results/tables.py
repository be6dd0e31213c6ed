"""A folder of results: `results.csv`, and the tables beside it. docs/formats.md describes them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neurofm.errors import DamagedError, InputError, check_version
from neurofm.files import atomic
from neurofm.migrate import upgraded_results

VERSION = 2
RESULTS, SEARCH = "results.csv", "search.csv"
_SET_ASIDE = "scoring.unfinished"  # holds the old results, if a command was killed as it wrote
Tables = dict[str, pd.DataFrame]

NAMES = (
    "trials", "folds", "predictions", "recordings", "search", "learning", "pretraining", "steps",
    "examples", "forecasts", "methods", "controls", "summary", "results",
)  # fmt: skip
FILES = tuple(f"{name}.csv" for name in NAMES)
SETTING = ["dataset", "task", "protocol", "target_data"]
ROW = ["dataset", "task", "model", "protocol", "target_data", "subject", "session", "seed"]

_FIRST = ["pool", *ROW, "metric", "score", "n_train", "n_test", "fit_seconds"]
_TEXT = {
    "pool", *ROW[:-1], "metric", "kind", "chosen", "error", "folds", "limit", "settings",
    "path", "label", "prediction", "channel", "train", "test", "calibration", "could_see",
    "person", "trained_on", "left_out", "twin", "set_aside", "faults", "spoilt", "facts", "idle",
}  # fmt: skip
_DEFAULTS: dict[str, Any] = {
    "chance": float("nan"),
    "kind": "classical",
    "chosen": "",
    "error": "",
    "folds": "",
    "could_see": "",
    "subject_seen": False,
    "simulated": False,
    "shuffled": False,
    "proposed": False,
    "person": "",
    "trained_on": "",
    "left_out": "",
    "twin": "",
    "n_set_aside": 0,
    "set_aside": "",
    "spoilt_share": 0.0,
    "faults": "",
    "chance_inflation": 2.0,  # the most that reuse across folds gives, where it was not recorded
}
# A spreadsheet runs a cell that starts like this, unless it is a number or an apostrophe leads.
_FORMULA = re.compile(r"^(?=['=+\-@\t\r])(?![+-]\d+(\.\d+)?\Z)")


def joined_tables(parts: Iterable[Tables]) -> Tables:
    """The tables that have rows, with the columns that name a row first."""
    found: dict[str, list[pd.DataFrame]] = {}
    for name, table in (each for part in parts for each in part.items() if len(each[1])):
        found.setdefault(name, []).append(table)
    tables = {name: pd.concat(each, ignore_index=True) for name, each in found.items()}
    for name in {"results", "learning", "controls"} & tables.keys():
        missing = {column: each for column, each in _DEFAULTS.items() if column not in tables[name]}
        filled = {column: each for column, each in _DEFAULTS.items() if column != "subject_seen"}
        table = tables[name].assign(**missing).fillna(filled)
        known = table["subject_seen"].notna().all()  # it is empty where nobody knows
        tables[name] = table.astype({"subject_seen": bool if known else "boolean"})
    return {
        name: table[[*(c for c in _FIRST if c in table), *(c for c in table if c not in _FIRST)]]
        for name, table in tables.items()
    }


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text stays text in a spreadsheet."""
    text = table.select_dtypes(["object", "string"])
    changes: dict[Any, dict[Any, Any]] = {
        name: {x: _guarded(x) for x in text[name].dropna().unique()} for name in text
    }
    safe = {name: text[name].map(own) for name, own in changes.items() if [*own] != [*own.values()]}
    with atomic(path) as draft:
        guarded = table.assign(**safe).rename(columns=_guarded)
        guarded.to_csv(draft, index=False, lineterminator="\n", encoding="utf-8")


def write_tables(tables: Tables, folder: Path) -> None:
    """`results.csv` comes last, as it marks the folder as finished."""
    for name in (name for name in NAMES if name in tables):
        version = {"format_version": VERSION} if name in ("results", "controls") else {}
        write_csv(tables[name].assign(**version), folder / f"{name}.csv")


def read_table(path: Path) -> pd.DataFrame:
    try:
        header = pd.read_csv(path, nrows=0).columns
        text = [name for name in header if name in _TEXT or _is_key(path, name)]
        blank = {name: [""] for name in header if name not in text}
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys(text, str),
            keep_default_na=False,
            na_values=blank,
        )
        if path.name == RESULTS:
            check_version(path, int(table.pop("format_version").max()), VERSION)
            table[_FIRST[1:]]  # a KeyError names any column that is missing
        table = table.drop(columns="format_version", errors="ignore")
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise DamagedError(f"{path} is not as neurofm wrote it: {error}.") from None
    table = table.assign(**{name: table[name].str.removeprefix("'") for name in text})
    return upgraded_results(table) if path.name == RESULTS else table


def _is_key(path: Path, column: str) -> bool:
    """Whether a column has the values of a searched key, which may be of any kind."""
    return path.name == SEARCH and "." in column


def read_tables(folders: Sequence[Path]) -> Tables:
    """Several folders' tables as one. A model that has other scores in two is named for each."""
    parts: list[Tables] = []
    folders = [each.parent if each.name == RESULTS else each for each in folders]
    names = [folder.resolve().name for folder in folders]
    for number, (folder, label) in enumerate(zip(folders, names, strict=True), start=1):
        if not (folder / RESULTS).is_file() and (folder / _SET_ASIDE / RESULTS).is_file():
            folder = folder / _SET_ASIDE
        if not (folder / RESULTS).is_file():
            raise InputError(
                f"{folder} has no results.csv. Give a folder that benchmark or forecast finished."
            )
        paths = (folder / name for name in FILES if name != "summary.csv")  # made from the rest
        own = {path.stem: read_table(path) for path in paths if path.exists()}
        suffix = label if names.count(label) == 1 else f"{label} {number}"
        parts.append(_apart(own, joined_tables(parts), suffix))
    return joined_tables(parts)


def changed_models(results: pd.DataFrame, before: pd.DataFrame) -> list[str]:
    """Those with another score in some row that both tables have. A failure is a score too."""
    both = results.merge(before, on=ROW, suffixes=("", "_before"))
    same = np.isclose(both["score"], both["score_before"], rtol=0, atol=1e-9, equal_nan=True)
    return list(both["model"][~same].unique())


def _apart(own: Tables, earlier: Tables, suffix: str) -> Tables:
    """`own`, with the models whose scores differ renamed, and without what `earlier` has."""
    changed = changed_models(own["results"], earlier["results"]) if earlier else []
    tables = {}
    for name, table in own.items():
        if "model" in table:
            renamed = {each: f"{each} ({suffix})" for each in changed}
            table = table.replace({"model": renamed, "twin": renamed})
            if name in earlier:
                keys = [key for key in (*ROW, "limit", "size") if key in table]
                mine, theirs = (pd.MultiIndex.from_frame(t[keys]) for t in (table, earlier[name]))
                table = table[~mine.isin(theirs)]
        tables[name] = table
    return tables


def _guarded(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value
