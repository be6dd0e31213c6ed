"""A neural network as an estimator. Only fitting it imports Lightning and scikit-learn."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from neurofm.baselines.calibration import by_recording
from neurofm.baselines.pipeline import Pipeline, first_input, within
from neurofm.checkpoints.checkpoint import Checkpoint
from neurofm.checkpoints.loading import load_published, load_weights
from neurofm.config.trainer import TrainerConfig
from neurofm.data.batch import EEGBatch, collate
from neurofm.data.loaders import batch_loader, loader_workers, workers_with_room
from neurofm.data.order import key, permutation
from neurofm.data.trial_dataset import CutTrials
from neurofm.devices import choose_device
from neurofm.errors import InputError, joined
from neurofm.estimators.base import Decisions, Estimator, without_held_out
from neurofm.models.building import build_classifier
from neurofm.models.metadata import ModelMetadata
from neurofm.models.model import adaptation_batches
from neurofm.models.settings import Finetuning
from neurofm.models.state import device_of, get_weights, set_weights
from neurofm.models.transfer import saved_head
from neurofm.preprocessing.alignment import is_clean
from neurofm.preprocessing.input_spec import MontageKind, find_head
from neurofm.results.metrics import search_score
from neurofm.signal import Array
from neurofm.signal.geometry import chart_at_mean, inverse_root
from neurofm.signal.trial_info import Signals, TrialInfo, TrialOrigins, caps_of

if TYPE_CHECKING:
    from neurofm.training.run import Run

_MOST_MATRICES, _MOST_VALIDATED, _MOST_CALIBRATED = 4096, 2048, 50_000
_BATCHES_FOR_A_WORKER = 8  # fewer would not repay its start


class NeuralEstimator(Estimator):
    """A network, with any classical steps on either side of it.

    Attributes:
        model: The network, under one head.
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
            self.model = build_classifier(metadata, info)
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
            if self.run:
                knows_task = self.run.began_knowing_task(knows_task)
            self._lr_factor = schedule.known_task_lr_factor if knows_task else 1
            schedule = schedule.replace(lr=schedule.lr * self._lr_factor)
        elif source := self.config.published_weights:
            load_published(self.model, source)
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
        predictions = self._predictions(inputs[rows])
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
        from sklearn.model_selection import ParameterGrid

        schedule = self.config.finetuning
        lists, plain = schedule.search or {}, schedule.replace(search=None, patience=None)
        train, held = origins.training, np.flatnonzero(origins.held_out)
        for choice in ParameterGrid({name: list(values) for name, values in lists.items()}):
            config = self.config.replace(finetuning=plain.with_choice(choice))
            trial = NeuralEstimator(
                self.metadata.replace(model=config),
                self.info,
                self._checkpoint,
                trainer=self.trainer.alone(),  # each rank repeats the search
            )
            trial._fit(X[train], y[train], origins.take(train))
            self._tried.append((choice, search_score(y[held], trial._decide(X[held]).scores)))
        return schedule.with_choice(self.chosen)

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
            batches = adaptation_batches(np.arange(len(X)), X)
            self.model.adapt_batch_norm(self._batches(X, batches))

    def _decide(self, X: Signals) -> Decisions:
        if self.after:
            return self._at_the_end(self.after.scores(self.features(self.inputs(X))))
        return self._at_the_end(self._predictions(self.inputs(X)))

    def _predictions(self, inputs: Signals) -> Array:
        mean, spread = self.target
        return self._run(self.model.logits, inputs) * spread + mean

    def _embed(self, X: Signals) -> Array:
        return self._run(self.model.embed, self.inputs(X))

    def inputs(self, X: Signals) -> Signals:
        """What the network itself takes."""
        return self.whitener @ self.before.scores(X) @ self.whitener if self.before else X

    def features(self, inputs: Signals) -> Array:
        """What a classical head takes: embeddings, or the tokens as (trial, width, token)."""
        steps = self.config.finetuning.head_steps or {}
        if first_input(steps, ("vectors", "signals")) == "vectors":
            return self._run(self.model.embed, inputs)
        if (tokens := self._run(self.model.time_steps, inputs)).shape[1] < 2:
            raise InputError(f"{self.config.name} gives one token, which has no covariance.")
        return tokens.mT

    def _arrays(self) -> dict[str, Array]:
        arrays = get_weights(self.model)
        for name, part in self._parts().items():
            arrays |= {f"{name}.{key}": each for key, each in part.arrays().items()}
        if self.info.regression:
            arrays["target"] = self.target
        if self.before:
            arrays["whitener"] = self.whitener
        return arrays

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        set_weights(self.model, arrays)
        for name, part in self._parts().items():
            part.restore(within(arrays, name))
        self.target = arrays.get("target", self.target)
        self.whitener = arrays["whitener"] if self.before else self.whitener

    def _start_from(self, checkpoint: Checkpoint) -> bool:
        """Take its weights, and say whether those include a head for this task."""
        load_weights(self.model, checkpoint, self.model.body_names())
        saved, arrays = checkpoint.metadata, checkpoint.arrays()
        number = find_head(saved.heads, self.input.task)
        if number is None or self.after:
            return False
        known = saved.heads[number]
        same_channels = known.channels == self.input.channels or self.config.takes_positions
        if saved.is_fitted and not (same_channels and known.classes == self.input.classes):
            return False
        if (head := saved_head(self.model, saved, arrays, number)) is None:
            return False
        set_weights(self.model, head, head.keys() - {"threshold"})
        if self.before:
            self.before.restore(within(arrays, "before"))
            self._fitted_front = True
        return True

    def _training_inputs(self, X: Signals, origins: TrialOrigins) -> Signals:
        if self.before is None:
            return X
        covariances = self.before.scores(X)
        clean = is_clean(X)
        self.whitener = whitener(covariances[clean])
        sessions = origins.session if self.config.alignment.covariances else np.zeros(len(X), int)
        out = np.empty(covariances.shape, np.float32)
        for number in np.unique(sessions):
            rows = np.flatnonzero(sessions == number)
            own = self.whitener
            if len(rows) < len(X):
                own = whitener(covariances[rows[is_clean(X[rows])]])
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
        self.model.metadata = self.metadata.replace(model=self.config.replace(finetuning=schedule))
        module = ((run and run.module_class) or FinetuneModule)(self.model, lr=schedule.lr)
        module.moments = self._moments
        y = (y - self.target[0]) / self.target[1] if self.info.regression else y
        trials = CutTrials(X, y, origins, self.info)
        data = EEGDataModule(
            trials.take(origins.training),
            trials.take(np.flatnonzero(held_out)) if held_out.any() else None,
            batch_size=schedule.batch_size,
            seed=self.info.seed,
            workers=resources(self.trainer).workers,
            val_samples=_MOST_VALIDATED,
            steps=schedule.steps,
            nodes=self.trainer.nodes,
        )
        stops = [Patience(schedule.patience)] if schedule.patience and held_out.any() else []
        weights = train_module(module, data, self.trainer, run, stops)
        # It may be spread over devices, wrapped, or have adapters.
        if (
            run
            or self.trainer.activation_checkpointing
            or not schedule.training_strategy.trains_body
        ):
            trained, self.model = self.model, build_classifier(self.metadata, self.info)
            twins = dict(self.model.named_parameters())
            kept = ((twins.get(name), weight) for name, weight in trained.named_parameters())
        else:
            kept = ((weight, weight) for weight in self.model.parameters())
        moments = {} if run else module.moments
        self._moments = {
            new: moments[old] for new, old in kept if new is not None and old in moments
        }
        if weights:
            set_weights(self.model, weights)
            # The last step may have diverged, after its loss was read.
            if not np.isfinite(self._run(self.model.logits, X[:2])).all():
                raise InputError(
                    f"{self.config.name}'s output is not finite. Try a lower learning rate."
                )

    def _with_saved_head(self, checkpoint: Checkpoint) -> dict[str, Array]:
        """The checkpoint's arrays, with the outputs of its head that this task's classes name."""
        arrays, saved, classes = checkpoint.arrays(), checkpoint.metadata, self.input.classes
        if (number := find_head(saved.heads, self.input.task, asked_for=True)) is None:
            heads = (f"{joined(head.classes)} for {head.task.name}" for head in saved.heads)
            raise InputError(
                f"zero-shot matches classes by name. Task {self.input.task.name} has "
                f"{joined(classes)}, and {checkpoint.source} has {'; '.join(heads) or 'no head'}."
            )
        known = saved.heads[number].classes
        has_fixed_classes = self.after or "codes" in arrays or self.config.network.FITS_IN_ONE_PASS
        if has_fixed_classes and known != classes:
            raise InputError(
                f"{checkpoint.source}'s head takes only {joined(known)}, in that order."
            )
        if (head := saved_head(self.model, saved, arrays, number)) is None:
            raise InputError(
                f"{checkpoint.source}'s head does not fit these trials. Give the task the window "
                "that it was trained with."
            )
        return arrays | head

    def _parts(self) -> dict[str, Pipeline]:
        parts = {"before": self.before, "after": self.after}
        return {name: part for name, part in parts.items() if part}

    @torch.no_grad()
    def _run(self, function: Callable[[EEGBatch], Tensor], X: Signals) -> Array:
        """`function` of each trial, a batch of one cap at a time."""
        self.model.eval()
        size, caps = self.config.finetuning.batch_size, caps_of(X, self.info.montage).values()
        parts = [rows[at : at + size] for rows in caps for at in range(0, len(rows), size)]
        outputs = [function(batch).cpu().numpy() for batch in self._batches(X, parts)]
        if len({each.shape[1:] for each in outputs}) > 1:
            raise InputError(f"{self.config.name}'s features differ in size from cap to cap.")
        return np.concatenate(outputs, dtype=float)[np.argsort(np.concatenate(parts))]

    def _batches(self, X: Signals, parts: Sequence[Array]) -> Iterator[EEGBatch]:
        """A batch for each part's rows, on the device. If they are many, workers make them."""
        device = choose_device(self.trainer.device, or_cpu=True)
        if device_of(self.model).type != device.type:
            self.model.to(device)
        batches: Any = _Batches(X, parts, self.info, self.config.network.montage_kind)
        if most := len(parts) // _BATCHES_FOR_A_WORKER:
            from joblib import cpu_count

            cpus = cpu_count() // self.trainer.devices
            if workers := min(most, loader_workers(self.trainer, device, cpus)):
                workers = workers_with_room(workers, batches[0].signal.nbytes)
                batches = batch_loader(batches, workers, device)
        return (batch.to(device, non_blocking=device.type == "cuda") for batch in batches)


