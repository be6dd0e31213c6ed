"""`--search`: choosing a model's settings in each fold, from trials that the fold does not score.

Each choice on each inner fold is a fit like any other, so it is cached, and spread over jobs.
"""

import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import xxhash

from neurofm.baselines.step import inner_splits
from neurofm.checkpoints.spec import ModelSpec
from neurofm.config.imports import typed
from neurofm.config.space import Choice, Space
from neurofm.data.codes import code_bits
from neurofm.data.selection import check_known, without_people
from neurofm.data.splits import of_subjects, table_origins, validation_split
from neurofm.data.trials import SESSION, Trials
from neurofm.errors import InputError, warn_once
from neurofm.evaluation.cache import FitResult, Tried
from neurofm.evaluation.candidates import Candidate
from neurofm.evaluation.experiment import Experiment, Fit
from neurofm.evaluation.protocols import PROTOCOLS, Fold, calibrated
from neurofm.evaluation.runner import Runner
from neurofm.evaluation.variants import Variants, own_spaces
from neurofm.results.metrics import search_score
from neurofm.results.search import in_words
from neurofm.signal import Array
from neurofm.signal.trial_info import FOLD_SEED

log = logging.getLogger(__name__)

_SUMMED = ("fit_seconds", "energy_kwh", "co2_kg")  # the costs that a search adds to its fit's


class _Outcome(NamedTuple):
    """A choice, how many settings it stood for with a model's own lists, and what it predicted."""

    choice: Choice
    n_settings: float
    digest: str

    def apart_from(self, keys: Collection[str]) -> str:
        """What it shares with the choices that differ only in these keys."""
        return repr({key: value for key, value in self.choice.items() if key not in keys})


