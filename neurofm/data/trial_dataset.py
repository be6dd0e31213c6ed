"""PyTorch data sets of labelled trials."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from neurofm.config.settings import Spec
from neurofm.data.batch import Sample
from neurofm.data.cutting import check_input, fitted_input, model_input
from neurofm.data.sampling import Part, Shuffled
from neurofm.data.selection import Locations, StoredRecording, chosen_recordings
from neurofm.data.splits import table_origins
from neurofm.data.spoilt import to_adapt_to, with_quality, without_spoilt
from neurofm.data.trials import SESSION, find_trials
from neurofm.preprocessing.alignment import Affine, Aligner, Alignment
from neurofm.preprocessing.input_spec import (
    in_learned_window,
    resolve_input,
    task_to_cut,
    wanted_input,
)
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import Task
from neurofm.signal.trial_info import (
    LazyTrials,
    Signals,
    TrialInfo,
    TrialOrigins,
    caps_of,
    montages_of,
)


class CutTrials(Dataset[Sample]):
    """Labelled trials that are ready for a network.

    Attributes:
        classes: The names that a `target` counts in.
        names: Those that a `dataset` counts in.
        task: The name of the model's head for these trials, or else of their task, if known.
        weight: Its share of the samples, among several data sets. By default, as its size.
    """

    def __init__(self, X: Signals, y: Array, origins: TrialOrigins, info: TrialInfo) -> None:
        self.signals, self._y, self.origins, self.info = X, y, origins, info
        self._unaligned = X
        self.classes, self.names = info.classes, [""]
        self.weight: float | None = None
        self.task: str | None = None
        self._rows, self._dataset_of = np.arange(len(y)), np.zeros(len(y), int)
        self._mixings: dict[int, Array | None] = {}
        montages, self._montage_of = montages_of(X, info.montage)
        self._positions = [each.array(info.n_bands) for each in montages]
        if X.shape[1] != info.n_chans and not isinstance(X, LazyTrials):
            # An SPD network's covariances have rows of their own, which are at no position.
            self._positions = [np.full((X.shape[1], 3), np.nan, np.float32)]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Sample:
        row, origins = self._rows[index], self.origins
        signal, positions = self.signals[row], self._positions[self._montage_of[row]]
        who = int(origins.subject[row]), int(origins.session[row]), int(self._dataset_of[row])
        facts = signal.shape[1], self.info.sfreq, self._y[row], *who
        return Sample(signal, positions, *facts, self._mixing(row), self.task)

    @property
    def targets(self) -> Array:
        """Each trial's class."""
        return self._y[self._rows]

    @property
    def sessions(self) -> Array:
        """Each trial's session, by number."""
        return self.origins.session[self._rows]

    def path(self, index: int) -> str:
        """The file that a trial comes from."""
        return str(self.origins.path[self._rows[index]])

    def unaligned(self, indices: Array) -> Signals:
        """Some trials as they were before their sessions were aligned."""
        return self._unaligned[self._rows[indices]]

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


class TrialDataset(CutTrials):
    """A task's labelled trials, as a model must see them. Past 1 GiB, they lie in the cache.

    Args:
        data: Folders or URLs of raw shards.
        task: A preset, a YAML file or a mapping; or one of the model's `tasks`.
        model: From `load_model`, `load_backbone` or `create_model`. It decides the recipe, the band
            and the alignment, and the window if it has a head for the task.
        recipe: A preset, a YAML file, a mapping, or a model's `recipe`, which brings that model's
            band and alignment with it. If it names no channels, each recording keeps its own.
        alignment: A model's `alignment`, or a mapping, to align each session by.
        subjects: Only these subjects. By default, all who are in no test or validation split.
        split: Only this split.
        keep_faults: Take the recordings as they are: no channel is found bad, and no trial spoilt.

    Attributes:
        classes: The names that a `target` counts in.
        subjects: The names that a `subject` counts in.
        targets: Each trial's class.
        input: All that decides what a trial holds.
        recipe: The recipe, with what it left open filled in.

    Example:
        >>> model = neurofm.load_model("anycap-v1")
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", model=model)
        >>> signal, target = trials[0].signal, trials[0].target
    """

    def __init__(
        self,
        data: Locations | Sequence[StoredRecording],
        task: Spec | Task,
        *,
        model: Any = None,
        recipe: Spec | Recipe | None = None,
        alignment: Alignment | Mapping[str, Any] | None = None,
        subjects: str | Sequence[str] | None = None,
        split: str | None = None,
        keep_faults: bool = False,
    ) -> None:
        wanted = wanted_input(model, recipe, alignment)
        items = chosen_recordings(data, subjects, split, keep_faults=keep_faults)
        task = task_to_cut(wanted.heads, task)
        task = in_learned_window(task, [wanted.heads], (item.info() for item in items))
        self.trials = trials = with_quality(find_trials(items, task))
        self.input = resolve_input(wanted, trials.task, trials.infos, trials.closed)
        self.recipe, self.alignment = self.input.recipe, self.input.alignment
        check_input(trials, self.input)

        table, info = trials.table, self.input.trial_info()
        origins = table_origins(table, ())
        sound = np.concatenate([to_adapt_to(rows) for _, rows in table.groupby(SESSION)])
        self.input = fitted_input(trials, self.input, np.sort(sound))
        signals = model_input(trials, self.input, np.arange(len(table)), lazy=True)
        aligner = Aligner(self.alignment, info.montage, info.n_bands)
        aligned = aligner.by_session(signals, origins.session, table.index.isin(sound))
        super().__init__(aligned, trials.targets, origins, info)
        if self.alignment.batch_norm:
            self._unaligned = signals
        self.task = (wanted.head_for(trials.task) or self.input).task.name
        self._dataset_of, names = pd.factorize(table["dataset"])
        self.names = list(names)
        self.subjects = table.groupby("person")["subject"].first().tolist()

    def for_training(self) -> Self:
        """Its trials, but for the spoilt ones. `EEGDataModule` trains on these."""
        kept = without_spoilt(self.trials.table.iloc[self._rows], self.trials.task).index
        is_kept = np.isin(self._rows, kept)
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))

    @property
    def recordings(self) -> list[StoredRecording]:
        """The recordings that its trials lie in."""
        positions = np.unique(self.trials.table["recording"].to_numpy()[self._rows])
        return [self.trials.items[position] for position in positions]

    @property
    def places(self) -> list[tuple[StoredRecording, int]]:
        """Each trial's recording, and its onset there."""
        rows = self.trials.table[["recording", "onset"]].to_numpy()[self._rows].tolist()
        return [(self.trials.items[position], onset) for position, onset in rows]
