"""The scores that papers have published, for the settings that a comparison matches."""

from functools import cache

import pandas as pd

from neurofm.config.settings import PRESETS
from neurofm.results.summary import Comparison

_OTHER_NAMES = {"eegmmidb": "PhysionetMI"}


def published(comparison: Comparison) -> pd.DataFrame:
    """`model`, `score`, `metric` and `paper`, for the same data set, task and protocol."""
    wanted = {
        "dataset": _OTHER_NAMES.get(comparison.dataset, comparison.dataset),
        "task": comparison.task,
        "protocol": comparison.protocol.replace("-shuffled", ""),
        "target_data": comparison.target_data,
    }
    table = _published_scores()
    same = (table[list(wanted)] == pd.Series(wanted)).all(axis=1)
    same &= table["metric"].isin(
        [comparison.rows["metric"].iloc[0], *comparison.rows.filter(like="window_")]
    )
    return table[same & (not comparison.is_simulated)][["model", "score", "metric", "paper"]]


@cache
def _published_scores() -> pd.DataFrame:
    """The file has a line for each paper and setting, with its scores as `model=score`."""
    table = pd.read_csv(PRESETS / "published.csv", comment="#")
    table = table.assign(scores=table["scores"].str.split()).explode("scores", ignore_index=True)
    parts = table.pop("scores").str.partition("=")
    return table.assign(model=parts[0], score=parts[2].astype(float))