class Search:
    """One model's search in one fold. It says which fits it needs, and takes in their results.

    It chooses with the first seed. Then it needs the fold's own `fits`, with the best choice.

    Attributes:
        needed: The fits that it waits for. There are none once it is done.
        tried: Each choice so far, with its mean score over the inner folds.
        best: The choice with the highest score, once all have been tried.
        error: Why there is no best choice.
        idle: The keys that changed no prediction, in any of the model's searches.
    """

    def __init__(self, fits: Sequence[Fit], variants: Variants, *, refits: bool = True) -> None:
        self.fits, self.variants, self._refits = fits, variants, refits
        self.needed: list[Fit] = []
        self.tried: list[Tried] = []
        self.best: Choice | None = None
        self.error = ""
        self.idle: list[str] = []
        self._final: list[tuple[Fit, FitResult | str]] = []  # the `fits` under the best choice
        self._leader: Choice | None = None
        self._best_score = -math.inf
        self._spent: dict[str, float] = dict.fromkeys(_SUMMED, 0.0)
        self._outcomes: dict[str, _Outcome] = {}  # of each choice that has a score
        self._rounds = variants.space.rounds(variants.usual, fits[0].fold_seed)
        self._choices = next(self._rounds)
        try:
            self._inner = inner_experiment(fits[0])
        except InputError as error:
            self._fail(f"--search has no inner folds: {error}")
            return
        self._warn_of_seen()
        self._begin_round()

    def take(self, results: Sequence[FitResult | str]) -> None:
        """Go on from the results of the `needed` fits."""
        if self.best is not None:
            self._final, self.needed = list(zip(self.needed, results, strict=True)), []
            return
        stream, scores = iter(results), []
        for choice in self._choices:
            error = self.variants[choice].error
            own = [error] if error else list(islice(stream, len(self._inner.folds)))
            scores.append(self._record(choice, own))
        try:
            self._choices = self._rounds.send(scores)
        except StopIteration:
            self._choose()
            return
        self._begin_round()

    def heeds(self, key: str) -> bool | None:
        """Whether a key changed any prediction. None, if no two choices differ in it alone."""
        alike: dict[str, list[str]] = {}
        for outcome in self._outcomes.values():
            alike.setdefault(outcome.apart_from([key]), []).append(outcome.digest)
        if not (groups := [each for each in alike.values() if len(each) > 1]):
            return None
        return any(len(set(each)) > 1 for each in groups)

    def scored(self) -> Iterator[tuple[Fit, FitResult | str]]:
        """In the end, each of the `fits` under the best choice, with its result."""
        for fit, (final, result) in zip(self.fits, self._final, strict=True):
            charged = self._with_search(result) if isinstance(result, FitResult) else result
            yield replace(fit, metadata=final.metadata), charged

    def _with_search(self, result: FitResult) -> FitResult:
        """A fit is charged the time of its search too, as a pipeline is for its own lists."""
        costs = {name: own + self._spent.get(name, 0) for name, own in result.costs.items()}
        distinct = {each.apart_from(self.idle): each for each in self._outcomes.values()}
        costs["n_settings"] = sum(each.n_settings for each in distinct.values())
        tried = [each._replace(idle=self.idle) for each in self.tried]
        return result._replace(costs=costs, chosen=typed(self.best) | result.chosen, tried=tried)

    def _warn_of_seen(self) -> None:
        people = self._inner.trials.table["person"]
        if any(people.iloc[fold.test].isin(self.variants.seen).any() for fold in self._inner.folds):
            warn_once(
                f"{self.variants.name}'s weights have seen people whom its search scores, which "
                "favours the settings that change them least. Name --val-subjects who are new."
            )

    def _begin_round(self) -> None:
        self.needed = self._inner_fits()
        if not self.needed:  # none of its choices can be built
            self.take([])

    def _inner_fits(self) -> list[Fit]:
        fits = []
        for choice in self._choices:
            if not self.variants[choice].error:
                first = self._under(replace(self.fits[0], experiment=self._inner), choice)
                fits += [replace(first, fold_number=n) for n in range(len(self._inner.folds))]
        return fits

    def _under(self, fit: Fit, choice: Choice) -> Fit:
        candidate, trials, metadata, _ = self.variants[choice]
        experiment = fit.experiment
        if trials is not experiment.trials:
            experiment = replace(experiment, trials=trials)
        if metadata and experiment.protocol.causal == "all":
            metadata = metadata.causal()
        return replace(fit, experiment=experiment, candidate=candidate, metadata=metadata)

    def _record(self, choice: Choice, results: Sequence[FitResult | str]) -> float:
        """A choice's score, from its inner folds' results."""
        done = [each for each in results if isinstance(each, FitResult)]
        if error := next((each for each in results if isinstance(each, str)), ""):
            warn_once(f"The search of {self.fits[0].name} passes over a choice: {error}")
            self.tried.append(Tried(typed(choice), math.nan, error))
            return math.nan
        pairs = zip(self._inner.folds, done, strict=True)
        score = float(np.mean([_score(self._inner.trials, f.test, r.scores) for f, r in pairs]))
        self.tried.append(Tried(typed(choice), score))
        for name in _SUMMED:
            self._spent[name] += sum(each.costs.get(name, 0) for each in done)
        digest = xxhash.xxh3_64_hexdigest(b"".join(each.scores.tobytes() for each in done))
        self._outcomes[repr(choice)] = _Outcome(choice, done[0].costs["n_settings"], digest)
        if score > self._best_score:
            self._leader, self._best_score = choice, score
        return score

    def _choose(self) -> None:
        self.best = self._leader
        if self.best is None:
            cause = self.tried[0].error or "its inner folds lack a class to score."
            self._fail(f"No choice of --search has a score: {cause}")
        else:
            self.needed = [self._under(fit, self.best) for fit in self.fits if self._refits]

    def _fail(self, error: str) -> None:
        self.error, self.needed = error, []
        self._final = [(fit, error) for fit in self.fits]


