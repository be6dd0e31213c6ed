"""Fitting a network as a decoder's core."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy

from neurofm.baselines.pipeline import within
from neurofm.data.order import key
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import Finetuning, NetworkConfig
from neurofm.decoders.network import NetworkCore, whitener
from neurofm.decoders.weights import start_from, start_from_published
from neurofm.errors import InputError
from neurofm.models.network import Network
from neurofm.signal import Array
from neurofm.signal.context import Context, Origins
from neurofm.training.batches import ShuffledTrials
from neurofm.training.hardware import Hardware
from neurofm.training.loop import train
from neurofm.training.modules import Learner
from neurofm.training.run import Run
from neurofm.training.stopping import Validation


class Classification(nn.Module):
    """Cross-entropy. The class weights average 1 over the training trials, not over each batch."""

    class_weights: Tensor

    def __init__(
        self,
        network: Network,
        class_weights: Tensor,
        schedule: Finetuning,
        subject_head: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.subject_head = network, schedule, subject_head
        self.register_buffer("class_weights", class_weights)

    def forward(self, trials: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """`labels` is (batch, 3): each trial's class, subject and session."""
        blend = [(trials.new_ones(()), labels)]
        if self.schedule.mixup:
            share = torch.rand((), device=trials.device)
            partners = torch.randperm(len(trials), device=trials.device)
            trials = trials[partners].lerp_(trials, share)
            blend = [(share, labels), (1 - share, labels[partners])]
        if self.subject_head is None:
            logits = self.network(trials, labels[:, 1:])
            loss = _cross_entropy(logits, blend, 0, self.class_weights)
        else:
            logits = self.network.head(embedded := self.network.embed(trials, labels[:, 1:]))
            whose = self.schedule.subject_weight * _cross_entropy(
                self.subject_head(embedded), blend, 1
            )
            loss = (_cross_entropy(logits, blend, 0, self.class_weights) + whose) / 2
        accuracy = multiclass_accuracy(
            logits.argmax(1), labels[:, 0], logits.shape[1], average="micro", validate_args=False
        )
        return {"loss": loss, "accuracy": accuracy}


def _cross_entropy(
    logits: Tensor, blend: list[tuple[Tensor, Tensor]], column: int, weights: Tensor | None = None
) -> Tensor:
    losses = [
        share * functional.cross_entropy(logits, labels[:, column], weights, reduction="none")
        for share, labels in blend
    ]
    return torch.stack(losses).sum(0).mean()


class TrainableCore(NetworkCore):
    """It starts from `checkpoint`, under a new head unless that has one for the same task."""

    def __init__(
        self,
        config: NetworkConfig,
        context: Context,
        checkpoint: Checkpoint | None,
        run: Run | None,
    ) -> None:
        super().__init__(config, context)
        self.run, self._moments, self._fitted_front = run, dict[Tensor, Any](), False
        if checkpoint:
            self._start_from(checkpoint)
        elif source := config.network.published_weights():
            start_from_published(self.network, source)

    def fit(self, X: Any, y: Array, origins: Origins) -> None:
        if self.before and not self._fitted_front:
            rows = np.flatnonzero(~origins.held_out)  # early stopping must not know their labels
            self.before.fit(X[rows], y[rows], origins.take(rows))
        inputs = self._training_inputs(X, origins)
        if self.after:
            self.after.fit(self.features(inputs), y, origins)
        else:
            self._train(inputs, y, origins, self.config.finetuning)

    def tune(self, X: Any, y: Array, origins: Origins) -> None:
        """Go on at a constant rate, with the optimiser's state."""
        first = self.config.finetuning
        rate = {"lr": first.lr * first.tune_lr_factor, "warmup": 0.0, "decay": None}
        schedule = first.replace(epochs=first.tune_epochs, class_weights=False, **rate)
        self._train(self._training_inputs(X, origins), y, origins, schedule)

    def _start_from(self, checkpoint: Checkpoint) -> None:
        card, strategy = checkpoint.card, self.config.finetuning.strategy
        assert isinstance(card.model, NetworkConfig)
        saved = card.context() if card.head else None
        same_head = (
            saved is not None
            and (saved.classes, saved.n_times, saved.channels)
            == (self.context.classes, self.context.n_times, self.context.channels)
            and (card.model.network, card.model.finetuning.strategy)
            == (self.config.network, strategy)
        )
        start_from(self.network, checkpoint, () if same_head else self.network.body_names())
        if self.before and same_head:
            self.before.restore(within(checkpoint.arrays(), "before"))
            self._fitted_front = True

    def _training_inputs(self, X: Any, origins: Origins) -> Any:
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

    def _train(self, X: Any, y: Array, origins: Origins, schedule: Finetuning) -> None:
        hardware, held_out = self.run.hardware if self.run else Hardware(), origins.held_out
        schedule = _sized(schedule, int(np.sum(~held_out)), hardware)
        counts = np.bincount(y[~held_out], minlength=len(self.context.classes))
        weights = counts.mean() / counts if schedule.class_weights else np.ones(len(counts))
        objective = Classification(
            self.network, torch.tensor(weights).float(), schedule, self._subject_head(X, origins)
        )
        slow = tuple(f"network.{name}" for name in self.network.body_names())
        learner = Learner(objective, schedule, hardware, slow, schedule.backbone_lr_factor)
        learner.moments = self._moments
        labels = np.stack([y, origins.subject, origins.session], axis=1)
        training, others = (
            ShuffledTrials(X, labels, np.flatnonzero(side), self.context.seed, origins.path)
            for side in (~held_out, held_out)
        )
        monitor = Validation(others, schedule.patience) if held_out.any() else None
        state = train(learner, training, self.context.seed, self.run, monitor)
        if self.run:  # the trained network may be spread over devices, so it is built anew
            self.network = NetworkCore(self.config, self.context).network
        else:
            self._moments = {
                w: learner.moments[w] for w in self.network.parameters() if w in learner.moments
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

    def _subject_head(self, X: Any, origins: Origins) -> nn.Module | None:
        if not self.config.finetuning.subject_weight or not origins.subject.any():
            return None
        width = self._run(self.network.embed, X[:2]).shape[1]
        torch.manual_seed(key(self.context.seed, "subject head"))
        return nn.Linear(width, int(origins.subject.max()) + 1)


def _sized(schedule: Finetuning, n_trials: int, hardware: Hardware) -> Finetuning:
    """No batch is larger than the data, and epochs become steps."""
    parts = hardware.n_ranks * hardware.accumulate
    size = min(schedule.batch_size, parts * math.ceil(n_trials / parts))
    if not schedule.epochs:
        return schedule.replace(batch_size=size)
    steps = min(schedule.steps, math.ceil(schedule.epochs * n_trials / size))
    return schedule.replace(batch_size=size, steps=steps, val_every=math.ceil(n_trials / size))
