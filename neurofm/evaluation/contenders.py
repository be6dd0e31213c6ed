"""The named rows of a benchmark, from the models that a user lists."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from neurofm.decoders.checkpoint import MODEL_FOLDER
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.model import Model, load_model
from neurofm.errors import InputError, suggestion
from neurofm.settings import Spec, nest

log = logging.getLogger(__name__)


def load_models(
    specs: Sequence[Spec], overrides: Mapping[str, Any], trust_code: bool
) -> list[Model]:
    """Each section of `overrides` goes to the models that have it.

    A recipe that comes with a network or a pipeline goes only to the models of that kind.
    """
    sections = nest(overrides)
    plain = [load_model(spec, trust_code=trust_code) for spec in specs]
    known = {key for model in plain for key in type(model.config).model_fields}
    for section in sections.keys() - known:
        raise InputError(
            f"None of the models has the key '{section}'. {suggestion(section, known)}"
        )
    models, kinds = [], sections.keys() & {"network", "pipeline"}
    for spec, model in zip(specs, plain, strict=True):
        own = type(model.config).model_fields.keys()
        changes = {key: sections[key] for key in sections.keys() & own}
        if kinds and not kinds & own:
            changes.pop("recipe", None)
        if "recipe" in changes:
            log.info("The recipe of %s is changed by %s.", model.config.name, changes["recipe"])
        models.append(load_model(spec, changes, trust_code=trust_code))
    return models


def contenders(
    models: Sequence[Model], strategies: Sequence[str] | None, scratch: bool
) -> dict[str, Model]:
    """A row for each network and strategy, and with `scratch` an untrained twin of each checkpoint.

    Names read `neurogpt-tiny:pretrained:encoder`, and leave out a part that does not vary.
    """
    networks = [model for model in models if isinstance(model.config, NetworkConfig)]
    if strategies and not networks:
        raise InputError("--strategy is for networks, and --models names none.")
    if scratch and not any(model.checkpoint for model in networks):
        log.warning("--scratch adds nothing, as --models names no checkpoint.")
    names = Counter(model.config.name for model in models if model.checkpoint)
    rows: dict[str, Model] = {}
    for model in models:
        name = _folder_name(model) if names[model.config.name] > 1 else model.config.name
        for label, variant in _variants(model, name, strategies, scratch):
            if rows.setdefault(label, variant) is not variant:
                raise InputError(
                    f"Two models are named {label}. List each once, or give one another `name` "
                    "in a YAML file."
                )
    return rows


def _folder_name(model: Model) -> str:
    if model.checkpoint is None:
        return model.config.name
    folder = model.checkpoint.folder.resolve()
    return folder.parent.name if folder.name == MODEL_FOLDER else folder.name


def _variants(
    model: Model, name: str, strategies: Sequence[str] | None, scratch: bool
) -> Iterator[tuple[str, Model]]:
    if not isinstance(model.config, NetworkConfig):
        yield name, model
        return
    for strategy in strategies or [None]:  # type: ignore[list-item]
        tail = f":{strategy}" if strategy else ""
        variant = load_model(model.spec(), {"finetuning.strategy": strategy}) if strategy else model
        yield (f"{name}:pretrained{tail}" if model.checkpoint else f"{name}{tail}"), variant
        if model.checkpoint and scratch:
            yield f"{name}:scratch{tail}", Model(variant.config)
