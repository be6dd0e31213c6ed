import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, NonNegativeInt, PositiveFloat, PositiveInt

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
    split_commas,
)

log = logging.getLogger(__name__)


@resumable
@checked
def pretrain(
    *,
    model: Spec | None = None,
    data: Folders | None = None,
    out: str | Path,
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
    overrides: Overrides = None,
) -> Path:
    """Pretrain a network on shards, with no labels.

    Args:
        model: A preset or a YAML file. On the command line, --config can name it instead.
        data: Folders or URLs of shards, raw or made with the model's recipe.
        out: The run folder.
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
        devices: GPUs, or with none CPU processes, on each node. By default, 1.
        nodes: Machines. By default, 1.
        workers: Processes that load data, for each device. By default, none.
        checkpoint_every: Steps between saves of the resume state. By default, 1000.
        keep_every: Also keep the model every so many steps, as kept/step-N.
        keep_best: Also keep the best model by this measure, such as probe_score, as kept/best.
        trainer: A YAML file of how to use the machines. Its keys are also flags, such as
            --trainer.precision, .accumulate, .parallel, .compile and .activation_checkpointing.
        cache: Where to keep copies of shards. By default $NEUROFM_CACHE, or else ~/.cache/neurofm.
        wandb: Track the run in this Weights & Biases project; offline, if there is no login.
        wandb_model: Also give W&B the model, as an artifact.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        resume: Go on from the run's last resume state, if it has one. It then needs only --out, and
            takes more --steps or a lower learning rate.
        overwrite: Replace the run in the folder.
        overrides: Changes to the model's keys, such as `{"network.gpt_layers": 4}`.

    Returns:
        The model's folder.
    """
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
    from neurofm.data.store.reader import Store
    from neurofm.training.config import load_trainer_config
    from neurofm.training.health import load_probe
    from neurofm.training.pretraining import PretrainingJob, gather_corpora, pretrained_metadata
    from neurofm.training.resuming import rewind_stores, starting_model
    from neurofm.training.run import Run
    from neurofm.training.tracking import Tracker

    assert model is not None
    assert data is not None
    folder, resumed = Path(out), Path(out) if resume else None
    changes = {**(overrides or {}), **given(pretraining__steps=steps, checkpoint=init)}
    start = starting_model(model, changes, resumed, trust_code)
    config = start.pretrainable()
    flags = given(devices=devices, nodes=nodes, workers=workers, checkpoint_every=checkpoint_every)
    flags |= given(keep_every=keep_every, keep_best=keep_best)
    trainer_config = load_trainer_config(trainer, flags, config.pretraining.batch_size)
    copies = trainer_config.cache(cache)
    stores, excluded, probed = (
        [Store(location, copies) for location in locations(each)]
        for each in (data, exclude, probe_data)
    )
    if weights and len(weights) != len(stores):
        raise InputError(f"--weights needs a number for each of the {len(stores)} in --data.")
    if bool(probed) != bool(probe_task):
        raise InputError("--probe-data and --probe-task need each other.")

    def choose() -> "list[StoredRecording]":
        return without_test_subjects(for_training(stores, subjects, split), excluded)

    rewind_stores(resumed, everything := [*stores, *excluded, *probed], choose)
    chosen = choose()
    warn_of_test_subjects(chosen, stores)
    alone = len({(item.corpus, item.subject) for item in chosen}) == 1
    if alone and config.network.BY_CHANNEL and not config.pretraining.time_split:
        log.info("With one subject, the last 30% of each recording is kept back, to forecast.")
        config = config.replace(pretraining=config.pretraining.replace(time_split=0.7))
        start = replace(start, config=config)
    training, validation = split_recordings(chosen, config.pretraining.val_share, val_subjects)

    settings: dict[str, Any] = {
        "seed": seed,
        "weights": weights and list(weights),
        "val_subjects": val_subjects,
    }
    settings["leave_out"] = locations(leave_out)
    unread = left_out(chosen, locations(leave_out))
    identity = {**start.identity(), "data": content_digest(chosen), **settings}
    metadata = pretrained_metadata(config, start.seen, [*training, *validation])
    run = Run(
        folder, "pretrain", identity, metadata, trainer_config, Tracker(wandb), resume, overwrite
    )
    run.stores = everything
    if not run.check([*start.sources, *(store.name for store in everything)]):
        return folder / MODEL_FOLDER
    _check_measured(trainer_config.keep_best, bool(validation), bool(probe_task))

    probe = load_probe(probed, probe_task, config.recipe, excluded) if probe_task else None
    run.probed = probe.items if probe else ()
    corpora = gather_corpora(
        stores, weights, training, validation, config.recipe, copies, trainer_config, unread
    )
    job = PretrainingJob(config, corpora, seed, start.checkpoint, probe)
    arguments = {
        "model": start.spec(),
        "data": absolute(data),
        "out": str(folder.resolve()),
        **settings,
        "subjects": subjects,
        "split": split,
        "exclude": absolute(exclude),
        "probe_data": absolute(probe_data),
        "probe_task": probe and probe.task,
        "trainer": trainer_config.model_dump(),
        "wandb": wandb,
        "wandb_model": wandb_model,
    }
    with run.open(arguments):
        arrays = job.fit(run)
        if run.writes:
            run.save(arrays, wandb_model)
            log.info("Pretrained %s on %d recordings, into %s.", config.name, len(training), folder)
    return folder / MODEL_FOLDER


def _check_measured(measure: str | None, validates: bool, probes: bool) -> None:
    if measure == "probe_score" and not probes:
        raise InputError("--keep-best probe_score needs --probe-data and --probe-task.")
    if measure and measure.startswith("val_") and not validates:
        raise InputError(f"--keep-best {measure} needs subjects to hold out. Name --val-subjects.")
