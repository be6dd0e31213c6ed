"""Objectives with labels: a classifier's loss, and heads for several tasks on one backbone."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.data.batch import EEGBatch, without_padding
from neurofm.errors import InputError
from neurofm.models.model import Model
from neurofm.objectives.choosing import call_objective
from neurofm.signal import Array

Blend = list[tuple[Tensor, slice | Tensor]]
"""The weight of each part of a blended batch, and the rows that its labels come from."""


class Classification(nn.Module):
    """A network's cross-entropy on labelled trials, or with one output its squared error.

    Args:
        mixup: Blend each batch with a shuffled copy of itself, by one uniform weight.
        subject_weight: The weight of the loss of `subject_head`, if there is one.

    Attributes:
        class_weights: They average 1 over the training trials, not over each batch.
        log_priors: Added to the logits in the loss alone, so that the network need not learn how
            common each class is, and decides as if all were equally so (Menon et al. 2021).
        subject_head: A second head, which names each trial's subject.
    """

    class_weights: Tensor
    log_priors: Tensor

    def __init__(
        self,
        model: Model,
        n_classes: int,
        *,
        mixup: bool = False,
        subject_weight: float = 0,
        label_smoothing: float = 0,
    ) -> None:
        super().__init__()
        self.model, self.mixup = model, mixup
        self.subject_weight, self.label_smoothing = subject_weight, label_smoothing
        self.subject_head: nn.Module | None = None
        self.register_buffer("class_weights", torch.ones(n_classes))
        self.register_buffer("log_priors", torch.zeros(n_classes), persistent=False)

    def forward(self, batch: EEGBatch) -> dict[str, Tensor]:
        if batch.target is None:
            raise InputError("Fine-tuning needs labelled trials, as from a TrialDataset.")
        target, signal = self.model.scaled_target(batch.target), batch.signal
        blend: Blend = [(signal.new_ones(()), slice(None))]
        if self.mixup:
            share = torch.rand((), device=signal.device)
            partners = torch.randperm(len(signal), device=signal.device)
            if self.model.montage == "any" and batch.is_padded:
                partners = torch.arange(len(signal), device=signal.device)  # caps cannot be blended
            batch = batch.with_signal(signal[partners].lerp_(signal, share))
            blend = [(share, slice(None)), (1 - share, partners)]
        if self.subject_head is None or batch.subject is None:
            logits = self.model.logits(batch)
            loss = self._class_loss(logits, target, blend)
        else:
            logits = self.model.head(embedded := self.model.embed(batch))
            whose = _loss(self.subject_head(embedded), batch.subject, blend)
            whose = self.subject_weight * whose
            loss = (self._class_loss(logits, target, blend) + whose) / 2
        if logits.shape[1] == 1:
            return {"loss": loss}
        return {"loss": loss, "accuracy": (logits.argmax(1) == target).float().mean()}

    def _class_loss(self, logits: Tensor, target: Tensor, blend: Blend) -> Tensor:
        adjusted = logits + self.log_priors
        return _loss(adjusted, target, blend, self.class_weights, self.label_smoothing)


def _loss(
    logits: Tensor, labels: Tensor, blend: Blend, weights: Tensor | None = None, smooth: float = 0
) -> Tensor:
    loss = partial(
        functional.cross_entropy, weight=weights, label_smoothing=smooth, reduction="none"
    )
    if logits.shape[1] == 1:
        logits, labels = logits[:, 0].float(), labels.float()
        loss = partial(functional.mse_loss, reduction="none")
    return torch.stack([share * loss(logits, labels[rows]) for share, rows in blend]).sum(0).mean()


class WithLabels(nn.Module):
    """Pretraining on labelled trials, through a linear head for each task on the mean token.

    Args:
        heads: For each task, a layer from the tokens' width to its classes.
        head_of: For each data set of trials, the place of its head.
        counts: For each task, the training trials of each class. `label_skill` is one less the
            loss over that of guessing their shares.
        unlabelled: An objective on the same backbone. A step then has a batch of windows too, or
            if the objective has `takes_trials = True`, it gets the trials.
        weight: Of the labelled loss, beside that objective's.
        equal_priors: The heads learn to decide as if their classes were equally common.
    """

    head_of: Tensor
    guess_losses: Tensor

    def __init__(
        self,
        backbone: nn.Module,
        encode: Callable[[nn.Module, EEGBatch], Tensor],
        heads: nn.ModuleDict,
        head_of: Sequence[int],
        counts: Sequence[Array],
        unlabelled: nn.Module | None = None,
        weight: float = 1,
        *,
        equal_priors: bool = True,
    ) -> None:
        super().__init__()
        self.equal_priors = equal_priors
        self.backbone, self.encode, self.weight = backbone, encode, weight
        self.heads, self.unlabelled = heads, unlabelled
        self.register_buffer("head_of", torch.tensor(head_of), persistent=False)
        losses = [-torch.tensor((each + 1) / (each + 1).sum()).log().float() for each in counts]
        by_task = nn.utils.rnn.pad_sequence(losses, batch_first=True)
        self.register_buffer("guess_losses", by_task, persistent=False)

    def forward(self, batch: EEGBatch | Mapping[str, EEGBatch]) -> dict[str, Tensor]:
        """A step has `trials` and `windows`, or trials alone. Validation gives one at a time."""
        if isinstance(batch, EEGBatch):
            batch = {"windows" if batch.target is None else "trials": batch}
        trials, unlabelled = batch.get("trials"), self.unlabelled
        windows = trials if getattr(unlabelled, "takes_trials", False) else batch.get("windows")
        # Windows first: Neuro-GPT's masked batch norm must not change what the other has saved.
        own = call_objective(unlabelled, windows) if unlabelled is not None and windows else {}
        metrics = {} if trials is None else self._labelled(trials)
        if unlabelled is None:
            return {"loss": metrics["label_loss"], **metrics}
        if not own or not metrics:
            return own or metrics
        loss = own["loss"] + self.weight * metrics["label_loss"]
        return own | metrics | {"loss": loss, "unlabelled_loss": own["loss"]}

    def after_step(self) -> None:
        getattr(self.unlabelled, "after_step", lambda: None)()

    def _labelled(self, batch: EEGBatch) -> dict[str, Tensor]:
        """Every head runs, so that the step neither reads a value nor leaves a weight unused."""
        assert batch.target is not None
        assert batch.dataset is not None
        features = without_padding(lambda part: self.encode(self.backbone, part).mean(1), batch)
        by_head = [head(features).float().T for head in self.heads.values()]
        padded = nn.utils.rnn.pad_sequence(by_head, batch_first=True, padding_value=-torch.inf)
        rows = torch.arange(len(batch), device=features.device)
        logits = padded[self.head_of[batch.dataset], :, rows]
        accuracy = (logits.argmax(1) == batch.target).float().mean()
        if self.equal_priors:  # as in Classification
            logits = logits - self.guess_losses[self.head_of[batch.dataset]]
        loss = functional.cross_entropy(logits, batch.target)
        guess = self.guess_losses[self.head_of[batch.dataset], batch.target].mean()
        return {"label_loss": loss, "accuracy": accuracy, "label_skill": 1 - loss / guess}
