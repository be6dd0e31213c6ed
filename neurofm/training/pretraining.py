"""The Lightning module that pretrains a backbone, and what it measures of it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from neurofm.baselines.pipeline import within
from neurofm.checkpoints.backbones import Backbone, build_backbone, classifier_metadata
from neurofm.checkpoints.config import NetworkConfig, Pretraining
from neurofm.checkpoints.metadata import ModelMetadata
from neurofm.checkpoints.spec import load_model
from neurofm.config.imports import import_path
from neurofm.data.batch import EEGBatch
from neurofm.data.cutting import trial_channels
from neurofm.data.transforms import BatchFacts
from neurofm.data.trial_dataset import TrialDataset
from neurofm.errors import InputError
from neurofm.models.architecture import OBJECTIVES, SUPERVISED
from neurofm.models.custom import CustomConfig, build_module, own_settings
from neurofm.models.network import Network, example_batch, release
from neurofm.objectives.health import diversity
from neurofm.objectives.supervised import WithLabels
from neurofm.signal import Array
from neurofm.training.data import members
from neurofm.training.modules import TrainingModule, check_same_outputs, recipe_for

_PLAIN = Pretraining(steps=1, options={})


class _Observation(NamedTuple):
    """One validation batch's results. The batch itself is kept for the first few of a corpus."""

    metrics: dict[str, float]
    size: int
    batch: EEGBatch | None


