import logging
from dataclasses import replace
from pathlib import Path

from pydantic import NonNegativeInt, PositiveInt

from neurofm.errors import InputError
from neurofm.settings import Spec, checked
from neurofm.workflows.arguments import (
    Folders,
    Names,
    Overrides,
    absolute,
    given,
    locations,
)

log = logging.getLogger(__name__)


@checked
def finetune(
    *,
    model: Spec,
    data: Folders,
    task: Spec,
    out: str | Path,
    strategy: str | None = None,
    steps: PositiveInt | None = None,
    seed: NonNegativeInt = 0,
    subjects: Names | None = None,
    split: str | None = None,
    val_subjects: Names | None = None,
    devices: PositiveInt | None = None,
    nodes: PositiveInt | None = None,
    workers: NonNegativeInt | None = None,
    checkpoint_every: PositiveInt | None = None,
    trainer: Spec | None = None,
    cache: str | Path | None = None,
    wandb: str | None = None,
    wandb_model: bool = False,
    trust_code: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> Path:
    """Fit a model to a task's trials, and save it.

    To learn how good it is, use benchmark.

    Args:
        model: A model or run folder, or hf:OWNER/NAME, to start from; or a preset or YAML file, to
            train from scratch.
        data: Folders or URLs of raw shards.
        task: A preset or a YAML file.
        out: The run folder.
        strategy: encoder, encoder-gpt, linear, frozen-lr, frozen-svm or frozen-ts. Short
            for --finetuning.strategy.
        steps: Optimiser steps, in place of the model's steps and epochs.
        seed: Decides the new weights, the order of the trials and the dropout.
        subjects: Only these subjects.
        split: Only this split. By default, all but eval and test.
        val_subjects: Hold these out to validate on, and with --finetuning.patience to stop early.
        devices: GPUs, or with none CPU processes, on each node. By default, 1.
        nodes: Machines. By default, 1.
        workers: Processes that load data, for each device. By default, none.
        checkpoint_every: Steps between saves of the resume state. By default, 1000.
        trainer: A YAML file of how to use the machines. Its keys are also flags, such as
            --trainer.precision, .accumulate, .parallel, .compile and .activation_checkpointing.
        cache: Where to keep copies of shards. By default $NEUROFM_CACHE, or else ~/.cache/neurofm.
        wandb: Track the run in this Weights & Biases project; offline, if there is no login.
        wandb_model: Also give W&B the model, as an artifact.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        resume: Go on from the run's last resume state, if it has one.
        overwrite: Replace the run in the folder.
        overrides: Changes to the model's keys, such as `{"finetuning.lr": 3e-4}`.

    Returns:
        The model's folder.
    """
    import numpy as np

    from neurofm.data.codes import code_bits
    from neurofm.data.cutting import check_recipe
    from neurofm.data.selection import content_digest, for_training
    from neurofm.data.store.reader import Store
    from neurofm.data.tasks import load_task
    from neurofm.data.trials import find_trials
    from neurofm.decoders.checkpoint import MODEL_FOLDER
    from neurofm.decoders.config import ClassicalConfig
    from neurofm.decoders.model import load_model
    from neurofm.parallel import one_blas_thread
    from neurofm.results.curves import MetricsFile
    from neurofm.results.metrics import accuracy
    from neurofm.training.estimators import make_decoder, model_input, training_origins
    from neurofm.training.hardware import load_hardware
    from neurofm.training.run import Run
    from neurofm.training.tracking import Tracker

    if (strategy or steps) and isinstance(
        load_model(model, trust_code=trust_code).config, ClassicalConfig
    ):
        raise InputError("--strategy and --steps are for networks, not for classical models.")
    flags = given(finetuning__strategy=strategy, finetuning__steps=steps)
    changes = {**({"finetuning.epochs": None} if steps else {}), **(overrides or {}), **flags}
    start, folder = load_model(model, changes, trust_code=trust_code), Path(out)
    schedule = start.config.schedule
    if isinstance(start.config, ClassicalConfig) and "estimator" in start.config.pipeline:
        raise InputError("Your own estimator can be scored by benchmark, but not saved.")
    if not schedule and (val_subjects or (devices or 1) * (nodes or 1) > 1):
        raise InputError(f"{start.config.name} takes neither --val-subjects nor several devices.")
    flags = given(devices=devices, nodes=nodes, workers=workers, checkpoint_every=checkpoint_every)
    hardware = load_hardware(trainer, flags, schedule.batch_size if schedule else 1)
    stores = [Store(location, hardware.cache(cache)) for location in locations(data)]
    trials = find_trials(for_training(stores, subjects, split), load_task(task))
    card = start.card(trials.task, trials.infos, trials.closed)
    check_recipe(trials, card.model.recipe)
    start, y = replace(start, config=card.model), trials.table["y"].to_numpy()
    rows, grouping = np.arange(len(y)), ("person", "session")
    origins = training_origins(card.model, trials.table, grouping, val_subjects)

    settings = {
        "task": trials.task.model_dump(mode="json"),
        "seed": seed,
        "val_subjects": val_subjects,
    }
    identity = {**start.identity(), "data": content_digest(trials.items), **settings}
    run = Run(folder, "finetune", identity, hardware, Tracker(wandb), resume, overwrite)
    if not run.check(start.checkpoint):
        return folder / MODEL_FOLDER

    decoder = make_decoder(card, start.checkpoint, code_bits(trials), seed, run=run)
    X = model_input(trials, card.model.recipe, rows)
    arguments = {
        "model": start.spec(),
        "data": absolute(data),
        "out": str(folder.resolve()),
        **settings,
        "subjects": subjects,
        "split": split,
        "trainer": hardware.model_dump(),
        "wandb": wandb,
        "wandb_model": wandb_model,
    }
    with run.open(arguments), one_blas_thread():
        decoder.fit(X, y, origins)
        if not schedule:
            metrics = [{"step": 1, "accuracy": accuracy(y, decoder.decide(X).scores)}]
            MetricsFile(folder).append(metrics)
            run.tracker.log_rows(metrics)
        if run.writes:
            run.save(
                card.replace(seen=start.seen.including(trials.items)), decoder.arrays(), wandb_model
            )
            if chosen := decoder.core.chosen:
                log.info("Chose %s.", ", ".join(f"{key}={value}" for key, value in chosen.items()))
            log.info("Fitted %s to %d trials, into %s.", start.config.name, len(y), folder)
    return folder / MODEL_FOLDER
