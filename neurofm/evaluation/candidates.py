"""The named rows of a benchmark, from the models that a user lists."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from neurofm.checkpoints.checkpoint import MODEL_FOLDER, STATE
from neurofm.checkpoints.spec import ModelSpec, load_spec
from neurofm.config.settings import Spec, nest
from neurofm.errors import InputError, suggestion
from neurofm.models.settings import SUPERVISED

log = logging.getLogger(__name__)

_KINDS = {"network", "pipeline"}


class Candidate(NamedTuple):
    """A model in a benchmark.

    Attributes:
        pretrain: It is pretrained in each fold, on those whom the fold does not score.
        control: Its name, if it is a control.
        twin: If it is pretrained, the name that the same network from scratch has.
    """

    model: ModelSpec
    pretrain: bool = False
    control: str = ""
    twin: str = ""

    @property
    def has_had_labels(self) -> bool:
        """Whether it learns from labels beyond those of a fold's training trials."""
        if self.pretrain:
            return self.model.config.as_network().pretraining.objective == SUPERVISED
        saved = self.model.checkpoint
        return bool(saved and saved.metadata.heads)

    @property
    def kind(self) -> str:
        if self.control:
            return "control"
        pretrained = self.model.config.KIND == "network" and (
            self.pretrain or _has_weights(self.model)
        )
        return "pretrained" if pretrained else self.model.config.KIND


def load_models(
    specs: Sequence[Spec], overrides: Mapping[str, Any], trust_code: bool
) -> list[ModelSpec]:
    """Each of the `overrides` goes to the models that have its section, and its step or key.

    A recipe that comes with a network or a pipeline goes only to the models of that kind.
    """
    sections, used, models = nest(overrides), set[str](), []
    for spec in specs:
        plain = load_spec(spec, trust_code=trust_code)
        changes = _own_changes(plain.config.model_dump(), sections)
        for part in (part for part in ("recipe", "pipeline") if changes.get(part)):
            log.info("The flags change the %s of %s.", part, plain.config.name)
        if plain.seen.unnamed:
            log.warning(
                "%s does not record whom it was fitted on. Score it on others.", plain.config.name
            )
        used |= _keys(changes)
        models.append(load_spec(spec, changes, trust_code=trust_code) if changes else plain)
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


def candidates(
    models: Sequence[ModelSpec],
    strategies: Sequence[str] | None,
    scratch: bool,
    pretrain: bool = False,
    tune_scratch: bool = False,
) -> dict[str, Candidate]:
    """A row for each network and strategy, and with `scratch` an untrained twin of each pretrained.

    Names read `neurogpt-tiny:pretrained:encoder`, and leave out a part that does not vary.
    """
    networks = [model for model in models if model.config.KIND == "network"]
    if strategies and not networks:
        raise InputError("--strategy is for networks, and --models names none.")
    if pretrain and not any(map(_can_pretrain, networks)):
        raise InputError(
            "--pretrain is for networks that have pretraining, and --models names none."
        )
    if scratch and not pretrain and not any(map(_has_weights, networks)):
        log.warning("--scratch adds nothing, as --models names no pretrained network.")
    rows: dict[str, Candidate] = {}
    for model, name in zip(models, _names(models), strict=True):
        entry = Candidate(model, pretrain and _can_pretrain(model))
        for label, variant in _variants(entry, name, strategies, scratch, tune_scratch):
            if rows.setdefault(label, variant) is not variant:
                raise InputError(
                    f"Two models are named {label}. List each once, or give one another `name` "
                    "in a YAML file."
                )
    return rows


def listed_name(given: str, specs: Sequence[Spec], models: Sequence[ModelSpec]) -> str:
    """The name of the model that --models lists as `given`, such as a file or a run's folder."""
    for spec, name in zip(specs, _names(models), strict=True):
        if not isinstance(spec, Mapping) and Path(spec) == Path(given):
            return name
    return given


def _names(models: Sequence[ModelSpec]) -> list[str]:
    """Trained models that share a name go by their folders' names."""
    counts = Counter(model.config.name for model in models if model.checkpoint)
    return [folder_name(m) if counts[m.config.name] > 1 else m.config.name for m in models]


def _can_pretrain(model: ModelSpec) -> bool:
    from neurofm.objectives.choosing import can_pretrain  # classical models need no torch

    return can_pretrain(model.config)


def _has_weights(model: ModelSpec) -> bool:
    return bool(model.checkpoint or model.config.published_weights)


def _is_fitted(model: ModelSpec) -> bool:
    return bool(model.checkpoint and model.checkpoint.metadata.is_fitted)


def _untrained(model: ModelSpec, *, searches: bool) -> ModelSpec:
    """Its twin from scratch."""
    config = model.config.as_network()
    if searches and config.schedule:
        config = config.replace(finetuning=config.schedule.searching())
    if config.published_weights:
        config = config.replace(network=config.network.replace(weights=None))
    return ModelSpec(config, twin_of=model.checkpoint)


def folder_name(model: ModelSpec) -> str:
    if model.checkpoint is None:
        return model.config.name
    if (file := model.checkpoint.file).suffix == ".ckpt" and file.name != STATE:
        return file.stem
    folder = model.checkpoint.folder.resolve()
    return folder.parent.name if folder.name == MODEL_FOLDER else folder.name


def _variants(
    entry: Candidate, name: str, strategies: Sequence[str] | None, scratch: bool, tune_scratch: bool
) -> Iterator[tuple[str, Candidate]]:
    model = entry.model
    if model.config.KIND == "classical":
        yield name, entry
        return
    started, own = entry.kind == "pretrained", strategies or [""]
    if not model.config.as_network().network.HAS_GPT:
        own = [each for each in own if each != "encoder-gpt"] or [""]
    if model.config.as_network().network.FITS_IN_ONE_PASS:
        own = [each for each in own if each == "zero-shot" and _is_fitted(model)] or [""]
    if strategies and not started and not _can_pretrain(model):
        if {*own} - {"", "encoder"}:
            log.warning("%s has no pretrained weights, so --strategy does not apply to it.", name)
        own = [""]
    for strategy in own:
        tail = f":{strategy}" if strategy else ""
        variant = load_spec(model.spec(), {"finetuning.strategy": strategy}) if strategy else model
        if not started:
            yield name + tail, Candidate(variant)
            continue
        twin = f"{name}:scratch{tail}"
        yield f"{name}:pretrained{tail}", Candidate(variant, entry.pretrain, twin=twin)
        if scratch and not variant.config.is_zero_shot:
            yield twin, Candidate(_untrained(variant, searches=tune_scratch))
