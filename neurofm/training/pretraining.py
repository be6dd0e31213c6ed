"""Pretraining a backbone on windows of stored recordings."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import nn

from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.config import NetworkConfig
from neurofm.checkpoints.metadata import ModelMetadata, SeenData
from neurofm.checkpoints.networks import build_within_memory, machine_memory, start_from
from neurofm.checkpoints.resume_state import model_in, read_state
from neurofm.data.cutting import warn_of_estimates
from neurofm.data.order import key
from neurofm.data.selection import StoredRecording
from neurofm.data.store.derive import with_recipe
from neurofm.data.store.locations import Cache
from neurofm.data.store.reader import Store
from neurofm.data.windows import Mixture, Series, Windows
from neurofm.errors import InputError, joined
from neurofm.models.architecture import OBJECTIVES
from neurofm.models.custom import build_module
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.training.batches import Samples
from neurofm.training.config import TrainerConfig
from neurofm.training.health import Health, Probe
from neurofm.training.loop import train
from neurofm.training.modules import TrainingModule
from neurofm.training.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Corpus:
    """One store's recordings, with the model's recipe applied."""

    name: str
    training: list[StoredRecording]
    validation: list[StoredRecording]
    weight: float | None = None


def gather_corpora(
    stores: Sequence[Store],
    weights: Sequence[float] | None,
    training: list[StoredRecording],
    validation: list[StoredRecording],
    recipe: Recipe,
    cache: Cache,
    trainer_config: TrainerConfig,
    left_out: Sequence[StoredRecording] = (),
) -> list[Corpus]:
    corpora, held = [], {item[2:] for item in validation}  # all but where an item lies
    for position, store in enumerate(stores):
        mine = [item for item in (*training, *validation) if item.store is store]
        mine = [item for item in mine if item not in left_out]
        ready = with_recipe(mine, recipe, cache.folder, max(1, trainer_config.workers), left_out)
        warn_of_estimates(Counter(note for item in ready for note in item.info().notes))
        sides = [[item for item in ready if (item[2:] in held) == side] for side in (False, True)]
        corpora.append(
            Corpus(store.name, sides[0], sides[1], weights[position] if weights else None)
        )
    if not any(corpus.training for corpus in corpora):
        raise InputError("The model's recipe fits none of the chosen recordings.")
    if people := sorted({f"{item.subject} of {item.corpus}" for item in validation}):
        log.info("Holding out %s to validate on.", joined(people))
    return corpora


class PretrainingJob:
    """Everything is built and checked here, before the run's folder is touched."""

    def __init__(
        self,
        config: NetworkConfig,
        corpora: Sequence[Corpus],
        seed: int,
        checkpoint: Checkpoint | None = None,
        probe: Probe | None = None,
    ) -> None:
        self.config, self.seed = config, seed
        self.samples = self._samples(corpora)
        held_out = [item for corpus in corpora for item in corpus.validation]
        watched = held_out or [item for corpus in corpora for item in corpus.training]
        self._watched, self._prefix = self._windows(watched, 0), "val_" if held_out else "train_"
        self._probe = probe

        torch.manual_seed(key(seed, "weights"))
        self.backbone = _backbone(config)
        if checkpoint:
            start_from(config.network.as_saved(self.backbone), checkpoint)
        self.objective = _objective(config, self.backbone)

    def fit(self, run: Run) -> dict[str, Array]:
        """Train, and give the backbone's weights; none, except in the run's first process."""
        schedule, trainer_config = self.config.pretraining, run.trainer_config
        size = schedule.batch_size // (trainer_config.n_ranks * trainer_config.accumulate)
        if size * self.samples[0][0].nbytes > machine_memory():
            raise InputError(
                f"A device's {size:,} samples of a step do not fit in memory. Lower "
                "--pretraining.batch_size, or raise --trainer.accumulate."
            )
        health = Health(
            self.backbone, self._watched, schedule.val_windows, size, self._prefix, self._probe
        )
        module = TrainingModule(self.objective, schedule, trainer_config)
        module.rename = self._rename()
        state = train(module, self.samples, self.seed, run, health)
        return model_in(read_state(run.state), run.state)[1] if state else {}

    def _rename(self) -> tuple[str, str]:
        """How the backbone's weights start in the training module, and in a saved model."""
        inside, saved = (
            next(name for name, module in whole.named_modules() if module is self.backbone)
            for whole in (self.objective, self.config.network.as_saved(self.backbone))
        )
        return f"objective.{inside}.", f"{saved}." if saved else ""

    def _samples(self, corpora: Sequence[Corpus]) -> Samples:
        if corpora[0].weight is None:
            return self._windows(
                [item for corpus in corpora for item in corpus.training], self.seed
            )
        if empty := [corpus.name for corpus in corpora if not corpus.training]:
            raise InputError(f"{empty[0]} has a weight, but no recording is left to train on.")
        windows = [self._windows(corpus.training, self.seed) for corpus in corpora]
        return Mixture(windows, [corpus.weight or 0 for corpus in corpora])

    def _windows(self, items: Sequence[StoredRecording], seed: int) -> Windows:
        network, kind = self.config.network, Series if self.config.network.BY_CHANNEL else Windows
        return kind(items, *network.window_lengths(), seed, self.config.pretraining.time_split or 1)


def pretrained_metadata(
    config: NetworkConfig, before: SeenData, items: Sequence[StoredRecording]
) -> ModelMetadata:
    """The card of a pretrained backbone. `items` are all that it trains or validates on."""
    recipe, seen = config.recipe, before.including(items, config.pretraining.time_split)
    return ModelMetadata(
        model=config, channels=recipe.channels or (), sfreq=recipe.sfreq or 0, seen=seen
    )


def _backbone(config: NetworkConfig) -> nn.Module:
    shape = len(config.recipe.channels or ()), config.recipe.sfreq or 0
    return build_within_memory(config, lambda: config.network.backbone(*shape))


def _objective(config: NetworkConfig, backbone: nn.Module) -> nn.Module:
    name, suited = config.pretraining.objective, config.network.OBJECTIVES
    if name in OBJECTIVES and name not in suited:
        fix = f"Use {' or '.join(suited)}." if suited else "Name your own --pretraining.objective."
        raise InputError(f"{name} cannot train a {config.network.type}. {fix}")
    objective = build_module(OBJECTIVES.get(name, name), backbone, **config.pretraining.options)
    if backbone not in objective.modules():
        raise InputError(f"{name} must keep its backbone, as in `self.backbone = backbone`.")
    return objective
