"""Controls: what a score would be with no brain signal, or with no network.

They are fitted on a benchmark's own folds. Each runs only where the data allows.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from neurofm.checkpoints.spec import ModelSpec, load_spec
from neurofm.data.cutting import check_input
from neurofm.data.selection import StoredRecording, select
from neurofm.data.spoilt import with_quality
from neurofm.data.store.reader import Store
from neurofm.data.timeline import has_trend
from neurofm.data.trials import SESSION, STORED_BY_CLASS, Trials, find_trials
from neurofm.errors import InputError
from neurofm.evaluation.candidates import Candidate
from neurofm.evaluation.experiment import Experiment, Fit
from neurofm.evaluation.protocols import Fold
from neurofm.models.metadata import ModelMetadata
from neurofm.results.summary import SAME_LABELS
from neurofm.run_file import CONFIG, is_run_config, read_run_config
from neurofm.signal import Array

log = logging.getLogger(__name__)

# In the head frame, Fp, AF7, F7, T7 and P7 lie below this height, and the first three in front.
_RIM, _FRONT = 0.045, 0.07
_MOST_CHANNELS, _MOSTLY = 12, 0.9
_SLOW, _FAST = (0.5, 4.0), (40.0, 100.0)
_LINEAR = {"standardise": {}, "lda": {"shrinkage": True}}
# It cuts a session into stretches of time, and is pruned to the few that differ in their classes.
_TREE = {
    "type": "sklearn.tree:DecisionTreeClassifier",
    "options": {"ccp_alpha": 0.05, "class_weight": "balanced"},
}


def plan_controls(fits: Sequence[Fit]) -> list[Fit]:
    """The controls' fits, for the experiments that these fits are of."""
    planned, controls_for = [], cache(_controls_for)
    first = [fit for fit in fits if not fit.experiment.curve and not fit.seed]
    for experiment, fit in {fit.experiment: fit for fit in first}.items():
        plain = replace(experiment, codes=None)  # a control takes a c-VEP trial whole
        for name, metadata in controls_for(experiment.trials).items():
            candidate = Candidate(ModelSpec(metadata.model), control=name)
            planned += _fits(plain, name, candidate, metadata, fit.fold_seed)
    for _, alike in groupby(first, lambda fit: (fit.experiment, fit.name)):
        if (own := list(alike))[0].candidate.has_had_labels:
            try:
                planned += _on_the_same_labels(own)
            except InputError as error:
                log.warning("No classical model is fitted on %s's labels: %s", own[0].name, error)
    return planned


def could_see(model: ModelMetadata, control: ModelMetadata, trials: Trials) -> bool:
    """Whether a model's recipe leaves it some of a control's band, on some of its channels."""
    theirs, ours = control.input.recipe, model.input.recipe
    if control.model.name == "time":  # every channel drifts
        return True
    if not theirs.band:  # a site leaves traces in any window, and a recording's length does not
        return len(set(_sites(trials))) > 1
    low, high = theirs.band[0] or 0, theirs.band[1] or np.inf
    in_band = any(
        max(a or 0, low) < min(b or np.inf, high, model.input.sfreq / 2) for a, b in ours.bands
    )
    electrodes = [
        {n for name in m.input.channels for n in name.split("-")} for m in (model, control)
    ]
    return in_band and (bool(electrodes[0] & electrodes[1]) or ours.keeps_montage or ours.eog)


def acquisition_facts(trials: Trials) -> Array:
    """(trial, fact): its recording's length, rate, site and cap, as far as those vary."""
    kinds = pd.get_dummies(pd.DataFrame(_sites(trials)).astype(str)).to_numpy(float)
    facts = np.column_stack([np.log([i.n_samples / i.sfreq for i in trials.infos]), kinds])
    return facts[:, np.ptp(facts, axis=0) > 0][trials.table["recording"]]


def time_facts(trials: Trials) -> Array:
    """(trial, 1): how far into its session it is, as a share of the session's trials."""
    return trials.table.groupby(SESSION)["unit"].rank(pct=True).to_numpy()[:, None]


NO_SIGNAL = {"acquisition": acquisition_facts, "time": time_facts}
"""The controls that read no signal, and what each takes in its place."""


def _time_tells(trials: Trials) -> bool:
    """Whether, in some session, a trial's place in time says something of its class."""
    if all(info.corpus in STORED_BY_CLASS for info in trials.infos):
        return False
    # An array that is sorted by class may have been recorded in that order.
    units = trials.table.assign(target=trials.targets).drop_duplicates("unit")
    sessions = (targets.to_numpy() for _, targets in units.groupby(SESSION)["target"])
    return bool(trials.sessions_in_blocks()) or any(map(has_trend, sessions))


def _sites(trials: Trials) -> list[tuple[Any, ...]]:
    return [
        (i.sfreq, i.dataset, i.meta.get("site"), i.mains, i.reference, " ".join(sorted(i.channels)))
        for i in trials.infos
    ]


def _controls_for(trials: Trials) -> dict[str, ModelMetadata]:
    task, found = trials.task.replace(band=None), {}  # a control looks outside the task's band too
    for name, settings in _settings(trials):
        if task.regression:
            settings["pipeline"] = {**settings["pipeline"], "ridge": {}}
            del settings["pipeline"]["lda"]
        try:
            model = load_spec({"name": name, "bands": None, **settings})
            found[name] = model.metadata(task, trials.infos, trials.closed)
        except InputError as error:
            log.warning("The control %s cannot run: %s", name, error)
    return found


