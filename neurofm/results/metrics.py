"""Scores of a classifier. Each takes the labels, and scores (trial, class) whose largest wins.

scikit-learn's forms spend a millisecond on checks, which a nested search would pay thousands of
times.
"""

import numpy as np

from neurofm.signal import Array


def main_metric(n_classes: int) -> str:
    """As in MOABB. A regression counts as one class."""
    return {1: "pearson_r", 2: "roc_auc"}.get(n_classes, "accuracy")


def main_score(y: Array, scores: Array) -> float:
    return {1: pearson_r, 2: roc_auc}.get(scores.shape[1], accuracy)(y, scores)


def search_score(y: Array, scores: Array) -> float:
    """What a search maximises. For a regression that is minus its error, as r ignores its scale."""
    return (
        -float(np.mean((y - scores[:, 0]) ** 2)) if scores.shape[1] == 1 else main_score(y, scores)
    )


def pearson_r(y: Array, scores: Array) -> float:
    """Of a regression's one column. A constant prediction scores 0."""
    return float(np.corrcoef(y, scores[:, 0])[0, 1]) if np.ptp(y) and np.ptp(scores) else 0.0


def accuracy(y: Array, scores: Array) -> float:
    return float(np.mean(scores.argmax(axis=1) == y))


def roc_auc(y: Array, scores: Array) -> float:
    """NaN unless there are two classes, and trials of both.

    It rounds as scikit-learn's does, since that is what breaks a tie in `GridSearchCV`.
    """
    if scores.shape[1] != 2 or y.all() or not y.any():
        return np.nan
    order = np.argsort(margins := scores[:, 0] - scores[:, 1])
    ends = np.flatnonzero(np.append(np.diff(margins[order]), 1))
    hits = np.cumsum(y[order])[ends]
    counts = np.array([1 + ends - hits, hits])
    corners = np.ones(len(ends), bool)
    corners[1:-1] = np.diff(counts, 2).any(axis=0)
    false, true = np.hstack([[[0], [0]], counts[:, corners] / counts[:, -1:]])
    return float(np.trapezoid(true, false))


def all_scores(y: Array, scores: Array) -> dict[str, float]:
    """Balanced accuracy is over the classes that `y` has."""
    n_classes = scores.shape[1]
    counts = np.bincount(y * n_classes + scores.argmax(axis=1), minlength=n_classes**2)
    shares = counts.reshape(n_classes, n_classes) / len(y)
    true, by_chance = shares.sum(axis=1), shares.sum(axis=1) @ shares.sum(axis=0)
    return {
        "roc_auc": roc_auc(y, scores),
        "accuracy": accuracy(y, scores),
        "balanced_accuracy": float(np.mean(np.diag(shares)[true > 0] / true[true > 0])),
        "kappa": float((shares.trace() - by_chance) / (1 - by_chance))
        if by_chance < 1 - 1e-12
        else np.nan,
    }


def pooled_scores(y: Array, scores: Array) -> dict[str, float]:
    """What papers report over all of a test set. `scores` are probabilities, or predictions."""
    from sklearn.metrics import average_precision_score, f1_score

    if scores.shape[1] == 1:
        return {"pearson_r": pearson_r(y, scores), "mae": float(np.abs(y - scores[:, 0]).mean())}
    found = all_scores(y, scores)
    ranked = np.isfinite(found["roc_auc"])
    return {
        **{name: found[name] for name in ("roc_auc", "balanced_accuracy", "kappa")},
        "auc_pr": average_precision_score(y, scores[:, 1]) if ranked else np.nan,
        "weighted_f1": f1_score(y, scores.argmax(axis=1), average="weighted", zero_division=0),
    }


def transfer_rate(accuracy: float, n_classes: int, seconds: float) -> float:
    """Wolpaw's bits per minute, with no pause between decisions. Zero at chance or below."""
    if accuracy <= 1 / n_classes:
        return 0.0
    wrong = (1 - accuracy) * np.log2((1 - accuracy) / (n_classes - 1)) if accuracy < 1 else 0
    return float((np.log2(n_classes) + accuracy * np.log2(accuracy) + wrong) * 60 / seconds)


def chance(y: Array, metric: str) -> float:
    """What guessing scores. For accuracy, that is always naming the commonest class."""
    if metric in ("roc_auc", "pearson_r"):
        return 0.5 if metric == "roc_auc" else 0.0
    return float(np.bincount(y).max() / len(y))


def chance_spread(y: Array, metric: str, guessing: float) -> float:
    """The standard deviation of what guessing scores, on independent trials with these labels."""
    if metric == "roc_auc":
        pairs = y.sum() * (len(y) - y.sum())
        return float(np.sqrt((len(y) + 1) / (12 * pairs))) if pairs else np.nan
    return float(np.sqrt((1 if metric == "pearson_r" else guessing * (1 - guessing)) / len(y)))
