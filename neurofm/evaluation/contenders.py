"""The named rows of a benchmark, from the models that a user lists."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from neurofm.decoders.checkpoint import MODEL_FOLDER, STATE
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.model import Model, load_model
from neurofm.errors import InputError, suggestion
from neurofm.settings import Spec, nest

log = logging.getLogger(__name__)

_KINDS = {"network", "pipeline"}


class Contender(NamedTuple):
    """`pretrain` asks for pretraining in each fold, on the subjects whom it does not score."""

    model: Model
    pretrain: bool = False

    @property
    def kind(self) -> str:
        if not isinstance(self.model.config, NetworkConfig):
            return "classical"
        return "pretrained" if self.pretrain or _has_weights(self.model) else "network"


def load_models(
    specs: Sequence[Spec], overrides: Mapping[str, Any], trust_code: bool
) -> list[Model]:
    """Each of the `overrides` goes to the models that have its section, and its step or key.

    A recipe that comes with a network or a pipeline goes only to the models of that kind.
    """
    sections, used, models = nest(overrides), set[str](), []
    for spec in specs:
        plain = load_model(spec, trust_code=trust_code)
        changes = _own_changes(plain.config.model_dump(), sections)
        for part in (part for part in ("recipe", "pipeline") if changes.get(part)):
            log.info("The flags change the %s of %s.", part, plain.config.name)
        if plain.seen.unnamed:
            log.warning(
                "%s does not record whom it was fitted on. Score it on others.", plain.config.name
            )
        used |= _keys(changes)
        models.append(load_model(spec, changes, trust_code=trust_code) if changes else plain)
    for unused in sorted(_keys(sections) - used):
        known = {key for model in models for key in _keys(model.config.model_dump())}
        raise InputError(f"None of the models has the key '{unused}'. {suggestion(unused, known)}")
    return models


def _own_changes(own: Mapping[str, Any], sections: Mapping[str, Any]) -> dict[str, Any]:
    changes = {name: value for name, value in sections.items() if name in own}
    kinds = sections.keys() & _KINDS
    for kind in kinds & own.keys():
        if isinstance(given := changes[kind], Mapping):
            changes[kind] = {key: value for key, value in given.items() if key in own[kind]}
    if kinds and not kinds & own.keys():
        changes.pop("recipe", None)
    return changes


def _keys(sections: Mapping[str, Any]) -> set[str]:
    parts = ((name, sections[name]) for name in sections.keys() & _KINDS)
    return {*sections} | {
        f"{n}.{key}" for n, part in parts if isinstance(part, Mapping) for key in part
    }


def contenders(
    models: Sequence[Model], strategies: Sequence[str] | None, scratch: bool, pretrain: bool = False
) -> dict[str, Contender]:
    """A row for each network and strategy, and with `scratch` an untrained twin of each pretrained.

    Names read `neurogpt-tiny:pretrained:encoder`, and leave out a part that does not vary.
    """
    networks = [model for model in models if isinstance(model.config, NetworkConfig)]
    if strategies and not networks:
        raise InputError("--strategy is for networks, and --models names none.")
    if pretrain and not any(map(_can_pretrain, networks)):
        raise InputError(
            "--pretrain is for networks that have pretraining, and --models names none."
        )
    if scratch and not pretrain and not any(map(_has_weights, networks)):
        log.warning("--scratch adds nothing, as --models names no pretrained network.")
    names = Counter(model.config.name for model in models if model.checkpoint)
    rows: dict[str, Contender] = {}
    for model in models:
        name = folder_name(model) if names[model.config.name] > 1 else model.config.name
        entry = Contender(model, pretrain and _can_pretrain(model))
        for label, variant in _variants(entry, name, strategies, scratch):
            if rows.setdefault(label, variant) is not variant:
                raise InputError(
                    f"Two models are named {label}. List each once, or give one another `name` "
                    "in a YAML file."
                )
    return rows


def _has_weights(model: Model) -> bool:
    config = model.config
    return isinstance(config, NetworkConfig) and bool(
        model.checkpoint or config.network.published_weights()
    )


def _untrained(model: Model) -> Model:
    config = model.config
    if isinstance(config, NetworkConfig) and config.network.published_weights():
        config = config.replace(network=config.network.replace(weights=None))
    return Model(config)


def _can_pretrain(model: Model) -> bool:
    config = model.config
    return isinstance(config, NetworkConfig) and (
        config.pretraining.objective in config.network.OBJECTIVES
        or ":" in config.pretraining.objective
    )


def folder_name(model: Model) -> str:
    if model.checkpoint is None:
        return model.config.name
    if (file := model.checkpoint.file).suffix == ".ckpt" and file.name != STATE:
        return file.stem
    folder = model.checkpoint.folder.resolve()
    return folder.parent.name if folder.name == MODEL_FOLDER else folder.name


def _variants(
    entry: Contender, name: str, strategies: Sequence[str] | None, scratch: bool
) -> Iterator[tuple[str, Contender]]:
    model, pretrain = entry
    if not isinstance(model.config, NetworkConfig):
        yield name, entry
        return
    started, own = entry.kind == "pretrained", strategies or [""]
    if model.config.network.type != "neurogpt":
        own = [each for each in own if each != "encoder-gpt"] or [""]
    if not started and not _can_pretrain(model):
        own = [""]  # a supervised network has no weights that are worth freezing
    for strategy in own:
        tail = f":{strategy}" if strategy else ""
        variant = load_model(model.spec(), {"finetuning.strategy": strategy}) if strategy else model
        yield f"{name}{':pretrained' * started}{tail}", Contender(variant, pretrain)
        if started and scratch:
            yield f"{name}:scratch{tail}", Contender(_untrained(variant))