class PretrainModule(TrainingModule):
    """A backbone in pretraining. It logs `train_loss`, `val_loss`, and the objective's measures.

    With several corpora, each measure is also logged for each, as in `val_loss/eegmat`.

    Args:
        objective: A module that holds the backbone, and maps an `EEGBatch` to a loss, or to a dict
            of scalars with `loss`. Or the name of a built-in one, such as `next-token`.
        backbone: The backbone, unless it is the objective's only submodule or its `backbone`.
        settings: Keys of `pretraining`, such as `lr`, `decay` and `transforms`. A transform may
            also be a function from an `EEGBatch` to another.

    Attributes:
        probe: Gives `probe_score` for a function from a batch to tokens, at each validation.
        trained_on: The corpora whose validation windows are training data, logged as `train_`.

    Example:
        >>> backbone = neurofm.create_model("neurogpt-tiny")
        >>> windows = neurofm.WindowDataset("shards/study", seconds=6, recipe=backbone.recipe)
        >>> module = neurofm.PretrainModule("next-token", backbone, lr=1e-3)
        >>> lightning.Trainer(max_steps=2).fit(module, neurofm.EEGDataModule(windows, batch_size=4))
        >>> folder = module.save("runs/own-loop")
    """

    schedule: Pretraining

    def __init__(
        self, objective: nn.Module | str, backbone: nn.Module | None = None, **settings: Any
    ) -> None:
        super().__init__()
        self.probe: Callable[[Callable[[EEGBatch], Tensor], torch.device], float] | None = None
        self.trained_on: set[str] = set()
        if isinstance(objective, Backbone):
            raise InputError(
                'Give an objective first, as in PretrainModule("next-token", backbone).'
            )
        for given in (each for each in (objective, backbone) if isinstance(each, nn.Module)):
            release(given)
        if isinstance(objective, str):
            if not isinstance(backbone, Backbone):
                raise InputError(
                    f"{objective} needs a backbone from create_model or load_backbone."
                )
            config = backbone.metadata.model.as_network()
            named = self._take_settings(config.pretraining, settings | {"objective": objective})
            objective = build_objective(config.replace(pretraining=named), backbone.module)
        self.objective = objective
        self.use(backbone or _backbone_of(objective), settings)

    def use(self, backbone: nn.Module | None, settings: Mapping[str, Any]) -> None:
        """Say which module is the backbone, and take the schedule from its settings."""
        if backbone is not None and not isinstance(backbone, Backbone):
            named = {"name": type(backbone).__name__, "network": own_settings(backbone)}
            backbone = Backbone(backbone, ModelMetadata(model=load_model(named).config))
        self._backbone = [backbone] if backbone else []  # in a list, as the objective holds it
        config = backbone.metadata.model.as_network() if backbone else None
        self.schedule = self._take_settings(config.pretraining if config else _PLAIN, settings)
        classes = [list(task.classes or ()) for task in backbone.metadata.tasks] if backbone else []
        head_of = self.objective.head_of.tolist() if isinstance(self.objective, WithLabels) else []
        by_dataset = [classes[head] for head in head_of if classes]
        self._facts = BatchFacts(bool(config and config.takes_positions), by_dataset)

    @property
    def backbone(self) -> Backbone:
        if not self._backbone:
            raise InputError("The objective's backbone is not known. Give it to PretrainModule.")
        return self._backbone[0]

    def validation_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        gpus = [self.device] if self.device.type == "cuda" else []
        # Compiling again for each shape of validation batch would cost more than it saves.
        compiled = self.run_config and self.run_config.compile
        eager = torch.compiler.set_stance("force_eager") if compiled else nullcontext()
        with torch.random.fork_rng(gpus), eager:
            torch.manual_seed(batch_idx)  # the same masks each time, if it draws any
            metrics = {name: float(value) for name, value in self(batch).items()}
        corpus = batch.target is not None, self._corpus(batch)
        kept = sum(each.size for name, each in self._observed if name == corpus)
        first = batch.to("cpu") if kept < self.schedule.val_windows else None
        self._observed.append((corpus, _Observation(metrics, len(batch), first)))

    def weight_names(self) -> dict[str, str]:
        modules = self.named_modules()
        place = next((name for name, each in modules if each is self.backbone.module), None)
        if place is None:
            raise InputError(
                "The objective must keep its backbone, as in `self.backbone = backbone`."
            )
        whole = isinstance(self.backbone.module, Network)
        names = {
            f"{place}.": "" if whole else self.backbone.metadata.model.as_network().network.PREFIX
        }
        return names | (
            {"objective.heads.": "heads."} if isinstance(self.objective, WithLabels) else {}
        )

    def _corpus(self, batch: EEGBatch) -> str:
        """The name of the data set that a whole batch comes from, if one does."""
        labelled = batch.target is not None
        alike = [d for d in self.datasets("val") if isinstance(d, TrialDataset) == labelled]
        names = [getattr(each, "names", []) for each in alike]
        known = names[0] if len(names) == 1 else ["+".join(each) for each in names]
        numbers = [] if batch.dataset is None else batch.dataset.unique().tolist()
        return known[numbers[0]] if len(numbers) == 1 and numbers[0] < len(known) else ""

    def _measure(self) -> dict[str, float]:
        corpora: dict[tuple[bool, str], list[_Observation]] = {}
        for corpus, observation in self._observed:
            corpora.setdefault(corpus, []).append(observation)
        by_name: dict[str, dict[str, float]] = {}
        for (labelled, name), observed in corpora.items():
            health = {} if labelled and hasattr(self.objective, "heads") else self._health(observed)
            by_name.setdefault(name, {}).update(health | _mean(observed))
        held = {name: each for name, each in by_name.items() if name not in self.trained_on}
        prefix, parts = ("val_", held) if held else ("train_", by_name)
        overall = _mean([_Observation(each, 1, None) for each in parts.values()])
        measured = {prefix + key: value for key, value in overall.items()}
        for name, each in by_name.items() if len(by_name) > 1 else ():
            start = "val_" if name in held else "train_"
            measured |= {f"{start}{key}/{name}": value for key, value in each.items() if name}
        if self.probe:
            measured["probe_score"] = self.probe(self.backbone, self.device)
        return measured

    def _health(self, observed: Sequence[_Observation]) -> dict[str, float]:
        """The objective's own measures, and the diversity of the backbone's tokens."""
        batches = [each.batch.to(self.device) for each in observed if each.batch is not None]
        own = getattr(getattr(self.objective, "unlabelled", self.objective), "health", None)
        found = {name: float(value) for name, value in own(batches).items()} if own else {}
        if self._backbone and "effective_rank" not in found:
            tokens = [self.backbone(each) for each in batches]
            if all(isinstance(each, Tensor) for each in tokens):
                found |= diversity(
                    torch.cat([each.flatten(0, -2).float().cpu() for each in tokens])
                )
        return found

    def _learn_of(self, train: Sequence[Any], val: Sequence[Any]) -> None:
        wholes = (whole for each in train for whole in members(getattr(each, "dataset", each)))
        data = next((each for each in wholes if getattr(each, "recordings", None)), None)
        if data is None or not self._backbone:
            return
        start, labelled = self.backbone.metadata, isinstance(data, TrialDataset)
        config, recipe = start.model.as_network(), data.recipe
        if config.network.takes != "single":
            caps = {trial_channels(item.info(), recipe) for item in data.recordings}
            recipe = recipe_for(config, data, caps)
        if labelled:
            self._facts = self._facts._replace(classes=[data.classes])
        network, path = config.network, import_path(type(self.objective))
        if isinstance(network, CustomConfig):
            network = network.replace(window_samples=data.info.n_times if labelled else data.length)
        names = {each: name for name, each in OBJECTIVES.items()}
        schedule = self.schedule.replace(objective=names.get(path, path))
        aligned = {"alignment": data.alignment} if config.takes_positions else {}
        self.metadata = ModelMetadata(
            model=config.replace(recipe=recipe, network=network, pretraining=schedule, **aligned),
            channels=recipe.channels or (),
            sfreq=recipe.sfreq or 0,
            seen=self._seen(start.seen, [*train, *val]),
        )
        if not isinstance(self.backbone.module, Network):  # fine-tuning it next must know this too
            self.backbone.metadata = self.metadata

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        config = metadata.model.as_network()
        if isinstance(network := config.network, CustomConfig) and not self.run_config:
            info = classifier_metadata(
                config, metadata.channels, network.window_samples, 2
            ).trial_info()
            own = {f"module.{name}": each for name, each in within(arrays, "encoder").items()}
            rebuilt = Backbone(build_backbone(config), metadata)
            check_same_outputs(self.backbone, rebuilt, own, example_batch(info))


