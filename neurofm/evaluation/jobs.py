"""A job: one model fitted to one fold. Its key is a hash of all that decides its outcome."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xxhash

from neurofm.data.selection import Item, is_test, is_validation, without_people
from neurofm.decoders import hub
from neurofm.decoders.card import Card
from neurofm.decoders.checkpoint import Checkpoint, weights_file
from neurofm.decoders.config import ClassicalConfig, NetworkConfig
from neurofm.decoders.model import Model
from neurofm.errors import InputError
from neurofm.evaluation.design import Condition
from neurofm.evaluation.folds import Fold
from neurofm.evaluation.plan import Plan
from neurofm.files import file_digest
from neurofm.imports import source_digest
from neurofm.settings import import_paths
from neurofm.signal.recipe import Recipe

# A fit is stale once the code in any of these packages changes.
_METHODS = ("baselines", "data", "decoders", "evaluation", "models", "signal", "training")


@dataclass(frozen=True)
class Job:
    """All that a worker needs to fit one fold, apart from the trials.

    Attributes:
        unlabelled: The model may adapt to the test trials.
        finetune: It takes the calibration trials after the others.
        swap: It is trained under its own recipe, and then decodes under the causal form.
        pretraining: The recordings to pretrain on first, and the recipe for them.
        code: A hash of neurofm's methods, and of the code and weights that the model names.
    """

    key: str
    card: Card
    checkpoint: Checkpoint | None
    fold: Fold
    seed: int
    fold_seed: int
    grouping: tuple[str, ...]
    unlabelled: bool = False
    finetune: bool = False
    swap: bool = False
    pretraining: tuple[list[Item], Recipe] | None = None
    code: str = ""


class Slot(NamedTuple):
    """A place in the results, with the job that fills it or the reason why none can."""

    model: str
    condition: Condition
    number: int  # of the fold
    seed: int
    job: Job | str


def slots(plan: Plan, n_seeds: int, fold_seed: int, energy: str | None) -> Iterator[Slot]:
    """Slots that would compute the same share a job, as a classical model's seeds do."""
    digests, recordings = _trial_digests(plan), cache(Item.digest)
    code = [source_digest(f"neurofm.{name}", whole=False) for name in _METHODS]
    for name, card in plan.cards.items():
        outside = _outside(plan.contenders[name].model) if isinstance(card, Card) else []
        version = xxhash.xxh3_128_hexdigest(f"{code}{outside}".encode())
        for condition in plan.conditions:
            for (number, fold), seed in product(enumerate(condition.folds), range(n_seeds)):
                if isinstance(card, str):
                    yield Slot(name, condition, number, seed, card)
                    continue
                job = _job(plan, name, card, condition, fold, (seed, fold_seed))
                data = [xxhash.xxh3_128_hexdigest(digests[rows].tobytes()) for rows in fold]
                data += map(recordings, job.pretraining[0] if job.pretraining else ())
                key = xxhash.xxh3_128_hexdigest(f"{job.key}{version}{data}{energy}".encode())
                yield Slot(name, condition, number, seed, replace(job, key=key, code=version))


def row_names(plans: Sequence[Plan], n_seeds: int) -> set[tuple[Any, ...]]:
    """What names each row of the results that the plans will give."""
    return {
        (dataset, plan.trials.task.name, model, each.name, each.target_data, *session, seed)
        for plan in plans
        for model, each, seed in product(plan.cards, plan.conditions, range(n_seeds))
        for dataset, *session in each.sessions
    }


def _job(
    plan: Plan, name: str, card: Card, condition: Condition, fold: Fold, seeds: tuple[int, int]
) -> Job:
    """Its key is still text, and says nothing of the trials or of other files."""
    seed, fold_seed = seeds
    (model, pretrain), config = plan.contenders[name], card.model
    if condition.protocol.causal == "all":
        card = card.causal()
    if isinstance(config, ClassicalConfig):
        seed *= "estimator" in config.pipeline or plan.bits is not None
    how = seed, fold_seed, condition.protocol.grouping
    uses = (
        condition.unlabelled and config.alignment.adapts,
        condition.finetune and bool(config.schedule),
        condition.protocol.causal == "test" and card.causal() != card,
    )
    settings = card.model_dump_json(
        exclude={"model": {"name"}, "estimated": True, "head": {"task": {"name"}}}
    )
    key = json.dumps([settings, how, uses])
    pretraining = (_unscored(plan, fold), model.config.recipe) if pretrain else None
    return Job(key, card, model.checkpoint, fold, *how, *uses, pretraining)


def _outside(model: Model) -> list[str]:
    """Hashes of the code and the weights that a model's settings only name."""
    config = model.config
    found = [source_digest(path) for path in sorted(import_paths(config.model_dump(mode="json")))]
    if model.checkpoint:
        found.append(model.checkpoint.digest)
    elif isinstance(config, NetworkConfig) and (source := config.network.published_weights()):
        with suppress(InputError):  # the job will fail, and say why
            found.append(file_digest(weights_file(hub.fetch(source))))
    return found


def _unscored(plan: Plan, fold: Fold) -> list[Item]:
    """The recordings of everyone whom the fold does not score, if they are for training."""
    positions = plan.trials.table["recording"].iloc[fold.test].unique()
    others = without_people(plan.items, [plan.trials.items[n] for n in positions])
    if not (
        items := [item for item in others if not (is_test(item.split) or is_validation(item.split))]
    ):
        raise InputError(
            "--pretrain needs subjects whom a fold does not score, and there are none."
        )
    return items


def _trial_digests(plan: Plan) -> np.ndarray:
    """(trial, 3): a hash of its recording with all that is known of it, its onset and its class."""
    trials = plan.trials
    codes = b"" if plan.bits is None else plan.bits.tobytes()
    hashes = [
        xxhash.xxh3_64_intdigest(each.digest().encode() + codes) >> 1 for each in trials.items
    ]
    table = trials.table
    return np.stack([np.array(hashes)[table["recording"]], table["onset"], table["y"]], axis=1)
