"""A PyTorch data set of unlabelled windows, over shards."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset

from neurofm.config.settings import LONGEST_SECONDS, Spec, import_paths
from neurofm.data.batch import Sample
from neurofm.data.derive import with_recipe
from neurofm.data.people import people_of
from neurofm.data.sampling import Part
from neurofm.data.selection import Locations, StoredRecording, chosen_recordings
from neurofm.data.store.index import checksums, damaged
from neurofm.data.store.locations import Shard, default_cache
from neurofm.data.store.reader import Store
from neurofm.data.store.remote import Remote
from neurofm.data.windows import Series, Windows, sound_spans
from neurofm.errors import InputError
from neurofm.preprocessing.alignment import Affine, Aligner, Alignment
from neurofm.preprocessing.channels import (
    complete_recipe,
    montage_notes,
    tell_notes,
    trial_channels,
)
from neurofm.preprocessing.input_spec import wanted_input
from neurofm.signal import Array
from neurofm.signal.electrodes import Montage
from neurofm.signal.recipe import Recipe

_SECONDS = 4
_N_ALIGNED_ON, _MOST_ALIGNMENTS = 32, 4096


class _Facts(NamedTuple):
    """What a window's sample says of its recording."""

    rows: list[int] | None  # the channels to keep, unless that is all
    positions: Array
    sfreq: float
    subject: int
    session: int
    dataset: int


