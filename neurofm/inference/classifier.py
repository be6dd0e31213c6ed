"""Any model as a scikit-learn classifier."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from neurofm.checkpoints.checkpoint import save_checkpoint
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import Spec, nest
from neurofm.data.spoilt import causes, without_spoilt
from neurofm.errors import InputError, joined
from neurofm.estimators.factory import load_estimator, make_estimator, on_device, training_origins
from neurofm.inference.inputs import from_trials, on_own_clock, with_times
from neurofm.inference.loading import saved_classifier
from neurofm.parallel import one_blas_thread
from neurofm.preprocessing.cleaning import Stretches, with_cleaning
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.preprocessing.quality.survey import measure
from neurofm.signal import Array
from neurofm.signal.paradigms import DEFAULT_PARADIGM
from neurofm.signal.recording import Recording, RecordingInfo
from neurofm.signal.tasks import extent, load_task
from neurofm.signal.trial_info import Signals

log = logging.getLogger(__name__)

_MOST_RINGING = 0.1  # as a share of the window


class Classifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier of `mne.Epochs`, or of microvolts as (trial, channel, time).

    The model's recipe is applied to each trial alone, and filters ring at a trial's edges. So cut
    trials longer than the `window`, or than that of a loaded model.

    Args:
        model: A preset, a YAML file, a mapping of settings, or a checkpoint to start from.
        paradigm: Decides the band of the models that take the task's. By default, the one that the
            model is made for, or else motor-imagery.
        sfreq: The rate of arrays.
        channels: The names of an array's channels, which a model with a montage needs.
        tmin: The time of an array's first sample, in seconds from the event.
        window: The seconds from the event to fit on, with both ends. By default, the whole trial.
        filtered: The trials are band-passed already, as MOABB's are.
        keep_faults: Fit to the trials as they are: find no bad channel, and set none aside.
        seed: Decides a network's weights and batches.
        overrides: Changes to the model's keys, such as `{"finetuning.epochs": 20}`.
        device: For a network: cpu, cuda, cuda:NUMBER or mps. auto is CUDA if there is a GPU.
        trust_code: Follow import paths in a checkpoint.

    Example:
        >>> X, y = numpy.random.default_rng(0).normal(0, 20, (20, 3, 400)), [0, 1] * 10
        >>> model = neurofm.Classifier("ts-lr", sfreq=100).fit(X, y)
        >>> probabilities = model.predict_proba(X)
    """

    classes_: Array
    _columns: Array
    _found_bad: tuple[str, ...] = ()

    def __init__(
        self,
        model: Spec = "ts-lr",
        *,
        paradigm: str | None = None,
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        tmin: float | None = None,
        window: tuple[float, float] | None = None,
        filtered: bool = False,
        keep_faults: bool = False,
        seed: int = 0,
        overrides: Mapping[str, Any] | None = None,
        device: str = "auto",
        trust_code: bool = False,
    ) -> None:
        self.model, self.paradigm = model, paradigm
        self.sfreq, self.channels, self.tmin, self.window = sfreq, channels, tmin, window
        self.filtered, self.keep_faults = filtered, keep_faults
        self.seed = seed
        self.overrides = overrides
        self.device = device
        self.trust_code = trust_code

    @classmethod
    def load(
        cls,
        folder: str | Path,
        *,
        task: str | None = None,
        device: str = "auto",
        trust_code: bool = False,
    ) -> Self:
        """A fitted model, under the head of a `task`. `channels` and `sfreq` start as its own."""
        estimator = load_estimator(saved_classifier(folder, trust_code, task), device)
        if (trial_info := estimator.info).regression:
            raise InputError(f"{folder} is a regression, not a classifier. Use neurofm.predict.")
        facts = {
            "sfreq": trial_info.sfreq,
            "channels": trial_info.channels,
            "device": device,
            "trust_code": trust_code,
        }
        loaded = cls(folder, paradigm=trial_info.paradigm, **facts)  # type: ignore[arg-type]
        # scikit-learn's metrics take the classes to be sorted, and a task's need not be.
        loaded.classes_, loaded._columns = np.unique(trial_info.classes, return_index=True)
        loaded._estimator = estimator
        return loaded

    def fit(self, X: Any, y: Any, subjects: Any = None, sessions: Any = None) -> Self:
        """Each of the `subjects` and `sessions` is aligned alone, and stays whole in a search."""
        recording, first = from_trials(X, self.sfreq, self.channels, self.tmin)
        recording = self._screened(recording)
        classes, labels = np.unique(y, return_inverse=True)
        info = recording.info
        overrides = nest(self.overrides or {})
        asked = overrides.pop("task", {})
        if unknown := sorted(asked.keys() - {"window", "band"}):
            raise InputError(
                f"A Classifier takes task.window and task.band, not task.{unknown[0]}."
            )
        wanted = asked.get("window", self.window)
        model = load_spec(self.model, overrides, trust_code=self.trust_code)
        if len(labels) != len(info.spans) or len(classes) < 2:
            raise InputError(
                f"y must label each of the {len(info.spans)} trials, with two classes or more."
            )
        paradigm = self.paradigm or next(iter(model.config.suited_paradigms), DEFAULT_PARADIGM)
        if wanted and first is None:
            raise InputError(
                "With a `window`, an array needs `tmin`, the time of its first sample."
            )
        window = wanted or (first or 0, (first or 0) + info.spans[0][1] / info.sfreq)
        names = {name: name for name in _class_names(X, classes, labels)}
        task = load_task(
            {"name": "trials", "paradigm": paradigm, "classes": names, **asked, "window": window}
        )
        if task.kind.has_codes and len(classes) > 2:
            raise InputError(
                "Decoding c-VEP codes needs them. Use neurofm.finetune, and then Classifier.load."
            )
        metadata = model.metadata(task, [info], closed=bool(wanted)).replace(
            seen=model.seen.replace(unnamed=True)
        )
        table = pd.DataFrame({"y": labels, "dataset": "", "unit": range(len(labels))})
        table = table.assign(
            person=np.asarray(0 if subjects is None else subjects),
            session=np.asarray(0 if sessions is None else sessions),
        )
        spoilt = causes(recording.quality, np.array(info.spans), task)
        table = with_times(table, X).assign(spoilt=spoilt, recording=table.index)
        table = without_spoilt(table, task)
        rows = table.index.to_numpy()
        trials = Stretches(recording, np.array(info.spans)[rows, 0], info.spans[0][1] / info.sfreq)
        metadata = metadata.with_input(with_cleaning(metadata.input, [trials]))
        trainer = on_device(metadata.model, self.device)
        self._estimator = make_estimator(
            metadata, model.checkpoint, seed=self.seed, trainer=trainer
        )
        origins = training_origins(metadata.model, table, ("person", "session"))
        with one_blas_thread():
            self._estimator.fit(self._cut(X, recording, first)[rows], labels[rows], origins)
        self.classes_, self._columns = classes, np.arange(len(classes))
        return self

    def adapt(self, X: Any) -> Self:
        """Take the statistics of the session to decode from some of its trials, with no labels.

        They also decide which channels are bad from now on.
        """
        check_is_fitted(self)
        self._screened(from_trials(X, self.sfreq, self.channels, self.tmin)[0])
        trials = self._trials(X)
        self._estimator.adapt(trials)
        return self

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, as if all were equally common."""
        return softmax(self._scores(X), axis=1)

    def predict(self, X: Any) -> Array:
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy. A loaded model's classes are text, so numbers go by their events' names."""
        if self.classes_.dtype.kind == "U" and np.asarray(y).dtype.kind in "iu":
            classes, labels = np.unique(y, return_inverse=True)
            y = np.array(_class_names(X, classes, labels))[labels]
        if unknown := sorted(set(np.asarray(y).tolist()) - set(self.classes_.tolist())):
            raise InputError(
                f"y has {joined(unknown)}, but the classes are {joined(self.classes_)}."
            )
        return float(super().score(X, y, sample_weight))

    def embed(self, X: Any) -> Array:
        """The vector that the model's last layer or step sees, for each trial."""
        trials = self._trials(X)
        return self._estimator.embed(trials)

    def save(self, folder: str | Path) -> Path:
        """Write a new model folder, which every command takes. Its classes become text."""
        check_is_fitted(self)
        if Path(folder).is_file() or any(Path(folder).glob("*")):
            raise InputError(f"{folder} is not empty. Choose another folder.")
        saved = self._estimator.metadata.as_trained()
        save_checkpoint(Path(folder).resolve(), saved, self._estimator.arrays())
        return Path(folder)

    def _scores(self, X: Any) -> Array:
        trials = self._trials(X)
        with one_blas_thread():
            return self._estimator.decide(trials).scores[:, self._columns]

    def _trials(self, X: Any) -> Signals:
        check_is_fitted(self)
        recording, first = from_trials(X, self.sfreq, self.channels, self.tmin)
        info = recording.info.with_found_bad(self._found_bad)
        return self._cut(X, replace(recording, info=info), first)

    def _screened(self, recording: Recording) -> Recording:
        """Find bad channels. Only `fit` and `adapt` do, so no trial changes another's answer."""
        if not self.keep_faults:
            recording = replace(recording, quality=measure(recording)).screened()
        self._found_bad = recording.info.found_bad
        return recording

    def _cut(self, X: Any, recording: Recording, first: float | None) -> Signals:
        spec = self._estimator.input.for_new(recording.info)
        if self.filtered:
            spec = spec.replace(recipe=spec.recipe.replace(band=None, notch=False))
        before, after = _margins(spec, recording.info, first)
        _warn_of_ringing(spec, min(before, after))
        margin = max(0, round(before * recording.info.sfreq))
        recording, starts = on_own_clock(recording, X, margin, spec.sfreq)
        preprocessor = spec.preprocessor(recording.info)
        for note in preprocessor.notes:
            log.warning("In %s: %s.", recording.info.path, note)
        trials = np.stack(list(preprocessor.trials(recording, starts, spec.n_times)))
        return self._estimator.on_cap(trials, preprocessor.montage)


