import logging
from pathlib import Path

from pydantic import NonNegativeInt, PositiveInt

from neurofm.errors import InputError
from neurofm.files import write_text
from neurofm.settings import Spec, checked
from neurofm.workflows.arguments import Folders, Names, Overrides, absolute, paths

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
    checkpoint_every: PositiveInt = 1000,
    resume: bool = False,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> Path:
    """Fit a model to all of a task's trials, and save it.

    Its metrics are on those same trials. To learn how good it is, use benchmark.

    Args:
        model: A model or run folder to start from; or a preset or YAML file, to train from scratch.
        data: Folders of raw shards.
        task: A preset or a YAML file.
        out: The run folder.
        strategy: encoder, encoder-gpt or linear. Short for --finetuning.strategy.
        steps: Optimiser steps. Short for --finetuning.steps.
        seed: Decides the new weights, the order of the trials and the dropout.
        subjects: Only these subjects.
        split: Only this split, such as train.
        checkpoint_every: Steps between saves of the resume state.
        resume: Go on from the run's last resume state, if it has one.
        overwrite: Replace the run in the folder.
        overrides: Changes to the model's keys, such as `{"finetuning.lr": 3e-4}`.

    Returns:
        The model's folder.
    """
    from neurofm.data.cutting import cut_trials, trial_channels
    from neurofm.data.selection import content_digest, select
    from neurofm.data.store.reader import Store
    from neurofm.data.tasks import load_task
    from neurofm.data.trials import find_trials
    from neurofm.decoders.checkpoint import MODEL_FOLDER, Card, Head, save_checkpoint
    from neurofm.decoders.config import ClassicalConfig
    from neurofm.decoders.fitted import decoder_arrays
    from neurofm.decoders.model import load_model
    from neurofm.parallel import one_blas_thread
    from neurofm.training.estimators import make_estimator
    from neurofm.training.run import METRICS, Run

    shorthands = {"finetuning.strategy": strategy, "finetuning.steps": steps}
    start = load_model(model, {**(overrides or {}), **{k: v for k, v in shorthands.items() if v}})
    folder = Path(out)
    if start.checkpoint and start.checkpoint.folder.resolve() == (folder / MODEL_FOLDER).resolve():
        raise InputError(f"{folder} holds the model to start from. Choose another --out.")
    stores = [Store(path) for path in paths(data)]
    trials = find_trials(select(stores, subjects, split), load_task(task))
    recipe = start.recipe_for(trials)
    config = start.config.replace(recipe=recipe)
    settings = {"task": trials.task.model_dump(mode="json"), "seed": seed}
    identity = {"model": config.model_dump(mode="json"), "data": content_digest(trials.items)}
    run = Run(folder, "finetune", identity | settings, resume, overwrite, checkpoint_every)
    if not run.check():
        log.info("The run in %s is finished already.", folder)
        return folder / MODEL_FOLDER

    X, y = cut_trials(trials, recipe), trials.table["y"].to_numpy()
    arguments = {
        **{"model": start.spec(), "data": absolute(data), "out": str(folder.resolve())},
        **{"subjects": subjects, "split": split, "checkpoint_every": checkpoint_every, **settings},
    }
    with run.open(arguments), one_blas_thread():
        decoder = make_estimator(start, seed, run).fit(X, y)
        if isinstance(config, ClassicalConfig):
            write_text(folder / METRICS, f"step,accuracy\n1,{decoder.score(X, y):.7g}\n")
        card = Card(
            model=config,
            channels=trial_channels(trials, recipe),
            sfreq=recipe.sfreq or trials.infos[0].sfreq,
            head=Head(task=trials.task, n_times=X.shape[2]),
            seen=start.seen.including(trials.items),
        )
        save_checkpoint(folder / MODEL_FOLDER, card, decoder_arrays(decoder))
    log.info("Fitted %s to %d trials, into %s.", config.name, len(y), folder)
    return folder / MODEL_FOLDER
