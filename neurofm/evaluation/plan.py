"""All that a benchmark can check before any model trains."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from neurofm.data.codes import code_bits
from neurofm.data.cutting import check_recipe, complete_recipe
from neurofm.data.people import people_of, warn_of_similar_ids
from neurofm.data.selection import Item, check_known
from neurofm.data.tasks import Task
from neurofm.data.trials import Trials, find_trials
from neurofm.decoders.card import Card
from neurofm.decoders.decoder import Decoder, untrained_network
from neurofm.errors import InputError, joined
from neurofm.evaluation.contenders import Contender
from neurofm.evaluation.design import Condition, Design
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """One data set's trials and folds, or for cross-dataset those of them all.

    Attributes:
        items: Its recordings, including those with no trial.
        cards: Each model as it takes these trials, or why it cannot.
        seen: The scored people whom each model's checkpoint has seen.
    """

    items: list[Item]
    trials: Trials
    bits: Array | None
    conditions: list[Condition]
    contenders: Mapping[str, Contender]
    cards: dict[str, Card | str]
    seen: dict[str, set[str]]


def make_plans(
    items: list[Item],
    task: Task,
    contenders: Mapping[str, Contender],
    design: Design,
    test_subjects: Sequence[str] | None,
) -> list[Plan]:
    """A plan for each data set that has a subject to score."""
    apart = [name for name in design.protocols if name != "cross-dataset"]
    datasets = dict.fromkeys(item.dataset for item in items)
    groups = [
        ([item for item in items if item.dataset == name], apart) for name in datasets if apart
    ]
    if "cross-dataset" in design.protocols:
        groups.append((items, ["cross-dataset"]))
    known = (each.model.seen.subjects.items() for each in contenders.values())
    seen_ids = [(corpus, id_) for own in known for corpus, ids in own for id_ in ids]
    warn_of_similar_ids([*seen_ids, *((item.corpus, item.subject) for item in items)])
    found = [_trials(members, task, named=len(datasets) > 1) for members, _ in groups]
    everyone = {subject for trials in found for subject in trials.table["subject"]}
    check_known("subject with trials", test_subjects or (), everyone)
    plans = []
    for (members, protocols), trials in zip(groups, found, strict=True):
        if scored := sorted(set(trials.table["subject"]) & set(test_subjects or everyone)):
            conditions, bits = design.conditions(protocols, trials, scored), code_bits(trials)
            tested = _tested(trials, conditions)
            seen = {name: _seen(each, members) & tested for name, each in contenders.items()}
            cards = _cards(contenders, trials, bits)
            _tell_unaligned(contenders, conditions)
            plans.append(Plan(members, trials, bits, conditions, contenders, cards, seen))
    return plans


def refuse_seen(plans: Sequence[Plan]) -> None:
    """A score on a subject whom a checkpoint has seen is not a score on a new person."""
    for plan in plans:
        for name, seen in plan.seen.items():
            if seen and (checkpoint := plan.contenders[name].model.checkpoint):
                table = plan.trials.table
                taken = set().union(*(_seen(each, plan.items) for each in plan.contenders.values()))
                others = sorted(set(table["subject"][~table["person"].isin(taken)]))
                fix = (
                    f"--test-subjects {','.join(others)}"
                    if 0 < len(others) <= 20
                    else "other subjects"
                )
                rows = table[table["person"].isin(seen)]
                raise InputError(
                    f"{checkpoint.source} has seen {joined(sorted(set(rows['subject'])))} of "
                    f"{joined(rows['dataset'].unique())}, so scoring it on them is not fair. Score "
                    f"it on {fix}, or pass --allow-seen to have those scores marked."
                )


def refuse_hopeless(plans: Sequence[Plan]) -> None:
    """A model that cannot take the trials is recorded as failed, unless none can."""
    faults = [
        (name, card) for plan in plans for name, card in plan.cards.items() if isinstance(card, str)
    ]
    if len(faults) == sum(len(plan.cards) for plan in plans):
        raise InputError(" ".join(dict.fromkeys(reason for _, reason in faults)))
    for name, reason in dict.fromkeys(faults):
        log.warning("%s cannot run: %s", name, reason)


def _trials(items: Sequence[Item], task: Task, *, named: bool) -> Trials:
    try:
        return find_trials(items, task)
    except InputError as error:
        where = f"In {joined(dict.fromkeys(item.dataset for item in items))}: " * named
        raise type(error)(f"{where}{error}") from None


def _tell_unaligned(contenders: Mapping[str, Contender], conditions: Sequence[Condition]) -> None:
    alignments = {name: each.model.config.alignment for name, each in contenders.items()}
    names = [name for name, each in alignments.items() if each.method or each.covariances]
    if names and any(c.protocol.new_subjects and c.target_data == "none" for c in conditions):
        log.info(
            "With no target data, %s cannot align a new subject. --target-data unlabelled lets it.",
            joined(names),
        )


def _tested(trials: Trials, conditions: Sequence[Condition]) -> set[str]:
    people = trials.table["person"].to_numpy()
    return {
        person for each in conditions for fold in each.folds for person in set(people[fold.test])
    }


def _seen(contender: Contender, items: Sequence[Item]) -> set[str]:
    people = dict(zip(items, people_of(items), strict=True))
    return {"/".join(people[item]) for item in contender.model.seen.among(items)}


def _cards(
    contenders: Mapping[str, Contender], trials: Trials, bits: Array | None
) -> dict[str, Card | str]:
    """Each recipe is completed and checked once, so that what it does is said once."""
    cards: dict[str, Card | str] = {}
    shared, checked = None, set[Recipe]()
    for name, (model, _) in contenders.items():
        try:
            if (recipe := model.config.recipe).channels is None:
                shared = shared or complete_recipe(Recipe(), trials.infos)
                given = {"channels": shared.channels, "sfreq": recipe.sfreq or shared.sfreq}
                model = model.with_config(recipe=recipe.replace(**given))
            card = model.card(trials.task, trials.infos, trials.closed)
            if card.model.recipe not in checked:
                check_recipe(trials, card.model.recipe)
                checked.add(card.model.recipe)
            Decoder(card, card.context(), bits, untrained_network)
            cards[name] = card
        except InputError as error:
            cards[name] = str(error)
    return cards
