"""The Lightning module that fine-tunes a classifier, by a strategy's stages."""

import copy
import logging
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_auroc

from neurofm import migrate
from neurofm.checkpoints.loading import as_model, load_model
from neurofm.config.strategies import Stage
from neurofm.data.batch import EEGBatch, collate
from neurofm.data.order import key
from neurofm.data.transforms import BatchFacts
from neurofm.data.trial_dataset import CutTrials, TrialDataset
from neurofm.errors import InputError, joined
from neurofm.models.building import build_classifier, example_batch, input_with_no_task
from neurofm.models.metadata import ModelMetadata, SeenData
from neurofm.models.model import Model
from neurofm.models.settings import Finetuning
from neurofm.models.state import blocks, device_of, freeze, record_seen, stop_watching, unfreeze
from neurofm.models.transfer import classifier_from, share_head
from neurofm.objectives.supervised import Classification
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.results.metrics import pearson_r
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialInfo
from neurofm.training.adapters import add_adapters, keep_saved_adapters
from neurofm.training.dataset_checks import check_as_trained, suited_recipe, whole
from neurofm.training.modules import TrainingModule, check_same_outputs, rate_factor, unknown_input

log = logging.getLogger(__name__)

_SUBJECT_HEAD = "objective.subject_head.weight"
_DECIDE_THE_LAYERS = {"strategy", "pooling", "lora_rank"}


