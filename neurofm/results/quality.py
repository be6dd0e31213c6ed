"""How a comparison's low scores go with the quality of its data."""

import pandas as pd

from neurofm.errors import joined
from neurofm.results.summary import Comparison

_MANY_SPOILT = 0.1  # of a session's trials


def dirty_sessions(comparison: Comparison) -> pd.DataFrame:
    """The best model's sessions that have a fault or a spoilt trial, lowest score first."""
    sessions = _sessions(comparison)
    is_dirty = sessions[["faults", "set_aside"]].ne("").any(axis=1) | (sessions["spoilt_share"] > 0)
    return sessions[is_dirty].sort_values("score", kind="stable")


def quality_warning(comparison: Comparison) -> str:
    """Names the poor sessions that score in the lower half, or says nothing."""
    sessions = _sessions(comparison)
    is_poor = (sessions["faults"] != "") | (sessions["spoilt_share"] >= _MANY_SPOILT)
    low = sessions[is_poor & (sessions["score"] <= sessions["score"].median())]
    named = [
        f"{name} ({faults or f'{share:.0%} of its trials are spoilt'})"
        for name, faults, share in low.sort_values("score")[["faults", "spoilt_share"]].itertuples()
    ]
    return f"Poor data may explain the low scores of {joined(named, 3)}." if named else ""


def _sessions(comparison: Comparison) -> pd.DataFrame:
    rows = comparison.rows[comparison.rows["model"].isin(comparison.scores.index[:1])]
    columns = dict.fromkeys(("faults", "spoilt_share", "set_aside"), "first") | {"score": "mean"}
    names = rows["subject"] + ", session " + rows["session"]
    return rows.groupby(names.rename(None), sort=False).agg(columns)
