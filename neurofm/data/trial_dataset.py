"""A PyTorch data set of a task's trials, over shards."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from neurofm.config.settings import Spec
from neurofm.data.batch import Sample
from neurofm.data.cutting import (
    check_recipe,
    commonest_montage,
    complete_recipe,
    model_input,
    within_task_band,
)
from neurofm.data.sampling import Part, Shuffled
from neurofm.data.selection import Locations, StoredRecording, chosen_recordings
from neurofm.data.splits import table_origins
from neurofm.data.tasks import load_task
from neurofm.data.trials import Trials, find_trials
from neurofm.signal import Array
from neurofm.signal.alignment import Affine, Aligner, Alignment, load_alignment
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.signal.trial_info import (
    LazyTrials,
    Signals,
    TrialInfo,
    TrialOrigins,
    caps_of,
    montages_of,
)


class TrialDataset(Dataset[Sample]):
    """A task's labelled trials, under a recipe. Past 1 GiB, they are cut when they are read.

    Args:
        data: Folders or URLs of raw shards.
        task: A preset, a YAML file or a mapping.
        recipe: A preset, a YAML file, a mapping, or a backbone's `recipe`. If it names no
            channels, each recording keeps its own.
        alignment: A backbone's `alignment`, or a mapping, to align each session by.
        subjects: Only these subjects. By default, all who are in no test or validation split.
        split: Only this split.

    Attributes:
        classes: The names that a `target` counts in.
        subjects: The names that a `subject` counts in.
        targets: Each trial's class.
        recipe: The recipe, with what it left open filled in.

    Example:
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", recipe={"sfreq": 100})
        >>> signal, target = trials[0].signal, trials[0].target
    """

    trials: Trials | None = None
    weight: float | None = None  # its share of the samples, among several. By default, its size
    recipe, alignment = Recipe(), Alignment()

    def __init__(
        self,
        data: Locations,
        task: Spec,
        *,
        recipe: Spec | Recipe = "raw",
        alignment: Alignment | Mapping[str, Any] | None = None,
        subjects: str | Sequence[str] | None = None,
        split: str | None = None,
    ) -> None:
        trials = find_trials(chosen_recordings(data, subjects, split), load_task(task))
        self._cut(trials, load_recipe(recipe), load_alignment(alignment))

    @classmethod
    def from_trials(cls, trials: Trials, recipe: Recipe, alignment: Alignment) -> Self:
        """Trials that are located already, with each session aligned."""
        dataset = cls.__new__(cls)
        dataset._cut(trials, recipe, alignment)
        return dataset

    @classmethod
    def from_signals(cls, X: Signals, y: Array, origins: TrialOrigins, info: TrialInfo) -> Self:
        """Trials that are cut already."""
        dataset = cls.__new__(cls)
        dataset._hold(X, y, origins, info)
        return dataset

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Sample:
        row, origins = self._rows[index], self.origins
        signal, positions = self.signals[row], self._positions[self._montage_of[row]]
        who = int(origins.subject[row]), int(origins.session[row]), int(self._dataset_of[row])
        facts = signal.shape[1], self.info.sfreq, self._y[row], *who
        return Sample(signal, positions, *facts, self._mixing(row))

    @property
    def targets(self) -> Array:
        return self._y[self._rows]

    @property
    def recordings(self) -> list[StoredRecording]:
        """The recordings that its trials lie in."""
        if self.trials is None:
            return []
        positions = np.unique(self.trials.table["recording"].to_numpy()[self._rows])
        return [self.trials.items[position] for position in positions]

    def path(self, index: int) -> str:
        """The file that a trial comes from."""
        return str(self.origins.path[self._rows[index]])

    def take(self, rows: Array) -> Self:
        """Some of the trials. They keep their subjects' and sessions' numbers."""
        some = copy.copy(self)
        some._rows = self._rows[rows]
        return some

    def parts(self, seed: int, number: int | None = None, *, by_name: bool = False) -> list[Part]:
        """Its trials by cap, to draw from for ever. `number` replaces each sample's `dataset`."""
        parts = []
        names = self._dataset_of[self._rows] * (by_name and number is None)
        for channels, rows in caps_of(self.signals, self.info.montage).items():
            for name in np.unique(names):
                if len(own := np.flatnonzero(np.isin(self._rows, rows) & (names == name))):
                    shape = channels, self.info.n_times
                    weight = self.weight * len(own) / len(self) if self.weight else len(own)
                    parts.append(Part(Shuffled(self, own, seed, number), shape, weight))
        return parts

    def _mixing(self, row: int) -> Array | None:
        """What undoes the alignment of a trial that keeps its own channels."""
        X = self.signals
        if not isinstance(X, LazyTrials) or X.chosen is None or not X.montages:
            return None
        if (number := X.chosen[row]) not in self._mixings:
            own = X.maps[number]
            self._mixings[number] = own.mixing() if isinstance(own, Affine) else None
        return self._mixings[number]

    def _cut(self, trials: Trials, recipe: Recipe, alignment: Alignment) -> None:
        recipe = complete_recipe(recipe, trials.infos, one_montage=False)
        self.recipe = recipe = within_task_band(recipe, trials.task, trials.infos)
        recipe.check_practical("recipe")
        check_recipe(trials, recipe)
        table, sfreq = trials.table, recipe.sfreq or 0
        channels, positions = commonest_montage(trials.infos, recipe)
        shape = channels, sfreq, trials.extent(sfreq)[1], trials.classes
        info = TrialInfo(*shape, trials.task.paradigm, len(recipe.bands), positions=positions)
        signals = model_input(trials, recipe, np.arange(len(table)), thrifty=True)
        origins, self.alignment = table_origins(table, ()), alignment
        signals = Aligner(alignment, info).by_session(signals, origins.session)
        self._hold(signals, trials.targets, origins, info)
        self._dataset_of, names = pd.factorize(table["dataset"])
        self.trials, self.names = trials, list(names)
        self.subjects = table.groupby("person")["subject"].first().tolist()

    def _hold(self, X: Signals, y: Array, origins: TrialOrigins, info: TrialInfo) -> None:
        self.signals, self._y, self.origins, self.info = X, y, origins, info
        self._mixings: dict[int, Array | None] = {}
        self.classes, self.names, self.subjects = info.classes, [""], []
        self._rows, self._dataset_of = np.arange(len(y)), np.zeros(len(y), int)
        montages, self._montage_of = montages_of(X, info.montage)
        # An SPD network's covariances have rows of their own, which are at no position.
        fits = X.shape[1] == info.n_chans or isinstance(X, LazyTrials)
        unknown = [np.full((X.shape[1], 3), np.nan, np.float32)]
        self._positions = [each.array(info.n_bands) for each in montages] if fits else unknown
