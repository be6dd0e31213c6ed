"""All that a benchmark can check before any model trains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from neurofm.data.selection import Item, check_known
from neurofm.data.tasks import Task
from neurofm.data.trials import Trials, find_trials
from neurofm.decoders.model import Model
from neurofm.errors import InputError, joined
from neurofm.evaluation.protocols import Fold, make_folds


@dataclass(frozen=True)
class Plan:
    """One data set's trials and folds, and which of the scored subjects each model has seen."""

    dataset: str
    trials: Trials
    folds: dict[str, list[Fold]]
    seen: dict[str, set[str]]
    models: dict[str, Model]  # with their recipes completed for these trials


def make_plans(
    items: Sequence[Item],
    task: Task,
    models: Mapping[str, Model],
    protocols: Sequence[str],
    test_subjects: Sequence[str] | None,
    fold_seed: int,
) -> list[Plan]:
    """A plan for each data set that has a subject to score."""
    datasets: dict[str, list[Item]] = {}
    for item in items:
        datasets.setdefault(item.dataset, []).append(item)
    found = {dataset: find_trials(members, task) for dataset, members in datasets.items()}
    everyone = [
        subject for trials in found.values() for subject in trials.table["subject"].unique()
    ]
    check_known("subject with trials", test_subjects or (), everyone)
    plans = []
    for dataset, trials in found.items():
        if scored := sorted(set(trials.table["subject"]) & set(test_subjects or everyone)):
            folds = {name: make_folds(name, trials, scored, fold_seed) for name in protocols}
            seen = {
                name: model.seen.among(datasets[dataset]) & set(scored)
                for name, model in models.items()
            }
            completed = {name: model.for_trials(trials) for name, model in models.items()}
            plans.append(Plan(dataset, trials, folds, seen, completed))
    return plans


def refuse_seen(plans: Sequence[Plan], models: Mapping[str, Model]) -> None:
    """A score on a subject whom a checkpoint has seen is not a score on a new person."""
    for plan in plans:
        for name, seen in plan.seen.items():
            if seen and (checkpoint := models[name].checkpoint):
                taken = set().union(
                    *(each.seen.among(plan.trials.items) for each in models.values())
                )
                others = sorted(set(plan.trials.table["subject"]) - taken)
                fix = (
                    f"--test-subjects {','.join(others)}"
                    if 0 < len(others) <= 20
                    else "other subjects"
                )
                raise InputError(
                    f"{checkpoint.source} has seen {joined(sorted(seen))} of {plan.dataset}, so "
                    f"scoring it on them is not fair. Score it on {fix}, or pass --allow-seen to "
                    "have those scores marked."
                )
