import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, NonNegativeInt, PositiveFloat, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.errors import InputError
from neurofm.workflows.arguments import (
    Folders,
    Names,
    Overrides,
    Specs,
    absolute,
    given,
    locations,
    resumable,
    split_commas,
)

if TYPE_CHECKING:
    from neurofm.data.tasks import Task

log = logging.getLogger(__name__)


@resumable
@checked
def pretrain(
    *,
    model: Any = None,
    data: Folders | None = None,
    out: str | Path,
    task: Specs | None = None,
    objective: Any = None,
    init: str | Path | None = None,
    steps: PositiveInt | None = None,
    seed: NonNegativeInt = 0,
    subjects: Names | None = None,
    split: str | None = None,
    exclude: Folders = (),
    weights: Annotated[Sequence[PositiveFloat], BeforeValidator(split_commas)] | None = None,
    leave_out: Folders = (),
    val_subjects: Names | None = None,
    probe_data: Folders = (),
    probe_task: Spec | None = None,
    device: str | None = None,
    devices: PositiveInt | None = None,
    nodes: PositiveInt | None = None,
    workers: NonNegativeInt | None = None,
    checkpoint_every: PositiveInt | None = None,
    keep_every: PositiveInt | None = None,
    keep_best: str | None = None,
    trainer: Spec | None = None,
    cache: str | Path | None = None,
    wandb: str | None = None,
    wandb_model: bool = False,
    trust_code: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    callbacks: Sequence[Any] = (),
    module: type | None = None,
    overrides: Overrides = None,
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
        seed: Decides the first weights, the windows and the dropout.
        subjects: Only these subjects.
        split: Only this split. By default, all but eval and test.
        exclude: Folders of shards whose test subjects to leave out: those of the eval or test
            split, or all of them if there is no such split.
        weights: Each folder's share of the samples. By default, as its size.
        leave_out: Paths of recordings not to read, such as damaged ones. --resume may add some.
        val_subjects: Hold these out to validate on. By default, --pretraining.val_share of them.
        probe_data: Raw shards of a labelled task, to score a linear probe on at each validation.
        probe_task: That task.
        device: cpu, cuda, cuda:NUMBER or mps. By default, CUDA if the machine has a GPU.
        devices: GPUs, or with none CPU processes, on each node. By default, 1.
        nodes: Machines. By default, 1.
        workers: Processes that load data, for each device. By default, up to 8 for a GPU.
        checkpoint_every: Steps between saves of the resume state. By default, 1000.
        keep_every: Also keep the model every so many steps, as kept/step-N.
        keep_best: Also keep the best model by this measure, such as probe_score, as kept/best.
        trainer: A YAML file of how to use the machines. Its keys are also flags, such as
            --trainer.precision, .accumulate, .parallel, .compile and .activation_checkpointing.
        cache: Where to keep copies of shards. By default $NEUROFM_CACHE, or else ~/.cache/neurofm.
        wandb: Track the run in this Weights & Biases [ENTITY/]PROJECT; offline, if need be.
        wandb_model: Also give W&B the model, as an artifact.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        resume: Go on from the run's last resume state, if it has one. It then needs only --out, and
            takes more --steps or a lower learning rate.
        overwrite: Replace the run in the folder.
        callbacks: In Python, Lightning callbacks or loggers to add.
        module: In Python, a subclass of PretrainModule to train with.
        overrides: Changes to the model's keys, such as `{"network.gpt_layers": 4}`.

    Returns:
        The model's folder.

    Example:
        >>> neurofm.pretrain(model="neurogpt-tiny", data="shards/study", out="runs/two", steps=2)
        PosixPath('runs/two/model')
    """
    from neurofm.config.trainer import load_trainer_config
    from neurofm.training.resuming import rewind_stores, starting_model

    assert data is not None
    folder, resumed = Path(out), Path(out) if resume else None
    flags = given(pretraining__steps=steps, pretraining__objective=objective, checkpoint=init)
    changes = {**(overrides or {}), **flags}
    if not isinstance(model, str | Path | Mapping):
        from neurofm.checkpoints.backbones import from_python

        model = from_python(model, changes)
    start = starting_model(model, changes, resumed, trust_code)
    config = start.config.as_network("pretraining") if task else start.pretrainable()
    flags = given(devices=devices, nodes=nodes, workers=workers, checkpoint_every=checkpoint_every)
    flags |= given(device=device, keep_every=keep_every, keep_best=keep_best)
    trainer_config = load_trainer_config(trainer, flags)

    # These take seconds to import, so a wrong setting is refused first.
    from neurofm.checkpoints.checkpoint import MODEL_FOLDER
    from neurofm.data.cutting import complete_recipe
    from neurofm.data.selection import (
        StoredRecording,
        content_digest,
        for_training,
        left_out,
        warn_of_test_subjects,
        without_test_subjects,
    )
    from neurofm.data.splits import split_recordings
    from neurofm.data.store.locations import cache_at
    from neurofm.data.store.reader import Store
    from neurofm.training.launch import start_on_device
    from neurofm.training.pretrain_run import PretrainingData, pretrain_run
    from neurofm.training.probe import load_probe
    from neurofm.training.run import Run
    from neurofm.training.tracking import Tracker

    start_on_device(trainer_config, config.pretraining.batch_size)
    copies = cache_at(cache, trainer_config.cache_gb)
    stores, excluded, probed = (
        [Store(location, copies) for location in locations(each)]
        for each in (data, exclude, probe_data)
    )
    if weights and len(weights) != len(stores):
        raise InputError(f"--weights needs a number for each of the {len(stores)} in --data.")
    if bool(probed) != bool(probe_task):
        raise InputError("--probe-data and --probe-task need each other.")
    tasks = _tasks(task or (), len(stores))

    def choose() -> list[StoredRecording]:
        return without_test_subjects(for_training(stores, subjects, split), excluded)

    rewind_stores(resumed, everything := [*stores, *excluded, *probed], choose)
    warn_of_test_subjects(chosen := choose(), stores)
    if any(tasks) and config.network.takes != "single":  # as in `finetune`, the data fills it in
        infos, fixed = [item.info() for item in chosen], not config.takes_positions
        start = start.with_config(recipe=complete_recipe(config.recipe, infos, one_montage=fixed))
    config = start.pretrainable()
    alone = len({(item.corpus, item.subject) for item in chosen}) == 1
    forecasts = config.pretraining.objective in ("forecast", "forecast-deciles")
    if alone and forecasts and not config.pretraining.time_split:
        log.info("With one subject, the last 30% of each recording is kept back, to forecast.")
        start = start.with_config(pretraining=config.pretraining.replace(time_split=0.7))
    by_corpus = config.takes_positions or any(tasks)
    sides = split_recordings(
        chosen, config.pretraining.val_share, val_subjects, by_corpus=by_corpus
    )
    _check_measured(trainer_config.keep_best, bool(sides[1]), bool(probe_task))
    corpora = PretrainingData(
        stores, *sides, weights, tasks, left_out(chosen, locations(leave_out))
    )
    probe = load_probe(probed, probe_task, config, excluded) if probe_task else None

    named = [each.model_dump(mode="json") if each else "none" for each in tasks] or None
    settings = {
        "seed": seed,
        "weights": weights and list(weights),
        "val_subjects": val_subjects,
        "leave_out": locations(leave_out),
    }
    run = Run(
        folder,
        "pretrain",
        identity={**start.identity(), "data": content_digest(chosen), "tasks": named, **settings},
        arguments={
            "model": start.spec(),
            "data": absolute(data),
            "out": str(folder.resolve()),
            "task": named,
            **settings,
            "subjects": subjects,
            "split": split,
            "exclude": absolute(exclude),
            "probe_data": absolute(probe_data),
            "probe_task": probe and probe.task,
            "trainer": trainer_config.model_dump(),
            "wandb": wandb,
            "wandb_model": wandb_model,
        },
        trainer_config=trainer_config,
        cache=copies,
        tracker=Tracker(wandb),
        as_artifact=wandb_model,
        resume=resume,
        overwrite=overwrite,
        stores=everything,
        probed=probe.items if probe else (),
        callbacks=callbacks,
        module_class=module,
    )
    if run.check([*start.sources, *(store.name for store in everything)]):
        pretrain_run(start, corpora, run, seed, probe)
    return folder / MODEL_FOLDER


def _tasks(specs: Sequence[Spec], n_stores: int) -> "list[Task | None]":
    from neurofm.data.tasks import load_task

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
