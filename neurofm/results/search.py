"""What a search found: its best choice, and how much each key mattered."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

_MOST_LEVELS = 8  # a number with more values than this is taken for a range
_N_BINS = 4
_FOLD = ["dataset", "fold"]


def as_text(value: Any) -> str:
    """A setting's value, as it is written in a flag."""
    return value if isinstance(value, str) else json.dumps(value)


def in_words(choice: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={as_text(value)}" for key, value in choice.items())


def best_choice(tried: pd.DataFrame) -> dict[str, Any]:
    """From the rows of search.csv for one fold."""
    return json.loads(tried["settings"][tried["best"]].iloc[0])


def asked_rows(search: pd.DataFrame) -> pd.DataFrame:
    """The rows of search.csv that `--search` has scored. A model's seeds repeat the first's."""
    if "asked" not in search:
        return search[:0]
    rows = search[search["asked"].eq(True) & search["score"].notna()]
    return rows[rows["seed"] == 0] if "seed" in rows else rows


def tuned_values(tried: pd.DataFrame) -> pd.DataFrame:
    """One model's choices as (row, key) in text, without the keys that changed no prediction."""
    idle = {key for keys in tried["idle"].dropna() for key in keys.split()}
    values = values_and_scores(tried)[0].map(as_text)
    return values.drop(columns=list(idle))


def values_and_scores(tried: pd.DataFrame) -> tuple[pd.DataFrame, "pd.Series[float]"]:
    """One model's choices as (row, key), and their scores without what sets the folds apart."""
    values = pd.DataFrame(map(json.loads, tried["settings"]), index=tried.index, dtype=object)
    scores = tried["score"]
    if "fold" in tried:
        scores = scores - tried.groupby(_FOLD)["score"].transform("mean") + scores.mean()
    return values, scores


def is_range(values: "pd.Series[Any]") -> bool:
    are_numbers = all(type(each) in (int, float) for each in values)
    return are_numbers and values.nunique() > _MOST_LEVELS


def levels(values: "pd.Series[Any]") -> "pd.Series[Any]":
    """What groups a key's choices: each one's value, or of a range, its quarter."""
    if is_range(values):
        return pd.qcut(values.astype(float), _N_BINS, labels=False, duplicates="drop")
    return values.map(as_text)


def share_explained(values: "pd.Series[Any]", scores: "pd.Series[float]") -> float:
    """The share of the scores' variance that one key explains, less what chance would.

    This is the adjusted R squared of a one-way analysis of variance. NaN, with too few choices.
    """
    groups = scores.groupby(levels(values))
    freedom = len(scores) - groups.ngroups
    if not freedom:  # no two choices share a value
        return math.nan
    if not scores.var() > 0:
        return 0.0
    within = ((scores - groups.transform("mean")) ** 2).sum() / freedom
    return max(0.0, float(1 - within / scores.var()))
