"""Models as plain `nn.Module`s, for a researcher's own code."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from neurofm.baselines.pipeline import within
from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.config import NetworkConfig
from neurofm.checkpoints.metadata import ModelMetadata, SeenData, TaskMetadata
from neurofm.checkpoints.networks import build_classifier, build_within_memory, start_from
from neurofm.checkpoints.resume_state import saved_weights
from neurofm.checkpoints.spec import load_model, saved_checkpoint
from neurofm.config.settings import Spec, presets, resolve
from neurofm.data.batch import EEGBatch
from neurofm.data.tasks import Task
from neurofm.errors import InputError
from neurofm.models.custom import own_settings
from neurofm.models.network import Network
from neurofm.signal import Array
from neurofm.signal.alignment import Alignment
from neurofm.signal.electrodes import position_of, standard_positions
from neurofm.signal.recipe import Recipe

log = logging.getLogger(__name__)

_SEEN: Any = WeakTensorKeyDictionary()
_ANY_CAP = ("C3", "Cz", "C4")  # to find the shapes of a network that takes any


class Backbone(nn.Module):
    """A backbone that knows its settings. It maps an `EEGBatch` to tokens (batch, token, width).

    The attributes of the `module` inside can be read as its own.

    Attributes:
        metadata: Its settings, and the data that it has seen.
        saved_heads: The weights of the heads that it was pretrained with, as `NUMBER.weight`.
    """

    def __init__(self, module: nn.Module, metadata: ModelMetadata) -> None:
        super().__init__()
        self.module, self.metadata = module, metadata
        self.saved_heads: Mapping[str, Array] = {}

    @property
    def recipe(self) -> Recipe:
        """The preprocessing that it expects. A data set takes it as it is."""
        return self.metadata.model.recipe

    @property
    def alignment(self) -> Alignment:
        """How it expects each session to be aligned. A data set takes this too."""
        return self.metadata.model.alignment

    @property
    def montage(self) -> str:
        return self.metadata.model.as_network().network.takes

    def forward(self, batch: EEGBatch | Tensor) -> Tensor:
        if isinstance(self.module, Network):
            return self.module.tokens(self.module.as_batch(batch))
        if not isinstance(batch, EEGBatch):
            if self.montage == "any":
                raise InputError("This backbone takes positions. Give it an EEGBatch.")
            batch = EEGBatch.of(batch)
        return self.metadata.model.as_network().network.encode(self.module, batch)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name == "module" or name.startswith("_"):
                raise
            return getattr(self.module, name)


def take_head(
    head: nn.Module, classes: Sequence[str], saved: ModelMetadata, arrays: Mapping[str, Array]
) -> bool:
    """Start a linear head from the pretrained one that has its classes, and say if there is one."""
    number = saved.head_for(classes)
    if number is None or not (own := within(arrays, str(number))):
        return False
    rows = [list(saved.heads[number].classes or ()).index(name) for name in classes]
    head.load_state_dict({name: torch.tensor(each[rows]) for name, each in own.items()})
    return True


def load_backbone(model: str | Path, *, trust_code: bool = False) -> Backbone:
    """A trained model's backbone, in evaluation mode.

    Args:
        model: `anycap-v1`, a model or run folder, a `.ckpt` file, or `hf:OWNER/NAME`.
        trust_code: Follow import paths in the model.

    Example:
        >>> backbone = neurofm.load_backbone("runs/pre")
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", recipe=backbone.recipe)
        >>> tokens = backbone(neurofm.collate([trials[0], trials[1]]))
    """
    checkpoint = saved_checkpoint(model, trust_code)
    metadata, config = checkpoint.metadata, checkpoint.metadata.model.as_network("backbone")
    if config.alignment.maps_signals:
        log.warning("%s was trained on aligned sessions. Give data sets its `alignment`.", model)
    if metadata.head is None:
        module = build_backbone(config)
        start_from(module, checkpoint, prefix=config.network.PREFIX)
        backbone = Backbone(module, metadata).eval()
        backbone.saved_heads = within(checkpoint.arrays(), "heads") if metadata.tasks else {}
        return backbone
    if config.network.front_end(info := metadata.trial_info()) or "codes" in checkpoint.arrays():
        raise InputError(f"{model} has steps before its network. Use neurofm.Classifier.load.")
    network = build_classifier(config, info)
    start_from(network, checkpoint, network.body_names() if config.finetuning.head_steps else ())
    network.frozen = False
    return Backbone(network, metadata).eval()


def create_model(
    model: Spec,
    *,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    n_times: int | None = None,
    n_outputs: int | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> nn.Module:
    """A network with random weights: a classifier, or with no `n_outputs` a backbone.

    It takes an `EEGBatch`, or signals (batch, channel, time).

    Args:
        model: One of `list_models`, a YAML file, or a mapping.
        ch_names: Its channels. By default, those of the model's recipe.
        sfreq: Their rate. By default, that of the model's recipe.
        n_times: The samples in a trial. By default, 4 s.
        n_outputs: The number of classes.
        overrides: Changes to the model's keys, such as `{"network.width": 32}`.

    Example:
        >>> cap = {"ch_names": ["C3", "Cz", "C4"], "sfreq": 80}
        >>> model = neurofm.create_model("simpleconv", **cap, n_times=320, n_outputs=2)
        >>> logits = model(torch.randn(8, 3, 320))
    """
    inputs = {"recipe.channels": ch_names and list(ch_names), "recipe.sfreq": sfreq}
    given = {key: value for key, value in inputs.items() if value is not None}
    if (spec := load_model(model, {**(overrides or {}), **given})).checkpoint:
        raise InputError(f"{spec.checkpoint.source} is trained. Open it with load_backbone.")
    config = spec.config.as_network()
    config, recipe = config.replace(network=config.network.standalone()), config.recipe
    if n_outputs is None:
        config = spec.pretrainable()
        metadata = ModelMetadata(
            model=config, channels=recipe.channels or (), sfreq=recipe.sfreq or 0
        )
        return Backbone(build_backbone(config), metadata)
    channels = recipe.channels or (_ANY_CAP if config.takes_positions else ())
    if not channels or not recipe.sfreq:
        raise InputError(
            f"{config.name} fixes no channels or no rate. Give `ch_names` and `sfreq`."
        )
    metadata = classifier_metadata(config, channels, n_times or round(4 * recipe.sfreq), n_outputs)
    try:
        network = build_classifier(config, metadata.trial_info())
    except InputError as error:
        raise InputError(str(error).replace("--task.window", "`n_times`")) from None
    network.metadata = metadata
    return network.train()


def list_models() -> list[str]:
    """The names that `create_model` takes. `neurofm list` also has the classical pipelines.

    Example:
        >>> "simpleconv" in neurofm.list_models()
        True
    """
    return [name for name in presets("model") if "network" in resolve("model", name)]


def build_backbone(config: NetworkConfig) -> nn.Module:
    """A backbone with random weights."""
    shape = len(config.recipe.channels or ()), config.recipe.sfreq or 0
    return build_within_memory(config, lambda: config.network.backbone(*shape))


def classifier_metadata(
    config: NetworkConfig, channels: Sequence[str], n_times: int, n_outputs: int
) -> ModelMetadata:
    """The metadata of a classifier whose task is not known yet."""
    classes: Any = {str(number): (str(number),) for number in range(n_outputs)}
    task = Task.model_construct(name="trials", paradigm="motor-imagery", classes=classes)
    return ModelMetadata.model_construct(
        model=config,
        channels=tuple(channels or _ANY_CAP),
        positions=tuple(position_of(name, standard_positions()) for name in channels or _ANY_CAP),
        sfreq=config.recipe.sfreq or 0,
        head=TaskMetadata.model_construct(task=task, n_times=n_times),
    )


def note_seen(module: nn.Module, seen: SeenData) -> None:
    """Remember what the weights have seen, as they may train again inside another module."""
    for weight in module.parameters():
        _SEEN[weight] = seen


def seen_by(module: nn.Module) -> SeenData:
    """What a module's weights have been trained on in this process."""
    notes = {id(each): each for weight in module.parameters() if (each := _SEEN.get(weight))}
    return reduce(SeenData.joined, notes.values(), SeenData())


def from_python(model: Any, overrides: Mapping[str, Any]) -> Spec:
    """A model as `load_model` takes it, from a class or a module, whose weights it starts from."""
    if not isinstance(model, type | nn.Module):
        return model
    known = getattr(model, "metadata", None)
    if isinstance(known, ModelMetadata):
        metadata = known
    else:
        name = (model if isinstance(model, type) else type(model)).__name__
        settings = {"name": name, "network": own_settings(model)}
        if isinstance(model, type):
            return settings
        own = {key: each for key, each in overrides.items() if key != "checkpoint"}
        metadata = ModelMetadata(
            model=load_model(settings, own).config, seen=SeenData(unnamed=True)
        )
    module = model.module if isinstance(model, Backbone) else model
    metadata = metadata.replace(seen=metadata.seen.joined(seen_by(module)))
    prefix = "" if isinstance(module, Network) else metadata.model.as_network().network.PREFIX
    if known is None and "n_outputs" in inspect.signature(type(module)).parameters:
        prefix = "model."
    arrays = saved_weights(module.state_dict(), {"": prefix})
    source = f"{metadata.model.name} from Python"
    return {"checkpoint": Checkpoint(source, Path(source), metadata, loaded=arrays)}