def _margins(spec: InputSpec, info: RecordingInfo, first: float | None) -> tuple[float, float]:
    """The seconds that trials which start at `first` have on each side of the model's window."""
    begin, needed = (spec.task.window or (0,))[0], spec.n_times / spec.sfreq
    before = 0 if first is None else begin - first
    after = info.spans[0][1] / info.sfreq - before - needed
    slack = 1.01 / min(info.sfreq, spec.sfreq)
    if min(before, after) < -slack or (first is None and after > slack):
        raise InputError(
            f"The model takes {needed:.3g} s of each trial, from {begin:g} s. Cut trials that "
            "cover that, and for a longer array, give the Classifier its `tmin`."
        )
    return before, after


def _warn_of_ringing(spec: InputSpec, margin: float) -> None:
    """A filter rings for about a period of its lowest frequency."""
    _, closed_length = extent(spec.task.window or (0, 0), True, spec.sfreq)
    was_continuous = spec.task.is_tiled or spec.n_times == closed_length
    period = max((1 / low for low, _ in spec.recipe.bands if low), default=0)
    if was_continuous and period - margin > _MOST_RINGING * spec.n_times / spec.sfreq:
        log.warning(
            "The model's filters ring at the edges of these trials, which can ruin its output. Cut "
            "them with %.2g s to spare on each side, or use neurofm.predict on the recording.",
            period,
        )


def _class_names(X: Any, classes: Array, labels: Array) -> list[str]:
    """Numbers that stand for the events of Epochs take those events' names, as SSVEP needs."""
    parts = X if isinstance(X, list) else [X]  # scikit-learn splits Epochs into a list
    if isinstance(parts[0], mne.BaseEpochs) and classes.dtype.kind in "iu":
        events = {code: name for each in parts for name, code in each.event_id.items()}
        codes = [int(code) for each in parts for code in each.events[:, 2]]
        pairs = sorted(set(zip(labels.tolist(), codes, strict=True)))
        if len(pairs) == len(classes) == len({code for _, code in pairs}):
            return [events[code] for _, code in pairs]
    return [str(each) for each in classes]
