"""Fitting a model to a fold and predicting its test trials, with only the data that it may see."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from neurofm.baselines.sharing import clock, next_pipeline
from neurofm.data.splits import table_origins
from neurofm.data.trials import Trials
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.evaluation.jobs import Job
from neurofm.evaluation.outcomes import Outcome
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.estimators import make_decoder, training_origins


def fit_and_predict(
    job: Job,
    trials: Trials,
    bits: Array | None,
    cut: Callable[[Recipe, Array], Any],
    checkpoint: Checkpoint | None,
) -> Outcome:
    """`cut` gives some rows of the table as trials, under a recipe."""
    fold, card, y = job.fold, job.card, trials.table["y"].to_numpy()
    train = fold.train if job.finetune else fold.labelled
    sessions = list(_sessions(trials, job))
    people = trials.table["person"].to_numpy()
    take = partial(cut, card.model.recipe)
    take_live = partial(cut, card.causal().model.recipe) if job.swap else take
    origins = training_origins(
        card.model, trials.table.iloc[train], job.grouping, kept=set(people[fold.calibration])
    )
    # With nothing known of a scored subject, sessions cannot be aligned, so training's are not.
    if blind := not all(len(known) for _, known in sessions):
        alignment = card.model.alignment.replace(method=None, covariances=False)
        card = card.replace(model=card.model.replace(alignment=alignment))
        origins = origins._replace(session=0 * origins.session)
    decoder = make_decoder(card, checkpoint, bits, job.seed, job.fold_seed)

    next_pipeline()
    began = clock()
    decoder.fit(take(train), y[train], origins)
    fitting, predicting = clock() - began, 0.0
    scores, seconds = np.empty((len(fold.test), len(trials.classes))), np.empty(len(fold.test))
    own, person = decoder, None
    for rows, known in sessions:
        began = clock()
        if job.finetune and person != people[rows[0]]:
            person = people[rows[0]]
            theirs = fold.calibration[people[fold.calibration] == person]
            facts = table_origins(trials.table.iloc[theirs], ())
            own = decoder.tuned(take(theirs), y[theirs], facts)
        if card.model.alignment.adapts and not blind:
            own.adapt(take_live(known))
        fitting, began = fitting + clock() - began, clock()
        places = np.searchsorted(fold.test, rows)
        scores[places], seconds[places] = own.decide(take_live(rows))
        predicting += clock() - began
    costs = {"fit_seconds": fitting, "predict_seconds": predicting / len(fold.test)}
    return Outcome(scores, seconds, costs, decoder.core.chosen, decoder.core.search)


def _sessions(trials: Trials, job: Job) -> Iterator[tuple[Array, Array]]:
    """Each scored session's test trials, and the trials that a model may adapt to for them.

    Those are the session's labelled ones, with its test ones if that is allowed, or else the
    labelled ones of the subject's latest other session.
    """
    labelled = trials.table.iloc[job.fold.labelled]
    for (person, session), rows in trials.table.iloc[job.fold.test].groupby(["person", "session"]):
        theirs = labelled[labelled["person"] == person]
        if not job.unlabelled and len(theirs) and session not in set(theirs["session"]):
            session = trials.in_order(theirs)["session"].iloc[-1]
        known, test = theirs.index[theirs["session"] == session].to_numpy(), rows.index.to_numpy()
        yield test, np.union1d(known, test) if job.unlabelled else known
