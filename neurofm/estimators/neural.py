"""A neural network as an estimator. Only fitting it imports Lightning."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pyriemann.geometry.base import invsqrtm
from torch import Tensor, nn

from neurofm.baselines.pipeline import Pipeline, within
from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.config import Finetuning
from neurofm.checkpoints.metadata import ModelMetadata
from neurofm.checkpoints.networks import (
    build_classifier,
    get_weights,
    set_weights,
    start_from,
    start_from_published,
)
from neurofm.data.order import key
from neurofm.errors import InputError
from neurofm.estimators.base import Decisions, Estimator
from neurofm.objectives.supervised import Classification
from neurofm.signal import Array
from neurofm.signal.geometry import chart_at_mean
from neurofm.signal.trial_info import Signals, TrialInfo, TrialOrigins

if TYPE_CHECKING:
    from neurofm.training.run import Run

CLASSICAL_HEADS: dict[str, dict[str, dict[str, Any]]] = {
    "frozen-lr": {"standardise": {}, "logistic": {}},
    "frozen-svm": {"standardise": {}, "svm": {"C": [0.5, 1, 1.5], "kernel": ["rbf", "linear"]}},
    "frozen-ts": {"covariance": {}, "tangent": {}, "logistic": {}},
}
_MOST_VALUES = 2**22  # of the input, in one batch that batch norm adapts to
_MOST_MATRICES = 4096


class NeuralEstimator(Estimator):
    """A network, with any classical steps on either side of it.

    Attributes:
        before: For an SPD network, the steps that make its covariances, which `whitener` recentres.
        after: For a frozen network, the classical head that takes the place of its own.
    """

    def __init__(
        self,
        metadata: ModelMetadata,
        info: TrialInfo,
        checkpoint: Checkpoint | None = None,
        run: "Run | None" = None,
    ) -> None:
        """It starts from `checkpoint`, under a new head unless that has one for the same task."""
        super().__init__(metadata, info)
        self.config = config = metadata.model.as_network()
        self.run, self._checkpoint = run, checkpoint
        self._moments, self._fitted_front = dict[Tensor, Any](), False
        before = config.network.front_end(info)
        after = CLASSICAL_HEADS.get(config.finetuning.strategy)
        self.before = Pipeline(before, info) if before else None
        self.after = self.pipeline = Pipeline(after, info) if after else None
        self.whitener = np.eye(0)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(key(info.seed, "weights"))
            self.network = build_classifier(config, info)

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        if self._checkpoint:
            self._start_from(self._checkpoint)
        elif source := self.config.published_weights:
            start_from_published(self.network, source)
        if self.before and not self._fitted_front:
            rows = np.flatnonzero(~origins.held_out)  # early stopping must not know their labels
            self.before.fit(X[rows], y[rows], origins.take(rows))
        inputs = self._training_inputs(X, origins)
        if self.after:
            self.after.fit(self.features(inputs), y, origins)
        else:
            self._train(inputs, y, origins, self.config.finetuning)

    def _tune(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        """Go on at a constant rate, with the optimiser's state."""
        first = self.config.finetuning
        rate = {"lr": first.lr * first.tune_lr_factor, "warmup": 0.0, "decay": None}
        schedule = first.replace(epochs=first.tune_epochs, class_weights=False, **rate)
        self._train(self._training_inputs(X, origins), y, origins, schedule)

    def _adapt(self, X: Signals) -> None:
        if self.before and self.config.alignment.covariances:
            self.whitener = whitener(self.before.scores(X))
        if self.config.alignment.batch_norm and not self.after:
            X = self.inputs(X)
            n_batches = min(
                -(-len(X) * int(np.prod(X.shape[1:])) // _MOST_VALUES), max(1, len(X) // 2)
            )
            self.network.adapt([self._tensor(X[at::n_batches]) for at in range(min(n_batches, 16))])

    def _decide(self, X: Signals) -> Decisions:
        if self.after:
            return self._at_the_end(self.after.scores(self.features(self.inputs(X))))
        return self._at_the_end(self._run(self.network, self.inputs(X)))

    def _embed(self, X: Signals) -> Array:
        return self._run(self.network.embed, self.inputs(X))

    def inputs(self, X: Signals) -> Signals:
        """What the network itself takes."""
        return self.whitener @ self.before.scores(X) @ self.whitener if self.before else X

    def features(self, inputs: Signals) -> Array:
        """What a classical head takes: embeddings, or the tokens as (trial, width, token)."""
        if self.config.finetuning.strategy != "frozen-ts":
            return self._run(self.network.embed, inputs)
        if (tokens := self._run(self.network.tokens, inputs)).shape[1] < 2:
            raise InputError(f"{self.config.name} gives one token, which has no covariance.")
        return tokens.mT

    def _arrays(self) -> dict[str, Array]:
        steps = {
            f"{name}.{k}": each for name, part in self._parts() for k, each in part.arrays().items()
        }
        return (
            get_weights(self.network) | steps | ({"whitener": self.whitener} if self.before else {})
        )

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        set_weights(self.network, arrays)
        for name, part in self._parts():
            part.restore(within(arrays, name))
        self.whitener = arrays["whitener"] if self.before else self.whitener

    def _start_from(self, checkpoint: Checkpoint) -> None:
        metadata, strategy = checkpoint.metadata, self.config.finetuning.strategy
        trained = metadata.model.as_network()
        saved = metadata.trial_info() if metadata.head else None
        same_head = (
            saved is not None
            and (saved.classes, saved.n_times, saved.channels)
            == (self.info.classes, self.info.n_times, self.info.channels)
            and (trained.network, trained.finetuning.strategy) == (self.config.network, strategy)
        )
        start_from(self.network, checkpoint, () if same_head else self.network.body_names())
        if self.before and same_head:
            self.before.restore(within(checkpoint.arrays(), "before"))
            self._fitted_front = True

    def _training_inputs(self, X: Signals, origins: TrialOrigins) -> Signals:
        if self.before is None:
            return X
        covariances = self.before.scores(X)
        self.whitener = whitener(covariances)
        sessions = origins.session * self.config.alignment.covariances
        out = np.empty(covariances.shape, np.float32)
        for rows in (sessions == number for number in np.unique(sessions)):
            own = self.whitener if rows.all() else whitener(covariances[rows])
            out[rows] = own @ covariances[rows] @ own
        return out

    def _train(self, X: Signals, y: Array, origins: TrialOrigins, schedule: Finetuning) -> None:
        from neurofm.training.batches import ShuffledTrials
        from neurofm.training.callbacks import Validation
        from neurofm.training.config import TrainerConfig
        from neurofm.training.loop import train
        from neurofm.training.modules import TrainingModule

        trainer_config, held_out = (
            self.run.trainer_config if self.run else TrainerConfig(),
            origins.held_out,
        )
        schedule = _sized(
            schedule, int(np.sum(~held_out)), trainer_config.n_ranks * trainer_config.accumulate
        )
        counts = np.bincount(y[~held_out], minlength=len(self.info.classes))
        weights = counts.mean() / counts if schedule.class_weights else np.ones(len(counts))
        objective = Classification(
            self.network, torch.tensor(weights).float(), schedule, self._subject_head(X, origins)
        )
        slow = tuple(f"network.{name}" for name in self.network.body_names())
        module = TrainingModule(
            objective, schedule, trainer_config, slow, schedule.backbone_lr_factor
        )
        module.moments = self._moments
        labels = np.stack([y, origins.subject, origins.session], axis=1)
        training, others = (
            ShuffledTrials(X, labels, np.flatnonzero(side), self.info.seed, origins.path)
            for side in (~held_out, held_out)
        )
        monitor = Validation(others, schedule.patience) if held_out.any() else None
        state = train(module, training, self.info.seed, self.run, monitor)
        if self.run:  # the trained network may be spread over devices, so it is built anew
            self.network = build_classifier(self.config, self.info)
        else:
            self._moments = {
                w: module.moments[w] for w in self.network.parameters() if w in module.moments
            }
        if state:
            self.network.load_state_dict(
                {n: state[f"network.{n}"] for n in self.network.state_dict()}
            )
            # The last step may have diverged, after its loss was read.
            if not np.isfinite(self._run(self.network, X[:2])).all():
                raise InputError(
                    f"{self.config.name}'s output is not finite. Try a lower learning rate."
                )

    def _subject_head(self, X: Signals, origins: TrialOrigins) -> nn.Module | None:
        if not self.config.finetuning.subject_weight or not origins.subject.any():
            return None
        width = self._run(self.network.embed, X[:2]).shape[1]
        torch.manual_seed(key(self.info.seed, "subject head"))
        return nn.Linear(width, int(origins.subject.max()) + 1)

    def _parts(self) -> Iterator[tuple[str, Pipeline]]:
        yield from [("before", self.before)] if self.before else []
        yield from [("after", self.after)] if self.after else []

    @torch.no_grad()
    def _run(self, function: Callable[[Tensor], Tensor], X: Signals) -> Array:
        self.network.eval()
        size = self.config.finetuning.batch_size
        outputs = (function(self._tensor(X[at : at + size])) for at in range(0, len(X), size))
        return np.concatenate([each.cpu().numpy() for each in outputs], dtype=float)

    def _tensor(self, X: Signals) -> Tensor:
        device = "cuda" if torch.cuda.is_available() else "cpu"
        if next(self.network.parameters()).device.type != device:
            self.network.to(device)
        return torch.tensor(np.asarray(X), dtype=torch.float32, device=device)


def whitener(covariances: Array) -> Array:
    """It takes their Riemannian mean to the identity."""
    return invsqrtm(chart_at_mean(covariances[:: 1 + len(covariances) // _MOST_MATRICES]).point)


def _sized(schedule: Finetuning, n_trials: int, parts: int) -> Finetuning:
    """No batch is larger than the data, and epochs become steps."""
    size = min(schedule.batch_size, parts * math.ceil(n_trials / parts))
    if not schedule.epochs:
        return schedule.replace(batch_size=size)
    steps = min(schedule.steps, math.ceil(schedule.epochs * n_trials / size))
    return schedule.replace(batch_size=size, steps=steps, val_every=math.ceil(n_trials / size))
