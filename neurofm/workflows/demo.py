import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.outputs import Layout, Outputs, holds, under
from neurofm.workflows.arguments import Names, Overrides
from neurofm.workflows.benchmark import benchmark
from neurofm.workflows.prepare import prepare
from neurofm.workflows.pretrain import pretrain
from neurofm.workflows.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_MODEL, _BASELINES = "neurogpt-tiny", ("ts-lr", "csp-lda")
_MOST_SUBJECTS = 6


@checked
def demo(
    *,
    out: str | Path,
    data: str | Path | None = None,
    task: Spec | None = None,
    subjects: Names | None = None,
    seed: NonNegativeInt = 0,
    jobs: PositiveInt = 2,
    wandb: str | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Run the whole job in a few minutes: prepare, pretrain, fine-tune and compare.

    It pretrains neurogpt-tiny on the first half of the subjects and scores it on the others,
    across subjects, beside the same network from scratch, ts-lr and csp-lda.

    Args:
        out: The folder for everything.
        data: A source, as for prepare. By default, simulated motor imagery.
        task: A preset or a YAML file. By default, left hand against right hand.
        subjects: Use these subjects. By default, the first six.
        seed: Decides the simulated data and the pretraining.
        jobs: Processes that fit models.
        wandb: Track it in this Weights & Biases project; offline, if there is no login.
        overwrite: Replace the demo in the folder.
        overrides: Changes to the network's keys, such as `{"pretraining.steps": 100}`.

    Returns:
        The rows of results.csv.

    Example:
        >>> results = neurofm.demo(out="runs/demo")  # doctest: +SKIP
    """
    from neurofm.checkpoints.spec import load_model
    from neurofm.evaluation.folder import OUTPUTS

    folder, outputs = Path(out), Outputs("demo", _layout(), rivals=OUTPUTS.rivals)
    outputs.check(folder, overwrite=overwrite, inputs=[data] if data else [])
    # It has too few subjects to hold any out.
    model = load_model(_MODEL, {"pretraining.val_share": 0, **(overrides or {})})
    if data is not None:
        subjects = subjects or _first_subjects(data)
    with outputs.claim(folder, overwrite=overwrite):
        if data is None:
            log.info("Simulating EEG, as no --data is given.")
            data = simulate(out=folder / "simulated", seed=seed)
        shards = prepare(data, out=folder / "shards", subjects=subjects)
        task, seen, unseen = _design(shards, task)
        log.info("Pretraining on %s. Scoring on %s.", ", ".join(seen), ", ".join(unseen))
        pretrained = pretrain(
            model=model.spec(),
            data=shards,
            out=folder / "pretrain",
            subjects=seen,
            seed=seed,
            cache=folder / "cache",
            wandb=wandb,
        )
        return benchmark(
            models=[pretrained, *_BASELINES],
            data=shards,
            task=task,
            out=folder,
            scratch=True,
            test_subjects=unseen,
            jobs=jobs,
            wandb=wandb,
        )


def _layout() -> Layout:
    """What the demo's commands write, together."""
    from neurofm.data.store.build import STORE_FILES
    from neurofm.evaluation.folder import OUTPUTS
    from neurofm.training.run import run_outputs
    from neurofm.training.tracking import RUN_ID, is_run_id

    return {
        "simulated/sim*.edf": holds(rb"X simulated ", within=256),
        "simulated/manifest.csv": holds(rb"\Apath,subject,session,mains,corpus,simulated\r?\n"),
        **under("shards", STORE_FILES),
        **under("cache/*", STORE_FILES),
        "cache/*.lock": holds(rb"\A\Z"),
        **under("pretrain", run_outputs("pretrain").with_marker),
        **dict.fromkeys(("pretrain/wandb/*run*", "pretrain/wandb/debug*.log"), lambda _: True),
        "fits/*.npz": holds(rb"\APK.*scores\.npy", within=64),
        "fits/" + "[0-9a-f]" * 32 + ".failed": holds(b""),
        RUN_ID: is_run_id,
        **OUTPUTS.with_marker,
    }


def _first_subjects(source: str | Path) -> list[str] | None:
    from neurofm.data.io.sources import find_entries

    everyone = list(dict.fromkeys(entry.origin.subject for entry in find_entries(source)))
    if len(everyone) <= _MOST_SUBJECTS:
        return None
    log.info("Using the first %d of %d subjects, to stay quick.", _MOST_SUBJECTS, len(everyone))
    return everyone[:_MOST_SUBJECTS]


def _design(shards: Path, task: Spec | None) -> tuple[Spec, list[str], list[str]]:
    """The task, who to pretrain on and who to score; checked now, before the slow part."""
    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.tasks import load_task
    from neurofm.data.trials import find_trials
    from neurofm.evaluation.plan import Design, plan_experiments

    items = select([Store(shards)])
    executed = any(e.name == "left_hand_executed" for item in items for e in item.info().events)
    usual = "left-right-all" if executed else "left-right"
    if isinstance(task, Mapping) and not {"base", "paradigm"} & task.keys():
        task = {"base": usual, **task}
    trials = find_trials(items, load_task(task or usual))
    everyone = sorted(trials.table["subject"].unique())
    seen, unseen = everyone[: len(everyone) // 2], everyone[len(everyone) // 2 :]
    plan_experiments(items, trials.task, Design(["cross-subject"], test_subjects=unseen))
    return trials.task.model_dump(mode="json"), seen, unseen
