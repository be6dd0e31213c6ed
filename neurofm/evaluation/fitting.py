"""One fit: a model gets its fold's trials, and only what it may see of the scored ones."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from neurofm.baselines.sharing import Memo, Pool, clock, next_pipeline
from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.config.trainer import TrainerConfig
from neurofm.data.cutting import fitted_input, model_input
from neurofm.data.splits import table_origins
from neurofm.data.spoilt import to_adapt_to
from neurofm.estimators.base import ClassicalEstimator
from neurofm.estimators.factory import make_estimator, training_origins
from neurofm.evaluation.cache import FitResult
from neurofm.evaluation.controls import NO_SIGNAL
from neurofm.evaluation.experiment import Fit
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.trial_info import Signals

Cut = Callable[[Recipe, Array], Signals]
"""Gives some rows of the table of trials, under a recipe."""

_POOLED_SHARE = 0.85  # a fold that trains on less of a study's trials gains nothing from a `Pool`
_POOL_BYTES = 2**30


@dataclass(frozen=True)
class _CutTrials:
    """The trials of some ascending `rows` of the table, under each recipe. It is a `Cut`."""

    rows: Array
    signals: dict[Recipe, Signals]
    memo: Memo

    def __call__(self, recipe: Recipe, wanted: Array) -> Signals:
        return self.signals[recipe][np.searchsorted(self.rows, wanted)]

    def pool(self, recipe: Recipe, train: Array) -> Pool | None:
        X = self.signals[recipe]
        if len(train) < _POOLED_SHARE * len(X) or not isinstance(X, np.ndarray):
            return None
        return Pool(X, np.searchsorted(self.rows, train), self.memo, (recipe,))


_last_cut: dict[tuple[Any, ...], _CutTrials] = {}  # the next fold mostly needs the same


def forget_trials() -> None:
    """Free the trials that were kept for the next fold."""
    _last_cut.clear()


def fit_and_predict(
    fit: Fit, cut: Cut, checkpoint: Checkpoint | None, trainer: TrainerConfig | None = None
) -> FitResult:
    """Fit a model to its fold's training trials, and decode the test trials a session at a time."""
    experiment, fold, metadata = fit.experiment, fit.fold, fit.metadata
    assert metadata is not None
    table = experiment.trials.table
    train = experiment.kept(fold.train if fit.tunes else fold.labelled)
    schedule, for_threshold = metadata.model.schedule, metadata.background is not None
    if for_threshold or (schedule and schedule.validates):
        train = np.union1d(train, experiment.kept(fold.validation))
    y, people = experiment.trials.targets, table["person"].to_numpy()
    sessions = list(_sessions(fit))
    take = partial(cut, metadata.input.recipe)
    take_live = partial(cut, metadata.input.causal().recipe) if fit.swaps else take
    grouping, calibrating = experiment.protocol.grouping, set(people[fold.calibration])
    sides = table.iloc[train].assign(
        split=np.where(np.isin(train, fold.validation), "val", "train")
    )
    if experiment.protocol.shuffled:  # and so is a nested search
        sides = sides.drop(columns=["start", "stop", "block"])
    origins = training_origins(
        metadata.model, sides, grouping, kept=calibrating, for_threshold=for_threshold
    )
    aligned_by = alignment_of(fit, sessions)
    blind, by_trial = aligned_by != "session", aligned_by == "trial"
    if blind and not by_trial and not metadata.model.is_zero_shot:
        alignment = metadata.input.alignment.replace(method=None, covariances=False)
        metadata = metadata.with_input(metadata.input.replace(alignment=alignment))
        origins = origins._replace(session=0 * origins.session)
    estimator = make_estimator(
        metadata, checkpoint, experiment.codes, fit.seed, fit.fold_seed, trainer=trainer
    )
    estimator.aligner.by_trial = by_trial
    if isinstance(estimator, ClassicalEstimator) and isinstance(cut, _CutTrials):
        estimator.pool = cut.pool(metadata.input.recipe, train)
    next_pipeline()
    began = clock()
    estimator.fit(take(train), y[train], origins)
    fitting, predicting = clock() - began, 0.0
    scores, seconds = (
        np.empty((len(fold.test), len(experiment.trials.classes))),
        np.empty(len(fold.test)),
    )
    own, person = estimator, None
    for rows, known in sessions:
        began = clock()
        if fit.tunes and person != people[rows[0]]:
            person = people[rows[0]]
            theirs = experiment.kept(fold.calibration[people[fold.calibration] == person])
            facts = table_origins(table.iloc[theirs], ())
            own = estimator.tuned(take(theirs), y[theirs], facts)
        if metadata.input.alignment.adapts and not blind:
            own.adapt(take_live(known))
        fitting, began = fitting + clock() - began, clock()
        places = np.searchsorted(fold.test, rows)
        scores[places], seconds[places] = own.decide(take_live(rows))
        predicting += clock() - began
    costs = {
        "fit_seconds": fitting,
        "predict_seconds": predicting / len(fold.test),
        "n_settings": len(estimator.search) or 1,
    }
    return FitResult(scores, seconds, costs, estimator.chosen, estimator.search)


