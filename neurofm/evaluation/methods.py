"""What really ran, as the facts that a report's paragraph of methods is written from."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from neurofm.baselines.pipeline import for_regression
from neurofm.evaluation.experiment import Fit
from neurofm.evaluation.fitting import alignment_of
from neurofm.models.metadata import ModelMetadata
from neurofm.version import __version__

_OF_A_SCHEDULE = {"steps", "epochs", "lr", "batch_size", "patience"}


def methods_rows(fits: Sequence[Fit]) -> Iterator[dict[str, str]]:
    """A model's row of methods.csv for each data set, from its fit in each fold.

    A setting that a search has made differ between the folds is left out.
    """
    datasets = fits[0].experiment.trials.table["dataset"].to_numpy()
    for dataset in dict.fromkeys(datasets[fit.fold.test[0]] for fit in fits):
        own = [fit for fit in fits if datasets[fit.fold.test[0]] == dataset]
        distinct = {id(fit.metadata): fit.metadata for fit in own if fit.metadata}
        shared, *others = [_of_model(each) for each in distinct.values()] or [{}]
        for other in others:
            shared = {key: value for key, value in shared.items() if other.get(key) == value}
        if shared.get("alignment"):
            shared["aligned_by"] = alignment_of(own[0])
        facts = {"study": _of_study(own, dataset), "pretrained_in_fold": own[0].candidate.pretrain}
        yield {"dataset": dataset, "facts": json.dumps(facts | shared)}


def _of_study(fits: Sequence[Fit], dataset: str) -> dict[str, Any]:
    """What all the models of one benchmark share."""
    experiment, fold = fits[0].experiment, fits[0].fold
    trials = experiment.trials
    people = trials.table["person"]
    own = people[trials.table["dataset"] == dataset]
    is_eeg = trials.infos[0].modality == "eeg"
    return {
        "version": __version__,
        "classes": trials.classes,
        "regression": trials.task.regression,
        "tiled": trials.task.is_tiled,
        "window": trials.window,
        "n_trials": len(own),
        "n_people": own.nunique(),
        "split": experiment.protocol.name,
        "n_folds": len(fits),
        "n_validating": people.iloc[fold.validation].nunique(),
        "calibrates": bool(len(fold.calibration)),
        "calibration": experiment.calibration,
        "tunes": experiment.finetune,
        "heeds_faults": is_eeg and not trials.items[0].store.keep_faults,
        "reject": trials.task.reject,
    }


def _of_model(metadata: ModelMetadata) -> dict[str, Any]:
    config, spec = metadata.model, metadata.input
    facts: dict[str, Any] = {
        "window": spec.task.window,
        "bands": spec.recipe.bands,
        "sfreq": spec.sfreq,
        "n_channels": len(spec.channels),
        "alignment": spec.alignment.model_dump(exclude_defaults=True),
    }
    if config.KIND == "classical":
        steps = config.model_dump()["pipeline"]
        return facts | {"pipeline": list(for_regression(steps) if spec.task.regression else steps)}
    network = config.as_network()
    facts |= {"network": network.network.type, "strategy": network.finetuning.strategy}
    if config.schedule:
        facts |= config.schedule.model_dump(
            include=_OF_A_SCHEDULE - {*(config.schedule.search or ())}
        )
    return facts
