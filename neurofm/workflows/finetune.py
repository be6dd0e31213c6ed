import logging
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Spec, checked, nest
from neurofm.config.space import Space, load_space
from neurofm.errors import InputError
from neurofm.workflows.arguments import (
    Folders,
    Keys,
    absolute,
    check_share,
    given,
    locations,
    resumable,
    with_arguments_of,
)
from neurofm.workflows.run_arguments import RunArguments

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.checkpoints.spec import ModelSpec
    from neurofm.data.trials import Trials
    from neurofm.evaluation.runner import Runner
    from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)


@resumable
@checked
@with_arguments_of(RunArguments)
def finetune(
    *,
    model: Any = None,
    data: Folders | None = None,
    task: Spec | None = None,
    out: str | Path,
    strategy: str | None = None,
    steps: PositiveInt | None = None,
    search: Keys = None,
    search_budget: PositiveInt | None = None,
    jobs: PositiveInt = 1,
    job_index: NonNegativeInt = 0,
    job_count: PositiveInt = 1,
    arguments: RunArguments,
) -> Path:
    """Fit a model to a task's trials, and save it.

    To learn how good it is, use benchmark.

    Args:
        model: fewshot-v1, a model or run folder, or hf:OWNER/NAME, to start from; or a preset or
            YAML file, to train from scratch. In Python, also a class or a module.
        data: Folders or URLs of raw shards.
        task: A preset or a YAML file.
        out: The run folder.
        strategy: encoder, encoder-gpt, linear, probe, probe-tune, lora, zero-shot, frozen,
            frozen-lr, frozen-svm or frozen-ts. Short for --finetuning.strategy.
        steps: Optimiser steps, in place of the model's steps and epochs.
        search: Settings to choose among first, on --val-subjects or else on inner folds, as in
            '{finetuning.lr: [1e-4, 1e-3]}'. In place of a list, give a range, as in
            {low: 1, high: 9}.
        search_budget: How many of those to try. By default, all of a grid.
        jobs: Processes that share the search.
        job_index: Do only this share of the search, counted from 0, as in a SLURM array.
        job_count: The number of shares. The last to end fits the model.
        arguments: Those of `RunArguments`.

    Returns:
        The model's folder.

    Example:
        >>> neurofm.finetune(model="ts-lr", data="shards/study", task="left-right", out="runs/ts")
        PosixPath('runs/ts/model')
    """

    from neurofm.signal.tasks import load_task

    assert data is not None
    assert task is not None
    folder, goal, space = Path(out), load_task(task), load_space(search, search_budget)
    check_share(job_index, job_count)
    if not space and max(jobs, job_count) > 1:
        raise InputError("--jobs and --job-count share out a --search. To train, use --devices.")
    resumed = folder if arguments.resume else None
    subjects, split, val_subjects = arguments.subjects, arguments.split, arguments.val_subjects
    start = _start(model, arguments.overrides or {}, strategy, steps, resumed, arguments.trust_code)
    schedule, trainer_config = start.config.schedule, arguments.trainer_config
    has_use = space or _validates(start, goal)
    if (val_subjects and not has_use) or (not schedule and trainer_config.n_ranks > 1):
        raise InputError(f"{start.config.name} takes neither --val-subjects nor several devices.")

    # These take seconds to import, so a wrong setting is refused first.
    from neurofm.checkpoints.checkpoint import MODEL_FOLDER
    from neurofm.data.codes import code_bits
    from neurofm.data.cutting import check_input, fitted_input, model_input
    from neurofm.data.selection import content_digest, for_training, left_out
    from neurofm.data.spoilt import with_quality
    from neurofm.data.trials import find_trials
    from neurofm.estimators.factory import make_estimator, on_device, training_origins
    from neurofm.evaluation.cache import FitCache
    from neurofm.evaluation.runner import Runner
    from neurofm.evaluation.variants import model_with, trials_with
    from neurofm.parallel import one_blas_thread
    from neurofm.preprocessing.input_spec import in_learned_window
    from neurofm.results.curves import MetricsFile
    from neurofm.results.metrics import accuracy, pearson_r
    from neurofm.results.search import best_choice, in_words
    from neurofm.training.launch import start_on_device
    from neurofm.training.resuming import rewind_stores

    if start.config.KIND == "network":
        start_on_device(
            trainer_config, schedule.batch_size if schedule else trainer_config.accumulate
        )
    on_device(start.config, trainer_config.device)
    keeps_models = trainer_config.keep_every or trainer_config.keep_best
    if not schedule and (keeps_models or arguments.callbacks or arguments.module):
        raise InputError(f"{start.config.name} takes no steps to keep models at, or to call back.")

    arguments = arguments.as_begun(folder)
    stores = arguments.open_stores(data)
    rewind_stores(
        resumed, stores, lambda: find_trials(for_training(stores, subjects, split), goal).items
    )
    items = for_training(stores, subjects, split)
    goal = in_learned_window(goal, [start.heads], (item.info() for item in items))
    unread = left_out(items, locations(arguments.leave_out))
    trials = with_quality(find_trials(items, goal, unread), unread)
    tried = None
    if space:
        runner = Runner(FitCache(folder), trainer_config.alone(), jobs, job_index, job_count)
        rows = _rows_to_use(trials, unread, val_subjects, validates=True)
        if (tried := _search(start, trials, rows, space, runner, arguments)) is None:
            return folder / MODEL_FOLDER
        start = model_with(start, best_choice(tried))
        schedule = start.config.schedule
        if (chosen := trials_with(trials, best_choice(tried))) is not trials:
            goal = chosen.task
            trials = with_quality(find_trials(items, goal, unread), unread)
    validates = _validates(start, goal)
    metadata = start.metadata(trials.task, trials.infos, trials.closed)
    config = metadata.model
    check_input(trials, metadata.input)
    table = _rows_to_use(trials, unread, val_subjects, validates=validates)
    if val_subjects and not validates:  # with no search to serve, a rerun just leaves them out
        arguments = arguments.replace(subjects=sorted(set(table["subject"])), val_subjects=None)
    origins = training_origins(
        config,
        table,
        ("person", "session"),
        arguments.val_subjects,
        for_threshold=metadata.background is not None,
    )
    if trainer_config.keep_best and not origins.held_out.any():
        raise InputError("--keep-best needs subjects to hold out. Name --val-subjects.")

    recipe = config.recipe
    if goal.band or config.bands == "within":  # a rerun narrows the model's own band again
        recipe = recipe.replace(band=start.config.recipe.band, bank=start.config.recipe.bank)
    settings = {"task": trials.task.model_dump(mode="json")}
    identity = replace(start, config=config).identity() | {"data": content_digest(trials.items)}
    stored = {"model": start.with_config(recipe=recipe).spec(), "data": absolute(data)}
    run = arguments.run("finetune", folder, identity | settings, stored | settings, stores)
    if not run.check([*start.sources, *locations(data)]):
        return folder / MODEL_FOLDER
    training = table.index[origins.training].to_numpy()
    metadata = metadata.with_input(fitted_input(trials, metadata.input, training))
    estimator = make_estimator(
        metadata,
        start.checkpoint,
        code_bits(trials),
        arguments.seed,
        run=run,
        trainer=trainer_config,
    )
    seen = start.seen if config.is_zero_shot else start.seen.including(trials.items)
    run.metadata, run.arrays = metadata.as_trained().replace(seen=seen), estimator.side_arrays
    X, y = model_input(trials, metadata.input, table.index.to_numpy()), trials.targets[table.index]
    with run.open(), one_blas_thread():
        if tried is not None and run.writes:
            run.record_search(tried)
        estimator.fit(X, y, origins)
        if not schedule:
            measure = pearson_r if goal.regression else accuracy
            metrics = [{"step": 1, measure.__name__: measure(y, estimator.decide(X).scores)}]
            MetricsFile(folder).append(metrics)
            run.tracker.log_rows(metrics)
        if run.writes:
            run.save(estimator.arrays())
            if estimator.chosen:
                log.info("Chose %s.", in_words(estimator.chosen))
            log.info("Fitted %s to %d trials, into %s.", config.name, len(y), folder)
    return folder / MODEL_FOLDER


