"""Anything that forecasts, by name: a simple method, a trained BFM, or any Chronos model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurofm.checkpoints import hub
from neurofm.checkpoints.checkpoint import Checkpoint, is_checkpoint, read_config
from neurofm.checkpoints.spec import ModelSpec, load_model
from neurofm.config.imports import optional
from neurofm.config.settings import Spec, presets
from neurofm.errors import InputError, suggestion
from neurofm.files import atomic
from neurofm.models.bfm import BFMConfig
from neurofm.outputs import holds, remove_folder
from neurofm.signal import Array
from neurofm.studies.forecasting.baselines import LEVELS, SIMPLE, deciles

if TYPE_CHECKING:
    from neurofm.models.bfm import BFM

_CHRONOS_BATCH = 16


@dataclass(frozen=True)
class Forecaster:
    """A named forecaster. `predict(contexts, horizon, seed)` gives deciles (series, step, 9).

    Attributes:
        spec: What loads it again.
        model: For one of ours.
    """

    name: str
    kind: str
    spec: Spec
    predict: Callable[[Array, int, int], Array]
    model: ModelSpec | None = None


def load_forecaster(spec: Spec, overrides: Mapping[str, Any]) -> Forecaster:
    if isinstance(spec, str) and spec in SIMPLE:
        return Forecaster(spec, "classical", spec, lambda x, horizon, _: SIMPLE[spec](x, horizon))
    if not isinstance(spec, Mapping) and spec not in presets("model"):
        if not is_checkpoint(spec) and not Path(spec).exists():
            raise InputError(
                f"'{spec}' is no forecaster, and no such path exists. "
                f"{suggestion(str(spec), SIMPLE)}"
            )
        values = read_config(folder := hub.fetch(spec))
        if "chronos_config" in values and "neurofm_seen" not in values:
            source = str(spec if hub.is_name(spec) else folder.resolve())
            return Forecaster(Path(spec).name, "pretrained", source, _chronos(folder))
    model = load_model(spec, overrides)
    return Forecaster(
        model.config.name, "pretrained", model.spec(), partial(_sample, load_bfm(model)), model
    )


def load_bfm(model: ModelSpec) -> "BFM":
    from neurofm.checkpoints.networks import start_from

    config, checkpoint = model.config, model.checkpoint
    settings = getattr(config, "network", None)
    if not isinstance(settings, BFMConfig):
        raise InputError(f"{config.name} does not forecast. To classify with it, use benchmark.")
    if checkpoint is None or checkpoint.metadata.head:
        raise InputError(
            f"{config.name} is not a pretrained forecaster. Give the folder that pretrain wrote."
        )
    start_from(network := settings.backbone(1, 0), checkpoint)
    return network


def _sample(network: "BFM", contexts: Array, horizon: int, seed: int) -> Array:
    import torch

    from neurofm.devices import choose_device
    from neurofm.studies.forecasting.sampler import Sampler

    if choose_device(or_cpu=True).type == "cuda":
        sampler = Sampler(network.to("cuda"), most_bytes=torch.cuda.mem_get_info()[0] // 4)
    else:
        sampler = Sampler(network)
    return deciles(sampler.sample(torch.tensor(contexts), horizon, seed).numpy(), axis=1)


def _chronos(folder: Path) -> Callable[[Array, int, int], Array]:
    import torch

    from neurofm.devices import choose_device

    chronos = optional("chronos", "chronos", "A Chronos model")
    pipeline = chronos.BaseChronosPipeline.from_pretrained(str(folder), dtype=torch.float32)
    pipeline.inner_model.to(choose_device(or_cpu=True))

    def predict(contexts: Array, horizon: int, seed: int) -> Array:
        torch.manual_seed(seed)
        found = [
            each.reshape(horizon, len(LEVELS)).numpy()
            for batch in torch.tensor(contexts).split(_CHRONOS_BATCH)
            for each in pipeline.predict_quantiles(list(batch), horizon, LEVELS.tolist())[0]
        ]
        return np.stack(found)

    return predict


_CHRONOS_FILES = {
    "config.json": holds(rb'"neurofm_recipe"', 2**24),
    "generation_config.json": holds(rb'"transformers_version"'),
    "model.safetensors": holds(rb'"shared\.weight"', 2**20),
}


def write_chronos(checkpoint: Checkpoint, folder: Path) -> None:
    """A folder that `ChronosPipeline.from_pretrained` loads."""
    network = load_bfm(ModelSpec(checkpoint.metadata.model, checkpoint))
    network.t5.config.chronos_config = network.config.chronos()
    network.t5.config.neurofm_recipe = checkpoint.metadata.model.recipe.model_dump(mode="json")
    network.t5.config.neurofm_seen = checkpoint.metadata.seen.model_dump(mode="json")
    with atomic(folder) as draft:
        network.t5.save_pretrained(draft)
        remove_folder(folder, _CHRONOS_FILES)
