import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import Spec, checked, nest
from neurofm.outputs import Outputs, under
from neurofm.workflows.arguments import Names, Overrides
from neurofm.workflows.benchmark import benchmark
from neurofm.workflows.prepare import prepare
from neurofm.workflows.pretrain import pretrain
from neurofm.workflows.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.checkpoints.spec import ModelSpec
    from neurofm.data.trials import Trials

log = logging.getLogger(__name__)

_PACKAGED, _FINE_TUNED, _PRETRAINED_HERE = "fewshot-v1", "anycap-v1", "neurogpt-tiny"
_SIZES, _N_TARGETS = (5, 10, 20, 40), 75
_MOST_SUBJECTS, _FIRST_TRIALS, _N_SEEDS = 6, 20, 3
# The rate that suits anycap-v1's twin on 20 trials, by benchmarks/transfer.py. The factor leaves
# the saved head at its usual rate.
_FEW_LABELS = {"lr": 3e-4, "known_task_lr_factor": 0.2}


@checked
def demo(
    *,
    out: str | Path,
    model: str | None = None,
    data: str | Path | None = None,
    task: Spec | None = None,
    subjects: Names | None = None,
    seed: NonNegativeInt = 0,
    jobs: PositiveInt = 2,
    wandb: str | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Learn in a few minutes whether pretraining helps a new person who has few labels.

    It calibrates fewshot-v1 on 5 to 40 of each subject's trials and scores it on others, beside the
    same network untrained, the best classical decoders and the controls.

    Args:
        out: The folder for everything.
        model: Another trained network, such as anycap-v1, to fine-tune on each subject's first 20
            trials. Or a preset to pretrain here, on the first half of the subjects, and to score on
            the others. Keys of pretraining, network or recipe imply neurogpt-tiny, and keys of
            finetuning anycap-v1.
        data: A source, as for prepare. By default, a simulated P300 speller; or with another model
            or task, simulated motor imagery.
        task: A preset or a YAML file. By default, p300 if the data has targets, and otherwise left
            hand against right hand.
        subjects: Use these subjects. By default, the first six.
        seed: Decides the simulated data and any pretraining.
        jobs: Processes that fit models.
        wandb: Track it in this Weights & Biases project; offline, if there is no login.
        overwrite: Replace the demo in the folder.
        overrides: Changes to the network's keys, such as `{"finetuning.steps": 100}`.

    Returns:
        The rows of results.csv.

    Example:
        >>> results = neurofm.demo(out="runs/demo")  # doctest: +SKIP
    """
    from neurofm.checkpoints.spec import load_spec

    folder, outputs = Path(out), _outputs()
    outputs.check(folder, overwrite=overwrite, inputs=[data] if data else [])
    changed = nest(overrides or {})
    if changed.keys() & {"pretraining", "network", "recipe"}:
        model = model or _PRETRAINED_HERE
    elif "finetuning" in changed:
        model = model or _FINE_TUNED
    # It has too few subjects to hold any out.
    start = load_spec(model or _PACKAGED, {"pretraining.val_share": 0, **(overrides or {})})
    in_one_pass = start.config.as_network("pretraining").network.FITS_IN_ONE_PASS
    if data is not None:
        subjects = subjects or _first_subjects(data, start.seen.subjects)
    with outputs.claim(folder, overwrite=overwrite):
        if data is None:
            log.info("Simulating EEG, as no --data is given.")
            speller = in_one_pass and task in (None, "p300")
            data = _simulated(folder / "simulated", seed, speller=speller)
        shards = prepare(data, out=folder / "shards", subjects=subjects)
        trials = _trials(shards, task, start)
        task = trials.task.model_dump(mode="json")
        compare = partial(
            benchmark, data=shards, task=task, out=folder, scratch=True, jobs=jobs, wandb=wandb
        )
        if start.checkpoint and in_one_pass and not trials.task.is_tiled:
            return compare(
                models=[start.spec(), *trials.task.kind.few_trials_rivals],
                protocol="stretches",
                trials_per_class=_SIZES,
                seeds=_N_SEEDS,
            )
        if start.checkpoint:
            has_own_rate = _FEW_LABELS.keys() & set(changed.get("finetuning", ()))
            if model == _FINE_TUNED and not trials.task.is_tiled and not has_own_rate:
                start = load_spec(start.spec(), {"finetuning": _FEW_LABELS})
            return compare(
                models=[start.spec(), "ts-lr-cv"],
                protocol=_few_labels(trials),
                target_data="unlabelled",
                seeds=_N_SEEDS,
            )
        seen, unseen = _halves(trials)
        log.info("Pretraining on %s. Scoring on %s.", ", ".join(seen), ", ".join(unseen))
        pretrained = pretrain(
            model=start.spec(),
            data=shards,
            out=folder / "pretrain",
            subjects=seen,
            seed=seed,
            cache=folder / "cache",
            wandb=wandb,
        )
        return compare(models=[pretrained, "ts-lr", "csp-lda"], test_subjects=unseen)


def _simulated(folder: Path, seed: int, *, speller: bool) -> Path:
    if speller:
        return simulate(out=folder, seed=seed, paradigm="p300", n_sessions=1, n_trials=_N_TARGETS)
    return simulate(out=folder, seed=seed)


def _outputs() -> Outputs:
    """What the demo's commands write, together."""
    from neurofm.data.store.build import STORE
    from neurofm.evaluation.folder import OUTPUTS
    from neurofm.training.run import run_outputs
    from neurofm.training.tracking import RUN_ID

    files = (
        *under("simulated", ("sim*.edf", "manifest.csv")),
        *under("shards", STORE.files),
        *under("cache/*", STORE.files),
        *under("pretrain", run_outputs("pretrain").with_marker),
        RUN_ID,
        *OUTPUTS.with_marker,
    )
    hexadecimal = "[0-9a-f]" * 16
    unlisted = (
        *under("pretrain/wandb", ("*run*", "debug*.log")),
        f"cache/{hexadecimal}.l*",
        *under("fits", (f"{hexadecimal * 2}.npz", f"{hexadecimal * 2}.failed")),
    )
    return Outputs("demo", files, rivals=OUTPUTS.rivals, unlisted=unlisted)


def _first_subjects(source: str | Path, seen: Mapping[str, Sequence[str]]) -> list[str] | None:
    """The first few of those whom the model has not `seen`, or None for everyone."""
    from neurofm.data.io.sources import find_entries

    origins = [entry.origin for entry in find_entries(source)]
    everyone = {each.subject for each in origins}
    new = [*dict.fromkeys(o.subject for o in origins if o.subject not in seen.get(o.corpus, ()))]
    if len(chosen := new[:_MOST_SUBJECTS]) in (0, len(everyone)):
        return None
    log.info("Using the first %d new ones of %d subjects.", len(chosen), len(everyone))
    return chosen


@contextmanager
def _looking_ahead() -> Iterator[None]:
    """Holds back the notes on the trials, which `benchmark` gives when it finds them again."""
    notes = logging.getLogger("neurofm.data.trials")
    before, notes.disabled = notes.disabled, True
    try:
        yield
    finally:
        notes.disabled = before


@_looking_ahead()
def _trials(shards: Path, task: Spec | None, start: "ModelSpec") -> "Trials":
    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.trials import find_trials
    from neurofm.preprocessing.input_spec import in_learned_window
    from neurofm.signal.tasks import load_task

    items = select([Store(shards)])
    events = {event.name for item in items for event in item.info().events}
    usual = "left-right"
    if "left_hand_executed" in events and not start.checkpoint:
        usual = "left-right-all"
    elif events & {"target", "Target"}:
        usual = "p300"
    if isinstance(task, Mapping) and not {"base", "paradigm"} & task.keys():
        task = {"base": usual, **task}
    infos = (item.info() for item in items)
    return find_trials(items, in_learned_window(load_task(task or usual), [start.heads], infos))


def _few_labels(trials: "Trials") -> str:
    """The protocol: each subject's first trials, or the other subjects' if a label is a file's."""
    if trials.task.is_tiled:
        return "cross-subject"
    fewest = int(trials.table["subject"].value_counts().min())
    return f"first-trials:{max(1, min(_FIRST_TRIALS, fewest // 2))}"


@_looking_ahead()
def _halves(trials: "Trials") -> tuple[list[str], list[str]]:
    """Who to pretrain on and who to score; checked now, before the slow part."""
    from neurofm.evaluation.plan import Design, plan_experiments

    everyone = sorted(trials.table["subject"].unique())
    seen, unseen = everyone[: len(everyone) // 2], everyone[len(everyone) // 2 :]
    plan_experiments(trials.items, trials.task, Design(["cross-subject"], test_subjects=unseen))
    return seen, unseen
