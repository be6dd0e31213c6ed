import logging
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.errors import InputError
from neurofm.workflows.arguments import (
    Counts,
    Folders,
    Names,
    Overrides,
    Seed,
    Specs,
    absolute,
    choices,
    locations,
    split_commas,
)

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@checked
def benchmark(
    *,
    models: Specs,
    data: Folders,
    task: Spec,
    out: str | Path,
    protocol: Names = "cross-subject",
    strategy: Names | None = None,
    scratch: bool = False,
    pretrain: bool = False,
    target_data: Names = "none",
    calibration: PositiveInt | None = None,
    transfer: Names = "together",
    trials_per_class: Counts = (),
    train_subjects: Counts = (),
    test_subjects: Names | None = None,
    subjects: Names | None = None,
    split: str | None = None,
    allow_seen: bool = False,
    seeds: PositiveInt = 1,
    fold_seed: Seed = 42,
    energy: str | None = None,
    jobs: PositiveInt = 1,
    job_index: NonNegativeInt = 0,
    job_count: PositiveInt = 1,
    merge: Folders = (),
    wandb: str | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Score models on the same folds, and write results.csv and report.html.

    Run again into the same folder, it fits only what is missing or has changed.

    Args:
        models: Presets, YAML files, and model or run folders.
        data: Folders of raw shards. Each data set is scored on its own.
        task: A preset or a YAML file.
        out: The folder for the results.
        protocol: Any of within-session, random-splits, cross-session, first-sessions, first-trials,
            chronological, replay, replay-swap, cross-subject, predefined and cross-dataset. Most
            take a number, as in cross-subject:10 for ten folds of subjects.
        strategy: Give each network a row for each of these: encoder, encoder-gpt, linear, probe,
            probe-tune, lora, zero-shot, frozen, frozen-lr, frozen-svm, frozen-ts.
        scratch: Beside each pretrained network, score the same one trained from scratch.
        pretrain: Pretrain in each fold, on the subjects whom it does not score.
        target_data: What a model may use of a scored subject: none of their test trials; those,
            unlabelled; their first trials, labelled; or both. Several give rows for each.
        calibration: How many first trials are labelled. By default, the first session.
        transfer: Train on those together with the others, or finetune on them afterwards.
        trials_per_class: Sizes for a learning curve over trials.
        train_subjects: Sizes for a learning curve over subjects.
        test_subjects: Score only these. The others stay in the training folds.
        subjects: Use only these subjects, in training too.
        split: Use only this split.
        allow_seen: Score a checkpoint on subjects that it has seen, and mark those rows.
        seeds: How many times to fit each model, with seeds from 0.
        fold_seed: Shuffles the folds.
        energy: Estimate energy and CO2, for this country's grid, such as FRA.
        jobs: Processes that fit models.
        job_index: Do only this share of the work, counted from 0, as in a SLURM array.
        job_count: The number of shares. The last to end in a folder writes the results.
        merge: Other benchmarks' folders, whose fitted folds need not be fitted again.
        wandb: Send the results to this Weights & Biases project; offline, if there is no login.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        overwrite: Replace the results in the folder, even if some of their rows are then lost.
        overrides: Changes to the keys of the models that have them, such as
            `{"finetuning.steps": 500}`.

    Returns:
        The rows of results.csv; none, if other shares of the work are still missing.

    Example:
        >>> results = neurofm.benchmark(
        ...     models=["ts-lr", "csp-lda"], data="shards/study", task="left-right", out="runs/both"
        ... )
    """
    import pandas as pd

    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.tasks import load_task
    from neurofm.evaluation import folder as results_folder
    from neurofm.evaluation.cache import FitCache, with_keys
    from neurofm.evaluation.candidates import candidates, load_models
    from neurofm.evaluation.energy import check_country
    from neurofm.evaluation.plan import Design, plan_fits, refuse_hopeless, refuse_seen, row_names
    from neurofm.evaluation.runner import group_fits, run
    from neurofm.evaluation.scoring import benchmark_tables

    folder, protocols = Path(out), split_commas(protocol)
    targets = choices("--target-data", target_data, ("none", "unlabelled", "labelled", "both"))
    transfers = choices("--transfer", transfer, ("together", "finetune"))
    design = Design(
        protocols,
        targets,
        calibration,
        transfers,
        trials_per_class,
        train_subjects,
        fold_seed,
        test_subjects,
        seeds,
        energy,
    )
    if job_index >= job_count:
        raise InputError(
            f"--job-index counts from 0, so it must be below --job-count, {job_count}."
        )
    if energy:
        check_country(energy)
    destination = results_folder.ResultsFolder(folder, overwrite=overwrite)
    listed, goal = load_models(models, overrides or {}, trust_code), load_task(task)
    rows = candidates(listed, strategy, scratch, pretrain)
    items = select([Store(each) for each in locations(data)], subjects, split)
    fits = plan_fits(items, goal, rows, design)
    if not allow_seen:
        refuse_seen(fits)
    refuse_hopeless(fits)
    destination.check_nothing_is_lost(row_names(fits), {fit.experiment.curve for fit in fits})

    fits = with_keys(fits, energy)
    work, cache = group_fits(fits), FitCache(folder)
    keys = [fit.key for group in work for fit in group]
    cache.gather(keys, [Path(each) for each in locations(merge)])
    run(work[job_index::job_count], cache, jobs, energy)
    found = {key: result for key in keys if (result := cache.load(key)) is not None}
    if len(found) < len(keys):
        log.info(
            "This share is done. %d of all %d fits are still missing.",
            len(keys) - len(found),
            len(keys),
        )
        return pd.DataFrame()

    arguments = {
        "models": [model.spec() for model in listed],
        "data": absolute(data),
        "task": goal.model_dump(mode="json"),
        "out": str(folder.resolve()),
        "protocol": protocols,
        "strategy": strategy,
        "scratch": scratch,
        "pretrain": pretrain,
        "target_data": targets,
        "calibration": calibration,
        "transfer": transfers,
        "energy": energy,
        "trials_per_class": list(trials_per_class),
        "train_subjects": list(train_subjects),
        "test_subjects": test_subjects,
        "subjects": subjects,
        "split": split,
        "allow_seen": allow_seen,
        "seeds": seeds,
        "fold_seed": fold_seed,
    }
    tables = benchmark_tables(fits, found, cache.tracebacks(keys))
    tables |= results_folder.pretraining_curves({name: each.model for name, each in rows.items()})
    destination.write(tables, arguments)
    if wandb:
        results_folder.track(wandb, folder, "benchmark", tables, arguments)
    return tables["results"]