def plan_searches(
    fits: Sequence[Fit], spaces: Mapping[str, Space]
) -> tuple[list[Fit], list[Search]]:
    """The fits, and a search for each fold of each model that has a space."""
    planned, seeds = [], dict[tuple[Experiment, str, int], list[Fit]]()
    variants: dict[tuple[Trials, str], Variants] = {}
    for fit in fits:
        if fit.name in spaces:
            if (place := (fit.experiment.trials, fit.name)) not in variants:
                variants[place] = Variants(fit, spaces[fit.name])
            if fit.error and (metadata := variants[place].any_metadata()):
                fit = replace(fit, metadata=metadata, error="")  # a choice mends what was wrong
            if not fit.error:
                seeds.setdefault((fit.experiment, fit.name, fit.fold_number), []).append(fit)
        planned.append(fit)
    searches = [Search(own, variants[key[0].trials, key[1]]) for key, own in seeds.items()]
    # At a learning curve's smallest sizes, a model that cannot search keeps its own settings.
    too_small = {s for s in searches if s.error and s.fits[0].experiment.curve and s.fits[0].key}
    if too_small:
        log.warning("%d fits of learning curves have too few trials to search.", len(too_small))
    return planned, [each for each in searches if each not in too_small]


def check_values(searches: Sequence[Search]) -> None:
    """Refuse a search in which nothing can be built, or a grid with a value that no model takes."""
    outcomes = [
        (choice, variants[choice].error, bool(variants.space.budget))
        for variants in dict.fromkeys(search.variants for search in searches)
        for choice in variants.first_choices
    ]
    taken = {repr(pair) for choice, error, _ in outcomes if not error for pair in choice.items()}
    for choice, error, is_sample in outcomes:
        is_hopeless = not is_sample and any(repr(pair) not in taken for pair in choice.items())
        if error and (is_hopeless or not taken):
            raise InputError(f"With {in_words(typed(choice))}: {error}")


def run_searches(searches: Sequence[Search], runner: Runner) -> bool:
    """Do this job's share of the searches, and say whether all of them are then done.

    With enough searches, each job of an array takes whole ones. Otherwise several jobs divide a
    search's first round, and the last of them to end goes on with it.
    """
    index, count = runner.job_index, runner.job_count
    n_shares = min(count, len(searches)) or 1
    own = set(searches[index % n_shares :: n_shares])
    partners = range(index % n_shares, count, n_shares)
    while waiting := [each for each in searches if each.needed]:
        keyed = iter(runner.keyed([fit for each in waiting for fit in each.needed]))
        needs = {each: list(islice(keyed, len(each.needed))) for each in waiting}
        work = []
        for search in (each for each in waiting if each in own):
            fits = needs[search]
            work += fits if search.tried else fits[partners.index(index) :: len(partners)]
        runner.run(work)
        results = {search: runner.results(fits) for search, fits in needs.items()}
        ready = [search for search in waiting if None not in results[search]]
        if not ready:
            return False
        for search in ready:
            search.take([each for each in results[search] if each is not None])
    _mark_idle_keys(searches)
    return True


def _mark_idle_keys(searches: Sequence[Search]) -> None:
    """A key may be of no use under a task or a protocol, as an alignment is with no target data."""
    by_model: dict[Variants, list[Search]] = {}
    for search in searches:
        by_model.setdefault(search.variants, []).append(search)
    for variants, own in by_model.items():
        for key in variants.space.values:
            if {search.heeds(key) for search in own} - {None} == {False}:
                warn_once(f"{key} changed none of {variants.name}'s predictions, so it is untuned.")
                for search in own:
                    search.idle.append(key)


