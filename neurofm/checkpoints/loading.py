"""Models as `nn.Module`s: from saved weights, from a preset, or from a researcher's own code."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from neurofm.baselines.pipeline import within
from neurofm.checkpoints import hub
from neurofm.checkpoints.checkpoint import Checkpoint, weights_file
from neurofm.checkpoints.foreign import load_tensors
from neurofm.checkpoints.resume_state import saved_weights
from neurofm.checkpoints.spec import load_spec, saved_checkpoint
from neurofm.config.settings import Spec, presets, resolve
from neurofm.errors import InputError
from neurofm.models.building import build_backbone, build_classifier, input_with_no_task
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import Backbone, Model
from neurofm.models.networks.custom import own_settings
from neurofm.models.state import set_weights, watched

_TRIAL_SECONDS = 4
_BESIDE = ("target", "threshold", "alignment")


def load_model(model: str | Path, *, trust_code: bool = False) -> Model:
    """A trained network with all of its heads, in evaluation mode.

    Args:
        model: `anycap-v1`, a model or run folder, a `.ckpt` file, or `hf:OWNER/NAME`.
        trust_code: Follow import paths in the model.

    Example:
        >>> neurofm.load_model("anycap-v1").tasks
        ['left-right', 'arithmetic', 'cueing']
    """
    checkpoint = saved_checkpoint(model, trust_code)
    config = checkpoint.metadata.model
    if config.KIND == "classical":
        raise InputError(f"{model} is a classical model. Use neurofm.Classifier.load.")
    if checkpoint.metadata.is_fitted and config.as_network().finetuning.head_steps:
        raise InputError(f"{model} has a classical head. Use Classifier.load or load_backbone.")
    return _opened(checkpoint)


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
    return Backbone(_opened(saved_checkpoint(model, trust_code))).eval()


def _opened(checkpoint: Checkpoint) -> Model:
    checkpoint = replace(checkpoint, loaded=(arrays := checkpoint.arrays()))
    metadata, config = checkpoint.metadata, checkpoint.metadata.model.as_network("backbone")
    if not metadata.is_fitted:
        model = Model(build_backbone(config), metadata)
        for number in map(str, range(len(metadata.heads))):
            n_classes, width = arrays[f"heads.{number}.weight"].shape
            model.heads[number] = nn.Linear(width, n_classes)
    elif config.network.front_end(metadata.input.trial_info()) or "codes" in arrays:
        raise InputError(
            f"{checkpoint.source} has steps before its network. Use neurofm.Classifier.load."
        )
    else:
        model = build_classifier(metadata)
        model.side_arrays = {n: arrays[n] for n in arrays if n.partition(".")[0] in _BESIDE}
    load_weights(model, checkpoint)
    return watched(model.eval())


def create_model(
    model: Spec,
    *,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    n_times: int | None = None,
    n_outputs: int | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Model | Backbone:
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
    if (spec := load_spec(model, {**(overrides or {}), **given})).checkpoint:
        raise InputError(f"{spec.checkpoint.source} is trained. Open it with load_model.")
    config = spec.config.as_network()
    config, recipe = config.replace(network=config.network.standalone()), config.recipe
    if n_outputs is None:
        config = spec.pretrainable()
        return Backbone(watched(Model(build_backbone(config), ModelMetadata(model=config))))
    if not (recipe.channels or config.takes_positions) or not recipe.sfreq:
        raise InputError(
            f"{config.name} fixes no channels or no rate. Give `ch_names` and `sfreq`."
        )
    trials = input_with_no_task(config, n_times or round(_TRIAL_SECONDS * recipe.sfreq), n_outputs)
    try:
        return watched(build_classifier(ModelMetadata.of_classifier(config, trials)).train())
    except InputError as error:
        raise InputError(str(error).replace("--task.window", "`n_times`")) from None


def list_models() -> list[str]:
    """The names that `create_model` takes. `neurofm list` also has the classical pipelines.

    Example:
        >>> "simpleconv" in neurofm.list_models()
        True
    """
    return [name for name in presets("model") if "network" in resolve("model", name)]


def as_model(module: nn.Module, overrides: Mapping[str, Any] | None = None) -> Model:
    """A module of neurofm's as it is, or a researcher's own as a backbone with no head."""
    if isinstance(module, Backbone):
        return module.model
    if isinstance(module, Model):
        return module
    config = load_spec(_own_spec(module), overrides).config
    return Model(module, ModelMetadata(model=config))


def from_python(given: Any, overrides: Mapping[str, Any]) -> Spec:
    """A model as `load_spec` takes it, from a class or a module, whose weights it starts from."""
    if isinstance(given, type):
        return _own_spec(given)
    if not isinstance(given, nn.Module):
        return given
    model = as_model(given, {key: each for key, each in overrides.items() if key != "checkpoint"})
    metadata = model.metadata
    if not isinstance(given, Model | Backbone):  # it may have been trained elsewhere too
        metadata = metadata.replace(seen=metadata.seen.replace(unnamed=True))
    arrays = saved_weights(model.state_dict(), {"": ""}) | model.side_arrays
    source = f"{model.config.name} from Python"
    return {"checkpoint": Checkpoint(source, Path(source), metadata, loaded=arrays)}


def _own_spec(network: type | nn.Module) -> dict[str, Any]:
    cls = network if isinstance(network, type) else type(network)
    return {"name": cls.__name__, "network": own_settings(network)}


def load_weights(
    network: nn.Module, checkpoint: Checkpoint, names: Iterable[str] = (), part: str = ""
) -> None:
    """Load a checkpoint's weights: all, those `names`, or those of its `part`, the `backbone`."""
    arrays = checkpoint.arrays()
    try:
        set_weights(network, within(arrays, part) if part else arrays, names)
    except KeyError as error:
        raise InputError(
            f"{checkpoint.source} does not fit this network and these trials: {error.args[0]}."
        ) from None


def load_published(network: Model, source: str) -> None:
    """All but the head, from a folder or a Hub name. Nothing there can run."""
    tensors = load_tensors(weights_file(hub.fetch(source)))
    arrays = {f"backbone.{name}": each.detach().float().numpy() for name, each in tensors.items()}
    if (times := "backbone.temporal_embedding") in arrays and times in network.state_dict():
        # LaBraM's has a row for each patch of its longest window. A shorter one takes the first.
        arrays[times] = arrays[times][:, : network.state_dict()[times].shape[1]]
    # LaBraM's norm of the mean token is new at fine-tuning.
    names = [n for n in network.body_names() if n in arrays or ".fc_norm." not in n]
    try:
        set_weights(network, arrays, names)
    except KeyError as error:
        raise InputError(
            f"{source} does not fit the network: {error.args[0]}. Give it the `options`, channels "
            "and window that it was trained with."
        ) from None