class FinetuneModule(TrainingModule):
    """A classifier in training. It logs `train_loss`, `val_loss`, and their accuracies.

    The model's own weights train, in place. If it has a head for the data's task, that head is the
    one that trains, and that `test` and `predict` use. Otherwise `module.model` has a new one.

    Args:
        backbone: From `load_model`, `load_backbone` or `create_model`, or your own module that
            gives tokens.
        n_outputs: The number of classes. By default, the head's own, or the data's.
        strategy: One that trains by steps, such as `encoder`, `probe`, `probe-tune` or `lora`.
        task: The model's head to use with a data set of your own. A `TrialDataset` names its task.
        n_times: The samples in a trial. With it, a pretrained network gets its own head, as in
            `finetune`, and without it a linear one on the mean token.
        settings: Keys of `finetuning`, such as `lr`, `pooling` and `transforms`. A transform may
            also be a function from an `EEGBatch` to another.

    Example:
        >>> model = neurofm.load_model("runs/pre")
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", model=model)
        >>> module = neurofm.FinetuneModule(model, strategy="probe", lr=1e-3)
        >>> lightning.Trainer(max_steps=2).fit(module, neurofm.EEGDataModule(trials))
        >>> folder = module.save("runs/probed")
    """

    objective: Classification
    schedule: Finetuning
    _start: Model

    def __init__(
        self,
        backbone: nn.Module,
        n_outputs: int | None = None,
        strategy: str | None = None,
        *,
        task: str | None = None,
        n_times: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.training = backbone.training  # to wrap a model must not change its answers
        unfreeze(start := as_model(backbone))
        vars(self)["_start"] = start  # not as a submodule: only the classifier's weights are ours
        config, network = start.config, start.config.network
        if network.FITS_IN_ONE_PASS:
            raise InputError(f"{config.name} is fitted in one pass. Use neurofm.finetune.")
        self._given = {*settings, *(["strategy"] if strategy else [])}
        strategy = strategy or (config.finetuning.strategy if config.schedule else "encoder")
        self.schedule = self._take_settings(config.finetuning, settings | {"strategy": strategy})
        if not self.schedule.training_strategy.stages:
            raise InputError(f"{strategy} takes no steps. Use neurofm.finetune.")
        has_own_head = n_times or start.info or self.schedule.head_strategy.with_gpt
        if not (has_own_head or network.reads_mean_token or network.gives_logits):
            self.schedule = self.schedule.replace(pooling=self.schedule.pooling or "mean")
        self._n_outputs, self._n_times, self._named_task = n_outputs, n_times, task
        self._knows_task, self._lr_factor = False, 1.0
        self._is_training_head = False  # from then on, no data set chooses another
        self.register_load_state_dict_pre_hook(FinetuneModule._make_room_for)
        if spec := self._likely_input():
            self._build(spec)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **settings: Any) -> Self:
        """A module from a trainer's `.ckpt` file, which by default gives the backbone too."""
        if "backbone" not in settings:
            settings["backbone"] = load_model(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *args, **settings)

    @property
    def model(self) -> Model:
        """The classifier."""
        if not hasattr(self, "objective"):
            raise InputError("To build a head for your own module, give it a TrialDataset.")
        return self.objective.model

    def forward(self, batch: EEGBatch | Tensor) -> Tensor:  # type: ignore[override]
        """The logits."""
        return self.model(batch)

    def setup(self, stage: str) -> None:
        """Take the head for the data's task, and build what depends on the training trials."""
        if stage == "fit":
            stop_watching(self._start)
        self._loaders, self._adapted = self.datasets_by_loader(stage), dict[Any, Model]()
        datasets = self.datasets(stage)
        if trials := [each for each in datasets if isinstance(each, TrialDataset)]:
            self._take_task(trials, trains=stage == "fit")
        elif stage == "fit" and not (
            self._is_training_head or self._named_task or self._start.info
        ):
            # Nothing says that a foreign data set has the task of a pretrained head.
            self._build(self._unnamed_input(len(self._info.classes)))
        if stage == "fit":
            self._start_training_head()
            self.train()
            self._allow_for([each for each in datasets if isinstance(each, CutTrials)])

    def configure_optimizers(self) -> Any:
        self._start_training_head()
        self.train()
        return super().configure_optimizers()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate.upgrade_training_state(checkpoint, self._start.config.network.type)
        super().on_load_checkpoint(checkpoint)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if (frozen := self._stage(self.global_step)[0].trains == "head") != self.model.frozen:
            self.model.frozen = frozen
            self.train()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """To train the head alone, drop the rest's gradients. DDP cannot freeze weights midway."""
        if self.model.frozen and self.schedule.training_strategy.trains_body:
            body = self._rate_factors()
            for name, weight in self.objective.named_parameters():
                if name in body:
                    weight.grad = None

    def validation_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._observe(batch, self.model.logits(batch))

    def test_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._observe(batch, self._by_session(Model.logits, batch, dataloader_idx))

    def on_test_start(self) -> None:
        is_new = not (self._is_training_head or self._knows_task or self.model is self._start)
        if is_new:
            log.warning(
                "The model has no head for this task, so it answers at random. Fit it first."
            )

    on_predict_start = on_test_start

    def on_test_epoch_start(self) -> None:
        self._observed = []

    def on_test_epoch_end(self) -> None:
        self.log_dict({name.replace("val_", "test_"): x for name, x in self._measure().items()})

    def predict_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Each class's probability, or a regression's prediction."""
        output = self._by_session(Model.__call__, batch, dataloader_idx)
        return output.softmax(1) if output.shape[1] > 1 else output

    def seconds_per_sample(self, batch: Any) -> Tensor:
        if (info := self._info) and self.model.config.network.front_end(info):  # of covariances
            return batch.signal.new_full((), info.n_times / info.sfreq)
        return super().seconds_per_sample(batch)

    def rate_at(self, step: int) -> float:
        stage, first, n_steps = self._stage(step)
        is_all = n_steps == self.schedule.steps
        schedule = self.schedule if is_all else self.schedule.replace(steps=n_steps)
        return self._lr_factor * stage.rate * rate_factor(schedule, step - first)

    def describe(self) -> ModelMetadata:
        if not hasattr(self, "objective") or not self.model.tasks[0]:
            raise unknown_input()
        metadata = self.model.metadata
        return metadata.replace(model=metadata.model.replace(finetuning=self.schedule))

    def other_arrays(self) -> dict[str, Array]:
        return self.model.side_arrays

    def weight_names(self) -> dict[str, str]:
        return {"objective.model.": ""}

    @property
    def _info(self) -> TrialInfo:
        assert self.model.info is not None
        return self.model.info

    def _stage(self, step: int) -> tuple[Stage, int, int]:
        """The stage that a step is in, with its first step and its length."""
        *earlier, last = self.schedule.training_strategy.stages
        first = 0
        for stage in earlier:
            if step < first + (n_steps := round(stage.share * self.schedule.steps)):
                return stage, first, n_steps
            first += n_steps
        return last, first, self.schedule.steps - first

    def _likely_input(self) -> InputSpec | None:
        """The input to build a head for before any data is at hand, if that can be told."""
        start = self._start
        if self._named_task or start.info:
            return start.metadata.heads[start.metadata.head_number(self._named_task)]
        for head in start.metadata.heads:
            if self._n_outputs in (None, len(head.classes)):
                return head
        config = start.config
        knows_cap = config.recipe.channels or config.montage_kind != "fixed"
        knows_length = self._n_times or self.schedule.pooling != "flatten"
        if self._n_outputs and config.recipe.sfreq and knows_cap and knows_length:
            return self._unnamed_input(self._n_outputs)
        return None

    def _unnamed_input(self, n_outputs: int) -> InputSpec:
        config = self._start.config
        _, shortest = config.network.window_lengths(config.recipe.sfreq or 0)
        n_times = self._n_times or (self._start.info.n_times if self._start.info else shortest)
        return input_with_no_task(config, n_times, n_outputs)

    def _build(self, spec: InputSpec) -> None:
        if self._n_outputs not in (None, len(spec.classes)) and not self._named_task:
            spec = self._unnamed_input(self._n_outputs or 0)
        model, self._knows_task = classifier_from(self._start, self.schedule, spec)
        assert model.info is not None
        schedule, classes = self.schedule, model.info.classes
        self.objective = Classification(
            model,
            len(classes),
            mixup=schedule.mixup,
            subject_weight=schedule.subject_weight,
            label_smoothing=schedule.label_smoothing,
        ).to(device_of(self._start))
        self._facts = BatchFacts(model.config.takes_positions, [classes])
        self.train(self.training)

    def _take_task(self, trials: Sequence[TrialDataset], *, trains: bool) -> None:
        """Check that the trials suit the model, and give it the head for their task."""
        first = trials[0]
        for other in trials:
            if difference := first.input.difference(other.input):
                raise InputError(f"The data sets differ. The first has {difference}.")
            check_as_trained(self.model if self._is_training_head else self._start, other)
        spec = first.input.replace(recipe=suited_recipe(self._start, first))
        n_outputs = len(self._info.classes) if self._is_training_head else self._n_outputs
        if n_outputs not in (None, len(spec.classes)):
            raise InputError(
                f"n_outputs is {n_outputs}, and the task has {len(spec.classes)} classes."
            )
        if not self._is_training_head:
            self._build(spec)
        elif self.model.tasks[0] and (own := self.model.metadata.input.classes) != spec.classes:
            raise InputError(
                f"Its head has learned {joined(own)}, and the data set has {joined(spec.classes)}. "
                "For another task, make another FinetuneModule."
            )
        if trains:
            self.model.metadata = self.model.metadata.with_input(spec)
            self.model.info = spec.trial_info()
            self._facts = self._facts._replace(classes=[spec.classes])

    def _resume_as(self, metadata: ModelMetadata, arrays: Mapping[str, Tensor]) -> None:
        if not self._is_training_head:
            saved = metadata.model.as_network().finetuning
            self.schedule = self.schedule.replace(
                **{key: getattr(saved, key) for key in _DECIDE_THE_LAYERS - self._given}
            )
            self._build(metadata.input)
            self.model.metadata = self.model.metadata.with_input(metadata.input)
            self.model.side_arrays = {n: arrays[n].numpy() for n in arrays.keys() & {"target"}}

    def _make_room_for(self, state: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
        """Build the layers that a trained module has, before its weights are loaded."""
        self._start_training_head()
        keep_saved_adapters(self, state, prefix)
        if prefix + _SUBJECT_HEAD in state and self.objective.subject_head is None:
            n_subjects, width = state[prefix + _SUBJECT_HEAD].shape
            self.objective.subject_head = nn.Linear(width, n_subjects)

    def _start_training_head(self) -> None:
        """Settle on the head, and freeze or adapt what the strategy says. It acts only once."""
        if self._is_training_head:
            return
        model, schedule, strategy = self.model, self.schedule, self.schedule.training_strategy
        self._is_training_head = True
        # A threshold would not suit the new weights, nor an alignment the new data.
        model.side_arrays = {n: each for n, each in model.side_arrays.items() if n == "target"}
        if self._knows_task:
            share_head(self._start, model)
            self._lr_factor = 1 if "lr" in self._given else schedule.known_task_lr_factor
        model.frozen = not strategy.trains_body
        if model.frozen:
            freeze(self._start.backbone)
            freeze(model.backbone)
            unfreeze(model.head)
        if any(stage.trains == "adapters" for stage in strategy.stages):
            add_adapters(model, self._info, schedule.lora_rank)
        self.train(self.training)

    def _allow_for(self, trials: Sequence[CutTrials]) -> None:
        """Allow for how common each class is, and add the head that names subjects."""
        if not trials:
            return
        objective, first = self.objective, trials[0]
        if self.schedule.subject_weight and len({id(each.origins) for each in trials}) > 1:
            raise InputError("subject_weight needs all the subjects in one TrialDataset.")
        if not first.info.regression:
            targets = np.concatenate([each.targets for each in trials])
            counts = np.maximum(np.bincount(targets, minlength=len(first.classes)), 1)
            if self.schedule.class_weights:
                objective.class_weights.copy_(torch.tensor(counts.mean() / counts))
            elif self.model.config.equal_priors:
                objective.log_priors.copy_(torch.tensor(np.log(counts / counts.mean())))
        n_subjects = max(int(each.origins.subject.max()) + 1 for each in trials)
        has_room = getattr(objective.subject_head, "out_features", 0) >= n_subjects
        if self.schedule.subject_weight and n_subjects > 1 and not has_room:
            example = collate([first[0], first[0]]).to(device_of(self.model))
            with torch.no_grad(), torch.random.fork_rng([]):
                width = self.model.eval().embed(example).shape[1]
                torch.default_generator.manual_seed(key(first.info.seed, "subject head"))
                objective.subject_head = nn.Linear(width, n_subjects)

    def _rate_factors(self) -> dict[str, float]:
        """Layer-wise decay counts the blocks between a weight and the head."""
        body, layers = set(self.model.body_names()), blocks(self.model)
        block_of = {weight: n for n, each in enumerate(layers, 1) for weight in each.parameters()}
        factors, depth = {}, 0
        for name, weight in self.model.named_parameters():
            if name in body:
                depth = block_of.get(weight, depth)
                decay = self.schedule.layer_decay ** (len(layers) + 1 - depth)
                factors[f"model.{name}"] = self.schedule.backbone_lr_factor * decay
        return factors

    def _measure(self) -> dict[str, float]:
        logits, labels = (torch.cat(each) for each in zip(*self._observed, strict=True))
        if logits.shape[1] == 1:
            error = functional.mse_loss(logits[:, 0], labels.float())
            return {
                "val_loss": float(error),
                "val_pearson_r": pearson_r(labels.numpy(), logits.numpy()),
            }
        adjusted = logits + self.objective.log_priors.cpu()
        loss = functional.cross_entropy(adjusted, labels, self.objective.class_weights.cpu())
        n_classes = logits.shape[1]
        scores = {
            "val_loss": loss,
            "val_accuracy": multiclass_accuracy(logits, labels, n_classes, "micro"),
            "val_balanced_accuracy": multiclass_accuracy(logits, labels, n_classes, "macro"),
        }
        if not self.trainer.sanity_checking:  # its few trials may lack a class
            scores["val_roc_auc"] = multiclass_auroc(logits.softmax(1), labels, n_classes)
        return {name: float(value) for name, value in scores.items()}

    def _observe(self, batch: EEGBatch, logits: Tensor) -> None:
        assert batch.target is not None
        self._observed.append((logits.float().cpu(), self.model.scaled_target(batch.target).cpu()))

    def _by_session(self, function: Any, batch: EEGBatch, loader: int) -> Tensor:
        """`function` of the model and a batch. Batch norm adapts to each session, if set to."""
        datasets = self._loaders[loader]
        are_ours = any(isinstance(whole(each), TrialDataset) for each in datasets)
        if not (self.model.alignment.batch_norm and are_ours) or batch.session is None:
            return function(self.model, batch)
        if len(datasets) > 1 or not isinstance(trials := datasets[0], TrialDataset):
            raise InputError(
                "The model adapts to each session, and joined data sets number theirs alike. Give "
                "each a loader of its own, or put all the subjects in one TrialDataset."
            )
        outputs = batch.signal.new_empty((len(batch), len(self._info.classes)))
        for session in batch.session.unique().tolist():
            if (loader, session) not in self._adapted:
                own = trials.take(np.flatnonzero(trials.sessions == session))
                self._adapted[loader, session] = copy.deepcopy(self.model).adapt(own)
            rows = batch.session == session
            outputs[rows] = function(self._adapted[loader, session], batch[rows]).float()
        return outputs

    def _record(self, seen: SeenData) -> None:
        super()._record(seen)
        record_seen(self._start, seen)  # it may share its weights, and not its layers

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        rebuilt = build_classifier(metadata)
        rebuilt.side_arrays = self.model.side_arrays
        check_same_outputs(self.model, rebuilt, arrays, example_batch(self._info))
