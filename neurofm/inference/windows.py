"""A recording's windows through a model: as predictions, or as embeddings."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from neurofm.data.codes import check_codes
from neurofm.data.trials import marked_bad, within_spans
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Estimator
from neurofm.files import atomic
from neurofm.inference.coverage import why_not_covered
from neurofm.parallel import progress
from neurofm.preprocessing.alignment import is_clean, spread_over
from neurofm.preprocessing.cleaning import all_of, with_cleaning
from neurofm.results.tables import write_csv
from neurofm.signal import Array
from neurofm.signal.quality import WindowQuality
from neurofm.signal.recording import UNLABELLED, Recording
from neurofm.signal.tasks import Task, tidy
from neurofm.signal.trial_info import Signals, is_lateral

log = logging.getLogger(__name__)

_AT_ONCE = 128
_MOST_OF_ONE_KIND = 0.9  # of a session's cues. With more, it counts as a session of one class
_NAMES = ["path", "subject", "session", "onset", "label"]


class NoWindowsError(InputError):
    """The recording has nothing to decode."""


class Session(NamedTuple):
    """What the files that are calibrated together have in common."""

    dataset: str
    subject: str
    session: str
    channels: tuple[str, ...]


def each_windows(
    recordings: Iterable[Recording],
    estimator: Estimator,
    step: float | None,
    events: Sequence[str] | None,
    calibrate: float | Literal["all"] | None,
    *,
    may_slide: bool = False,
) -> Iterator["RecordingWindows"]:
    """Those of each recording that has any, with the decoder adapted to its session.

    By default, only a model that has no statistics for the recording's cap adapts, to all of it.
    """
    if step and events:
        raise InputError("Give --step or --events, not both.")
    name, adapts = estimator.metadata.model.name, estimator.input.alignment.adapts
    if calibrate and not adapts:
        log.warning("%s takes no statistics from a session, so --calibrate changes nothing.", name)
    found: Iterable[RecordingWindows] = _windows_of(recordings, estimator, step, events, may_slide)
    if not adapts or calibrate == 0:
        yield from found
        return

    found, sessions = list(found), dict[Any, list[RecordingWindows]]()
    for windows in found:
        sessions.setdefault(windows.session, []).append(windows)
    aligner, saved_maps = estimator.aligner, estimator.aligner.maps
    for session, files in groupby(found, key=lambda windows: windows.session):
        aligner.maps, whole = saved_maps, sessions[session]
        is_new_cap = aligner.settings.maps_signals and not aligner.map_for(session.channels)
        if calibrate == "all" or (calibrate is None and is_new_cap):
            _calibrate_on_session(whole)
        elif calibrate is None and whole[0] is found[0]:
            log.info("%s keeps its training data's statistics. --calibrate all renews them.", name)
        for windows in files:
            if isinstance(calibrate, float | int):
                aligner.maps = saved_maps
                windows.calibrate_on_first(calibrate)
            yield windows


def _windows_of(
    recordings: Iterable[Recording],
    estimator: Estimator,
    step: float | None,
    events: Sequence[str] | None,
    may_slide: bool,
) -> Iterator["RecordingWindows"]:
    said, empty, n_recordings = set[str](), list[NoWindowsError](), 0
    for recording in recordings:
        n_recordings += 1
        try:
            windows = RecordingWindows(recording, estimator, step, events, may_slide=may_slide)
        except NoWindowsError as error:
            empty.append(error)
            continue
        for note in sorted(set(windows.notes) - said):
            log.warning("%s: %s.", recording.info.path, note)
        said.update(windows.notes)
        yield windows
    if len(empty) == n_recordings:
        raise empty[0]
    if empty:
        log.warning("Left out %d recordings. %s", len(empty), empty[0])


def _calibrate_on_session(files: Sequence["RecordingWindows"]) -> None:
    """Adapt the decoder to all of a session's files, in a way that is sound if it has one class.

    Alignment removes what a session's trials have in common, which for one class is the class
    itself. So unless the cues are of several kinds, the time between them counts too, and for
    left against right, so does each window's mirror image.
    """
    first, estimator = files[0], files[0].estimator
    cues = sum((each.cues_by_class() for each in files), Counter[str]())
    has_several = bool(cues) and max(cues.values()) <= _MOST_OF_ONE_KIND * cues.total()
    starts = [each.starts if has_several else each.tiles() for each in files]
    windows = _unmarked_windows(files, starts)
    takes_any_cap = estimator.metadata.model.takes_positions
    if not has_several and takes_any_cap and is_lateral(estimator.info.classes):
        mirrored = first.montage.mirror_rows(estimator.info.n_bands)
        windows = np.concatenate([windows, windows[:, mirrored]])
    first.adapt(windows)


def _unmarked_windows(files: Sequence["RecordingWindows"], starts: Sequence[Array]) -> Array:
    """Enough of the windows at each file's starts to calibrate on: none that is BAD or faulty."""
    marked = np.concatenate([each.is_marked(own) for each, own in zip(files, starts, strict=True)])
    faulty = np.concatenate([each.is_faulty(own) for each, own in zip(files, starts, strict=True)])
    marked |= faulty & (faulty.mean() <= 0.5)
    if len(marked) < 2:
        log.warning("%s has one window, which is too few to calibrate well.", files[0].info.path)
    rows = spread_over(np.flatnonzero(~marked | marked.all()))
    file_of = np.repeat(np.arange(len(files)), [len(each) for each in starts])[rows]
    chosen = np.concatenate(starts)[rows]
    cuts = (files[number].cut(chosen[file_of == number]) for number in np.unique(file_of))
    return np.stack(list(chain.from_iterable(cuts)))


