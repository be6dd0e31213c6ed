"""Carrying a trained model over to a task: its backbone, and any head that knows that task."""

from collections.abc import Mapping

import torch
from torch import nn

from neurofm.errors import InputError
from neurofm.models.building import build_classifier
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import Model
from neurofm.models.settings import Finetuning, NetworkConfig
from neurofm.models.state import SEEN_KEY, get_weights, record_seen, set_weights
from neurofm.preprocessing.input_spec import InputSpec, find_head
from neurofm.signal import Array


def classifier_from(start: Model, schedule: Finetuning, spec: InputSpec) -> tuple[Model, bool]:
    """A classifier on the very weights of `start`, and whether its head has learned the task."""
    config, saved = start.config.replace(finetuning=schedule), start.metadata
    number = find_head(saved.heads, spec.task) if spec.task.name else None
    if _serves_as_it_is(start, config, spec):
        return start, number is not None
    network = config.network
    needs_new_layers = saved.is_fitted if network.gives_logits else network.TRIMS_BACKBONE
    with torch.random.fork_rng([]):
        metadata = ModelMetadata.of_classifier(config, spec)
        model = build_classifier(metadata, backbone=None if needs_new_layers else start.backbone)
    if needs_new_layers:
        _share_body(start, model)
    head = None if number is None else saved_head(model, saved, get_weights(start), number)
    if head:
        set_weights(model, head, head)
    return model, bool(head)


def share_head(start: Model, model: Model) -> None:
    """Let the head that `model` took from `start` be one and the same, so that both learn."""
    spec, saved = model.metadata.input, start.metadata
    number = find_head(saved.heads, spec.task)
    if number is not None and model.heads and saved.heads[number].classes == spec.classes:
        start.heads[str(number)] = model.head


def saved_head(
    model: Model, saved: ModelMetadata, arrays: Mapping[str, Array], number: int
) -> dict[str, Array] | None:
    """The weights of a saved model's head, for a classifier that has some or all of its classes.

    None if the classifier's head is of another shape, or reads the tokens in another way.
    """
    saved_reading = _reading(saved.model.as_network()) if saved.is_fitted else "mean"
    if _reading(model.config) != saved_reading:
        return None
    state, body = model.state_dict(), {*model.body_names(), SEEN_KEY}
    names = {n: n.replace("heads.0.", f"heads.{number}.") for n in state if n not in body}
    if not all(name in arrays for name in names.values()):
        return None
    found = {own: arrays[name] for own, name in names.items()}
    known = saved.heads[number].classes
    rows = [known.index(name) for name in model.metadata.input.classes]
    if "codes" not in arrays:  # whose head tells a frame's two bits, whatever the classes
        layers = [name.rpartition(".")[0] for name in names if name.startswith("heads.")]
        outputs = [name for name in names if not layers or name.startswith(f"{layers[-1]}.")]
        found |= {n: found[n][rows] for n in outputs if found[n].shape[:1] == (len(known),)}
    if any(array.shape != state[name].shape for name, array in found.items()):
        return None
    return found | ({"threshold": arrays["threshold"][rows]} if "threshold" in arrays else {})


def _reading(config: NetworkConfig) -> str:
    """How a classifier's head reads the backbone."""
    schedule, network = config.finetuning, config.network
    if schedule.pooling:
        return schedule.pooling
    if schedule.head_strategy.with_gpt:
        return "gpt"
    return "mean" if network.reads_mean_token else "own"


def _serves_as_it_is(start: Model, config: NetworkConfig, spec: InputSpec) -> bool:
    """Whether a classifier's own head is the one that these settings and this task ask for."""
    if not start.info or _reading(config) != _reading(start.config):
        return False
    is_probe = config.finetuning.head_strategy.head == "linear"
    if is_probe and start.heads and not isinstance(start.head, nn.Linear):
        return False
    own = start.metadata.input
    if not own.task.name or not spec.task.name:
        return len(own.classes) == len(spec.classes)
    return own.classes == spec.classes and own.task.covers(spec.task)


def _share_body(start: Model, model: Model) -> None:
    """Put the tensors of `start` in place of those of the new classifier's own backbone."""
    theirs, ours = (each.state_dict(keep_vars=True) for each in (start, model))
    for name in model.body_names():
        if name not in theirs or theirs[name].shape != ours[name].shape:
            raise InputError(f"The backbone does not fit this strategy: it has no such {name}.")
        owner, _, leaf = name.rpartition(".")
        tensor = theirs[name].requires_grad_(ours[name].requires_grad)
        setattr(model.get_submodule(owner), leaf, tensor)
    record_seen(model, start.seen)
