"""Anything that forecasts, by name: a simple method, a trained BFM, or any Chronos model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurofm.checkpoints import hub
from neurofm.checkpoints.checkpoint import Checkpoint, is_checkpoint, read_config
from neurofm.checkpoints.spec import ModelSpec, load_spec
from neurofm.config.imports import optional
from neurofm.config.settings import Spec, presets
from neurofm.errors import InputError, suggestion
from neurofm.files import atomic, remove
from neurofm.outputs import Outputs
from neurofm.signal import Array
from neurofm.studies.forecasting.baselines import LAGS, LEVELS, SIMPLE, deciles, pooled_ridge
from neurofm.studies.forecasting.cases import Cases

if TYPE_CHECKING:
    from neurofm.models.networks.bfm import BFM
    from neurofm.models.networks.bfm_patch import BFMPatch

_CHRONOS_BATCH, _PATCH_BATCH = 16, 256


@dataclass(frozen=True)
class Forecaster:
    """A named forecaster.

    Attributes:
        spec: What loads it again.
        predict: From cases, a seed and all the cases that are scored, to deciles (case, step, 9).
        context: The most samples of a context that it uses, if there is a limit.
        model: For one of ours.
    """

    name: str
    kind: str
    spec: Spec
    predict: Callable[[Cases, int, Cases], Array]
    context: int | None = None
    model: ModelSpec | None = None


def load_forecaster(spec: Spec, overrides: Mapping[str, Any]) -> Forecaster:
    if spec == "ridge":
        return Forecaster("ridge", "classical", spec, _ridge, LAGS)
    if isinstance(spec, str) and spec in SIMPLE:
        simple = partial(_simple, SIMPLE[spec])
        return Forecaster(spec, "classical", spec, simple, 1 if spec == "naive" else None)
    if not isinstance(spec, Mapping) and spec not in presets("model"):
        if not is_checkpoint(spec) and not Path(spec).exists():
            raise InputError(
                f"'{spec}' is no forecaster, and no such path exists. "
                f"{suggestion(str(spec), [*SIMPLE, 'ridge'])}"
            )
        values = read_config(folder := hub.fetch(spec))
        if "chronos_config" in values and "neurofm_seen" not in values:
            source = str(spec if hub.is_name(spec) else folder.resolve())
            context = values["chronos_config"].get("context_length")
            return Forecaster(Path(spec).name, "pretrained", source, _chronos(folder), context)
    network = load_network(model := load_spec(spec, overrides))
    predict = partial(_sample if network.config.type == "bfm" else _deciles, network)
    name, context = model.config.name, network.config.context
    return Forecaster(name, "pretrained", model.spec(), predict, context, model)


def load_network(model: ModelSpec) -> Any:
    """A trained `BFM` or `BFMPatch`."""
    from neurofm.checkpoints.loading import load_weights

    config, checkpoint = model.config, model.checkpoint
    settings = getattr(config, "network", None)
    if settings is None or settings.type not in ("bfm", "bfm-patch"):
        raise InputError(f"{config.name} does not forecast. To classify with it, use benchmark.")
    if checkpoint is None or checkpoint.metadata.is_fitted:
        raise InputError(
            f"{config.name} is not a pretrained forecaster. Give the folder that pretrain wrote."
        )
    load_weights(network := settings.backbone(1, 0), checkpoint, part="backbone")
    return network


def _simple(method: Callable[[Array, int], Array], cases: Cases, seed: int, pool: Cases) -> Array:
    return method(cases.contexts, cases.horizon)


def _ridge(cases: Cases, seed: int, pool: Cases) -> Array:
    """Each subject's map is fitted on the data set's other subjects."""
    found, table = np.empty((*cases.truth.shape, len(LEVELS))), pool.table
    groups: Any = cases.table.groupby(["dataset", "sfreq", "subject"]).indices
    for (dataset, sfreq, subject), rows in groups.items():
        alike = (table["dataset"] == dataset) & (table["sfreq"] == sfreq)
        others = np.hstack([pool.contexts, pool.truth])[alike & (table["subject"] != subject)]
        found[rows] = pooled_ridge(cases.contexts[rows], cases.horizon, others)
    return found


def _deciles(network: "BFMPatch", cases: Cases, seed: int, pool: Cases) -> Array:
    import torch

    from neurofm.devices import choose_device

    network.to(device := choose_device(or_cpu=True)).eval()
    contexts, rates = (
        torch.tensor(each, dtype=torch.float32, device=device).split(_PATCH_BATCH)
        for each in (cases.contexts, cases.table["sfreq"].to_numpy())
    )
    with torch.inference_mode():
        parts = map(partial(network.deciles, horizon=cases.horizon), contexts, rates)
        return torch.cat(list(parts)).cpu().numpy()


def _sample(network: "BFM", cases: Cases, seed: int, pool: Cases) -> Array:
    import torch

    from neurofm.devices import choose_device
    from neurofm.studies.forecasting.sampler import Sampler

    if choose_device(or_cpu=True).type == "cuda":
        sampler = Sampler(network.to("cuda"), most_bytes=torch.cuda.mem_get_info()[0] // 4)
    else:
        sampler = Sampler(network)
    paths = sampler.sample(torch.tensor(cases.contexts), cases.horizon, seed)
    return deciles(paths.numpy(), axis=1)


def _chronos(folder: Path) -> Callable[[Cases, int, Cases], Array]:
    import torch

    from neurofm.devices import choose_device

    chronos = optional("chronos", "chronos", "A Chronos model")
    pipeline = chronos.BaseChronosPipeline.from_pretrained(str(folder), dtype=torch.float32)
    pipeline.inner_model.to(choose_device(or_cpu=True))

    def predict(cases: Cases, seed: int, pool: Cases) -> Array:
        torch.manual_seed(seed)
        horizon = cases.horizon
        found = [
            each.reshape(horizon, len(LEVELS)).numpy()
            for batch in torch.tensor(cases.contexts).split(_CHRONOS_BATCH)
            for each in pipeline.predict_quantiles(list(batch), horizon, LEVELS.tolist())[0]
        ]
        return np.stack(found)

    return predict


_CHRONOS = Outputs("export", ("config.json", "generation_config.json", "model.safetensors"))


def write_chronos(checkpoint: Checkpoint, folder: Path) -> None:
    """A folder that `ChronosPipeline.from_pretrained` loads."""
    network = load_network(ModelSpec(checkpoint.metadata.model, checkpoint))
    if network.config.type != "bfm":
        raise InputError(f"{checkpoint.source} is no Chronos-T5 model. Share it with `push`.")
    network.t5.config.chronos_config = network.config.chronos()
    network.t5.config.neurofm_recipe = checkpoint.metadata.model.recipe.model_dump(mode="json")
    network.t5.config.neurofm_seen = checkpoint.metadata.seen.model_dump(mode="json")
    with atomic(folder) as draft:
        network.t5.save_pretrained(draft)
        _CHRONOS.list_files(draft)
        _CHRONOS.refuse_foreign(folder, ["*"])
        remove(folder)