def run_fits(
    fits: Sequence[Fit], searches: Sequence[Search], runner: Runner
) -> tuple[list[Fit], dict[str, FitResult | str]] | None:
    """Do this job's share of a benchmark's keyed fits, of which some have `searches`.

    Returns:
        The fits as they were done, and their results by key. None, if other shares are missing.
    """
    searched = {fit for search in searches for fit in search.fits}
    plain = [fit for fit in fits if fit.metadata and fit not in searched]
    runner.run_share(plain)
    has_searched = run_searches(searches, runner)
    found = dict(zip((fit.key for fit in plain), runner.results(plain), strict=True))
    results = {key: each for key, each in found.items() if each is not None}
    if len(results) < len(found) or not has_searched:
        missing = f"{len(found) - len(results)} of all {len(found)} fits"
        if searches:
            missing += f", and {sum(bool(each.needed) for each in searches)} searches,"
        log.info("This share is done. %s are still missing.", missing)
        return None
    chosen: dict[Fit, Fit] = {}
    for search in searches:
        for fit, (final, result) in zip(search.fits, search.scored(), strict=True):
            chosen[fit] = replace(final, key=f"search-{len(chosen)}")
            results[chosen[fit].key] = result
    return [chosen.get(fit, fit) for fit in fits], results


def search_to_train(
    model: ModelSpec,
    trials: Trials,
    rows: pd.DataFrame,
    val_subjects: Sequence[str] | None,
    space: Space,
    seed: int,
) -> Search:
    """The search for a model that will be trained on some `rows` of the table, and not scored.

    Its inner folds align each session by its own trials, as `predict` will.
    """
    check_known("subject with trials", val_subjects or (), rows["subject"])
    held = of_subjects(rows, val_subjects) if val_subjects else validation_split(rows)
    if held.all():
        raise InputError("--val-subjects leaves nobody to train on.")
    places = rows.index.to_numpy()
    fold = Fold(train=places[~held], test=places[:0], validation=places[held])
    name, protocol = model.config.name, PROTOCOLS["held-out"]
    experiment = Experiment(
        trials.items, trials, code_bits(trials), protocol.name, protocol, "unlabelled", [fold]
    )
    fit = Fit(experiment, name, Candidate(model), None, "", 0, seed, FOLD_SEED)
    own = own_spaces(space, {name: model})[name]
    search = Search([fit], Variants(fit, own), refits=False)
    check_values([search])
    return search


def inner_experiment(fit: Fit) -> Experiment:
    """The folds on which a fold's search scores its choices. No scored trial is in them.

    There is one if the fold has validation trials. Otherwise its training trials are divided as
    the protocol divides all: by person, by session, or in time.
    """
    experiment, fold = fit.experiment, fit.fold
    trials = experiment.trials
    if len(fold.validation):
        folds = [Fold(fold.train, fold.validation)]
    else:
        table = trials.table.iloc[fold.train]
        if experiment.protocol.shuffled:
            table = table.drop(columns=["start", "stop", "block"])
        origins = table_origins(table, experiment.protocol.grouping)
        try:
            splits = inner_splits(trials.targets[fold.train], origins, fit.fold_seed)
        except InputError:
            raise InputError("the training trials have too few of some class.") from None
        folds = [Fold(fold.train[train], fold.train[test]) for train, test in splits]
    if len(fold.calibration):
        folds = [calibrated(each, trials, experiment.calibration) for each in folds]
        if not all(len(each.test) for each in folds):
            raise InputError("the training subjects have too few trials to calibrate with.")
    items = experiment.items
    if fit.candidate.pretrain:
        scored = trials.table["recording"].iloc[fold.test].unique()
        items = without_people(items, [trials.items[position] for position in scored])
    return replace(experiment, items=items, folds=folds)


def _score(trials: Trials, rows: Array, scores: Array) -> float:
    """The mean over sessions, as the results have it. Windows of recordings are pooled."""
    y = trials.targets[rows]
    if not trials.task.is_tiled:
        sessions = trials.table.iloc[rows].groupby(SESSION).indices.values()
        own = np.array([search_score(y[at], scores[at]) for at in map(np.asarray, sessions)])
        if np.isfinite(own).any():
            return float(np.nanmean(own))
    return search_score(y, scores)
