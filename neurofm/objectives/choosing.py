"""The objective that a model's settings name, and whether its backbone suits it."""

import inspect
import re
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from neurofm.config.imports import IMPORT_PATH, find, import_path
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError, suggestion
from neurofm.models.networks.custom import build_module
from neurofm.models.settings import SUPERVISED, ModelConfig, NetworkConfig
from neurofm.objectives import OBJECTIVES

_USUAL_INPUT = 22, 250.0  # channels and Hz, for a backbone whose recipe names neither


def check_name(name: str, where: str) -> None:
    if name != SUPERVISED and not re.match(IMPORT_PATH, name) and name not in OBJECTIVES:
        hint = suggestion(name, [*OBJECTIVES, SUPERVISED])
        raise InputError(f"{where}: pretraining.objective: '{name}' is no `module:Class`. {hint}")


def suited_objectives(backbone: nn.Module) -> list[str]:
    """The built-in objectives that can train a backbone."""
    return [name for name, cls in OBJECTIVES.items() if not _lacking(cls, backbone)]


def bare_backbone(config: NetworkConfig) -> nn.Module:
    """A backbone whose weights have shapes alone, to count them or to see what it offers."""
    n_chans, sfreq = _USUAL_INPUT
    recipe = config.recipe
    with torch.random.fork_rng([]), torch.device("meta"):
        return config.network.backbone(len(recipe.channels or ()) or n_chans, recipe.sfreq or sfreq)


def can_pretrain(model: ModelConfig) -> bool:
    if model.KIND == "classical" or not (config := model.as_network()).network.has_backbone:
        return False
    name = config.pretraining.objective
    if name == SUPERVISED or ":" in name:
        return True
    is_classifier = config.network.gives_logits and not config.network.FITS_IN_ONE_PASS
    return not is_classifier and name in suited_objectives(bare_backbone(config))


def build_objective(config: NetworkConfig, backbone: nn.Module) -> nn.Module:
    """The unlabelled objective that a model's settings name."""
    name = config.pretraining.objective
    check_name(name, config.name)
    if name == SUPERVISED:
        others = "".join(f", or --objective {each}" for each in suited_objectives(backbone)[:1])
        raise InputError(f"The objective supervised needs labels. Give pretrain a --task{others}.")
    path = name if ":" in name else import_path(OBJECTIVES[name])
    if lacking := _lacking(find(path), backbone):
        suited = " or ".join(suited_objectives(backbone))
        fix = f"Use {suited}." if suited else "Name your own --pretraining.objective."
        raise InputError(
            f"{name} cannot train {config.network.type}, which has no `{lacking[0]}`. {fix}"
        )
    objective = build_module(path, backbone, **config.pretraining.options)
    if backbone not in objective.modules():
        raise InputError(f"{name} must keep its backbone, as in `self.backbone = backbone`.")
    check_takes_a_batch(objective)
    return objective


def check_takes_a_batch(objective: nn.Module) -> None:
    try:
        inspect.signature(objective.forward).bind("batch")
    except TypeError:
        raise InputError(
            f"{type(objective).__name__}.forward must take one EEGBatch. In place of "
            "`forward(self, windows, lengths)`, write `forward(self, batch)`, and use batch.signal "
            "and batch.lengths."
        ) from None


def call_objective(
    objective: nn.Module, batch: EEGBatch | Mapping[str, EEGBatch]
) -> dict[str, Tensor]:
    """An objective's loss and its other measures."""
    output = objective(batch)
    metrics = output if isinstance(output, dict) else {"loss": output}
    are_scalars = all(isinstance(each, Tensor) and each.ndim == 0 for each in metrics.values())
    if not are_scalars or not metrics.keys() & {"loss", "label_loss"}:
        raise InputError(
            f"{type(objective).__name__} must give a scalar tensor, or a dict of them with the "
            "key 'loss'."
        )
    return metrics


def _lacking(objective: type, backbone: nn.Module) -> list[str]:
    return [name for name in getattr(objective, "NEEDS", ()) if not hasattr(backbone, name)]
