"""What really ran, as the facts that a report's paragraph of methods is written from."""

import json
from collections.abc import Sequence
from typing import Any

from neurofm.evaluation.experiment import Experiment, Fit
from neurofm.evaluation.fitting import alignment_of
from neurofm.models.metadata import ModelMetadata
from neurofm.version import __version__

_OF_A_SCHEDULE = {"steps", "epochs", "lr", "batch_size", "patience"}


def methods_row(fits: Sequence[Fit]) -> dict[str, str]:
    """A model's row of methods.csv, from its fit in each fold.

    A setting that a search has made differ between the folds is left out.
    """
    distinct = {id(fit.metadata): fit.metadata for fit in fits if fit.metadata}
    shared, *others = [_of_model(each) for each in distinct.values()] or [{}]
    for other in others:
        shared = {key: value for key, value in shared.items() if other.get(key) == value}
    if shared.get("alignment"):
        shared["aligned_by"] = alignment_of(fits[0])
    shared["pretrained_in_fold"] = fits[0].candidate.pretrain
    return {"facts": json.dumps(_of_experiment(fits[0].experiment) | shared)}


def _of_experiment(experiment: Experiment) -> dict[str, Any]:
    trials, fold = experiment.trials, experiment.folds[0]
    return {
        "version": __version__,
        "classes": trials.classes,
        "regression": trials.task.regression,
        "tiled": trials.task.is_tiled,
        "task_window": trials.window,
        "n_trials": len(trials.table),
        "n_people": trials.table["person"].nunique(),
        "split": experiment.protocol.name,
        "n_folds": len(experiment.folds),
        "n_validating": trials.table["person"].iloc[fold.validation].nunique(),
        "calibrates": bool(len(fold.calibration)),
        "keep_faults": trials.items[0].store.keep_faults,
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
        return facts | {"pipeline": list(config.model_dump()["pipeline"])}
    network = config.as_network()
    facts |= {"network": network.network.type, "strategy": network.finetuning.strategy}
    if config.schedule:
        facts |= config.schedule.model_dump(
            include=_OF_A_SCHEDULE - {*(config.schedule.search or ())}
        )
    return facts
