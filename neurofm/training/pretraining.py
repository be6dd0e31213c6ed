"""The Lightning module that pretrains a backbone, and what it measures of it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from neurofm.checkpoints.loading import as_model
from neurofm.config.imports import import_path
from neurofm.data.batch import EEGBatch, collate
from neurofm.data.transforms import BatchFacts
from neurofm.data.trial_dataset import TrialDataset
from neurofm.data.window_dataset import WindowDataset
from neurofm.errors import InputError
from neurofm.models.building import build_backbone, example_batch, input_with_no_task
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import Backbone, Model
from neurofm.models.networks.custom import CustomConfig
from neurofm.models.settings import Pretraining
from neurofm.models.state import KnowsItsSubjects, device_of, stop_watching, unfreeze
from neurofm.objectives import OBJECTIVES
from neurofm.objectives.choosing import build_objective, check_takes_a_batch
from neurofm.objectives.health import diversity
from neurofm.objectives.supervised import WithLabels
from neurofm.signal import Array
from neurofm.training.dataset_checks import check_as_trained, suited_recipe, whole
from neurofm.training.modules import TrainingModule, check_same_outputs, unknown_input

_PLAIN = Pretraining(steps=1, options={})


class _Observation(NamedTuple):
    """One validation batch's results. The batch itself is kept for the first few of a corpus."""

    metrics: dict[str, float]
    size: int
    batch: EEGBatch | None


