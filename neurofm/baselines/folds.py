"""Folds within the training trials, for a nested search or a stack."""

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from neurofm.baselines.step import Split
from neurofm.errors import InputError
from neurofm.signal import Array


def inner_splits(y: Array, groups: Array, seed: int, most: int = 3) -> list[Split]:
    """MOABB has three. There are fewer if there is too little for `most`. Groups stay whole."""
    n_folds = min(most, *(len(set(groups[y == label])) for label in np.unique(y)))
    if n_folds >= 2 and len(set(groups)) == len(y):
        return list(StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(y, y))
    splits = list(StratifiedGroupKFold(n_folds).split(y, y, groups)) if n_folds >= 2 else []
    if {len(set(y[side])) for split in splits for side in split} != {len(set(y))}:
        raise InputError(
            "A search or a stack needs every class in each inner fold, and the training trials "
            "have too few of some class. Use a plain pipeline, with one value for each setting."
        )
    return splits
