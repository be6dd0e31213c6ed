"""A folder of results: writing one, and telling W&B of it."""

import logging
import shutil
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from neurofm.checkpoints.checkpoint import MODEL_FOLDER
from neurofm.checkpoints.spec import ModelSpec
from neurofm.errors import InputError, joined
from neurofm.files import TEMPORARY, atomic, file_digest, locked, remove
from neurofm.outputs import Outputs
from neurofm.reporting.page import REPORT, report_sections, write_report
from neurofm.reporting.sections import sections
from neurofm.results.curves import read_curves
from neurofm.results.summary import comparisons, task_summary
from neurofm.results.tables import (
    FILES,
    ROW,
    Tables,
    changed_models,
    read_table,
    write_tables,
)
from neurofm.run_file import CONFIG, write_config
from neurofm.training.tracking import Tracker

log = logging.getLogger(__name__)

OUTPUTS = Outputs(
    "scoring",
    (CONFIG, REPORT, *FILES),
    rivals=("pretrain.unfinished", "finetune.unfinished", "model/model.safetensors"),
)
_MOST_STEPS = 2000


class ResultsFolder:
    """The folder that a command will write its results to, as it was when the command began.

    `overwrite` covers the results that were there then, and not another command's since.
    """

    def __init__(self, path: str | Path, *, overwrite: bool) -> None:
        self.path, self.overwrite = Path(path), overwrite
        OUTPUTS.check(self.path, overwrite=True)
        if OUTPUTS.marker(self.path).exists():
            with self._locked():
                self._recover()
        self._found = self._digest()

    def check_nothing_is_lost(self, rows: set[tuple[Any, ...]], curves: Collection[object]) -> None:
        """Finished results may be extended or updated.

        `rows` holds the new rows' names, and `curves` the (limit, size) of their learning curves.
        """
        folder, changed = self.path, self._digest() != self._found
        if self.overwrite and not changed:
            return
        if not (folder / FILES[-1]).exists():
            if not OUTPUTS.marker(folder).exists():  # or else another job is writing
                OUTPUTS.check(folder, overwrite=False)
            return
        old = read_table(folder / FILES[-1]).query("subject != ''")  # not a task that had no folds
        if lost := [row for row in old[ROW].itertuples(index=False) if tuple(row) not in rows]:
            holds = "has meanwhile been given" if changed else "already holds"
            reuse = f" With --merge {folder}, no fit is repeated." if changed else ""
            raise InputError(
                f"{folder} {holds} results that this run would not give, such as "
                f"{lost[0].model} under {lost[0].protocol} on subject {lost[0].subject}. "
                f"Choose another --out, or pass --overwrite.{reuse}"
            )
        if (learning := folder / "learning.csv").exists():
            for limit, size in read_table(learning)[["limit", "size"]].itertuples(index=False):
                if (limit, size) not in curves:
                    raise InputError(
                        f"{folder} holds a learning curve at {size} {limit}, which this run would "
                        "not give. Ask for it again, choose another --out, or pass --overwrite."
                    )

    def write(self, tables: Tables, arguments: Mapping[str, Any]) -> None:
        """The last jobs of an array may end together, so each waits its turn."""
        folder = self.path
        folder.mkdir(parents=True, exist_ok=True)
        with self._locked():
            OUTPUTS.check(folder, overwrite=True)
            self._recover()
            points = tables.get("learning", pd.DataFrame(columns=["limit", "size"]))
            self.check_nothing_is_lost(
                set(tables["results"][ROW].itertuples(index=False, name=None)),
                set(zip(points["limit"], points["size"], strict=True)),
            )
            if self._digest() and not (self.overwrite and self._digest() == self._found):
                _keep_if_changed(folder, tables["results"])
            with OUTPUTS.claim(folder, overwrite=True):
                write_config(folder, arguments)
                write_report(report_sections(tables), folder / REPORT)
                write_tables(tables | {"summary": _summary(tables)}, folder)

    def _locked(self) -> AbstractContextManager[None]:
        return locked(self.path / f"{TEMPORARY}results.lock")

    def _recover(self) -> None:
        """After a command was killed as it wrote, keep its results if whole, or else the old."""
        marker = OUTPUTS.marker(self.path)
        if (self.path / FILES[-1]).exists():
            remove(marker)
        elif marker.exists():
            OUTPUTS.put_back(self.path)

    def _digest(self) -> str | None:
        results = self.path / FILES[-1]
        return file_digest(results) if results.is_file() else None


def _summary(tables: Tables) -> pd.DataFrame:
    means, ranked = task_summary(comparisons(tables["results"]))
    return means.assign(mean_rank=ranked.mean(axis=1)).reset_index(names="model")


def _keep_if_changed(folder: Path, results: pd.DataFrame) -> None:
    old = read_table(folder / FILES[-1]).dropna(subset="score")
    if changed := changed_models(results, old):
        place = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
        with atomic(place) as draft:
            draft.mkdir()
            for name in (name for name in OUTPUTS.names if (folder / name).exists()):
                shutil.copyfile(folder / name, draft / name)
        log.warning(
            "The scores of %s have changed. The old ones are in %s.", joined(changed), place
        )


def pretraining_curves(models: Mapping[str, ModelSpec]) -> Tables:
    """The metrics of each pretrained model that still lies in its run folder."""
    parts = {}
    for name, checkpoint in ((n, each.checkpoint) for n, each in models.items() if each.checkpoint):
        in_run = checkpoint.folder.name == MODEL_FOLDER and not checkpoint.metadata.is_fitted
        if in_run and (curves := read_curves(checkpoint.folder.parent)) is not None:
            blocks = curves.groupby(curves.index // (1 + len(curves) // _MOST_STEPS))
            short = name.partition(":pretrained")[0]
            parts[short] = blocks.mean().assign(model=short)
    return {"pretraining": pd.concat(parts.values())} if parts else {}


def track(
    project: str, folder: Path, job: str, tables: Tables, arguments: Mapping[str, Any]
) -> None:
    tracker = Tracker(project)
    with tracker.session(folder, job, arguments):
        tracker.log_table("results", tables["results"])
        if job == "benchmark":
            tracker.log_table("summary", _summary(tables))
        for name in sorted({"controls", "search"} & tables.keys()):
            tracker.log_table(name, tables[name])
        for number, section in enumerate(sections(tables), start=1):
            for item in section.items:
                name = "_".join(f"{number} {item.title}".lower().split())
                name = "".join(letter for letter in name if letter.isalnum() or letter == "_")
                if callable(item.content):
                    tracker.log_figure(name, item.content(), section.title)
                else:
                    tracker.log_table(name, item.content.reset_index(names=section.title))
