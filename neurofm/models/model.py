"""A model: a backbone, a head for each task, the input that each takes, and whom it has seen."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from neurofm.data.batch import EEGBatch, collate, without_padding
from neurofm.devices import constant
from neurofm.errors import InputError
from neurofm.models.heads import MeanPooling, input_of
from neurofm.models.metadata import ModelMetadata, SeenData
from neurofm.models.settings import NetworkConfig
from neurofm.models.state import KnowsItsSubjects, batch_norms, device_of, record_seen, seen_by
from neurofm.preprocessing.alignment import Alignment, is_clean, spread_over
from neurofm.preprocessing.input_spec import InputSpec, ModelInput, ModelRecipe
from neurofm.signal import Array
from neurofm.signal.trial_info import Signals, TrialInfo

_MOST_VALUES, _MOST_BATCHES = 2**22, 16  # of the input, that batch norm adapts to


class Model(KnowsItsSubjects):
    """A network that knows its input. It maps an `EEGBatch` to logits, or to a regression's values.

    Get one from `load_model`, and its trials from `TrialDataset(..., model=model)`. The subjects
    that it has seen are part of its state, and so stay with a copy or a `state_dict`.

    Attributes:
        backbone: Maps a batch to tokens.
        heads: A head for each of `tasks`, under its place there.
        pooling: Makes one vector of the tokens. With None, the network does so in its own way.
        inner_head: For a backbone that gives logits, the name of the layer in it that does.
        info: The trials that a classifier was built for. Bare signals have their positions.
        side_arrays: What was fitted beside the weights: a regression's `target` mean and spread,
            the `threshold` for rare events, and the training data's `alignment.*`.
        frozen: Only the head trains. The rest keeps its statistics, and drops nothing out.

    Example:
        >>> model = neurofm.load_model("anycap-v1")
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", model=model)
        >>> logits = model(neurofm.collate([trials[0]]), task="left-right")
    """

    def __init__(
        self, backbone: nn.Module, metadata: ModelMetadata, info: TrialInfo | None = None
    ) -> None:
        super().__init__()
        self.backbone = backbone
        self.heads = nn.ModuleDict()  # as a list, they would be units of sharding
        self.pooling: nn.Module | None = None if metadata.is_fitted else MeanPooling()
        self.inner_head: str | None = None
        self.info, self.frozen = info, False
        self.side_arrays: dict[str, Array] = {}
        self.metadata = metadata

    @property
    def metadata(self) -> ModelMetadata:
        """All that is saved beside its weights."""
        return self._metadata.replace(seen=self.seen)

    @metadata.setter
    def metadata(self, metadata: ModelMetadata) -> None:
        self._metadata = metadata.replace(seen=SeenData())
        record_seen(self, metadata.seen)

    @property
    def seen(self) -> SeenData:
        """The subjects and recordings that have shaped its weights."""
        return seen_by(self)

    @property
    def config(self) -> NetworkConfig:
        return self._metadata.model.as_network()

    @property
    def tasks(self) -> list[str]:
        """The names of its heads' tasks."""
        return self._metadata.tasks

    @property
    def inputs(self) -> dict[str, InputSpec]:
        """What each task's head takes."""
        return dict(zip(self.tasks, self._metadata.heads, strict=True))

    @property
    def model_input(self) -> ModelInput:
        return self.config.model_input(self._metadata.heads)

    @property
    def recipe(self) -> ModelRecipe:
        """Its preprocessing. A data set that is given this also takes its band and alignment."""
        return ModelRecipe.of(self.model_input)

    @property
    def alignment(self) -> Alignment:
        """How it expects each session to be aligned."""
        return self.config.alignment

    @property
    def montage(self) -> str:
        """Whether it needs `fixed` channels, `any` cap, or a `single` channel at a time."""
        return self.config.network.montage_kind

    @property
    def head(self) -> nn.Module:
        """A classifier's one head."""
        if self.heads:
            return self.heads["0"]
        if self.inner_head is None:
            raise InputError(
                f"No layer of {type(self.backbone).__name__} gives its logits, so it has no head "
                "to train alone or to embed at. Name that layer `final_layer`."
            )
        return self.backbone.get_submodule(self.inner_head)

    def forward(self, trials: EEGBatch | Tensor, task: str | None = None) -> Tensor:
        """(batch, class), from the head of a `task`: by default the batch's, or else the first."""
        if task is None and isinstance(trials, EEGBatch) and not self._metadata.is_fitted:
            task = trials.task
        logits = self.logits(trials, self._metadata.head_number(task))
        if "threshold" in self.side_arrays:
            logits = logits + constant(self.side_arrays["threshold"].tolist(), logits)
        if "target" in self.side_arrays:
            mean, spread = self.side_arrays["target"].tolist()
            logits = logits * spread + mean
        return logits

    def scaled_target(self, target: Tensor) -> Tensor:
        """A batch's `target`, as the head is to give it."""
        if "target" not in self.side_arrays:
            return target
        mean, spread = self.side_arrays["target"].tolist()
        return (target - mean) / spread

    def logits(self, trials: EEGBatch | Tensor, number: int = 0) -> Tensor:
        """What one of its heads gives, before any threshold or scale."""
        if self.heads:
            return self.heads[str(number)](self.embed(trials))
        return self._each_cap(partial(self.config.network.encode, self.backbone), trials)

    def embed(self, trials: EEGBatch | Tensor) -> Tensor:
        """What its heads see, as (batch, width)."""
        return self._each_cap(self._pooled, trials)

    def tokens(self, trials: EEGBatch | Tensor) -> Tensor:
        """The backbone's output, as (batch, token, width)."""
        if self.info and not self.heads:
            return self.embed(trials)[:, None]
        return self.config.network.encode(self.backbone, self._as_batch(trials))

    def time_steps(self, batch: EEGBatch) -> Tensor:
        """The vectors (batch, step, width) whose covariance a classical head takes."""
        if self.pooling or not self.heads:
            return self.tokens(batch)
        return self.config.network.time_steps(self.backbone, batch)

    def adapt(self, trials: Any) -> Self:
        """Take the noise, or batch norm's statistics, from a session's trials, if set to."""
        takes_noise = self.alignment.noise and hasattr(self.backbone, "adapt")
        if not (takes_noise or self.alignment.batch_norm):
            return self
        rows = spread_over(np.arange(len(trials)))
        rows = rows[is_clean(trials.unaligned(rows))]
        if takes_noise:
            decoder: Any = self.backbone.eval()
            decoder.adapt(np.stack([trials[row].signal for row in rows]))
        else:
            device = device_of(self)
            parts = adaptation_batches(rows, trials[0].signal)
            self.adapt_batch_norm(collate([trials[n] for n in part]).to(device) for part in parts)
        return self

    @torch.no_grad()
    def adapt_batch_norm(self, batches: Iterable[EEGBatch | Tensor]) -> None:
        """Take batch norm's statistics from these batches alone."""
        if not (norms := batch_norms(self.eval())):
            return
        momenta = [norm.momentum for norm in norms]
        for number, batch in enumerate(batches, start=1):
            for norm in norms:
                norm.train().momentum = 1 / number
            self.logits(batch)
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.eval().momentum = momentum

    def body_names(self) -> list[str]:
        """The weights and buffers that are no head's."""
        names = [f"backbone.{name}" for name in self.backbone.state_dict()]
        return [name for name in names if not name.startswith(f"backbone.{self.inner_head}.")]

    def train(self, mode: bool = True) -> Self:
        super().train(mode and not self.frozen)
        if self.frozen:
            self.head.train(mode)
        return self

    def _pooled(self, batch: EEGBatch) -> Tensor:
        network = self.config.network
        if self.pooling:
            return self.pooling(network.encode(self.backbone, batch))
        if not self.heads and network.gives_logits:
            return input_of(self.head, partial(network.encode, self.backbone, batch))
        return network.head_input(self.backbone, batch)

    def _each_cap(self, function: Any, trials: EEGBatch | Tensor) -> Tensor:
        """Padding must not reach a network that takes positions."""
        batch = self._as_batch(trials)
        return without_padding(function, batch) if self.montage == "any" else function(batch)

    def _as_batch(self, trials: EEGBatch | Tensor) -> EEGBatch:
        if isinstance(trials, EEGBatch):
            return trials
        if self.info and self.info.n_chans == trials.shape[1]:
            positions = torch.from_numpy(self.info.montage.array(self.info.n_bands))
            return EEGBatch.of(trials, positions, self.info.sfreq)
        if self.montage == "any":
            raise InputError("Signals of another cap need their positions. Give an EEGBatch.")
        return EEGBatch.of(trials)


class Backbone(KnowsItsSubjects):
    """A model without its heads. It maps an `EEGBatch` to tokens (batch, token, width).

    The attributes of the `module` inside can be read as its own, and so can the model's `recipe`,
    `alignment`, `montage` and `metadata`.
    """

    _OF_MODEL = ("recipe", "alignment", "montage", "metadata", "model_input", "seen", "tasks")

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.module = model.backbone
        vars(self)["model"] = model  # as a submodule, it would bring its heads' weights along

    def forward(self, batch: EEGBatch | Tensor) -> Tensor:
        return self.model.tokens(batch)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in ("module", "model") or name.startswith("_"):
                raise
            return getattr(self.model if name in self._OF_MODEL else self.module, name)


def adaptation_batches(rows: Array, trial: Signals) -> Sequence[Array]:
    """The rows of each batch that batch norm adapts to. Each is spread over the whole session."""
    n_values = len(rows) * int(np.prod(trial.shape[-2:]))
    n_batches = min(-(-n_values // _MOST_VALUES), max(1, len(rows) // 2))
    return [rows[first::n_batches] for first in range(min(n_batches, _MOST_BATCHES))]
