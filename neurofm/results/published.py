"""Scores from papers, for the settings that match ours."""

from functools import cache

import pandas as pd

from neurofm.results.summary import Comparison
from neurofm.settings import PRESETS

_OTHER_NAMES = {"eegmmidb": "PhysionetMI"}


def published(comparison: Comparison) -> pd.DataFrame:
    """`model`, `score` and `paper`, where the data set, task, protocol and metric are the same."""
    wanted = {
        "dataset": _OTHER_NAMES.get(comparison.dataset, comparison.dataset),
        "task": comparison.task,
        "protocol": comparison.protocol,
        "target_data": comparison.target_data,
        "metric": comparison.rows["metric"].iloc[0],
    }
    table = _table()
    same = (table[list(wanted)] == pd.Series(wanted)).all(axis=1)
    return table[same & (not comparison.rows["simulated"].any())][["model", "score", "paper"]]


@cache
def _table() -> pd.DataFrame:
    """The file has a line for each paper and setting, with its scores as `model=score`."""
    table = pd.read_csv(PRESETS / "published.csv", comment="#")
    table = table.assign(scores=table["scores"].str.split()).explode("scores", ignore_index=True)
    parts = table.pop("scores").str.partition("=")
    return table.assign(model=parts[0], score=parts[2].astype(float))
