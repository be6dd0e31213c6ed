import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, PositiveFloat, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.errors import InputError
from neurofm.workflows.arguments import (
    Folders,
    Specs,
    absolute,
    given,
    locations,
    resumable,
    split_commas,
    with_arguments_of,
)
from neurofm.workflows.run_arguments import RunArguments

if TYPE_CHECKING:
    from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)


@resumable
@checked
@with_arguments_of(RunArguments)
def pretrain(
    *,
    model: Any = None,
    data: Folders | None = None,
    out: str | Path,
    task: Specs | None = None,
    objective: Any = None,
    init: str | Path | None = None,
    steps: PositiveInt | None = None,
    exclude: Folders = (),
    weights: Annotated[Sequence[PositiveFloat], BeforeValidator(split_commas)] | None = None,
    probe_data: Folders = (),
    probe_task: Spec | None = None,
    arguments: RunArguments,
) -> Path:
    """Pretrain a network on shards: on unlabelled windows, on labelled trials, or on both.

    Args:
        model: A preset or a YAML file. On the command line, --config can name it instead. In
            Python, also a class or a module. By default, that of --init.
        data: Folders or URLs of shards, raw or made with the model's recipe.
        out: The run folder.
        task: A labelled task for each folder in --data, or `none`; or one for them all. Each gets a
            head, whose loss is added to the objective's.
        objective: Short for --pretraining.objective. With `supervised`, only the labels count.
        init: Weights to start from: a model or run folder, the file of Neuro-GPT's authors, a T5
            or Chronos-T5 folder, or any of those on Hugging Face, as OWNER/NAME.
        steps: Optimiser steps. Short for --pretraining.steps.
        exclude: Folders of shards whose test subjects to leave out: those of the eval or test
            split, or all of them if there is no such split.
        weights: Each folder's share of the samples. By default, as its size.
        probe_data: Raw shards of a labelled task, to score a linear probe on at each validation.
        probe_task: That task.
        arguments: Those of `RunArguments`.

    Returns:
        The model's folder.

    Example:
        >>> neurofm.pretrain(model="neurogpt-tiny", data="shards/study", out="runs/two", steps=2)
        PosixPath('runs/two/model')
    """
    from neurofm.training.resuming import rewind_stores, starting_model

    assert data is not None
    folder, resumed = Path(out), Path(out) if arguments.resume else None
    flags = given(pretraining__steps=steps, pretraining__objective=objective, checkpoint=init)
    changes = {**(arguments.overrides or {}), **flags}
    if not isinstance(model, str | Path | Mapping):
        from neurofm.checkpoints.loading import from_python

        model = from_python(model, changes)
    start = starting_model(model, changes, resumed, arguments.trust_code)
    config = start.config.as_network("pretraining") if task else start.pretrainable()
    trainer_config = arguments.trainer_config

    # These take seconds to import, so a wrong setting is refused first.
    from neurofm.checkpoints.checkpoint import MODEL_FOLDER
    from neurofm.data.selection import (
        StoredRecording,
        content_digest,
        for_training,
        left_out,
        warn_of_test_subjects,
        without_test_subjects,
    )
    from neurofm.data.splits import split_recordings
    from neurofm.objectives import OBJECTIVES
    from neurofm.preprocessing.channels import complete_recipe
    from neurofm.training.launch import start_on_device
    from neurofm.training.pretrain_run import PretrainingData, pretrain_run
    from neurofm.training.probe import load_probe

    start_on_device(trainer_config, config.pretraining.batch_size)
    arguments = arguments.as_begun(folder)
    stores, excluded, probed = map(arguments.open_stores, (data, exclude, probe_data))
    if weights and len(weights) != len(stores):
        raise InputError(f"--weights needs a number for each of the {len(stores)} in --data.")
    if bool(probed) != bool(probe_task):
        raise InputError("--probe-data and --probe-task need each other.")
    tasks = _tasks(task or (), len(stores))
    if config.network.FITS_IN_ONE_PASS and (any(tasks) or probe_task):
        raise InputError(f"{config.name} pretrains with no labels. Leave out --task and any probe.")

    def choose() -> list[StoredRecording]:
        return without_test_subjects(
            for_training(stores, arguments.subjects, arguments.split), excluded
        )

    rewind_stores(resumed, everything := [*stores, *excluded, *probed], choose)
    warn_of_test_subjects(chosen := choose(), stores)
    if (
        any(tasks) and config.network.montage_kind != "single"
    ):  # as in `finetune`, the data fills it in
        infos, fixed = [item.info() for item in chosen], not config.takes_positions
        start = start.with_config(recipe=complete_recipe(config.recipe, infos, one_montage=fixed))
    config = start.pretrainable()
    alone = len({(item.corpus, item.subject) for item in chosen}) == 1
    forecasts = getattr(OBJECTIVES.get(config.pretraining.objective), "FORECASTS", False)
    if alone and forecasts and not config.pretraining.time_split:
        log.info("With one subject, the last 30% of each recording is kept back, to forecast.")
        start = start.with_config(pretraining=config.pretraining.replace(time_split=0.7))
    by_corpus = config.montage_kind in ("any", "own") or any(tasks)
    sides = split_recordings(
        chosen, config.pretraining.val_share, arguments.val_subjects, by_corpus=by_corpus
    )
    _check_measured(trainer_config.keep_best, bool(sides[1]), bool(probe_task))
    corpora = PretrainingData(
        stores, *sides, weights, tasks, left_out(chosen, locations(arguments.leave_out))
    )
    probe = load_probe(probed, probe_task, start, excluded) if probe_task else None

    named = [each.model_dump(mode="json") if each else "none" for each in tasks] or None
    shares = {"weights": weights and list(weights)}
    identity = start.identity() | {"data": content_digest(chosen), "tasks": named} | shares
    stored: dict[str, Any] = {"model": start.spec(), "data": absolute(data), "task": named}
    stored |= shares | {"exclude": absolute(exclude), "probe_data": absolute(probe_data)}
    stored["probe_task"] = probe and probe.task
    run = arguments.run("pretrain", folder, identity, stored, everything)
    run.probed = probe.items if probe else ()
    if run.check([*start.sources, *(store.name for store in everything)]):
        pretrain_run(start, corpora, run, arguments.seed, probe)
    return folder / MODEL_FOLDER


def _tasks(specs: Sequence[Spec], n_stores: int) -> "list[Task | None]":
    from neurofm.signal.tasks import load_task

    if len(specs) == 1 and isinstance(keys := specs[0], Mapping) and "base" in keys:
        # Flags such as --task.window change each of the tasks.
        specs = [
            each if each == "none" else {**keys, "base": each}
            for each in split_commas(keys["base"])
        ]
    if len(specs) not in (0, 1, n_stores):
        raise InputError(f"--task needs a task, or `none`, for each of the {n_stores} in --data.")
    tasks = [None if each == "none" else load_task(each) for each in specs]
    return tasks * n_stores if len(tasks) == 1 else tasks


def _check_measured(measure: str | None, validates: bool, probes: bool) -> None:
    if measure == "probe_score" and not probes:
        raise InputError("--keep-best probe_score needs --probe-data and --probe-task.")
    if measure and measure.startswith("val_") and not validates:
        raise InputError(f"--keep-best {measure} needs subjects to hold out. Name --val-subjects.")
