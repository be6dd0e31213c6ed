"""Scores over all of a data set's scored subjects together, as papers report them."""

import numpy as np
import pandas as pd

from neurofm.data.trials import SESSION, Trials
from neurofm.results.events import event_counts, event_scores
from neurofm.results.metrics import pooled_scores
from neurofm.signal.tasks import tidy


def by_recording(predictions: pd.DataFrame, trials: Trials) -> pd.DataFrame:
    """Each recording's mean probabilities, or its mean prediction."""
    columns = _outputs(trials)
    keys = [name for name in predictions if name not in (*columns, "trial", "onset", "prediction")]
    recordings = predictions.groupby(keys, sort=False, as_index=False)[columns].mean()
    if not trials.task.regression:
        best = recordings[columns].to_numpy().argmax(axis=1)
        recordings["prediction"] = np.array(trials.classes, object)[best]
    return recordings


def pooled(level: str, table: pd.DataFrame, trials: Trials) -> pd.DataFrame:
    """By data set, the scores of a table of windows or of recordings, named for that `level`."""
    found = {}
    for dataset, rows in table.groupby("dataset"):
        labels = rows["label"].to_numpy()
        y = (
            labels
            if trials.task.regression
            else pd.Index(trials.classes).get_indexer(pd.Index(labels))
        )
        scores = pooled_scores(y, rows[_outputs(trials)].to_numpy())
        found[dataset] = {f"{level}_{name}": value for name, value in scores.items()}
        if level == "window" and trials.task.default and len(trials.classes) == 2:
            found[dataset] |= _events(rows, trials)
    return pd.DataFrame.from_dict(found, orient="index")


def correlation_terms(recordings: pd.DataFrame) -> "pd.Series[float]":
    """For each session, the product of its standardised labels and predictions.

    A subject with one label has no correlation of their own. The mean of these terms, over
    sessions and then over subjects, is Pearson's r with each subject weighing the same.
    """
    parts = []
    for _, rows in recordings.groupby("dataset"):
        in_session = rows.groupby(SESSION)["label"].transform("size")
        weights = 1 / (in_session * rows.groupby("subject")["session"].transform("nunique"))
        values = rows[["label", "prediction"]].to_numpy(float)
        centred = values - np.average(values, axis=0, weights=weights)
        scale = np.sqrt(np.average(centred**2, axis=0, weights=weights)).prod()
        terms = centred.prod(axis=1) / scale if np.ptp(values, axis=0).all() else 0.0
        parts.append(rows.assign(term=terms).groupby(SESSION)["term"].mean())
    return pd.concat(parts)


def _outputs(trials: Trials) -> list[str]:
    return ["prediction"] if trials.task.regression else [f"p_{name}" for name in trials.classes]


def _events(predictions: pd.DataFrame, trials: Trials) -> dict[str, float]:
    """The true events are the annotations themselves.

    A recording counts whole, with the end that no window covers. If only some of its windows are
    scored, it counts as far as those reach.
    """
    task, length = trials.task, trials.window[1]
    names = {
        tidy(n) for name, own in (task.classes or {}).items() if name != task.default for n in own
    }
    predictions, counts = predictions.drop_duplicates("trial"), []
    n_windows, seconds = trials.table["recording"].value_counts(), 0.0
    onsets, alarmed = predictions["onset"].to_numpy(), predictions["prediction"] != task.default
    positions = trials.table["recording"].to_numpy()[predictions["trial"]]
    for position, rows in predictions.groupby(positions).indices.items():
        info, starts = trials.infos[int(str(position))], onsets[rows]
        marks = (each for each in info.events if tidy(each.name) in names)
        true = [(at / info.sfreq, (at + max(n, 1)) / info.sfreq) for at, n, _ in marks]
        is_whole = len(rows) == n_windows[int(str(position))]
        if not is_whole:
            true = [(a, b) for a, b in true if ((starts < b) & (a < starts + length)).any()]
        seconds += info.n_samples / info.sfreq if is_whole else length * len(rows)
        found = [(at, at + length) for at in starts[alarmed.to_numpy()[rows]].tolist()]
        counts.append(event_counts(true, found))
    return event_scores(counts, seconds)
