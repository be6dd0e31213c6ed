"""The Lightning module that fine-tunes a classifier, by a strategy's stages."""

import inspect
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_auroc

from neurofm.checkpoints.backbones import Backbone, classifier_metadata, from_python, take_head
from neurofm.checkpoints.config import Finetuning
from neurofm.checkpoints.metadata import ModelMetadata, SeenData, TaskMetadata
from neurofm.checkpoints.networks import build_classifier, fit_out
from neurofm.checkpoints.spec import load_model
from neurofm.config.strategies import Stage
from neurofm.data.batch import EEGBatch, collate
from neurofm.data.cutting import estimated_channels
from neurofm.data.order import key
from neurofm.data.transforms import BatchFacts
from neurofm.data.trial_dataset import TrialDataset
from neurofm.errors import InputError
from neurofm.models.custom import own_settings
from neurofm.models.network import Network, WrappedClassifier, blocks, example_batch, release
from neurofm.objectives.supervised import Classification
from neurofm.results.metrics import pearson_r
from neurofm.signal import Array
from neurofm.signal.trial_info import TrialInfo, caps_of
from neurofm.training.modules import TrainingModule, check_same_outputs, rate_factor, recipe_for

log = logging.getLogger(__name__)


class FinetuneModule(TrainingModule):
    """A classifier in training. It logs `train_loss`, `val_loss`, and their accuracies.

    The backbone's own weights train, in place. If it was pretrained with a head for the data's
    classes, the new head starts from that one.

    Args:
        backbone: From `load_backbone` or `create_model`, or your own module that gives tokens.
        n_outputs: The number of classes. By default, a classifier's own, or the data's.
        strategy: One that trains by steps, such as `encoder`, `probe`, `probe-tune` or `lora`.
        n_times: The samples in a trial. With it, the network gets its own head, as in `finetune`,
            and without it a linear one on the mean token.
        settings: Keys of `finetuning`, such as `lr`, `pooling` and `transforms`. A transform may
            also be a function from an `EEGBatch` to another.

    Example:
        >>> backbone = neurofm.load_backbone("runs/pre")
        >>> trials = neurofm.TrialDataset("shards/study", "left-right", recipe=backbone.recipe)
        >>> module = neurofm.FinetuneModule(backbone, n_outputs=2, strategy="probe", lr=1e-3)
        >>> lightning.Trainer(max_steps=2).fit(module, neurofm.EEGDataModule(trials))
        >>> folder = module.save("runs/probed")
    """

    objective: Classification
    schedule: Finetuning

    def __init__(
        self,
        backbone: nn.Module,
        n_outputs: int | None = None,
        strategy: str | None = None,
        *,
        n_times: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        release(backbone)
        known = getattr(backbone, "metadata", None)
        self._start = known or ModelMetadata(
            model=load_model(from_python(type(backbone), {})).config
        )
        config = self._start.model.as_network()
        if known is None:
            config = config.replace(network=config.network.build(own_settings(backbone), "network"))
        if isinstance(backbone, Backbone) and not config.schedule:
            strategy = strategy or "encoder"
        given = settings | ({"strategy": strategy} if strategy else {})
        self.schedule = self._take_settings(config.finetuning, given)
        if not self.schedule.plan.stages:
            raise InputError(f"{self.schedule.strategy} takes no steps. Use neurofm.finetune.")
        self.config, self.seed = config.replace(finetuning=self.schedule), 0
        self._given = backbone, n_outputs, n_times  # in a tuple, so that it is no submodule
        self._saved_heads = backbone.saved_heads if isinstance(backbone, Backbone) else {}
        factor = 1 if "lr" in settings else self.schedule.known_task_lr_factor
        self._known_task_lr = self.schedule.lr * factor
        if isinstance(backbone, Network) and backbone.info:
            self._adopt(backbone, backbone.info, new_head=config.finetuning != self.schedule)
        elif known and n_outputs and (known.channels or config.network.takes != "fixed"):
            self._build(None)

    @property
    def network(self) -> Network:
        """The classifier."""
        return self.objective.network

    def forward(self, batch: EEGBatch | Tensor) -> Tensor:  # type: ignore[override]
        """The logits."""
        return self.network(batch)

    def setup(self, stage: str) -> None:
        """Build what depends on the training trials."""
        if stage != "fit":
            return
        trials = [each for each in self.datasets("train") if isinstance(each, TrialDataset)]
        if not hasattr(self, "objective"):
            if not trials:
                raise InputError("To build a head for your own module, give it a TrialDataset.")
            self._build(trials[0].info)
        if trials:
            self._fit_to(trials)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if (frozen := self._stage(self.global_step)[0].trains == "head") != self.network.frozen:
            self.network.frozen = frozen
            self.train()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """To train the head alone, drop the rest's gradients. DDP cannot freeze weights midway."""
        if self.network.frozen and self.schedule.plan.trains_body:
            body = self._rate_factors()
            for name, weight in self.objective.named_parameters():
                if name in body:
                    weight.grad = None

    def validation_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        assert batch.target is not None
        self._observed.append((self.network(batch).float().cpu(), batch.target.cpu()))

    def test_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_start(self) -> None:
        self._observed = []

    def on_test_epoch_end(self) -> None:
        self.log_dict({name.replace("val_", "test_"): x for name, x in self._measure().items()})

    def predict_step(self, batch: EEGBatch, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Each class's probability, or a regression's prediction."""
        output = self.network(batch)
        return output.softmax(1) if output.shape[1] > 1 else output

    def seconds_per_sample(self, batch: Any) -> Tensor:
        if (info := self.network.info) and self.config.network.front_end(info):  # of covariances
            return batch.signal.new_full((), info.n_times / info.sfreq)
        return super().seconds_per_sample(batch)

    def rate_at(self, step: int) -> float:
        stage, first, n_steps = self._stage(step)
        whole = n_steps == self.schedule.steps
        schedule = self.schedule if whole else self.schedule.replace(steps=n_steps)
        return stage.rate * rate_factor(schedule, step - first)

    def weight_names(self) -> dict[str, str]:
        return {"objective.network.": ""}

    def _stage(self, step: int) -> tuple[Stage, int, int]:
        """The stage that a step is in, with its first step and its length."""
        *earlier, last = self.schedule.plan.stages
        first = 0
        for stage in earlier:
            if step < first + (n_steps := round(stage.share * self.schedule.steps)):
                return stage, first, n_steps
            first += n_steps
        return last, first, self.schedule.steps - first

    def _build(self, data: TrialInfo | None) -> None:
        """Put a head on the backbone. `data` describes the trials, if they are at hand."""
        (given, n_outputs, n_times), config = self._given, self.config
        module = given.module if isinstance(given, Backbone) else given
        if not (n_times or self.schedule.pooling or self.schedule.layout.with_gpt):
            keeps_head = isinstance(module, WrappedClassifier) or config.network.PREFIX
            self.schedule = self.schedule if keeps_head else self.schedule.replace(pooling="mean")
        if self.schedule.pooling == "flatten" and not (n_times or data):
            return  # its size follows from the trials
        self.config = config = config.replace(finetuning=self.schedule)
        if data is None:
            trained = self._start.head and self._start.head.n_times
            usual = trained or config.network.window_lengths(self._start.sfreq)[1]
            shape = self._start.channels, n_times or usual, n_outputs or 0
            data = classifier_metadata(config, *shape).trial_info()
        with torch.random.fork_rng([]):
            if config.network.PREFIX and not isinstance(module, Network):
                takes_outputs = "n_outputs" in inspect.signature(type(module)).parameters
                wrap = partial(WrappedClassifier, call=config.network.encode)
                network = (wrap if takes_outputs else config.network.with_head)(module, data)
                network = fit_out(network, config, data)
            else:
                network = _sharing_weights(build_classifier(config, data), module)
        self._adopt(network, data, new_head=False)

    def _adopt(self, network: Network, info: TrialInfo, *, new_head: bool) -> None:
        schedule, plan = self.schedule, self.schedule.plan
        if self._given[1] not in (None, len(info.classes)):
            raise InputError(f"n_outputs is {self._given[1]}, for {len(info.classes)} classes.")
        if new_head:
            fit_out(network, self.config, info)
        network.frozen = False
        if not plan.trains_body:
            network.freeze()
        if any(stage.trains == "adapters" for stage in plan.stages):
            add_adapters(network, info, schedule.lora_rank)
        extras = {
            "subject_weight": schedule.subject_weight,
            "label_smoothing": schedule.label_smoothing,
        }
        self.objective = Classification(network, len(info.classes), mixup=schedule.mixup, **extras)
        self._facts = BatchFacts(self.config.takes_positions, [info.classes])
        self.train()

    def _fit_to(self, trials: Sequence[TrialDataset]) -> None:
        """Allow for how common each class is, and add the head that names subjects."""
        objective, first = self.objective, trials[0]
        everything = [*trials, *(d for d in self.datasets("val") if isinstance(d, TrialDataset))]
        if {each.classes for each in everything} != {first.classes}:
            raise InputError("The data sets must have the same classes, in the same order.")
        if len(first.classes) != len(objective.class_weights):
            raise InputError(
                f"n_outputs is {len(objective.class_weights)}, and the task has "
                f"{len(first.classes)} classes."
            )
        if not self.run_config:
            caps = {cap for each in everything for cap in caps_of(each.signals, each.info.montage)}
            recipe_for(self.config, first, caps)
            for other in (
                each.recipe.replace(channels=first.recipe.channels) for each in everything
            ):
                if difference := first.recipe.difference(other):
                    raise InputError(f"The data sets' recipes differ. The first has {difference}.")
        if self.schedule.subject_weight and len({id(each.origins) for each in trials}) > 1:
            raise InputError("subject_weight needs all the subjects in one TrialDataset.")
        self._facts = self._facts._replace(classes=[first.classes])
        if self._saved_heads and self.network.has_linear_head_on_mean:
            if take_head(self.network.head, first.classes, self._start, self._saved_heads):
                self.schedule = self.schedule.replace(lr=self._known_task_lr)
            self._saved_heads = {}  # a second fit goes on from the first
        if not first.info.regression:
            targets = np.concatenate([each.targets for each in trials])
            counts = np.maximum(np.bincount(targets, minlength=len(first.classes)), 1)
            if self.schedule.class_weights:
                objective.class_weights.copy_(torch.tensor(counts.mean() / counts))
            elif self.config.equal_priors:
                objective.log_priors.copy_(torch.tensor(np.log(counts / counts.mean())))
        n_subjects = max(int(each.origins.subject.max()) + 1 for each in trials)
        if self.schedule.subject_weight and n_subjects > 1 and objective.subject_head is None:
            example = collate([first[0], first[0]]).to(next(self.network.parameters()).device)
            with torch.no_grad(), torch.random.fork_rng([]):
                width = self.network.eval().embed(example).shape[1]
                torch.default_generator.manual_seed(key(first.info.seed, "subject head"))
                objective.subject_head = nn.Linear(width, n_subjects)

    def _rate_factors(self) -> dict[str, float]:
        """Layer-wise decay counts the blocks between a weight and the head."""
        body, layers = set(self.network.body_names()), blocks(self.network)
        block_of = {weight: n for n, each in enumerate(layers, 1) for weight in each.parameters()}
        factors, depth = {}, 0
        for name, weight in self.network.named_parameters():
            if name in body:
                depth = block_of.get(weight, depth)
                decay = self.schedule.layer_decay ** (len(layers) + 1 - depth)
                factors[f"network.{name}"] = self.schedule.backbone_lr_factor * decay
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

    def _learn_of(self, train: Sequence[Any], val: Sequence[Any]) -> None:
        seen = self._seen((self.metadata or self._start).seen, [*train, *val])
        data = next((each for each in train if getattr(each, "trials", None)), None)
        if data is None:
            return
        info, trained = data.info, self._start.model.recipe
        recipe = recipe_for(self.config, data, caps_of(data.signals, info.montage))
        alike = recipe.replace(channels=trained.channels, fill=trained.fill, sfreq=trained.sfreq)
        if self.config.bands == "within":
            alike = alike.replace(band=trained.band)
            if not (task := data.trials.task).band and recipe.band == trained.band:
                log.warning(
                    "The commands would give %s only %g to %g Hz of these trials. For that, give "
                    "the task this `band`.",
                    self.config.name,
                    *task.pass_band,
                )
        if self._start.seen != SeenData() and (difference := trained.difference(alike)):
            log.warning("The backbone was trained with %s, as in the data set.", difference)
        own = {
            "recipe": recipe,
            "bands": None,
            "alignment": data.alignment,
            "finetuning": self.schedule,
        }
        self.metadata = ModelMetadata(
            model=self.config.replace(**own),
            channels=info.channels,
            positions=info.positions,
            estimated=estimated_channels(recipe, data.trials.infos),
            sfreq=info.sfreq,
            head=TaskMetadata(task=data.trials.task, n_times=info.n_times),
            seen=seen,
        )

    def _check_rebuilds(self, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
        info, config = metadata.trial_info(), metadata.model.as_network()
        if not self.run_config:
            check_same_outputs(
                self.network, build_classifier(config, info), arrays, example_batch(info)
            )


def add_adapters(network: Network, info: TrialInfo, rank: int) -> None:
    """Give each dense layer, convolution and attention that the body runs a LoRA adapter."""
    from peft import LoraConfig, inject_adapter_in_model

    body, ran = set(network.body_names()), dict[str, nn.Module]()
    kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.MultiheadAttention
    with ExitStack() as hooks, torch.no_grad():
        for name, layer in network.eval().named_modules():
            own = f"{name}.weight" in body or f"{name}.in_proj_weight" in body
            if own and isinstance(layer, kinds) and getattr(layer, "groups", 1) == 1:
                hooks.enter_context(
                    layer.register_forward_hook(lambda m, *_, n=name: ran.update({n: m}))
                )
        with suppress(RuntimeError):  # as for an SPD network, which takes no signals
            network(example_batch(info).to(next(network.parameters()).device))
    if not ran:
        raise InputError("lora needs dense layers or convolutions. Use the strategy encoder.")
    trainable = [weight for weight in network.parameters() if weight.requires_grad]
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(key(info.seed, "adapters"))
        # With alpha equal to the rank, an adapter adds its two matrices' plain product.
        targets = "|".join(map(re.escape, ran))
        inject_adapter_in_model(
            LoraConfig(r=rank, lora_alpha=rank, target_modules=targets), network
        )
    for weight in trainable:
        weight.requires_grad_(True)
    for layer in network.modules():
        if isinstance(layer, nn.TransformerEncoderLayer):  # its fast path would skip the adapters
            layer.activation_relu_or_gelu = 0


def _sharing_weights(classifier: Network, backbone: nn.Module) -> Network:
    """The classifier, with the backbone's very tensors in place of those of its own body."""
    theirs, ours = (each.state_dict(keep_vars=True) for each in (backbone, classifier))
    for name in classifier.body_names():
        if name not in theirs or theirs[name].shape != ours[name].shape:
            raise InputError(f"The backbone does not fit this strategy: it has no such {name}.")
        owner, _, leaf = name.rpartition(".")
        setattr(
            classifier.get_submodule(owner),
            leaf,
            theirs[name].requires_grad_(ours[name].requires_grad),
        )
    return classifier