def alignment_of(
    fit: Fit, sessions: Sequence[tuple[Array, Array]] = ()
) -> Literal["session", "trial", "nothing"]:
    """What a model that aligns its input can take the statistics from, in this fit.

    With nothing known of a scored subject, sessions cannot be aligned, so training's are not.
    Weights for any cap that expect aligned input then get each trial aligned by itself.
    """
    if all(len(known) for _, known in sessions or _sessions(fit)):
        return "session"
    has_weights = fit.candidate.pretrain or fit.candidate.model.checkpoint
    return "trial" if has_weights and fit.candidate.model.config.takes_positions else "nothing"


def _sessions(fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Each scored session's test trials, and the trials that a model may adapt to for them.

    Those are the session's labelled ones, with its test ones if that is allowed, or else the
    labelled ones of the subject's latest other session. Those with a fault are left out.
    """
    trials = fit.experiment.trials
    labelled = trials.table.iloc[fit.fold.labelled]
    for (person, session), rows in trials.table.iloc[fit.fold.test].groupby(["person", "session"]):
        theirs = labelled[labelled["person"] == person]
        if not fit.adapts_to_test and len(theirs) and session not in set(theirs["session"]):
            session = trials.in_order(theirs)["session"].iloc[-1]
        known, test = theirs.index[theirs["session"] == session].to_numpy(), rows.index.to_numpy()
        if fit.candidate.model.config.alignment.only_adds:
            # Its fit has had the labelled ones. With no others, it is left as it is.
            known = known[:0]
        known = np.union1d(known, test) if fit.adapts_to_test else known
        yield test, to_adapt_to(trials.table.iloc[known])


def recordings_of(fit: Fit) -> Array:
    """The positions of those that its fold has any trial of."""
    return np.unique(fit.experiment.trials.table["recording"].to_numpy()[np.concatenate(fit.fold)])


def cut_for(fit: Fit) -> Cut:
    """Only the fold's own recordings are cut, so a within-session run holds one session."""
    assert fit.metadata is not None
    trials, positions = fit.experiment.trials, recordings_of(fit)
    if describe := NO_SIGNAL.get(fit.candidate.control or ""):
        facts = describe(trials)[:, None]
        return lambda _, wanted: facts[wanted]
    rows = np.flatnonzero(trials.table["recording"].isin(positions))
    stored = "".join(trials.items[n].digest() for n in positions)
    onsets = trials.table["onset"].to_numpy()[rows].tobytes()
    spec = _cleaned(fit, fit.metadata.input) if fit.cleans else fit.metadata.input
    forms = {each.recipe: each for each in ([spec, spec.causal()] if fit.swaps else [spec])}
    where = (
        trials.window,
        spec.n_times,
        spec.task.baseline,
        fit.key if fit.cleans else None,
        spec.takes_whole_caps,
        hashlib.sha256(stored.encode() + onsets).digest(),
    )
    if (key := (*forms, *where)) not in _last_cut:
        _last_cut.clear()
        signals = {recipe: model_input(trials, each, rows) for recipe, each in forms.items()}
        _last_cut[key] = _CutTrials(rows, signals, Memo(_POOL_BYTES))
    return _last_cut[key]


def _cleaned(fit: Fit, spec: InputSpec) -> InputSpec:
    """The input with its steps fitted to the fold's labelled trials, and any more it may see."""
    experiment, fold = fit.experiment, fit.fold
    table = experiment.trials.table
    adapting = to_adapt_to(table.iloc[fold.test if fit.sees_test else []])
    return fitted_input(experiment.trials, spec, experiment.kept(fold.labelled), adapting)