def _settings(trials: Trials) -> Iterator[tuple[str, dict[str, Any]]]:
    infos = trials.infos
    good = Counter(name for info in infos for name in info.channels if name not in info.bads)
    good.update(name for info in infos for name in info.found_bad)  # those can be estimated
    usual = [name for name, count in good.items() if count >= _MOSTLY * len(infos)]
    places = {name: at for name, at in zip(*infos[0].montage(usual), strict=True) if at}
    rim = sorted((n for n, at in places.items() if at[2] < _RIM), key=lambda n: -places[n][1])
    front = [name for name in rim if places[name][1] > _FRONT][:_MOST_CHANNELS]
    has_eog = len({len(info.eog) for info in infos}) == 1 and bool(infos[0].eog)
    slowest = min(info.sfreq for info in infos)
    if (front or (has_eog and usual)) and slowest >= 32:
        # A recipe must name some EEG, so with EOG alone one channel comes too, and is skipped.
        foremost = max(usual, key=lambda name: places.get(name, (0, -1))[1])
        recipe = {"channels": front or [foremost], "eog": has_eog, "band": _SLOW, "sfreq": 32}
        features: Any = {"logvar" if trials.task.is_tiled else "means": {"skip": int(not front)}}
        yield "eyes", {"recipe": recipe, "pipeline": features | _LINEAR}
    if rim and (top := min(_FAST[1], 0.45 * slowest)) > _FAST[0] + 10:
        spread = rim[:: -(-len(rim) // _MOST_CHANNELS)]
        recipe = {"channels": spread, "band": (_FAST[0], top), "notch": True, "sfreq": slowest}
        yield "muscle", {"recipe": recipe, "pipeline": {"logvar": {}, **_LINEAR}}
    unread = {"channels": usual[:1], "sfreq": slowest}
    if trials.task.kind.labels_recordings and usual and acquisition_facts(trials).size:
        yield "acquisition", {"recipe": unread, "pipeline": {"flatten": {}, **_LINEAR}}
    if usual and _time_tells(trials):
        last: Any = _LINEAR if trials.task.regression else {"estimator": _TREE}
        yield "time", {"recipe": unread, "pipeline": {"flatten": {}, **last}}


def _fits(
    experiment: Experiment, name: str, candidate: Candidate, metadata: ModelMetadata, fold_seed: int
) -> list[Fit]:
    metadata = metadata.causal() if experiment.protocol.causal == "all" else metadata
    numbers = range(len(experiment.folds))
    return [Fit(experiment, name, candidate, metadata, "", n, 0, fold_seed) for n in numbers]


def _on_the_same_labels(fits: Sequence[Fit]) -> list[Fit]:
    """A classical model that gets a model's earlier labelled trials, beside each fold's own."""
    experiment, candidate = fits[0].experiment, fits[0].candidate
    earlier = [] if candidate.pretrain else _trained_on(candidate.model, experiment.items)
    donors = [fit.unscored() if candidate.pretrain else earlier for fit in fits]
    everything = list(dict.fromkeys([*experiment.items, *(i for each in donors for i in each)]))
    pooled = with_quality(find_trials(everything, experiment.trials.task))
    n_own = len(experiment.trials.table)
    table, folds = pooled.table, []  # its first rows are the experiment's own, in their order
    if not table["onset"][:n_own].equals(experiment.trials.table["onset"]):
        raise InputError("its trials are cut in another way.")
    for fit, own in zip(fits, map(set, donors), strict=True):
        given = np.array([item in own for item in pooled.items])[table["recording"]]
        given &= ~table["person"].isin(table["person"].iloc[fit.fold.test]).to_numpy()
        if not given.any():
            raise InputError("they are of another task.")
        rows, alone = np.flatnonzero(given), candidate.model.config.is_zero_shot
        train = rows if alone else np.union1d(rows, fit.fold.train)
        folds.append(Fold(train, fit.fold.test, fit.fold.calibration[: 0 if alone else None]))
    name = pooled.task.kind.baseline
    model = load_spec(name, {"alignment.method": "riemann"})
    metadata = model.metadata(pooled.task, pooled.infos, pooled.closed)
    check_input(pooled, metadata.input)
    protocol = replace(experiment.protocol, grouping=("person", "session"))
    wider = replace(experiment, items=everything, trials=pooled, folds=folds, protocol=protocol)
    label = f"{name}{SAME_LABELS}{fits[0].name}"
    return _fits(wider, label, Candidate(model, control=label), metadata, fits[0].fold_seed)


def _trained_on(model: ModelSpec, at_hand: Sequence[StoredRecording]) -> list[StoredRecording]:
    """The recordings that a model has had labels of: from these, or from its run's own shards."""
    assert model.checkpoint is not None
    file, stores = model.checkpoint.folder.parent / CONFIG, []
    if is_run_config(file):  # a URL is not followed, as the folder may be someone else's
        for place in (each for each in read_run_config(file)["data"] if "://" not in each):
            with suppress(InputError):  # they may have moved
                stores.append(Store(place, keep_faults=at_hand[0].store.keep_faults))
    wanted = set(model.seen.fingerprints)
    items = [*(select(stores) if stores else ()), *at_hand]
    if not (found := {item.fingerprint: item for item in items if item.fingerprint in wanted}):
        raise InputError("their shards are not at hand.")
    return list(found.values())