def hop(step: float, sfreq: float) -> int:
    return max(1, round(step * sfreq))


def task_events(task: Task) -> dict[str, str]:
    """The class of each event's name."""
    return {tidy(event): name for name, events in (task.classes or {}).items() for event in events}


class RecordingWindows:
    """Where a recording is cut, and what the decoder makes of each cut.

    Attributes:
        table: For each window, its `onset` in seconds, and its `label` if it is at an event.
        starts: The recording's sample at which each window starts.
    """

    def __init__(
        self,
        recording: Recording,
        estimator: Estimator,
        step: float | None,
        events: Sequence[str] | None = None,
        *,
        may_slide: bool = False,
    ) -> None:
        """Every `step` seconds; or else at `events`, which by default are the task's.

        With `may_slide`, a recording that has none of the task's is cut into windows.
        """
        self.estimator, self.task = estimator, estimator.input.task
        recording = recording.screened(lenient=self.task.kind.labels_intervals)
        self.info = recording.info
        self._recording = recording
        spec = estimator.input.for_new(self.info)
        if spec.cleaning is None:  # a backbone with no head has had no steps fitted
            spec = with_cleaning(spec, [all_of(recording)])
        self._preprocessor = spec.preprocessor(self.info)
        self.notes, self.montage = self._preprocessor.notes, self._preprocessor.montage
        info = self.info
        self.session = Session(info.dataset, info.subject, info.session, self.montage.channels)
        self._seconds = estimator.input.n_times / estimator.input.sfreq
        if recording.quality and info.found_bad:
            self.notes += (f"found bad: {recording.quality.verdict.bads_in_words()}",)
        if estimator.codes is not None and recording.codes is not None:
            check_codes(self.task, recording, estimator.codes)
        if step is None and self.task.is_tiled and not events:
            step = self._seconds
        elif step is None and not events and may_slide and not self._has_events():
            # A pretrained head's event names are another lab's, which the user never chose.
            step = self._seconds
            self.notes += (
                f"it has no event {joined(task_events(self.task))}, so it is cut into windows of "
                f"{step:.2g} s. Name your own cues with --events",
            )
        self.table = self._sliding(step) if step else self._at_events(events)
        self.starts = self.table.pop("start").to_numpy()
        self._cues = [] if step else list(events or task_events(self.task))

    def calibrate_on_first(self, seconds: float) -> None:
        """Adapt the decoder to the windows that end within the first `seconds`."""
        early = self.starts[self.starts / self.info.sfreq + self._seconds <= seconds + 1e-9]
        if len(early) < 2:
            raise InputError(
                f"{self.info.path} has no two windows in its first {seconds:g} s. Raise "
                "--calibrate."
            )
        self.adapt(_unmarked_windows([self], [early]))

    def cues_by_class(self) -> Counter[str]:
        """How many of the events that it is cut at belong to each class."""
        wanted, classes = {tidy(name) for name in self._cues}, task_events(self.task)
        names = (tidy(event.name) for event in self.info.events)
        return Counter(classes.get(name, name) for name in names if name in wanted)

    def tiles(self) -> Array:
        """The starts of windows that cover the recording, or of its own if there is no room."""
        starts = self._sliding_starts(self._seconds)
        return starts if len(starts) else self.starts

    def is_marked(self, starts: Array) -> Array:
        """Whether the window at each start overlaps a stretch that is marked BAD."""
        return marked_bad(self.info, self._extents(starts))

    def is_faulty(self, starts: Array) -> Array:
        if (quality := self._recording.quality) is None:
            return np.zeros(len(starts), bool)
        return quality.touches(quality.faulty_ticks(), self._extents(starts))

    def cut(self, starts: Array) -> Iterator[Array]:
        return self._preprocessor.trials(self._recording, starts, self.estimator.input.n_times)

    def adapt(self, windows: Array) -> None:
        if n_loud := np.sum(~is_clean(windows)):
            log.info("Calibrating without %d windows that hold a large artefact.", n_loud)
        self.estimator.adapt(self.estimator.on_cap(windows, self.montage))

    def predictions(self) -> pd.DataFrame:
        """The table, with the answers and the quality. A window with a `reason` has no answer."""
        quality = pd.DataFrame(self._qualities())
        is_answered = (quality["reason"] == "").to_numpy()
        scores = np.full((len(is_answered), len(self.estimator.info.classes)), np.nan)
        if is_answered.any():
            starts = self.starts[is_answered]
            scores[is_answered] = self.through(lambda X: self.estimator.decide(X).scores, starts)
        if self.task.regression:
            return self.table.assign(prediction=scores[:, 0]).join(quality)
        chances, classes = softmax(scores, axis=1), self.estimator.info.classes
        best = pd.Series(np.array(classes)[chances.argmax(axis=1)]).where(is_answered)
        table = self.table[["onset"]].assign(prediction=best)
        columns = pd.DataFrame(chances, columns=[f"p_{name}" for name in classes])
        return pd.concat([table, columns, self.table.drop(columns="onset"), quality], axis=1)

    def through(self, function: Callable[[Signals], Array], starts: Array) -> Array:
        """`function` of the windows at some starts, a few at a time."""
        batches = (self.estimator.on_cap(X, self.montage) for X in self._batches(starts))
        return np.concatenate([function(each) for each in batches])

    def _extents(self, starts: Array) -> Array:
        """The recording's samples [start, stop) of each window."""
        trial_info = self.estimator.info
        length = int((trial_info.n_times - 1) / trial_info.sfreq * self.info.sfreq) + 1
        return starts[:, None] + [0, length]

    def _qualities(self) -> list[WindowQuality]:
        if (quality := self._recording.quality) is None:
            return [WindowQuality(np.nan, "")] * len(self.starts)
        channels = self.info.channels
        used = [channels[row] for row in self._preprocessor.rows if row < len(channels)]
        found = quality.of_windows(self._extents(self.starts), used, tolerant=self.task.is_tiled)
        uncovered = why_not_covered(self.estimator.input, self.info)
        return [each._replace(reason=uncovered or each.reason) for each in found]

    def _has_events(self) -> bool:
        names = {tidy(event.name) for event in self.info.events}
        return self.info.cut or not names.isdisjoint(task_events(self.task))

    def _batches(self, starts: Array) -> Iterator[Array]:
        windows = self.cut(starts)
        for _ in progress(range(0, len(starts), _AT_ONCE), desc="Decoding"):
            yield np.stack(list(islice(windows, _AT_ONCE)))

    def _sliding_starts(self, step: float) -> Array:
        trial_info, spans = self.estimator.info, self._preprocessor.info.spans
        ranges = (
            range(a, b - trial_info.n_times + 1, hop(step, trial_info.sfreq)) for a, b in spans
        )
        ratio = float(self._preprocessor.ratio)
        return np.array([at for each in ranges for at in each]) / ratio

    def _sliding(self, step: float) -> pd.DataFrame:
        if not len(starts := self._sliding_starts(step)):
            raise NoWindowsError(
                f"{self.info.path} is too short: the model needs {self._seconds:.3g} s of "
                "continuous signal."
            )
        return pd.DataFrame({"onset": starts / self.info.sfreq, "start": starts})

    def _at_events(self, names: Sequence[str] | None) -> pd.DataFrame:
        info, labels = self.info, task_events(self.task)
        wanted = {tidy(name) for name in names or [*labels, *[UNLABELLED] * info.cut]}
        found = {
            at: labels.get(tidy(name), "") for at, _, name in info.events if tidy(name) in wanted
        }
        if not found:
            has = joined(dict.fromkeys(event.name for event in info.events)) or "none"
            raise NoWindowsError(
                f"{info.path} has no event {joined(sorted(wanted), 6)}; its events are: {has}. "
                "Name --events, or give --step to slide a window over it."
            )
        first = round((self.task.window or (0,))[0] * info.sfreq)
        length = int((self.estimator.info.n_times - 1) / self.estimator.info.sfreq * info.sfreq) + 1
        extents = np.array(list(found))[:, None] + [first, first + length]
        fits = within_spans(info, extents)
        inside = np.array(list(found))[fits].tolist()
        if not inside:
            raise NoWindowsError(
                f"{info.path} has no {self._seconds:.3g} s of continuous signal at any event."
            )
        if len(inside) < len(found):
            log.warning(
                "%s: left out %d events whose window leaves the signal.",
                info.path,
                len(found) - len(inside),
            )
        if absent := sorted(wanted - {tidy(event.name) for event in info.events}) if names else []:
            self.notes += (f"it has no event {joined(absent)}",)
        if marked_bad(info, extents[fits]).any():
            self.notes += ("windows that overlap a stretch marked BAD are decoded too",)
        onsets = np.array(inside)
        return pd.DataFrame(
            {
                "onset": onsets / info.sfreq,
                "start": onsets + first,
                "label": [found[at] for at in inside],
            }
        )