def build_objective(config: NetworkConfig, backbone: nn.Module) -> nn.Module:
    """The unlabelled objective that a model's settings name."""
    name, suited = config.pretraining.objective, config.network.OBJECTIVES
    if name == SUPERVISED:
        other = f", or --objective {suited[-1]}" if suited else ""
        raise InputError(f"The objective supervised needs labels. Give pretrain a --task{other}.")
    if name in OBJECTIVES and name not in suited:
        fix = f"Use {' or '.join(suited)}." if suited else "Name your own --pretraining.objective."
        raise InputError(f"{name} cannot train a {config.network.type}. {fix}")
    objective = build_module(OBJECTIVES.get(name, name), backbone, **config.pretraining.options)
    if backbone not in objective.modules():
        raise InputError(f"{name} must keep its backbone, as in `self.backbone = backbone`.")
    return objective


def _backbone_of(objective: nn.Module) -> nn.Module | None:
    known = (each for each in objective.modules() if isinstance(each, Backbone))
    # Torch's own layers are taken for the objective's heads.
    own = [each for each in objective.children() if not type(each).__module__.startswith("torch.")]
    named = getattr(objective, "backbone", own[0] if len(own) == 1 else None)
    return next(known, named)


def _mean(observed: Sequence[_Observation]) -> dict[str, float]:
    means = {}
    for name in dict.fromkeys(name for each in observed for name in each.metrics):
        values, sizes = zip(
            *((o.metrics[name], o.size) for o in observed if name in o.metrics), strict=True
        )
        means[name] = float(np.average(values, weights=sizes))
    return means
