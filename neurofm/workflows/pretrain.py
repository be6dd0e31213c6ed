import logging
from pathlib import Path

from pydantic import NonNegativeInt, PositiveInt

from neurofm.errors import InputError
from neurofm.settings import Spec, checked
from neurofm.workflows.arguments import Folders, Names, Overrides, absolute, paths

log = logging.getLogger(__name__)


@checked
def pretrain(
    *,
    model: Spec,
    data: Folders,
    out: str | Path,
    init: str | Path | None = None,
    steps: PositiveInt | None = None,
    seed: NonNegativeInt = 0,
    subjects: Names | None = None,
    split: str | None = None,
    exclude: Folders = (),
    devices: PositiveInt = 1,
    nodes: PositiveInt = 1,
    workers: NonNegativeInt = 0,
    checkpoint_every: PositiveInt = 1000,
    cache: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> Path:
    """Pretrain a network on shards, with no labels.

    Args:
        model: A preset or a YAML file. On the command line, --config can name it instead.
        data: Folders of shards, raw or made with the model's recipe.
        out: The run folder.
        init: A model or run folder whose weights to start from.
        steps: Optimiser steps. Short for --pretraining.steps.
        seed: Decides the first weights, the windows and the dropout.
        subjects: Only these subjects.
        split: Only this split, such as train.
        exclude: Folders of shards whose test subjects to leave out: those of the eval or test
            split, or all of them if there is no such split.
        devices: GPUs, or with none CPU processes, on each node.
        nodes: Machines.
        workers: Processes that load data, for each device.
        checkpoint_every: Steps between saves of the resume state.
        cache: Where to keep raw shards after the recipe. By default $NEUROFM_CACHE, or else
            ~/.cache/neurofm.
        resume: Go on from the run's last resume state, if it has one.
        overwrite: Replace the run in the folder.
        overrides: Changes to the model's keys, such as `{"network.gpt_layers": 4}`.

    Returns:
        The model's folder.
    """
    from neurofm.data.selection import content_digest, select, without_test_subjects
    from neurofm.data.store.derive import default_cache, with_recipe
    from neurofm.data.store.reader import Store
    from neurofm.decoders.checkpoint import MODEL_FOLDER, Card, save_checkpoint
    from neurofm.decoders.config import NetworkConfig
    from neurofm.decoders.model import load_model
    from neurofm.training.run import Run

    shorthands = {"pretraining.steps": steps, "checkpoint": init}
    start = load_model(model, {**(overrides or {}), **{k: v for k, v in shorthands.items() if v}})
    config, recipe, folder = start.config, start.config.recipe, Path(out)
    if not isinstance(config, NetworkConfig):
        raise InputError(f"{config.name} has no pretraining. Use finetune or benchmark.")
    if not recipe.channels or not recipe.sfreq or recipe.eog:
        raise InputError(
            f"The recipe of {config.name} must fix `channels` and `sfreq`, with no EOG."
        )
    stores, excluded = ([Store(path) for path in paths(each)] for each in (data, exclude))
    chosen = without_test_subjects(select(stores, subjects, split), excluded)
    identity = {
        "model": config.model_dump(mode="json"),
        "seed": seed,
        "data": content_digest(chosen),
    }
    run = Run(
        folder, "pretrain", identity, resume, overwrite, checkpoint_every, devices, nodes, workers
    )
    if not run.check():
        log.info("The run in %s is finished already.", folder)
        return folder / MODEL_FOLDER

    from neurofm.decoders.network import get_weights
    from neurofm.training.loop import check_devices, train
    from neurofm.training.pretraining import pretraining_objective, pretraining_windows

    check_devices(devices, nodes, config.pretraining.batch_size)
    items = with_recipe(chosen, recipe, Path(cache or default_cache()), max(1, workers))
    windows = pretraining_windows(config, items, seed)
    objective = pretraining_objective(config, len(recipe.channels), start.checkpoint, seed)
    arguments = {
        **{"model": start.spec(), "data": absolute(data), "out": str(folder.resolve())},
        **{"seed": seed, "subjects": subjects, "split": split, "exclude": absolute(exclude)},
        **{"devices": devices, "nodes": nodes, "checkpoint_every": checkpoint_every},
    }
    with run.open(arguments):
        train(objective, windows, seed, run)
        if run.writes:
            seen = start.seen.including(items)
            card = Card(model=config, channels=recipe.channels, sfreq=recipe.sfreq, seen=seen)
            save_checkpoint(folder / MODEL_FOLDER, card, get_weights(objective.network))
            log.info("Pretrained %s on %d recordings, into %s.", config.name, len(items), folder)
    return folder / MODEL_FOLDER
