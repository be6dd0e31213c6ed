import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Settings, Spec, checked, nest
from neurofm.config.settings import merge as merged
from neurofm.config.space import Space, load_space
from neurofm.config.trainer import load_trainer_config
from neurofm.errors import DamagedError, FetchError, InputError
from neurofm.workflows.arguments import (
    Counts,
    Folders,
    Keys,
    Names,
    Overrides,
    Seed,
    Specs,
    absolute,
    check_share,
    choices,
    locations,
    with_arguments_of,
)

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.checkpoints.spec import ModelSpec
    from neurofm.evaluation.experiment import Fit
    from neurofm.signal.tasks import Task

log = logging.getLogger(__name__)


class Planned(NamedTuple):
    """One task's fits, or else its rows of results that say why it has none.

    Attributes:
        spaces: What each model searches, if it does.
        settings: As config.yaml holds them.
    """

    fits: list["Fit"]
    spaces: dict[str, Space]
    failed: list[dict[str, Any]]
    settings: dict[str, Any]


class Request(Settings):
    """The arguments of `benchmark` that each task of a suite can set for itself.

    Attributes:
        models: Presets, YAML files, and model or run folders.
        data: Folders of raw shards. Each data set is scored on its own. With --suite, the folder
            that holds the suite's.
        task: A preset or a YAML file.
        protocol: Any of within-session, random-splits, stretches, cross-session, first-sessions,
            first-trials, chronological, replay, replay-swap, cross-subject, held-out, predefined
            and cross-dataset. Most take a number, as in cross-subject:10 for ten folds of subjects.
            within-session-shuffled and random-splits-shuffled are the papers' forms.
        strategy: Give each network a row for each of these: encoder, encoder-gpt, linear, probe,
            probe-tune, lora, zero-shot, frozen, frozen-lr, frozen-svm, frozen-ts.
        scratch: Beside each pretrained network, score the same one trained from scratch.
        tune_scratch: As --scratch, with its rate and its steps chosen on validation subjects.
        pretrain: Pretrain in each fold, on the subjects whom it does not score.
        target_data: What a model may use of a scored subject: none of their test trials; those,
            unlabelled; their first trials, labelled; or both. Several give rows for each.
        calibration: How many first trials are labelled. By default, the first session.
        transfer: Train on those together with the others, or finetune on them afterwards.
        trials_per_class: Sizes for a learning curve over trials. Under stretches, they count the
            rarer class.
        train_subjects: Sizes for a learning curve over subjects.
        test_subjects: Score only these. The others stay in the training folds.
        val_subjects: Neither train on these nor score them. A network that stops early, or chooses
            its schedule, does so on them. Under predefined, a validation split serves too.
        subjects: Use only these subjects, in training too.
        split: Use only this split.
        allow_seen: Score a checkpoint on subjects that it has seen, and mark those rows.
        search: Settings to choose among in each fold, on its validation subjects or inner folds, as
            in '{finetuning.lr: [1e-4, 1e-3], recipe.band: [[8, 30], [4, 40]]}'. Each key goes to
            the models that have it. In place of a list, give a range, as in {low: 1, high: 9}.
        search_budget: How many of those each model may try. By default, all of a grid.
        seeds: How many times to fit each model, with seeds from 0.
        fold_seed: Shuffles the folds.
        no_controls: Leave out the controls: what the eyes, the muscles or the site alone predict.
        keep_faults: Take the recordings as they are, as the papers do: find no bad channel, and set
            no spoilt trial aside.
        overrides: Changes to the keys of the models that have them, such as
            `{"finetuning.steps": 500}`.
    """

    models: Specs | None = None
    data: Folders = ()
    task: Spec | None = None
    protocol: Names = "cross-subject"
    strategy: Names | None = None
    scratch: bool = False
    tune_scratch: bool = False
    pretrain: bool = False
    target_data: Names = "none"
    calibration: PositiveInt | None = None
    transfer: Names = "together"
    trials_per_class: Counts = ()
    train_subjects: Counts = ()
    test_subjects: Names | None = None
    val_subjects: Names | None = None
    subjects: Names | None = None
    split: str | None = None
    allow_seen: bool = False
    search: Keys = None
    search_budget: PositiveInt | None = None
    seeds: PositiveInt = 1
    fold_seed: Seed = 42
    no_controls: bool = False
    keep_faults: bool = False
    overrides: Overrides = None

    @property
    def space(self) -> Space | None:
        return load_space(self.search, self.search_budget)

    def load(self, trust_code: bool) -> tuple[list["ModelSpec"], "Task"]:
        """Its models and its task."""
        from neurofm.evaluation.candidates import load_models
        from neurofm.signal.tasks import load_task

        assert self.models is not None
        assert self.task is not None
        task, _ = load_task(self.task), self.space  # first, as a network takes seconds to import
        return load_models(self.models, self.overrides or {}, trust_code), task

    def plan(
        self, listed: list["ModelSpec"], task: "Task", cache_gb: float, *, in_suite: bool
    ) -> Planned:
        """The fits, once all is checked. In a suite, data that gives none fails only this task."""
        from neurofm.data.selection import select
        from neurofm.data.spoilt import tell_quality
        from neurofm.data.store.locations import cache_at
        from neurofm.data.store.reader import Store
        from neurofm.evaluation.candidates import candidates
        from neurofm.evaluation.plan import Design, plan_fits, refuse_seen
        from neurofm.evaluation.suite import failed_rows
        from neurofm.evaluation.variants import own_spaces
        from neurofm.preprocessing.input_spec import in_learned_window

        design = Design(
            self.protocol,
            choices("--target-data", self.target_data, ("none", "unlabelled", "labelled", "both")),
            self.calibration,
            choices("--transfer", self.transfer, ("together", "finetune")),
            self.trials_per_class,
            self.train_subjects,
            self.fold_seed,
            self.test_subjects,
            self.seeds,
            self.val_subjects or (),
        )
        scratch = self.scratch or self.tune_scratch
        rows = candidates(listed, self.strategy, scratch, self.pretrain, self.tune_scratch)
        models = {name: each.model for name, each in rows.items()}
        pretrained_here = [name for name, each in rows.items() if each.pretrain]
        spaces = own_spaces(self.space, models, pretrained_here) if self.space else {}
        if self.strategy and any("finetuning.strategy" in own.values for own in spaces.values()):
            raise InputError("--strategy gives each strategy a row, so --search cannot vary it.")
        room = cache_at(None, cache_gb)
        stores = [Store(each, room, keep_faults=self.keep_faults) for each in locations(self.data)]
        try:
            items = select(stores, self.subjects, self.split)
            infos = (item.info() for item in items)
            task = in_learned_window(task, [model.heads for model in listed], infos)
            fits, failed = plan_fits(items, task, rows, design), []
            tell_quality(items)
        except InputError as error:
            if not in_suite or isinstance(error, DamagedError | FetchError):
                raise
            fits, failed = [], failed_rows(select(stores), task, rows, design, error)
        if not self.allow_seen:
            refuse_seen(fits)
        resolved: dict[str, Any] = {
            "models": [model.spec() for model in listed],
            "data": absolute(self.data),
            "task": task.model_dump(mode="json"),
            "search": self.space and self.space.spec(),
        }
        resolved |= self.model_dump(mode="json", exclude={*resolved, "overrides"})
        return Planned(fits, spaces, failed, resolved)