class PretrainModule(TrainingModule, KnowsItsSubjects):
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

    Example:
        >>> backbone = neurofm.create_model("neurogpt-tiny")
        >>> windows = neurofm.WindowDataset("shards/study", seconds=6, model=backbone)
        >>> module = neurofm.PretrainModule("next-token", backbone, lr=1e-3)
        >>> lightning.Trainer(max_steps=2).fit(module, neurofm.EEGDataModule(windows, batch_size=4))
        >>> folder = module.save("runs/own-loop")
    """

    schedule: Pretraining
    _model: Model | None

    def __init__(
        self, objective: nn.Module | str, backbone: nn.Module | None = None, **settings: Any
    ) -> None:
        super().__init__()
        self.probe: Callable[[Callable[[EEGBatch], Tensor], torch.device], float] | None = None
        self._knows_input = False
        if isinstance(objective, Backbone | Model):
            raise InputError(
                'Give an objective first, as in PretrainModule("next-token", backbone).'
            )
        if isinstance(objective, str) and not isinstance(backbone, Backbone | Model):
            raise InputError(f"{objective} needs a backbone from create_model or load_backbone.")
        if backbone is None and isinstance(objective, nn.Module):
            backbone = _backbone_of(objective)
        model = None if backbone is None else as_model(backbone)
        vars(self)["_model"] = model  # not as a submodule, since the objective holds its backbone
        self.schedule = self._take_settings(model.config.pretraining if model else _PLAIN, settings)
        if isinstance(objective, str):
            self.schedule = self.schedule.replace(objective=objective)
            config = self.model.config.replace(pretraining=self.schedule)
            objective = build_objective(config, self.model.backbone)
        check_takes_a_batch(objective)
        unfreeze(objective)
        stop_watching(objective)
        self.objective = objective
        classes = []
        if isinstance(objective, WithLabels):
            classes = [self.model.metadata.heads[n].classes for n in objective.head_of.tolist()]
        self._facts = BatchFacts(bool(model and model.config.takes_positions), classes)

    @property
    def model(self) -> Model:
        if self._model is None:
            raise InputError("The objective's backbone is not known. Give it to PretrainModule.")
        return self._model

    def setup(self, stage: str) -> None:
        """Take the model's recipe from the data, once it is sure that the backbone can take it."""
        ours = (TrialDataset, WindowDataset)
        found = [each for each in map(whole, self.datasets(stage)) if isinstance(each, ours)]
        if stage != "fit" or not found or self._model is None:
            return
        self._knows_input, data, config = True, found[0], self.model.config
        if isinstance(self.objective, WithLabels):  # its data sets were made for this model
            return
        recipe, network = data.recipe, config.network
        if isinstance(network, CustomConfig) and network.montage == "fixed":
            self._try_on_signals(collate([data[0]]))
        if isinstance(data, TrialDataset):
            self._facts = self._facts._replace(classes=[data.classes])
        if config.montage_kind != "single":
            check_as_trained(self.model, data)
            recipe = suited_recipe(self.model, data)
        if isinstance(network, CustomConfig):
            length = data.info.n_times if isinstance(data, TrialDataset) else data.length
            network = network.replace(window_samples=length)
        takes_alignment = config.takes_positions and self.schedule.aligned
        alignment = data.alignment if takes_alignment else config.alignment
        config = config.replace(recipe=recipe, network=network, alignment=alignment)
        self.model.metadata = self.model.metadata.replace(model=config)

    @torch.no_grad()
    def _try_on_signals(self, batch: EEGBatch) -> None:
        """A backbone that wants a batch, and does not say so, would be saved as another network."""
        with suppress(RuntimeError, TypeError):  # only its objective may know how to call it
            self.model.eval().tokens(batch.to(device_of(self.model)))

    def describe(self) -> ModelMetadata:
        if not self._knows_input:
            raise unknown_input()
        names = {cls: name for name, cls in OBJECTIVES.items()}
        cls = type(self.objective)
        schedule = self.schedule.replace(objective=names.get(cls) or import_path(cls))
        # Any heads that it came with no longer suit the backbone.
        config = self.model.config.replace(pretraining=schedule)
        return ModelMetadata(model=config, seen=self.model.seen)

    def validation_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        gpus = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(gpus):
            torch.manual_seed(batch_idx)  # the same masks each time, if it draws any
            metrics = {name: float(value) for name, value in self(batch).items()}
        corpus = batch.target is not None, self._corpus(batch)
        kept = sum(each.size for name, each in self._observed if name == corpus)
        first = batch.to("cpu") if kept < self.schedule.val_windows else None
        self._observed.append((corpus, _Observation(metrics, len(batch), first)))

    def weight_names(self) -> dict[str, str]:
        modules = self.named_modules()
        place = next((name for name, each in modules if each is self.model.backbone), None)
        if place is None:
            raise InputError(
                "The objective must keep its backbone, as in `self.backbone = backbone`."
            )
        names = {f"{place}.": "backbone."}
        if isinstance(self.objective, WithLabels):
            names["objective.heads."] = "heads."
        return names

    def _corpus(self, batch: EEGBatch) -> str:
        """The name of the data set that a whole batch comes from, if one does."""
        labelled = batch.target is not None
        alike = [d for d in self.datasets("validate") if isinstance(d, TrialDataset) == labelled]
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
        trained_on = getattr(getattr(self.trainer, "datamodule", None), "trained_on", ())
        held = {name: each for name, each in by_name.items() if name not in trained_on}
        prefix, parts = ("val_", held) if held else ("train_", by_name)
        overall = _mean([_Observation(each, 1, None) for each in parts.values()])
        measured = {prefix + key: value for key, value in overall.items()}
        for name, each in by_name.items():
            if name and len(by_name) > 1:
                start = "val_" if name in held else "train_"
                measured |= {f"{start}{key}/{name}": value for key, value in each.items()}
        if self.probe:
            measured["probe_score"] = self.probe(self.model.tokens, self.device)
        return measured

    def _health(self, observed: Sequence[_Observation]) -> dict[str, float]:
        """The objective's own measures, and the diversity of the backbone's tokens."""
        batches = [each.batch.to(self.device) for each in observed if each.batch is not None]
        own = getattr(getattr(self.objective, "unlabelled", self.objective), "health", None)
        found = {name: float(value) for name, value in own(batches).items()} if own else {}
        has_tokens = self._model and not self.model.config.network.FITS_IN_ONE_PASS
        if has_tokens and "effective_rank" not in found:
            tokens = [self.model.tokens(each) for each in batches]
            if all(isinstance(each, Tensor) for each in tokens):
                found |= diversity(
                    torch.cat([each.flatten(0, -2).float().cpu() for each in tokens])
                )
        return found

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        config = metadata.model.as_network()
        if isinstance(config.network, CustomConfig):
            info = input_with_no_task(config, config.network.window_samples, 2).trial_info()
            own = {name.replace("backbone.", "module.", 1): each for name, each in arrays.items()}
            rebuilt = Backbone(Model(build_backbone(config), metadata))
            check_same_outputs(Backbone(self.model), rebuilt, own, example_batch(info))


def _backbone_of(objective: nn.Module) -> nn.Module | None:
    known = (each for each in objective.modules() if isinstance(each, Backbone | Model))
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