def embedding_table(found: Iterable[RecordingWindows]) -> pd.DataFrame:
    """A window that is at no event has its recording's label, if there is one."""
    parts = []
    for windows in found:
        info = windows.info
        vectors = windows.through(windows.estimator.embed, windows.starts).astype(np.float32)
        facts = {"path": info.path, "subject": info.subject, "session": info.session}
        names = windows.table.assign(**facts, label=windows.table.get("label", info.label or ""))
        parts.append(pd.concat([names[_NAMES], pd.DataFrame(vectors).add_prefix("e")], axis=1))
    return pd.concat(parts, ignore_index=True)


def write_embeddings(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(table, path)
        return
    arrays: dict[str, Any] = {name: np.array(table[name].tolist()) for name in _NAMES}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, embeddings=table.drop(columns=_NAMES).to_numpy(), **arrays)


def draw_embeddings(table: pd.DataFrame, path: Path) -> None:
    from neurofm.reporting.details import tsne_figure  # predictions need no Matplotlib
    from neurofm.reporting.style import save_figure

    if len(table) < 5:
        raise InputError(f"--plot needs at least 5 windows, and there are {len(table)}.")
    labels = {"class": table["label"].tolist(), "subject": table["subject"].tolist()}
    save_figure(tsne_figure(table.drop(columns=_NAMES).to_numpy(), labels), path)
