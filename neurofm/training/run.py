"""A run's folder: its settings, its resume state, its models, and who may write there."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from neurofm.checkpoints.checkpoint import (
    MODEL_FILES,
    MODEL_FOLDER,
    STATE,
    remove_model,
    save_checkpoint,
)
from neurofm.checkpoints.resume_state import describe_model, model_in, read_state
from neurofm.config.trainer import TrainerConfig
from neurofm.data.selection import StoredRecording
from neurofm.data.store.locations import Cache
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.migrate import VERSION
from neurofm.models.metadata import ModelMetadata
from neurofm.outputs import Outputs, under
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.reporting.details import loss_figure
from neurofm.reporting.search import search_figure
from neurofm.reporting.style import save_figure
from neurofm.results.curves import METRICS, read_curves
from neurofm.results.tables import SEARCH, write_csv
from neurofm.run_file import CONFIG, write_config
from neurofm.signal import Array
from neurofm.training.launch import is_first, resources
from neurofm.training.resuming import Change, allowed_changes
from neurofm.training.spikes import SPIKES
from neurofm.training.tracking import RUN_ID, Tracker

log = logging.getLogger(__name__)

CHANGES, DEVICES, KEPT = "changes.csv", "devices.csv", "kept"
SEARCH_FIGURE = "search.png"


def run_outputs(command: str) -> Outputs:
    """What `pretrain` or `finetune` writes."""
    files = (
        *(RUN_ID, CONFIG, METRICS, CHANGES, DEVICES, SPIKES),
        *((SEARCH, SEARCH_FIGURE) if command == "finetune" else ()),
        *under(f"{KEPT}/best", MODEL_FILES),
        *under(f"{KEPT}/step-*", MODEL_FILES),
        STATE,
        *under(MODEL_FOLDER, MODEL_FILES),
    )
    markers = (f"{each}.unfinished" for each in ("scoring", "pretrain", "finetune"))
    return Outputs(command, files, STATE, rivals=("results.csv", *markers))


def check_free(command: str, folder: Path, *, overwrite: bool) -> None:
    """Refuse a folder that a new run may not start in."""
    outputs = run_outputs(command)
    if (folder / STATE).exists() and not _is_finished(outputs, folder) and not overwrite:
        raise InputError(
            f"{folder} holds an unfinished run. Pass --resume to go on with it, "
            "or --overwrite to start again."
        )
    outputs.check(folder, overwrite=overwrite)


def _is_finished(outputs: Outputs, folder: Path) -> bool:
    return (folder / MODEL_FOLDER).exists() and not outputs.marker(folder).exists()


@dataclass
class Run:
    """Where and how a network trains.

    Attributes:
        identity: All that decides the result. A resumed run must have the same.
        arguments: What config.yaml holds, which reruns it.
        metadata: That of the model which it will give.
        as_artifact: Also give W&B the model.
        callbacks, module_class: A user's own, from Python.
        stores: All that it reads, so that it can resume on them as they are now.
        probed: The recordings whose labels give `probe_score`.
        arrays: Gives what the model needs beside its network's weights, such as its alignment.
    """

    folder: Path
    command: str
    identity: Mapping[str, Any]
    arguments: Mapping[str, Any]
    trainer_config: TrainerConfig = field(default_factory=TrainerConfig)
    cache: Cache = field(default_factory=Cache)
    tracker: Tracker = field(default_factory=Tracker)
    as_artifact: bool = False
    resume: bool = False
    overwrite: bool = False
    stores: Sequence[Store] = ()
    probed: Sequence[StoredRecording] = ()
    callbacks: Sequence[Any] = ()
    module_class: Any = None
    metadata: ModelMetadata = field(init=False)
    arrays: Callable[[], Mapping[str, Array]] = dict
    _knew_task: bool = False

    @cached_property
    def writes(self) -> bool:
        return is_first(self.trainer_config)

    @property
    def state(self) -> Path:
        return self.folder / STATE

    @property
    def outputs(self) -> Outputs:
        return run_outputs(self.command)

    def check(self, inputs: Sequence[str | Path] = ()) -> bool:
        """Refuse a folder that this run may not write to. False if there is nothing left to do."""
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other. Pass one of them.")
        if self.position[1] and _is_finished(self.outputs, self.folder):
            log.info("The run in %s is finished already.", self.folder)
            return False
        if not self.writes:
            return True
        self.outputs.check(self.folder, overwrite=True, inputs=inputs)
        if self._previous is None:
            check_free(self.command, self.folder, overwrite=self.overwrite)
        return True

    @cached_property
    def position(self) -> tuple[int, bool]:
        """How many steps were done before this command, and whether those are all."""
        if self._previous is None:
            return 0, False
        step, stamp = self._previous
        return step, not self._new_changes and stamp["done"]

    @property
    def resumed_heads(self) -> tuple[InputSpec, ...]:
        """The heads that the run had before this command."""
        return model_in(read_state(self.state), self.state)[0].heads if self._previous else ()

    def began_knowing_task(self, knows_now: bool) -> bool:
        """Whether the run started from a head for its task. A resumed one has its own."""
        self._knew_task = (
            self._previous[1].get("knew_task", knows_now) if self._previous else knows_now
        )
        return self._knew_task

    @contextmanager
    def open(self) -> Iterator[None]:
        """Hold the folder, record the arguments that rerun the run, and track it."""
        if not self.writes:
            yield
            return
        resuming = self._previous is not None
        with self.outputs.claim(self.folder, overwrite=self.overwrite, resume=resuming):
            write_config(self.folder, self.arguments)
            if self._new_changes:
                self._record_changes()
            used = (
                {"devices": self._record_devices()} if self.metadata.model.KIND == "network" else {}
            )
            with self.tracker.session(self.folder, self.command, {**self.arguments, **used}):
                yield

    def save(self, arrays: Mapping[str, Array]) -> None:
        """Write the model, which marks the run as finished."""
        save_checkpoint(self.folder / MODEL_FOLDER, self.metadata, arrays)
        if self.tracker.project and (curves := read_curves(self.folder)) is not None:
            self.tracker.log_figure("loss_curve", loss_figure(curves))
        if self.as_artifact:
            self.tracker.log_model(self.folder / MODEL_FOLDER)

    def record_search(self, tried: pd.DataFrame) -> None:
        """Write the choices that a search has tried, and the figure of what mattered."""
        figure = search_figure(tried)
        write_csv(tried, self.folder / SEARCH)
        save_figure(figure, self.folder / SEARCH_FIGURE)
        self.tracker.log_table("search", tried)
        self.tracker.log_figure("what_mattered", figure)

    def keep(self, state: Path, name: str) -> None:
        """Save the model in a resume state as `kept/NAME`."""
        metadata, arrays = model_in(read_state(state), state, latest=True)
        if name == "best" and self.trainer_config.keep_best == "probe_score":
            # The probe's labels have chosen it.
            metadata = metadata.replace(seen=metadata.seen.including(self.probed))
        save_checkpoint(self.folder / KEPT / name, metadata, arrays)

    def stamp(self, rename: Mapping[str, str], *, done: bool) -> dict[str, Any]:
        """What the resume state says of its run. `rename` finds the model's weights in it."""
        return {
            "version": VERSION,
            "identity": json.dumps(self.identity),
            "done": done,
            "knew_task": self._knew_task,
            "shards": [store.n_shards for store in self.stores],
            "changes": [list(change) for change in self._changes],
            "model": describe_model(self.metadata, rename, self.arrays()),
        }

    @cached_property
    def _previous(self) -> tuple[int, dict[str, Any]] | None:
        """The step and the stamp of the state that this command resumes from."""
        if not self.resume or not self.state.exists():
            return None
        state = read_state(self.state)
        stamp = {name: each for name, each in state["neurofm"].items() if name != "model"}
        return state["global_step"], stamp

    @cached_property
    def _new_changes(self) -> list[Change]:
        if self._previous is None:
            return []
        return allowed_changes(self.folder, *self._previous, self.identity)

    @property
    def _changes(self) -> list[Change]:
        earlier = self._previous[1].get("changes", []) if self._previous else []
        return [*(Change(*each) for each in earlier), *self._new_changes]

    def _record_devices(self) -> dict[str, str | int]:
        """Say what this start of the run trains on, and add it to the earlier ones."""
        facts, file = (
            resources(self.trainer_config).facts(self.trainer_config),
            self.folder / DEVICES,
        )
        log.info(
            "Training on %(count)d x %(device)s in %(precision)s, with %(workers)d loader workers "
            "and %(threads)d threads each.",
            facts,
        )
        rows = pd.DataFrame([{"step": self.position[0], **facts}])
        write_csv(pd.concat([pd.read_csv(file, dtype=str), rows]) if file.exists() else rows, file)
        return facts

    def _record_changes(self) -> None:
        write_csv(pd.DataFrame(self._changes), self.folder / CHANGES)
        for change in self._new_changes:
            log.info("After step %d, %s goes from %s to %s.", *change)
        if (model := self.folder / MODEL_FOLDER).exists():  # a finished run is being extended
            kept = self.folder / KEPT / f"step-{self.position[0]}"
            remove_model(kept)
            kept.parent.mkdir(exist_ok=True)
            log.info("The model so far is kept in %s.", model.rename(kept))