class WindowDataset(Dataset[Sample]):
    """Unlabelled windows from random starts, about one for each window's length of signal.

    An index always gives the same window. `EEGDataModule` draws new ones in each epoch.

    Args:
        data: Folders or URLs of shards, raw or made with the recipe.
        seconds: The length of a window. By default, the `model`'s own, or else 4.
        model: From `load_backbone` or `create_model`. It decides the recipe and the alignment.
        recipe: A preset, a YAML file, a mapping, or a model's `recipe`; by default the shards' own.
            It is applied once, into the cache. If it names no channels, each recording keeps its
            own.
        alignment: A model's `alignment`, or a mapping, to align each recording by.
        subjects: Only these subjects. By default, all who are in no test or validation split.
        split: Only this split.
        weights: Each folder's share of the samples under `EEGDataModule`. By default, as its size.
        seed: Decides the starts.
        keep_faults: Use bad channels, faulty stretches and recordings that are not EEG too.

    Attributes:
        subjects: The names that a `subject` counts in.
        recipe: The recipe, with what it left open filled in.

    Example:
        >>> windows = neurofm.WindowDataset("shards/study", seconds=4, recipe={"sfreq": 100})
        >>> first = next(iter(windows.stream()))
    """

    def __init__(
        self,
        data: Locations | Sequence[StoredRecording],
        seconds: float | None = None,
        *,
        model: Any = None,
        recipe: Spec | Recipe | None = None,
        alignment: Alignment | Mapping[str, Any] | None = None,
        subjects: str | Sequence[str] | None = None,
        split: str | None = None,
        weights: Sequence[float] | None = None,
        seed: int = 0,
        keep_faults: bool = False,
    ) -> None:
        items = chosen_recordings(data, subjects, split, keep_faults=keep_faults)
        stores = list(dict.fromkeys(item.store for item in items))
        if weights and (len(weights) != len(stores) or min(weights) <= 0):
            raise InputError(
                f"`weights` needs a positive number for each of {len(stores)} folders."
            )
        if model is None and recipe is None:
            recipe = _own_recipe(stores)
        wanted = wanted_input(model, recipe, alignment)
        self.recipe, self.alignment = wanted.settings.recipe, wanted.settings.alignment
        if alignment is None and not wanted.aligns_windows:
            self.alignment = Alignment()
        self.by_channel = model is not None and wanted.settings.montage_kind == "single"
        self.share = 1 if model is None else wanted.share
        self._weights, self.seed = weights, seed

        lengths = wanted.lengths if model is not None and seconds is None else None
        if lengths is None:
            infos = [item.info() for item in items]
            if len({info.sfreq for info in infos}) > 1:
                self.recipe = complete_recipe(self.recipe, infos, one_montage=False)
        if any(store.recipe != self.recipe for store in stores):
            items = with_recipe(items, self.recipe, default_cache(), workers=1)
        if lengths is None:
            self.recipe = self.recipe.replace(sfreq=self.recipe.sfreq or infos[0].sfreq)
            length = _n_samples(_SECONDS if seconds is None else seconds, self.recipe.sfreq or 0)
            lengths = length, length
        if not items:
            raise InputError("The recipe fits none of the chosen recordings.")
        self.recordings, self.length, self._lengths = items, lengths[0], lengths
        self._all = Windows(items, *lengths, seed, self.share)
        self._usable = self._all.recordings()
        self._alignments: dict[tuple[Store, int], tuple[Affine, Array]] = {}
        self._describe_recordings()

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, index: int) -> Sample:
        store, number, start, limit = self._index[index].tolist()
        store = self._all.stores[store]
        window = store.read(number, start, min(start + self.length, limit))
        return self.sample(store, number, window, window.shape[1])

    @cached_property
    def remote_shards(self) -> dict[Remote, list[Shard]]:
        """The shards that it reads from each remote store."""
        numbers: dict[Store, set[int]] = {}
        for item in self.recordings:
            numbers.setdefault(item.store, set()).add(item.number)
        return {
            store.files: store.shards_of(own)
            for store, own in numbers.items()
            if isinstance(store.files, Remote)
        }

    def sample(self, store: Store, number: int, window: Array, length: int) -> Sample:
        """A window of one of the recordings, with all that is known of it."""
        rows, positions, sfreq, subject, session, dataset = self._facts[store, number]
        signal, mixing = window if rows is None else window[rows], None
        if self.alignment.maps_signals:
            align, mixing = self._aligning(store, number)
            signal = align(signal) * (np.arange(signal.shape[1]) < length)
        return Sample(signal, positions, length, sfreq, None, subject, session, dataset, mixing)

    def parts(self, seed: int, number: int | None = None, *, by_name: bool = False) -> list[Part]:
        """Its windows by their number of channels, to draw from for ever."""
        everything = [self.recordings]
        if self._weights and not by_name:
            stores = self._all.stores
            if len(stores) < len(self._weights):
                raise InputError("A folder has a weight, but no recording is left to train on.")
            everything = [[item for item in self.recordings if item.store is s] for s in stores]
        parts, kind = [], Series if self.by_channel else Windows
        for position, corpus in enumerate(everything):
            groups: dict[tuple[int, int], list[StoredRecording]] = {}
            for item in (each for each in corpus if (each.store, each.number) in self._usable):
                facts = self._facts[item.store, item.number]
                size = 1 if self.by_channel else len(facts.positions)
                groups.setdefault((size, facts.dataset * by_name), []).append(item)
            found = [
                (n, kind(items, *self._lengths, seed, self.share))
                for (n, _), items in groups.items()
            ]
            total = sum(each.per_epoch for _, each in found)
            if not total:
                raise InputError("A folder has a weight, but no recording is left to train on.")
            weight = self._weights[position] if self._weights and not by_name else total
            for size, each in found:
                parts.append(
                    Part(
                        _Endless(self, each, number),
                        (size, self.length),
                        weight * (each.per_epoch / total),
                    )
                )
        return parts

    def stream(self, shuffle: int = 1000) -> Iterable[Sample]:
        """One pass over the tars through `webdataset`, as an iterable data set.

        It reads each shard from end to end, as suits a slow disk or an object store, and gives
        windows that do not overlap. Shards are shared out among ranks and loader workers.

        Args:
            shuffle: How many windows to mix at a time. With 0, they come in their stored order.
        """
        import webdataset

        stores = dict.fromkeys(item.store for item in self.recordings)
        shards = [(store, *each) for store in stores for each in store.shards()[: store.n_shards]]
        mixing = [webdataset.detshuffle(len(shards), len(shards), self.seed)] if shuffle else []
        pipeline = webdataset.DataPipeline(
            partial(iter, shards),
            webdataset.split_by_node,
            webdataset.split_by_worker,
            *mixing,
            self._windows_in,
            *([webdataset.shuffle(shuffle, initial=shuffle)] if shuffle else []),
        )
        pipeline.streamed = self  # so that a model which trains on it knows its subjects
        return pipeline

    def _windows_in(self, shards: Iterable[tuple[Store, str, int, str]]) -> Iterator[Sample]:
        from webdataset.tariterators import group_by_keys, tar_file_expander

        query = """SELECT recording, start, checksums FROM arrays JOIN shards ON id = shard
                   WHERE shards.name = ? AND arrays.name = 'signal' ORDER BY offset"""
        for store, name, size, sha256 in shards:
            with store.files.open(name, size, sha256) as file:
                segments = group_by_keys(tar_file_expander([{"url": name, "stream": file}]))
                rows = list(store.query(query, (name,)))
                for segment, (number, start, expected) in zip(segments, rows, strict=True):
                    if (store, number) not in self._facts:
                        continue
                    signal = np.load(io.BytesIO(segment["npy"]), allow_pickle=False)
                    if checksums(signal.data.cast("B")) != expected:
                        raise damaged(f"{store.name}/{name}", "a checksum has changed")
                    info = store.info(number)
                    end = min(int(self.share * info.n_samples) - start, len(signal))
                    for low, high in sound_spans(store, number, info.spans, info.sfreq):
                        last = min(high - start, end) - self.length
                        for at in range(max(low - start, 0), last + 1, self.length):
                            window = signal[at : at + self.length].T.astype(np.float32)
                            yield self.sample(store, number, window, self.length)

    def prefetch(self, store: Store, number: int, start: int, stop: int) -> None:
        """Say that a window will soon be read, with all that its sample needs."""
        store.prefetch(number, start, stop)
        if self.alignment.maps_signals and (store, number) not in self._alignments:
            self._prefetch_alignment(store, number)

    def _prefetch_alignment(self, store: Store, number: int) -> list[tuple[int, int]]:
        """The windows that a recording is aligned by, spread over its longest sound span."""
        info = store.info(number)
        spans = sound_spans(store, number, info.spans, info.sfreq)
        low, high = max(spans, key=lambda span: span[1] - span[0])
        high = low + max(1, int((high - low) * self.share))
        length = min(self.length, high - low)
        starts = np.unique(np.linspace(low, high - length, _N_ALIGNED_ON).astype(int)).tolist()
        for start in starts:
            store.prefetch(number, start, start + length)
        return [(start, start + length) for start in starts]

    def _aligning(self, store: Store, number: int) -> tuple[Affine, Array]:
        """A recording's alignment, and its inverse."""
        if (store, number) not in self._alignments:
            if len(self._alignments) >= _MOST_ALIGNMENTS:
                self._alignments.clear()
            spans, rows = self._prefetch_alignment(store, number), self._facts[store, number].rows
            windows = np.stack([store.read(number, *span) for span in spans])
            aligner = Aligner(self.alignment)
            aligner.fit(windows if rows is None else windows[:, rows])
            (align,) = aligner.maps.values()
            self._alignments[store, number] = align, align.mixing()
        return self._alignments[store, number]

    @cached_property
    def _index(self) -> Array:
        return self._all.first_epoch()

    def _describe_recordings(self) -> None:
        """Note what each one's samples say of it. Warn of channels that are estimated or lost."""
        self._facts: dict[tuple[Store, int], _Facts] = {}
        people, sessions, names = dict[Any, int](), dict[Any, int](), dict[str, int]()
        arrays = cache(Montage.array)  # most recordings share their cap
        notes = Counter[str]()
        for item, person in zip(self.recordings, people_of(self.recordings), strict=True):
            info, rows = item.info(), None
            channels = info.channels
            notes.update(info.notes)
            if self.recipe.keeps_montage and not self.by_channel:
                notes.update(montage_notes(info, Recipe()))
                if (channels := trial_channels(info, Recipe())) != info.channels:
                    rows = [info.channels.index(name) for name in channels]
            self._facts[item.store, item.number] = _Facts(
                rows,
                arrays(info.montage(channels)),
                info.sfreq,
                people.setdefault(person, len(people)),
                sessions.setdefault((person, info.dataset, info.session), len(sessions)),
                names.setdefault(info.dataset, len(names)),
            )
        self.subjects, self.names = [subject for _, subject in people], list(names)
        tell_notes(notes, only_warnings=True)


