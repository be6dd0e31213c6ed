"""A neural network as an estimator. Only fitting it imports Lightning."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pyriemann.geometry.base import invsqrtm
from sklearn.model_selection import ParameterGrid
from torch import Tensor

from neurofm.baselines.calibration import by_recording
from neurofm.baselines.pipeline import Pipeline, first_input, within
from neurofm.checkpoints.backbones import take_head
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
from neurofm.config.trainer import TrainerConfig
from neurofm.data.batch import EEGBatch, collate
from neurofm.data.order import key, permutation
from neurofm.data.trial_dataset import TrialDataset
from neurofm.devices import choose_device
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Decisions, Estimator, without_held_out
from neurofm.results.metrics import search_score
from neurofm.signal import Array
from neurofm.signal.geometry import chart_at_mean
from neurofm.signal.trial_info import Signals, TrialInfo, TrialOrigins, caps_of

if TYPE_CHECKING:
    from neurofm.training.run import Run

_MOST_VALUES = 2**22  # of the input, in one batch that batch norm adapts to
_MOST_MATRICES, _MOST_VALIDATED, _MOST_CALIBRATED = 4096, 2048, 50_000


class NeuralEstimator(Estimator):
    """A network, with any classical steps on either side of it.

    Attributes:
        before: For an SPD network, the steps that make its covariances, which `whitener` recentres.
        after: For a frozen network, the classical head that takes the place of its own.
        target: In a regression, the mean and the spread that the network's output is scaled by.
    """

    def __init__(
        self,
        metadata: ModelMetadata,
        info: TrialInfo,
        checkpoint: Checkpoint | None = None,
        run: "Run | None" = None,
        trainer: TrainerConfig | None = None,
    ) -> None:
        """It starts from `checkpoint`, under a new head unless that has one for the same task."""
        super().__init__(metadata, info)
        self.config = config = metadata.model.as_network()
        self.run, self._checkpoint, self.trainer = run, checkpoint, trainer or TrainerConfig()
        choose_device(self.trainer.device, or_cpu=True)  # one that is not there is refused now
        self._moments, self._fitted_front = dict[Tensor, Any](), False
        before = config.network.front_end(info)
        after = config.finetuning.head_steps
        self.before = Pipeline(before, info) if before else None
        self.after = Pipeline(after, info, equal_priors=config.equal_priors) if after else None
        self.pipeline = self.after
        self.whitener, self.target = np.eye(0), np.array([0.0, 1.0])
        self._lr_factor = 1.0
        self._tried: list[tuple[dict[str, Any], float]] = []
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(key(info.seed, "weights"))
            self.network = build_classifier(config, info)
        if config.is_zero_shot and checkpoint:
            self.saved = self._with_saved_head(checkpoint)

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        if self.config.is_zero_shot:
            raise InputError(
                f"zero-shot needs a trained model, and {self.config.name} is a preset."
            )
        schedule = self.config.finetuning
        if schedule.search and not self.after:
            schedule = self._searched(X, y, origins)
            if not schedule.patience and self.metadata.background is None:
                origins = origins._replace(held_out=origins.reserved)
        if self._checkpoint:
            knows_task = self._start_from(self._checkpoint)
            self._lr_factor = schedule.known_task_lr_factor if knows_task else 1
            schedule = schedule.replace(lr=schedule.lr * self._lr_factor)
        elif source := self.config.published_weights:
            start_from_published(self.network, source)
        if self.before and not self._fitted_front:
            self.before.fit(*without_held_out(X, y, origins))  # or early stopping would know them
        inputs = self._training_inputs(X, origins)
        if self.after:
            self.after.fit(*without_held_out(self.features(inputs), y, origins))
        else:
            if self.info.regression:
                self.target = np.array([y.mean(), y.std() or 1])
            self._train(inputs, y, origins, schedule)
            if self.info.regression:
                self._calibrate_by_recording(inputs, y, origins.recording)

    def _calibrate_by_recording(self, inputs: Signals, y: Array, recordings: Array) -> None:
        rows = np.sort(permutation(len(y), "calibration")[:_MOST_CALIBRATED])
        predictions = self._run(self.network, inputs[rows]) * self.target[1] + self.target[0]
        stretch, offset = by_recording(predictions, y[rows], recordings[rows])
        self.target = stretch * self.target + [offset[0], 0]

    @property
    def search(self) -> list[tuple[dict[str, Any], float]]:
        return self._tried or super().search

    @property
    def chosen(self) -> dict[str, Any]:
        return max(self._tried, key=lambda each: each[1])[0] if self._tried else super().chosen

    def _searched(self, X: Signals, y: Array, origins: TrialOrigins) -> Finetuning:
        """The schedule with the choice of `search` that scores best on the held-out subjects."""
        schedule = self.config.finetuning
        lists, plain = schedule.search or {}, schedule.replace(search=None, patience=None)
        train, held = origins.training, np.flatnonzero(origins.held_out)
        for choice in ParameterGrid({name: list(values) for name, values in lists.items()}):
            config = self.config.replace(finetuning=plain.with_choice(choice))
            trial = NeuralEstimator(
                self.metadata.replace(model=config),
                self.info,
                self._checkpoint,
                trainer=self._for_searching(),
            )
            trial._fit(X[train], y[train], origins.take(train))
            self._tried.append((choice, search_score(y[held], trial._decide(X[held]).scores)))
        return schedule.with_choice(self.chosen)

    def _for_searching(self) -> TrainerConfig:
        """Each rank repeats the search by itself."""
        return self.trainer.replace(devices=1, nodes=1)

    def _tune(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        """Go on at a constant rate, with the optimiser's state."""
        first = self.config.finetuning
        factor = first.tune_lr_factor if self._lr_factor == 1 else self._lr_factor
        rate = {"lr": first.lr * factor, "warmup": 0.0, "decay": None}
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
            self.network.adapt([self._batch(X[at::n_batches]) for at in range(min(n_batches, 16))])

    def _decide(self, X: Signals) -> Decisions:
        if self.after:
            return self._at_the_end(self.after.scores(self.features(self.inputs(X))))
        return self._at_the_end(
            self._run(self.network, self.inputs(X)) * self.target[1] + self.target[0]
        )

    def _embed(self, X: Signals) -> Array:
        return self._run(self.network.embed, self.inputs(X))

    def inputs(self, X: Signals) -> Signals:
        """What the network itself takes."""
        return self.whitener @ self.before.scores(X) @ self.whitener if self.before else X

    def features(self, inputs: Signals) -> Array:
        """What a classical head takes: embeddings, or the tokens as (trial, width, token)."""
        if (
            first_input(self.config.finetuning.head_steps or {}, ("vectors", "signals"))
            == "vectors"
        ):
            return self._run(self.network.embed, inputs)
        if (tokens := self._run(self.network.tokens, inputs)).shape[1] < 2:
            raise InputError(f"{self.config.name} gives one token, which has no covariance.")
        return tokens.mT

    def _arrays(self) -> dict[str, Array]:
        steps = {
            f"{name}.{k}": each for name, part in self._parts() for k, each in part.arrays().items()
        }
        steps |= {"target": self.target} if self.info.regression else {}
        return (
            get_weights(self.network) | steps | ({"whitener": self.whitener} if self.before else {})
        )

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        set_weights(self.network, arrays)
        for name, part in self._parts():
            part.restore(within(arrays, name))
        self.target = arrays.get("target", self.target)
        self.whitener = arrays["whitener"] if self.before else self.whitener

    def _start_from(self, checkpoint: Checkpoint) -> bool:
        """Take its weights, and say whether those include a head for this task."""
        metadata, schedule = checkpoint.metadata, self.config.finetuning
        trained = metadata.model.as_network()
        saved = metadata.trial_info() if metadata.head else None
        same_head = (
            saved is not None
            and (saved.classes, saved.n_times) == (self.info.classes, self.info.n_times)
            and (saved.channels == self.info.channels or self.config.takes_positions)
            and trained.network == self.config.network
            and trained.finetuning.strategy == schedule.strategy
            and trained.finetuning.pooling == schedule.pooling
        )
        start_from(self.network, checkpoint, () if same_head else self.network.body_names())
        if self.before and same_head:
            self.before.restore(within(checkpoint.arrays(), "before"))
            self._fitted_front = True
        if same_head or self.after or not self.network.has_linear_head_on_mean:
            return same_head
        heads = within(checkpoint.arrays(), "heads") if metadata.tasks else {}
        return take_head(self.network.head, self.info.classes, metadata, heads)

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
        from neurofm.training.callbacks import Patience
        from neurofm.training.data import EEGDataModule
        from neurofm.training.finetuning import FinetuneModule
        from neurofm.training.launch import resources
        from neurofm.training.loop import train_module

        run, held_out = self.run, origins.held_out
        parts = self.trainer.n_ranks * self.trainer.accumulate
        schedule = _sized(schedule, len(origins.training), parts)
        self.network.metadata = self.metadata.replace(
            model=self.config.replace(finetuning=schedule)
        )
        module = ((run and run.module_class) or FinetuneModule)(self.network)
        module.moments = self._moments
        y = (y - self.target[0]) / self.target[1] if self.info.regression else y
        trials = TrialDataset.from_signals(X, y, origins, self.info)
        data = EEGDataModule(
            trials.take(origins.training),
            trials.take(np.flatnonzero(held_out)) if held_out.any() else None,
            batch_size=schedule.batch_size,
            seed=self.info.seed,
            workers=resources(self.trainer).workers if run else self.trainer.workers or 0,
            val_samples=_MOST_VALIDATED,
            steps=schedule.steps,
        )
        stops = [Patience(schedule.patience)] if schedule.patience and held_out.any() else []
        weights = train_module(module, data, self.trainer, run, stops)
        # It may be spread over devices, wrapped, or have adapters.
        if run or self.trainer.activation_checkpointing or not schedule.plan.trains_body:
            trained, self.network = self.network, build_classifier(self.config, self.info)
            twins = dict(self.network.named_parameters())
            kept = ((twins.get(name), weight) for name, weight in trained.named_parameters())
        else:
            kept = ((weight, weight) for weight in self.network.parameters())
        moments = {} if run else module.moments
        self._moments = {
            new: moments[old] for new, old in kept if new is not None and old in moments
        }
        if weights:
            set_weights(self.network, weights)
            # The last step may have diverged, after its loss was read.
            if not np.isfinite(self._run(self.network, X[:2])).all():
                raise InputError(
                    f"{self.config.name}'s output is not finite. Try a lower learning rate."
                )

    def _with_saved_head(self, checkpoint: Checkpoint) -> dict[str, Array]:
        """The checkpoint's arrays, with the outputs of its head that this task's classes name."""
        arrays, saved = checkpoint.arrays(), checkpoint.metadata
        heads = [list(task.classes or ()) for task in saved.heads]
        if "codes" in arrays and saved.head and self.metadata.head:
            if saved.head.task.classes == self.metadata.head.task.classes:
                return arrays
        elif (number := saved.head_for(self.info.classes)) is not None:
            known = heads[number]
            rows = [known.index(name) for name in self.info.classes]
            if not saved.head:
                arrays = arrays | {
                    f"head.{k}": v for k, v in within(arrays, f"heads.{number}").items()
                }
            if self.after and rows != list(range(len(known))):
                raise InputError(
                    f"{checkpoint.source}'s classical head takes only {joined(known)}."
                )
            own = self.network.state_dict()
            head = [name for name in own if name not in self.network.body_names()]
            outputs = [n for n in head if own[n].shape[:1] == (len(rows),) and n in arrays]
            arrays = arrays | {n: arrays[n][rows] for n in outputs if len(arrays[n]) == len(known)}
            if unfit := [n for n in own if n not in arrays or arrays[n].shape != own[n].shape]:
                raise InputError(
                    f"{checkpoint.source}'s {unfit[0]} does not fit these trials. Give the task "
                    "the window that it was trained with."
                )
            return arrays
        has = "; ".join(joined(each) for each in heads) or "no head"
        raise InputError(
            f"zero-shot matches classes by name. The task has {joined(self.info.classes)}, and "
            f"{checkpoint.source} has {has}."
        )

    def _parts(self) -> Iterator[tuple[str, Pipeline]]:
        yield from [("before", self.before)] if self.before else []
        yield from [("after", self.after)] if self.after else []

    @torch.no_grad()
    def _run(self, function: Callable[[EEGBatch], Tensor], X: Signals) -> Array:
        """`function` of each trial, a batch of one cap at a time."""
        self.network.eval()
        size, caps = self.config.finetuning.batch_size, caps_of(X, self.info.montage).values()
        parts = [rows[at : at + size] for rows in caps for at in range(0, len(rows), size)]
        outputs = [function(self._batch(X[rows])).cpu().numpy() for rows in parts]
        if len({each.shape[1:] for each in outputs}) > 1:
            raise InputError(f"{self.config.name}'s features differ in size from cap to cap.")
        return np.concatenate(outputs, dtype=float)[np.argsort(np.concatenate(parts))]

    def _batch(self, X: Signals) -> EEGBatch:
        device = choose_device(self.trainer.device, or_cpu=True)
        if next(self.network.parameters()).device.type != device.type:
            self.network.to(device)
        if self.config.network.takes == "fixed":
            signal = torch.tensor(np.asarray(X), dtype=torch.float32, device=device)
            return EEGBatch.of(signal, sfreq=self.info.sfreq)
        trials = TrialDataset.from_signals(
            X, np.zeros(len(X), int), TrialOrigins.unknown(len(X)), self.info
        )
        return collate([trials[row]._replace(target=None) for row in range(len(X))]).to(device)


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
