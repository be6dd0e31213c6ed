from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, PositiveInt

from neurofm.files import Outputs, write_text
from neurofm.settings import Spec, checked, to_yaml
from neurofm.workflows.arguments import (
    Folders,
    Names,
    Overrides,
    Specs,
    absolute,
    locations,
)

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.decoders.model import Model

OUTPUTS = Outputs(
    "benchmark",
    ("wandb-id.txt", "config.yaml", "report.html", "results.csv"),
    foreign=("model", "pretrain.unfinished", "finetune.unfinished"),
)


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
    target_data: Literal["none"] = "none",
    test_subjects: Names | None = None,
    subjects: Names | None = None,
    split: str | None = None,
    allow_seen: bool = False,
    seeds: PositiveInt = 1,
    fold_seed: Annotated[int, Field(ge=0, lt=2**32)] = 42,
    jobs: PositiveInt = 1,
    wandb: str | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Score models on the same folds, and write results.csv and report.html.

    Args:
        models: Presets, YAML files, and model or run folders.
        data: Folders of raw shards. Each data set is scored on its own.
        task: A preset or a YAML file.
        out: The folder for the results.
        protocol: Any of within-session, cross-session and cross-subject.
        strategy: Give each network a row for each of these: encoder, encoder-gpt, linear.
        scratch: Beside each checkpoint, score the same network trained from scratch.
        target_data: What a model may use of the trials that score it.
        test_subjects: Score only these. The others stay in the training folds.
        subjects: Use only these subjects, in training too.
        split: Use only this split.
        allow_seen: Score a checkpoint on subjects that it has seen, and mark those rows.
        seeds: How many times to fit each model, with seeds from 0.
        fold_seed: Shuffles the within-session folds.
        jobs: Processes that fit models.
        wandb: Send the results to this Weights & Biases project; offline, if there is no login.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        overwrite: Replace the results in the folder.
        overrides: Changes to the keys of the models that have them, such as
            `{"finetuning.steps": 500}`.

    Returns:
        The rows of results.csv.
    """
    import pandas as pd

    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.tasks import load_task
    from neurofm.evaluation.contenders import contenders, load_models
    from neurofm.evaluation.plan import make_plans, refuse_seen
    from neurofm.evaluation.runner import run_plan
    from neurofm.report.page import REPORT, write_report
    from neurofm.results.table import RESULTS, write_results

    folder, protocols = Path(out), [protocol] if isinstance(protocol, str) else list(protocol)
    OUTPUTS.check(folder, overwrite=overwrite)
    listed, goal = load_models(models, overrides or {}, trust_code), load_task(task)
    rows = contenders(listed, strategy, scratch)
    items = select([Store(each) for each in locations(data)], subjects, split)
    plans = make_plans(items, goal, rows, protocols, test_subjects, fold_seed)
    if not allow_seen:
        refuse_seen(plans, rows)

    arguments = {
        **{"models": [model.spec() for model in listed], "data": absolute(data)},
        **{"task": goal.model_dump(mode="json"), "out": str(folder.resolve())},
        **{"protocol": protocols, "strategy": strategy, "scratch": scratch},
        **{"target_data": target_data, "test_subjects": test_subjects, "subjects": subjects},
        **{"split": split, "allow_seen": allow_seen, "seeds": seeds, "fold_seed": fold_seed},
    }
    with OUTPUTS.claim(folder, overwrite=overwrite):
        write_text(folder / "config.yaml", to_yaml(arguments))
        results = pd.concat([run_plan(plan, seeds, jobs) for plan in plans], ignore_index=True)
        write_report(results, _pretraining_curves(rows), folder / REPORT)
        write_results(results, folder / RESULTS)
    if wandb:
        _track(results, wandb, folder, arguments)
    return results


def _track(
    results: "pd.DataFrame", project: str, folder: Path, arguments: Mapping[str, Any]
) -> None:
    from neurofm.report.figures import scores_figure
    from neurofm.results.summary import comparisons
    from neurofm.training.tracking import Tracker

    tracker = Tracker(project)
    with tracker.session(folder, "benchmark", arguments):
        tracker.log_table("results", results)
        for number, comparison in enumerate(comparisons(results), start=1):
            tracker.log_figure(f"scores_{number}", scores_figure(comparison), comparison.title)


def _pretraining_curves(models: Mapping[str, "Model"]) -> dict[str, "pd.DataFrame"]:
    """The metrics of each pretrained model that still lies in its run folder."""
    from neurofm.results.curves import read_curves

    folders = {
        name.rpartition(":pretrained")[0]: model.checkpoint.folder.parent
        for name, model in models.items()
        if model.checkpoint
        and model.checkpoint.folder.name == "model"
        and not model.checkpoint.card.head
    }
    found = {name: read_curves(folder) for name, folder in folders.items()}
    return {name: metrics for name, metrics in found.items() if metrics is not None}