def _own_recipe(stores: Sequence[Store]) -> Recipe:
    """The first store's recipe. Code that it names is never run on the others unasked."""
    recipe = stores[0].recipe
    if import_paths(recipe.model_dump(mode="json")) and any(s.recipe != recipe for s in stores):
        raise InputError(f"{stores[0].name} was made with steps of its own. Give that `recipe`.")
    return recipe


def _n_samples(seconds: float, sfreq: float) -> int:
    if not 1 <= seconds * sfreq <= LONGEST_SECONDS * sfreq:
        raise InputError(f"A window of {seconds:g} s holds no samples, or is over a week long.")
    return round(seconds * sfreq)


class _Endless:
    """Some of a data set's recordings, as an endless sequence of samples."""

    def __init__(self, dataset: WindowDataset, windows: Windows, number: int | None) -> None:
        self.dataset, self.windows, self.number = dataset, windows, number
        self.per_epoch = windows.per_epoch

    def __getitem__(self, k: int) -> Sample:
        store, number, _, _ = self.windows.locate(k)
        sample = self.dataset.sample(store, number, *self.windows[k])
        if self.number is not None:
            sample = sample._replace(dataset=self.number)
        if not isinstance(self.windows, Series):
            return sample
        channel = self.windows.channel(k, len(sample.positions))
        return sample._replace(positions=sample.positions[channel : channel + 1])

    def prefetch(self, k: int) -> None:
        self.dataset.prefetch(*self.windows.locate(k))

    def path(self, k: int) -> str:
        store, number, _, _ = self.windows.locate(k)
        return store.info(number).path