@checked
@with_arguments_of(Request)
def benchmark(
    *,
    arguments: Request,
    out: str | Path,
    suite: Spec | None = None,
    proposed: str | None = None,
    energy: str | None = None,
    device: str | None = None,
    trainer: Spec | None = None,
    jobs: PositiveInt = 1,
    job_index: NonNegativeInt = 0,
    job_count: PositiveInt = 1,
    merge: Folders = (),
    wandb: str | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Score models on the same folds, and write results.csv and report.html.

    Run again into the same folder, it fits only what is missing or has changed.

    Args:
        arguments: Those of `Request`.
        out: The folder for the results.
        suite: A preset or a YAML file with several tasks, in place of --task.
        proposed: The model that you put forward. The planned tests are then of it against each
            other one, its ablations included.
        energy: Estimate energy and CO2, for this country's grid, such as FRA.
        device: For networks: cpu, cuda, cuda:NUMBER or mps. By default, CUDA if there is a GPU.
        trainer: A YAML file of how networks use their device. Its keys are also flags, such as
            --trainer.precision, .accumulate, .compile, .workers and .cache_gb.
        jobs: Processes that fit models. Each takes a GPU of its own, while there are enough.
        job_index: Do only this share of the work, counted from 0, as in a SLURM array.
        job_count: The number of shares. The last to end in a folder writes the results.
        merge: Other benchmarks' folders, whose fitted folds need not be fitted again.
        wandb: Send the results to this Weights & Biases [ENTITY/]PROJECT; offline, if need be.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        overwrite: Replace the results in the folder, even if some of their rows are then lost.

    Returns:
        The rows of results.csv; none, if other shares of the work are still missing.

    Example:
        >>> results = neurofm.benchmark(
        ...     models=["ts-lr", "csp-lda"], data="shards/study", task="left-right", out="runs/both"
        ... )
    """
    requests, folder = _requests(dict(arguments), suite), Path(out)
    check_share(job_index, job_count)
    trainer_config = load_trainer_config(trainer, {"device": device} if device else {})
    loaded = [request.load(trust_code) for request in requests]

    # These take seconds to import, so a wrong setting is refused first.
    import pandas as pd

    from neurofm.evaluation import folder as results_folder
    from neurofm.evaluation.cache import FitCache, with_keys
    from neurofm.evaluation.candidates import listed_name
    from neurofm.evaluation.controls import plan_controls
    from neurofm.evaluation.energy import check_country
    from neurofm.evaluation.plan import refuse_hopeless, row_names
    from neurofm.evaluation.runner import Runner, check_trainer
    from neurofm.evaluation.scoring import benchmark_tables
    from neurofm.evaluation.search import check_values, plan_searches, run_fits
    from neurofm.results.proposed import find_model, with_proposed

    if wandb:
        from neurofm.training.tracking import Tracker

        Tracker(wandb)  # a wrong name is refused before the work
    if energy:
        check_country(energy)
    destination = results_folder.ResultsFolder(folder, overwrite=overwrite)
    merged_folders = [Path(each) for each in locations(merge)]
    runner = Runner(
        FitCache(folder), trainer_config, jobs, job_index, job_count, energy, merged_folders
    )
    fits, controls, names = list["Fit"](), list["Fit"](), set[Any]()
    searches, failed, settings = [], [], []
    for request, (listed, goal) in zip(requests, loaded, strict=True):
        own, spaces, own_failed, resolved = request.plan(
            listed, goal, trainer_config.cache_gb, in_suite=bool(suite)
        )
        failed += own_failed
        if twice := names & row_names(own):
            raise InputError(
                f"The suite scores {' '.join(min(twice)[:2])} twice. Name the tasks apart."
            )
        names |= row_names(own)
        own, own_searches = plan_searches(runner.keyed(own), spaces)
        fits += own
        searches += own_searches
        if not request.no_controls and not all(fit.error for fit in own):
            controls += with_keys(plan_controls(own), None)
        settings.append(resolved)
    if not fits:
        raise InputError(" ".join(dict.fromkeys(f"On {r['task']}: {r['error']}" for r in failed)))
    refuse_hopeless(fits)
    check_values(searches)
    if proposed:
        name = listed_name(proposed, requests[0].models or (), loaded[0][0])
        proposed = find_model(name, {fit.name: fit.candidate.twin for fit in fits})
    destination.check_nothing_is_lost(names, {fit.experiment.curve for fit in fits})

    check_trainer(fits, trainer_config)
    if not (finished := run_fits([*fits, *controls], searches, runner)):
        return pd.DataFrame()
    done, found = finished

    stored = {"suite": {"tasks": settings}} if suite else settings[0]
    stored |= {"out": str(folder.resolve()), "proposed": proposed, "energy": energy}
    if changed := trainer_config.model_dump(exclude_defaults=True):
        stored["trainer"] = changed
    tables = benchmark_tables(done[: len(fits)], found, runner.tracebacks(), controls, failed)
    tables = with_proposed(tables, proposed)
    tables |= results_folder.pretraining_curves({fit.name: fit.candidate.model for fit in fits})
    destination.write(tables, stored)
    if wandb:
        results_folder.track(wandb, folder, "benchmark", tables, stored)
    return tables["results"]


def _requests(given: dict[str, Any], suite: Spec | None) -> list[Request]:
    """One for each task. A suite's entries win over the arguments, but add their `rivals`."""
    from neurofm.evaluation.suite import suite_entries

    if suite and given["task"]:
        raise InputError("A suite names its own tasks, so it takes no --task.")
    entries = suite_entries(suite, locations(given["data"]), [*given, "rivals"]) if suite else [{}]
    requests = []
    for number, entry in enumerate(entries, start=1):
        changes = merged(nest(given["overrides"] or {}), nest(entry.get("overrides") or {}))
        values = given | entry | {"overrides": changes}
        if rivals := values.pop("rivals", None):
            asked = Request.build(values, f"task {number} of the suite").models or ()
            others = rivals if isinstance(rivals, list) else [rivals]
            values["models"] = [*asked, *(each for each in others if each not in asked)]
        for name in (name for name in ("models", "data", "task") if not values[name]):
            raise InputError(f"--{name} is required, unless --config or --suite gives it.")
        requests.append(Request.build(values, f"task {number} of the suite"))
    return requests
