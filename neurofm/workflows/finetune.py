import logging
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.errors import InputError
from neurofm.workflows.arguments import (
    Folders,
    Names,
    Overrides,
    absolute,
    given,
    locations,
    resumable,
)

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.checkpoints.spec import ModelSpec
    from neurofm.data.trials import Trials

log = logging.getLogger(__name__)


@resumable
@checked
def finetune(
    *,
    model: Any = None,
    data: Folders | None = None,
    task: Spec | None = None,
    out: str | Path,
    strategy: str | None = None,
    steps: PositiveInt | None = None,
    seed: NonNegativeInt = 0,
    subjects: Names | None = None,
    split: str | None = None,
    leave_out: Folders = (),
    val_subjects: Names | None = None,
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
    """Fit a model to a task's trials, and save it.

    To learn how good it is, use benchmark.

    Args:
        model: A model or run folder, or hf:OWNER/NAME, to start from; or a preset or YAML file, to
            train from scratch. In Python, also a class or a module.
        data: Folders or URLs of raw shards.
        task: A preset or a YAML file.
        out: The run folder.
        strategy: encoder, encoder-gpt, linear, probe, probe-tune, lora, zero-shot, frozen,
            frozen-lr, frozen-svm or frozen-ts. Short for --finetuning.strategy.
        steps: Optimiser steps, in place of the model's steps and epochs.
        seed: Decides the new weights, the order of the trials and the dropout.
        subjects: Only these subjects.
        split: Only this split. By default, all but eval and test.
        leave_out: Paths of recordings not to read, such as damaged ones. --resume may add some.
        val_subjects: Hold these out to validate on, and with --finetuning.patience to stop early.
        device: cpu, cuda, cuda:NUMBER or mps. By default, CUDA if the machine has a GPU.
        devices: GPUs, or with none CPU processes, on each node. By default, 1.
        nodes: Machines. By default, 1.
        workers: Processes that load data, for each device. By default, up to 8 for a GPU.
        checkpoint_every: Steps between saves of the resume state. By default, 1000.
        keep_every: Also keep the model every so many steps, as kept/step-N.
        keep_best: Also keep the best model by this measure, such as val_loss, as kept/best.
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
        module: In Python, a subclass of FinetuneModule to train with.
        overrides: Changes to the model's keys, such as `{"finetuning.lr": 3e-4}`.

    Returns:
        The model's folder.

    Example:
        >>> neurofm.finetune(model="ts-lr", data="shards/study", task="left-right", out="runs/ts")
        PosixPath('runs/ts/model')
    """

    from neurofm.config.trainer import load_trainer_config
    from neurofm.data.tasks import load_task

    assert data is not None
    assert task is not None
    folder, resumed, goal = Path(out), Path(out) if resume else None, load_task(task)
    start = _start(model, overrides or {}, strategy, steps, resumed, trust_code)
    schedule = start.config.schedule
    flags = given(devices=devices, nodes=nodes, workers=workers, checkpoint_every=checkpoint_every)
    flags |= given(device=device, keep_every=keep_every, keep_best=keep_best)
    validates = bool(schedule or (goal.default and start.config.equal_priors))
    if (val_subjects and not validates) or (not schedule and (devices or 1) * (nodes or 1) > 1):
        raise InputError(f"{start.config.name} takes neither --val-subjects nor several devices.")
    trainer_config = load_trainer_config(trainer, flags)

    # These take seconds to import, so a wrong setting is refused first.
    from neurofm.checkpoints.checkpoint import MODEL_FOLDER
    from neurofm.data.codes import code_bits
    from neurofm.data.cutting import check_recipe, model_input
    from neurofm.data.selection import content_digest, for_training, left_out
    from neurofm.data.store.locations import cache_at
    from neurofm.data.store.reader import Store
    from neurofm.data.trials import find_trials
    from neurofm.estimators.factory import make_estimator, on_device, training_origins
    from neurofm.parallel import one_blas_thread
    from neurofm.results.curves import MetricsFile
    from neurofm.results.metrics import accuracy, pearson_r
    from neurofm.training.launch import start_on_device
    from neurofm.training.resuming import rewind_stores
    from neurofm.training.run import Run
    from neurofm.training.tracking import Tracker

    if start.config.KIND == "network":
        start_on_device(
            trainer_config, schedule.batch_size if schedule else trainer_config.accumulate
        )
    on_device(start.config, trainer_config.device)
    if not schedule and (
        trainer_config.keep_every or trainer_config.keep_best or callbacks or module
    ):
        raise InputError(f"{start.config.name} takes no steps to keep models at, or to call back.")

    copies = cache_at(cache, trainer_config.cache_gb)
    stores = [Store(location, copies) for location in locations(data)]
    rewind_stores(
        resumed, stores, lambda: find_trials(for_training(stores, subjects, split), goal).items
    )
    items = for_training(stores, subjects, split)
    trials = find_trials(items, goal, unread := left_out(items, locations(leave_out)))
    metadata = start.metadata(trials.task, trials.infos, trials.closed)
    config = metadata.model
    check_recipe(trials, config.recipe)
    table = _rows_to_use(trials, unread, val_subjects, validates=validates)
    origins = training_origins(
        config,
        table,
        ("person", "session"),
        val_subjects,
        for_threshold=metadata.background is not None,
    )
    if trainer_config.keep_best and not origins.held_out.any():
        raise InputError("--keep-best needs subjects to hold out. Name --val-subjects.")

    # config.yaml keeps the model's own band, which the task's limits again when it is rerun.
    bands = (
        {"band": start.config.recipe.band, "bank": start.config.recipe.bank} if goal.band else {}
    )
    settings = {
        "task": trials.task.model_dump(mode="json"),
        "seed": seed,
        "val_subjects": val_subjects,
        "leave_out": locations(leave_out),
    }
    identity = replace(start, config=config).identity()
    run = Run(
        folder,
        "finetune",
        identity={**identity, "data": content_digest(trials.items), **settings},
        arguments={
            "model": start.with_config(recipe=config.recipe.replace(**bands)).spec(),
            "data": absolute(data),
            "out": str(folder.resolve()),
            **settings,
            "subjects": subjects,
            "split": split,
            "trainer": trainer_config.model_dump(),
            "wandb": wandb,
            "wandb_model": wandb_model,
        },
        trainer_config=trainer_config,
        tracker=Tracker(wandb),
        as_artifact=wandb_model,
        resume=resume,
        overwrite=overwrite,
        stores=stores,
        callbacks=callbacks,
        module_class=module,
    )
    if not run.check([*start.sources, *locations(data)]):
        return folder / MODEL_FOLDER
    estimator = make_estimator(
        metadata, start.checkpoint, code_bits(trials), seed, run=run, trainer=trainer_config
    )
    seen = start.seen if config.is_zero_shot else start.seen.including(trials.items)
    run.metadata, run.arrays = metadata.as_trained().replace(seen=seen), estimator.side_arrays
    X, y = model_input(trials, config.recipe, table.index.to_numpy()), trials.targets[table.index]
    with run.open(), one_blas_thread():
        estimator.fit(X, y, origins)
        if not schedule:
            measure = pearson_r if goal.regression else accuracy
            metrics = [{"step": 1, measure.__name__: measure(y, estimator.decide(X).scores)}]
            MetricsFile(folder).append(metrics)
            run.tracker.log_rows(metrics)
        if run.writes:
            run.save(estimator.arrays())
            if chosen := estimator.chosen:
                log.info("Chose %s.", ", ".join(f"{key}={value}" for key, value in chosen.items()))
            log.info("Fitted %s to %d trials, into %s.", config.name, len(y), folder)
    return folder / MODEL_FOLDER


def _start(
    model: Any,
    overrides: Mapping[str, Any],
    strategy: str | None,
    steps: int | None,
    resumed: Path | None,
    trust_code: bool,
) -> "ModelSpec":
    """The model to start from, under the flags that are short for its keys."""
    from neurofm.training.resuming import starting_model

    if not isinstance(model, str | Path | Mapping):
        from neurofm.checkpoints.backbones import from_python

        model = from_python(model, overrides)
    plain = starting_model(model, {}, resumed, trust_code) if strategy or steps else None
    if plain and plain.config.KIND == "classical":
        raise InputError("--strategy and --steps are for networks, not for classical models.")
    flags = given(finetuning__strategy=strategy, finetuning__steps=steps)
    changes = {**({"finetuning.epochs": None} if steps else {}), **overrides, **flags}
    start = starting_model(model, changes, resumed, trust_code)
    config = start.config
    head = config.as_network().finetuning.head_steps if config.KIND == "network" else None
    if "estimator" in [*(head or ()), *getattr(config, "pipeline", ())]:
        raise InputError("Your own estimator can be scored by benchmark, but not saved.")
    return start


def _rows_to_use(
    trials: "Trials", unread: Container[Any], val_subjects: Sequence[str] | None, *, validates: bool
) -> "pd.DataFrame":
    """The trials to train or validate on. A validation split is never trained on."""
    from neurofm.data.splits import validation_split

    table = trials.table
    table = table[~table["recording"].map(lambda position: trials.items[position] in unread)]
    if (marked := validation_split(table)).any():
        log.info("Leaving the %d trials of the validation split out of training.", marked.sum())
        if val_subjects or not validates:
            table = table[~marked | table["subject"].isin(val_subjects or ())]
    if table["y"].nunique() < len(trials.classes):
        raise InputError("No trial of some class is left to train on.")
    return table
