"""A linear probe: how well a labelled task can be read off a backbone's tokens."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    PredefinedSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from neurofm.baselines.linear import per_class
from neurofm.checkpoints.spec import ModelSpec
from neurofm.config.settings import Spec
from neurofm.data.batch import EEGBatch, collate, without_padding
from neurofm.data.order import permutation
from neurofm.data.selection import for_training, is_test, select, without_people
from neurofm.data.store.reader import Store
from neurofm.data.timeline import time_folds, touching
from neurofm.data.trial_dataset import TrialDataset
from neurofm.errors import InputError
from neurofm.results.metrics import main_score

_MOST_PROBED, _N_FOLDS, _BATCH = 1000, 3, 32


class Probe:
    """Logistic regression on the mean token, cross-validated across subjects, if several."""

    def __init__(self, data: TrialDataset) -> None:
        trials = data.trials
        self.task = trials.task.model_dump(mode="json")
        self.items = trials.items
        rows = np.sort(permutation(len(trials.table), "probe")[:_MOST_PROBED])
        table = trials.table.iloc[rows]
        self.y, subjects = table["y"].to_numpy(), table["person"].to_numpy()
        n_folds = min(_N_FOLDS, len(set(subjects)))
        if n_folds > 1:
            self.folds = list(StratifiedGroupKFold(n_folds).split(rows, self.y, subjects))
        elif np.bincount(self.y).min() >= _N_FOLDS:
            parts = time_folds(table, _N_FOLDS, seed=0)
            splitter = StratifiedKFold(_N_FOLDS) if parts is None else PredefinedSplit(parts)
            self.folds = [
                (train[~touching(table.iloc[train], table.iloc[test])], test)
                for train, test in splitter.split(rows, self.y)
            ]
        else:
            self.folds = []
        if {len(set(self.y[train])) for train, _ in self.folds} != {len(trials.classes)}:
            raise InputError("The probe's data has too few trials of a class. Add more subjects.")
        samples = [data[row] for row in rows]
        self.batches = [collate(samples[at : at + _BATCH]) for at in range(0, len(rows), _BATCH)]

    def __call__(self, backbone: Callable[[EEGBatch], Tensor], device: torch.device) -> float:
        """The task's main metric."""

        def mean_token(batch: EEGBatch) -> Tensor:
            return backbone(batch).mean(1).float()

        pooled = [without_padding(mean_token, each.to(device)).cpu() for each in self.batches]
        features = torch.cat(pooled).nan_to_num(0, 0, 0).numpy()
        model = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=1000))
        decisions = cross_val_predict(
            model, features, self.y, cv=self.folds, method="decision_function"
        )
        return main_score(self.y, per_class(decisions))


def load_probe(
    stores: Sequence[Store], task: Spec, model: ModelSpec, excluded: Sequence[Store]
) -> Probe:
    """A run may be chosen by its probe, which therefore reads no test subject's labels."""
    items = for_training(stores, None, None)
    held = [item for store in excluded for item in select([store]) if is_test(item.split)]
    items = without_people(items, held)
    return Probe(TrialDataset(items, task, model=model))
