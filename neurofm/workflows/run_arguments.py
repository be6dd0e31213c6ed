"""The arguments that `pretrain` and `finetune` share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Settings, Spec
from neurofm.config.trainer import TrainerConfig, load_trainer_config
from neurofm.workflows.arguments import Folders, Names, Overrides, locations

if TYPE_CHECKING:
    from neurofm.data.store.reader import Store
    from neurofm.training.run import Run

_DECIDE_THE_RESULT = {"seed", "val_subjects", "leave_out", "keep_faults"}
_RERUN_IT = _DECIDE_THE_RESULT | {"subjects", "split", "wandb", "wandb_model"}


class RunArguments(Settings):
    """Which recordings a run takes, on what machines, and what it keeps.

    Attributes:
        seed: Decides the new weights, the order of the samples and the dropout.
        subjects: Only these subjects.
        split: Only this split. By default, all but eval and test.
        leave_out: Paths of recordings not to read, such as damaged ones. --resume may add some.
        keep_faults: Train on bad channels, faulty stretches and spoilt trials too.
        val_subjects: Hold these out to validate on, and with --finetuning.patience to stop early.
            Pretraining holds out its `val_share` by default.
        device: cpu, cuda, cuda:NUMBER or mps. By default, CUDA if the machine has a GPU.
        devices: GPUs, or with none CPU processes, on each node. By default, 1.
        nodes: Machines. By default, 1.
        workers: Processes that load data, for each device. By default, up to 8 for a GPU.
        checkpoint_every: Steps between saves of the resume state. By default, 1000.
        keep_every: Also keep the model every so many steps, as kept/step-N.
        keep_best: Also keep the best model by this measure, such as val_loss, as kept/best.
        trainer: A YAML file of how to use the machines. Its keys are also flags, such as
            --trainer.precision, .accumulate, .parallel, .compile and .activation_checkpointing.
        cache: Where to keep copies of shards. By default $NEUROFM_CACHE, or else ~/.cache/neurofm.
        wandb: Track the run in this Weights & Biases [ENTITY/]PROJECT; offline, if need be.
        wandb_model: Also give W&B the model, as an artifact.
        trust_code: Follow import paths in a checkpoint or a run's config.yaml.
        resume: Go on from the run's last resume state, if it has one. It then needs only --out, and
            takes more --steps or a lower learning rate.
        overwrite: Replace the run in the folder.
        callbacks: In Python, Lightning callbacks or loggers to add.
        module: In Python, a subclass of the Lightning module to train with.
        overrides: Changes to the model's keys, such as `{"finetuning.lr": 3e-4}`.
    """

    seed: NonNegativeInt = 0
    subjects: Names | None = None
    split: str | None = None
    leave_out: Folders = ()
    keep_faults: bool = False
    val_subjects: Names | None = None
    device: str | None = None
    devices: PositiveInt | None = None
    nodes: PositiveInt | None = None
    workers: NonNegativeInt | None = None
    checkpoint_every: PositiveInt | None = None
    keep_every: PositiveInt | None = None
    keep_best: str | None = None
    trainer: Spec | None = None
    cache: str | Path | None = None
    wandb: str | None = None
    wandb_model: bool = False
    trust_code: bool = False
    resume: bool = False
    overwrite: bool = False
    callbacks: Sequence[Any] = ()
    module: type | None = None
    overrides: Overrides = None

    @property
    def trainer_config(self) -> TrainerConfig:
        """The `trainer` settings, under the flags that are short for some of them."""
        flags = {name: value for name, value in self if name in TrainerConfig.model_fields}
        return load_trainer_config(self.trainer, {k: v for k, v in flags.items() if v is not None})

    def as_begun(self, folder: Path) -> "RunArguments":
        """A resumed run treats faults as it has so far, whatever today's default is."""
        from neurofm.training.resuming import began_keeping_faults

        resumed = self.resume and began_keeping_faults(folder)
        return self.replace(keep_faults=self.keep_faults or resumed)

    def open_stores(self, data: Folders) -> "list[Store]":
        from neurofm.data.store.locations import cache_at
        from neurofm.data.store.reader import Store

        copies = cache_at(self.cache, self.trainer_config.cache_gb)
        return [Store(each, copies, keep_faults=self.keep_faults) for each in locations(data)]

    def run(
        self,
        command: str,
        folder: Path,
        identity: Mapping[str, Any],
        arguments: Mapping[str, Any],
        stores: "Sequence[Store]",
    ) -> "Run":
        """The run. `identity` and `arguments` are the command's own parts of those."""
        from neurofm.data.store.locations import cache_at
        from neurofm.training.run import Run
        from neurofm.training.tracking import Tracker

        trainer = self.trainer_config
        own = dict(self) | {"leave_out": locations(self.leave_out)}
        stored = {name: value for name, value in own.items() if name in _RERUN_IT}
        return Run(
            folder,
            command,
            {**identity, **{name: own[name] for name in sorted(_DECIDE_THE_RESULT)}},
            {**arguments, "out": str(folder.resolve()), **stored, "trainer": trainer.model_dump()},
            trainer,
            cache_at(self.cache, trainer.cache_gb),
            Tracker(self.wandb),
            as_artifact=self.wandb_model,
            resume=self.resume,
            overwrite=self.overwrite,
            stores=stores,
            callbacks=self.callbacks,
            module_class=self.module,
        )