@dataclass(frozen=True)
class _Batches(Sequence[EEGBatch]):
    """Unlabelled trials, as a batch for each part's rows."""

    X: Signals
    parts: Sequence[Array]
    info: TrialInfo
    montage_kind: MontageKind

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, number: Any) -> Any:
        X = self.X[self.parts[number]]
        if self.montage_kind in ("fixed", "own"):
            signal = torch.tensor(np.asarray(X), dtype=torch.float32)
            return EEGBatch.of(signal, sfreq=self.info.sfreq)
        trials = CutTrials(X, np.zeros(len(X), int), TrialOrigins.unknown(len(X)), self.info)
        return collate([trials[row]._replace(target=None) for row in range(len(X))])


def whitener(covariances: Array) -> Array:
    """It takes their Riemannian mean to the identity."""
    some = covariances[:: 1 + len(covariances) // _MOST_MATRICES]
    return inverse_root(chart_at_mean(some).point)


def _sized(schedule: Finetuning, n_trials: int, parts: int) -> Finetuning:
    """No batch is larger than the data, and epochs become steps."""
    size = min(schedule.batch_size, parts * math.ceil(n_trials / parts))
    if not schedule.epochs:
        return schedule.replace(batch_size=size)
    steps = min(schedule.steps, math.ceil(schedule.epochs * n_trials / size))
    return schedule.replace(batch_size=size, steps=steps, val_every=math.ceil(n_trials / size))
