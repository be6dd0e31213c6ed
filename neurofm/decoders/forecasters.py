"""Anything that forecasts, by name: a simple method, a trained BFM, or any Chronos model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurofm.baselines.forecasters import SIMPLE
from neurofm.decoders import hub
from neurofm.decoders.checkpoint import is_checkpoint, read_config
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.model import Model, load_model
from neurofm.errors import InputError, suggestion
from neurofm.imports import optional
from neurofm.models.bfm.config import BFMConfig
from neurofm.results.quantiles import LEVELS, deciles
from neurofm.settings import Spec, presets
from neurofm.signal import Array

if TYPE_CHECKING:
    from neurofm.models.bfm.networks import BFM

_CHRONOS_BATCH = 16


@dataclass(frozen=True)
class Forecaster:
    """`predict(contexts, horizon, seed)` gives deciles (series, step, 9).

    Attributes:
        spec: What loads it again.
        model: For one of ours.
    """

    name: str
    kind: str
    spec: Spec
    predict: Callable[[Array, int, int], Array]
    model: Model | None = None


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


def load_bfm(model: Model) -> "BFM":
    from neurofm.decoders.weights import start_from

    config, checkpoint = model.config, model.checkpoint
    if not isinstance(config, NetworkConfig) or not isinstance(config.network, BFMConfig):
        raise InputError(f"{config.name} does not forecast. To classify with it, use benchmark.")
    if checkpoint is None or checkpoint.card.head:
        raise InputError(
            f"{config.name} is not a pretrained forecaster. Give the folder that pretrain wrote."
        )
    start_from(network := config.network.backbone(1, 0), checkpoint)
    return network


def _sample(network: "BFM", contexts: Array, horizon: int, seed: int) -> Array:
    import torch

    from neurofm.models.bfm.sampler import Sampler

    if torch.cuda.is_available():
        sampler = Sampler(network.to("cuda"), most_bytes=torch.cuda.mem_get_info()[0] // 4)
    else:
        sampler = Sampler(network)
    return deciles(sampler.sample(torch.tensor(contexts), horizon, seed).numpy(), axis=1)


def _chronos(folder: Path) -> Callable[[Array, int, int], Array]:
    import torch

    chronos = optional("chronos", "chronos", "A Chronos model")
    pipeline = chronos.BaseChronosPipeline.from_pretrained(str(folder), dtype=torch.float32)
    pipeline.inner_model.to("cuda" if torch.cuda.is_available() else "cpu")

    def predict(contexts: Array, horizon: int, seed: int) -> Array:
        torch.manual_seed(seed)
        found = [
            each.reshape(horizon, len(LEVELS)).numpy()
            for batch in torch.tensor(contexts).split(_CHRONOS_BATCH)
            for each in pipeline.predict_quantiles(list(batch), horizon, LEVELS.tolist())[0]
        ]
        return np.stack(found)

    return predict