def _validates(start: "ModelSpec", task: "Task") -> bool:
    """Whether its training has a use for validation subjects."""
    return bool(start.config.schedule or (task.default and start.config.equal_priors))


def _search(
    start: "ModelSpec",
    trials: "Trials",
    rows: "pd.DataFrame",
    space: Space,
    runner: "Runner",
    arguments: RunArguments,
) -> "pd.DataFrame | None":
    """The rows of search.csv. None, if other jobs of an array have still to do their shares."""
    import pandas as pd

    from neurofm.checkpoints.checkpoint import STATE
    from neurofm.evaluation.scoring import search_rows
    from neurofm.evaluation.search import run_searches, search_to_train
    from neurofm.files import TEMPORARY, locked
    from neurofm.results.search import best_choice, in_words
    from neurofm.results.tables import SEARCH, read_table
    from neurofm.training.launch import is_first
    from neurofm.training.run import check_free

    folder = runner.cache.folder.parent
    if arguments.resume and (folder / STATE).exists():
        tried = read_table(folder / SEARCH) if (folder / SEARCH).exists() else None
        if tried is None or best_choice(tried).keys() != space.values.keys():
            raise InputError(
                f"The run in {folder} began with no such search. Resume it with no other flag than "
                "--out and --resume, or choose another --out."
            )
        log.info("The run goes on with the settings that its search has chosen.")
        return tried
    if is_first(arguments.trainer_config):  # a taken folder is refused now, not after the search
        check_free("finetune", folder, overwrite=arguments.overwrite)
    search = search_to_train(start, trials, rows, arguments.val_subjects, space, arguments.seed)
    runner.cache.folder.mkdir(parents=True, exist_ok=True)
    # Of a run's ranks, the first to come searches, and the others find its fits.
    with locked(runner.cache.folder / f"{TEMPORARY}share-{runner.job_index}.lock"):
        is_done = run_searches([search], runner)
    if not is_done:
        log.info("This share is done. The last job to end will fit the model.")
        return None
    if search.error:
        raise InputError(search.error)
    tried = pd.DataFrame(search_rows(search.tried))
    log.info("Of %d settings, the best is %s.", len(tried), in_words(best_choice(tried)))
    return tried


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
        from neurofm.checkpoints.loading import from_python

        model = from_python(model, overrides)
    plain = starting_model(model, {}, resumed, trust_code) if strategy or steps else None
    if plain and plain.config.KIND == "classical":
        raise InputError("--strategy and --steps are for networks, not for classical models.")
    flags = given(finetuning__strategy=strategy, finetuning__steps=steps)
    changes = {**({"finetuning.epochs": None} if steps else {}), **overrides, **flags}
    start = starting_model(model, changes, resumed, trust_code)
    config = start.config
    if config.KIND == "network" and config.as_network().network.FITS_IN_ONE_PASS:
        for key in sorted(nest(changes).get("finetuning", {}).keys() - {"strategy", "epochs"}):
            raise InputError(f"{config.name} is fitted in one pass, so it takes no {key}.")
    head = config.as_network().finetuning.head_steps if config.KIND == "network" else None
    if "estimator" in [*(head or ()), *getattr(config, "pipeline", ())]:
        raise InputError("Your own estimator can be scored by benchmark, but not saved.")
    return start


def _rows_to_use(
    trials: "Trials", unread: Container[Any], val_subjects: Sequence[str] | None, *, validates: bool
) -> "pd.DataFrame":
    """The trials to train or validate on. A validation split is never trained on."""
    from neurofm.data.splits import of_subjects, validation_split
    from neurofm.data.spoilt import without_spoilt

    table = trials.table
    table = table[~table["recording"].map(lambda position: trials.items[position] in unread)]
    if (marked := validation_split(table)).any():
        log.info("Leaving the %d trials of the validation split out of training.", marked.sum())
        if val_subjects or not validates:
            table = table[~marked | table["subject"].isin(val_subjects or ())]
    if val_subjects and not validates:  # they have served a search, and still do not train
        table = table[~of_subjects(table, val_subjects)]
    if table["y"].nunique() < len(trials.classes):
        raise InputError("No trial of some class is left to train on.")
    return without_spoilt(table, trials.task)
