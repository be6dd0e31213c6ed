"""Scores, and what guessing would score."""

import numpy as np
from sklearn.metrics import roc_auc_score

from neurofm.signal import Array


def main_metric(n_classes: int) -> str:
    """As in MOABB."""
    return "roc_auc" if n_classes == 2 else "accuracy"


def score(y: Array, decisions: Array) -> dict[str, float]:
    """`score` in the main metric, and `accuracy`.

    `decisions` is scikit-learn's `decision_function`: (trial,) for two classes, or else
    (trial, class).
    """
    if decisions.ndim == 1:
        accuracy = float(np.mean((decisions > 0) == y))
        return {"score": float(roc_auc_score(y, decisions)), "accuracy": accuracy}
    return dict.fromkeys(("score", "accuracy"), float(np.mean(decisions.argmax(axis=1) == y)))


def chance(y: Array, n_classes: int) -> float:
    """The main metric's value for guessing: for accuracy, always naming the commonest class."""
    return 0.5 if n_classes == 2 else float(np.bincount(y).max() / len(y))
